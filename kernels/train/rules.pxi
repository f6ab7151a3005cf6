# Each rule is one function that gives a_k in  w_k ← w_k − step · a_k · G_k.  It is given the batch
# size B, and the one fact about feature k that its declaration in _method/rules.py names.

from libc.math cimport expm1, log1p, sqrt, sqrtf

ctypedef double (*Rule)(double B, double fact) noexcept nogil

RULES = {}


cdef inline real root(real number) noexcept nogil:
    return sqrtf(number) if real is float else sqrt(number)


cdef double mean_rule(double B, double _) noexcept nogil:
    return 1 / B

RULES["mean"] = <size_t>mean_rule


cdef double count_rule(double _, double count) noexcept nogil:
    return 1 / count

RULES["count"] = <size_t>count_rule


cdef double expected_count_rule(double B, double p) noexcept nogil:
    return -expm1(B * log1p(-p)) / (p * B)

RULES["expected count"] = <size_t>expected_count_rule


cdef double inverse_frequency_rule(double B, double p) noexcept nogil:
    return 1 / (p * B)

RULES["inverse frequency"] = <size_t>inverse_frequency_rule


cdef double adagrad_rule(double _, double squares) noexcept nogil:
    return 1 / sqrt(1e-20 + squares)

RULES["adagrad"] = <size_t>adagrad_rule


def tabulate_rule(size_t rule, real[::1] by_count):
    """Store a_k for each count up to the batch size, which is the last index."""
    cdef Py_ssize_t count
    for count in range(1, by_count.shape[0]):
        by_count[count] = (<Rule>rule)(by_count.shape[0] - 1, count)
