# Each loss, once: its value and its derivative in the margin z.

from libc.math cimport copysign, exp, fabs, log


cdef inline double decay(double x) noexcept nogil:
    """exp(−x), cut to 0 before it can breed subnormal numbers, which are 100 times slower."""
    return 0 if x > 40 else exp(-x)


cdef double margin_loss(
    Loss loss, double z, double y, double huber_delta, double* derivative
) noexcept nogil:
    cdef double odds, shortfall = 1 - y * z, residual = z - y
    if loss == LOGISTIC:
        odds = decay(fabs(z))
        derivative[0] = -y * (odds if y * z > 0 else 1) / (1 + odds)
        return log(1 + odds) + (0 if y * z > 0 else fabs(z))
    if loss == SQUARED or (loss == HUBER and fabs(residual) <= huber_delta):
        derivative[0] = residual
        return residual * residual / 2
    if loss == HUBER:
        derivative[0] = copysign(huber_delta, residual)
        return huber_delta * (fabs(residual) - huber_delta / 2)
    if shortfall <= 0:
        derivative[0] = 0
        return 0
    if loss == HINGE:
        derivative[0] = -y
        return shortfall
    derivative[0] = -2 * y * shortfall
    return shortfall * shortfall


cdef double softmax_loss(
    const real* margins, Py_ssize_t label, Py_ssize_t outputs, double weight, real* derivatives
) noexcept nogil:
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
    Loss loss, double huber_delta, const real* margins, Py_ssize_t outputs,
    const real* targets, Py_ssize_t target_width, double weight, real* derivatives,
) noexcept nogil:
    """One row's weighted loss and derivatives. One target for many outputs is a class number."""
    cdef Py_ssize_t c
    cdef double y, derivative, total = 0
    if loss == LOGISTIC and target_width < outputs:
        return softmax_loss(margins, <Py_ssize_t>targets[0], outputs, weight, derivatives)
    for c in range(outputs):
        y = targets[c] if target_width == outputs else (1 if targets[0] == c else -1)
        total += margin_loss(loss, margins[c], y, huber_delta, &derivative)
        derivatives[c] = weight * derivative
    return weight * total


def row_losses(
    Loss loss, double huber_delta, const real[:, ::1] margins, const real[:, ::1] targets,
    real[::1] scratch, double[::1] out,
):
    cdef Py_ssize_t i
    with nogil:
        for i in range(margins.shape[0]):
            out[i] = row_loss(
                loss, huber_delta, &margins[i, 0], margins.shape[1],
                &targets[i, 0], targets.shape[1], 1, &scratch[0],
            )
