# What a term would add to a model, judged on a sample. _features/table/pilot.py has the reasoning.

cdef struct Sums:  # over the rows of one cell, of the loss's derivatives in that cell's weight
    float slope
    float curvature
    float squared_slopes
    float squared_curvatures


cdef struct Factor:  # a view, or a cross of views, as it falls on each row of the sample
    const int32_t* cells
    const float* values
    int64_t size


cdef Factor factor_of(factor) except *:
    return Factor(
        <const int32_t*>start_of(factor.cells), <const float*>start_of(factor.values), factor.size
    )


cdef inline void add_row(Sums* sums, float slope, float curvature) noexcept nogil:
    sums.slope += slope
    sums.curvature += curvature
    sums.squared_slopes += slope * slope
    sums.squared_curvatures += curvature * curvature


cdef void sum_cells(
    Factor a, Factor b, const float* slopes, const float* curvatures, int64_t rows, Sums* sums
) noexcept nogil:
    cdef int64_t i
    cdef float x
    if not (a.values or b.values):
        for i in range(rows):
            add_row(sums + a.cells[i] * b.size + b.cells[i], slopes[i], curvatures[i])
        return
    for i in range(rows):
        x = (a.values[i] if a.values else 1) * (b.values[i] if b.values else 1)
        add_row(sums + a.cells[i] * b.size + b.cells[i], slopes[i] * x, curvatures[i] * x * x)


def judge_cross(
    first, second, const float[:, ::1] slopes, const float[:, ::1] curvatures, double prior,
    double growth, float[:, :, ::1] cell_sums,
):
    """Fill `cell_sums`. Return the variance of the cells' true effects, its standard error, and the
    fall in the sample's loss that a model of `growth` times as many rows would get from them.

    Cells are weighed as is best for effects whose variance is 1 / `prior`.
    """
    cdef Factor a = factor_of(first), b = factor_of(second)
    cdef Sums* sums = <Sums*>&cell_sums[0, 0, 0]
    cdef Py_ssize_t output, cell, kept = 0, size = a.size * b.size, outputs = slopes.shape[0]
    cdef double agreement = 0, expected = 0, noise = 0, variance, gain = 0
    cdef double weight, others, trust
    cdef Sums own
    cdef float* shared = <float*>allocate(2 * min(size, slopes.shape[1]) * outputs, sizeof(float))
    with nogil:
        memset(sums, 0, outputs * size * sizeof(Sums))
        for output in range(outputs):
            sum_cells(
                a, b, &slopes[output, 0], &curvatures[output, 0], slopes.shape[1],
                sums + output * size,
            )
        for cell in range(outputs * size):
            own = sums[cell]
            if own.curvature * own.curvature <= own.squared_curvatures:  # fewer than two rows
                continue
            others = own.curvature - own.squared_curvatures / <double>own.curvature
            weight = 1 / ((own.curvature + prior) * (own.curvature + prior))
            agreement += weight * (<double>own.slope * own.slope - own.squared_slopes)
            expected += weight * own.curvature * others
            trust = weight * max(own.squared_slopes, own.curvature)
            noise += 2 * trust * trust * others / own.curvature
            shared[2 * kept], shared[2 * kept + 1] = own.curvature, others
            kept += 1
        variance = agreement / expected if agreement > 0 and expected > 0 else 0
        for cell in range(kept if variance else 0):
            trust = growth * shared[2 * cell + 1] * variance
            gain += shared[2 * cell] * variance / 2 * trust / (1 + trust)
        free(shared)
    return variance, sqrt(noise) / expected if expected > 0 else INFINITY, gain
