# Each loss is one function of the margin z, the target y and the loss's parameter. It returns the
# loss and stores its derivative in z. Its class in _method/losses.py finds it by name.

from libc.math cimport copysign, exp, fabs, log, pow

ctypedef double (*Loss)(double z, double y, double parameter, double* derivative) noexcept nogil

LOSSES = {}


cdef inline double decay(double x) noexcept nogil:
    """exp(−x), but 0 for large x: arithmetic on subnormal numbers is 100 times slower."""
    return 0 if x > 40 else exp(-x)


cdef double logistic(double z, double y, double _, double* derivative) noexcept nogil:
    cdef double odds = decay(fabs(z))
    derivative[0] = -y * (odds if y * z > 0 else 1) / (1 + odds)
    return log(1 + odds) + (0 if y * z > 0 else fabs(z))

LOSSES["logistic"] = <size_t>logistic


cdef double hinge(double z, double y, double _, double* derivative) noexcept nogil:
    derivative[0] = 0 if y * z >= 1 else -y
    return 0 if y * z >= 1 else 1 - y * z

LOSSES["hinge"] = <size_t>hinge


cdef double squared_hinge(double z, double y, double _, double* derivative) noexcept nogil:
    cdef double shortfall = hinge(z, y, 0, derivative)
    derivative[0] *= 2 * shortfall
    return shortfall * shortfall

LOSSES["squared_hinge"] = <size_t>squared_hinge


cdef double squared(double z, double y, double _, double* derivative) noexcept nogil:
    derivative[0] = z - y
    return (z - y) * (z - y) / 2

LOSSES["squared"] = <size_t>squared


cdef double huber(double z, double y, double delta, double* derivative) noexcept nogil:
    if fabs(z - y) <= delta:
        return squared(z, y, 0, derivative)
    derivative[0] = copysign(delta, z - y)
    return delta * (fabs(z - y) - delta / 2)

LOSSES["huber"] = <size_t>huber


cdef double quantile(double z, double y, double level, double* derivative) noexcept nogil:
    derivative[0] = 0 if z == y else -level if z < y else 1 - level
    return derivative[0] * (z - y)

LOSSES["quantile"] = <size_t>quantile


cdef double poisson(double z, double y, double _, double* derivative) noexcept nogil:
    """Half the deviance, which is 0 for a perfect prediction."""
    derivative[0] = decay(-z) - y
    return derivative[0] + (y * (log(y) - z) if y > 0 else 0)

LOSSES["poisson"] = <size_t>poisson


cdef double gamma(double z, double y, double _, double* derivative) noexcept nogil:
    """Half the deviance, as for the next one."""
    derivative[0] = 1 - y * exp(-z)
    return z - log(y) - derivative[0]

LOSSES["gamma"] = <size_t>gamma


cdef double tweedie(double z, double y, double power, double* derivative) noexcept nogil:
    cdef double rising = exp((2 - power) * z), falling = y * exp((1 - power) * z) if y > 0 else 0
    derivative[0] = rising - falling
    cdef double least = pow(y, 2 - power) / ((power - 1) * (2 - power)) if y > 0 else 0
    return rising / (2 - power) + falling / (power - 1) - least

LOSSES["tweedie"] = <size_t>tweedie


cdef double softmax_loss(
    const real* margins, Py_ssize_t label, Py_ssize_t outputs, double weight, real* derivatives
) noexcept nogil:
    """The logistic loss for more than two classes."""
    cdef Py_ssize_t c
    cdef double largest = margins[0], total = 0
    for c in range(1, outputs):
        largest = max(largest, margins[c])
    for c in range(outputs):
        derivatives[c] = decay(largest - margins[c])
        total += derivatives[c]
    for c in range(outputs):
        derivatives[c] = weight * (derivatives[c] / total - (c == label))
    return weight * (log(total) + largest - margins[label])


cdef inline double row_loss(
    Loss loss, double parameter, const real* margins, Py_ssize_t outputs,
    const real* targets, Py_ssize_t target_width, double weight, real* derivatives,
) noexcept nogil:
    """One row's weighted loss and derivatives. One target for many outputs is a class number."""
    cdef Py_ssize_t c
    cdef double y, derivative, total = 0
    if target_width < outputs and loss == logistic:
        return softmax_loss(margins, <Py_ssize_t>targets[0], outputs, weight, derivatives)
    for c in range(outputs):
        y = targets[c] if target_width == outputs else (1 if targets[0] == c else -1)
        total += loss(margins[c], y, parameter, &derivative)
        derivatives[c] = weight * derivative
    return weight * total


def row_losses(
    size_t loss, double parameter, const real[:, ::1] margins, const real[:, ::1] targets,
    real[::1] scratch, double[::1] out,
):
    cdef Py_ssize_t i
    with nogil:
        for i in range(margins.shape[0]):
            out[i] = row_loss(
                <Loss>loss, parameter, &margins[i, 0], margins.shape[1],
                &targets[i, 0], targets.shape[1], 1, &scratch[0],
            )
