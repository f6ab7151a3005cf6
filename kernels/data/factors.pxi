# A factorisation machine adds Σ_{j<k} (v_j·v_k) x_j x_k to a row's margin. With s = Σ_k x_k v_k,
# that is (‖s‖² − Σ_k x_k² ‖v_k‖²) / 2, which costs one pass over the row.

cdef extern from "data/vectors.h" nogil:
    enum: VECTOR_BLOCK
    void blend_float(float* target, float keep, const float* source, float x, Py_ssize_t width)
    void blend_double(double* target, double keep, const double* source, double x, Py_ssize_t width)
    float squared_float(const float* vector, Py_ssize_t width)
    double squared_double(const double* vector, Py_ssize_t width)

FACTOR_BLOCK = VECTOR_BLOCK


cdef inline void blend(
    real* target, real keep, const real* source, real x, Py_ssize_t width
) noexcept nogil:
    if real is float:
        blend_float(target, keep, source, x, width)
    else:
        blend_double(target, keep, source, x, width)


cdef inline real squared_size(const real* vector, Py_ssize_t width) noexcept nogil:
    if real is float:
        return squared_float(vector, width)
    else:
        return squared_double(vector, width)


def add_pairs(
    const index_t[::1] indices, const real[::1] values, const int64_t[:, :] spans,
    const real[:, ::1] factors, real[:, ::1] out,
):
    """Add the pairs' term to each row's margin. The indices must have been checked."""
    cdef Py_ssize_t i, j, c, rank = factors.shape[1]
    cdef double[::1] sums = np.empty(rank)
    cdef double part, total
    with nogil:
        for i in range(spans.shape[0]):
            memset(&sums[0], 0, rank * sizeof(double))
            total = 0
            for j in range(spans[i, 0], spans[i, 1]):
                for c in range(rank):
                    part = <double>factors[indices[j], c] * values[j]
                    total += part * sums[c]
                    sums[c] += part
            out[i, 0] += total
