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


cdef struct Evidence:
    double agreement  # the products of the residuals of two rows in one cell
    double expected  # what that sum would be if the cells' effects had a variance of 1
    double noise  # its variance if they had none


cdef void find_doubts(
    const Sums* sums, int64_t count, int64_t stride, int64_t length, int64_t step, double variance,
    double* doubts,
) noexcept nogil:
    """The variance left in the fitted effect of each of a factor's cells."""
    cdef int64_t i, j
    cdef double curvature
    for i in range(count):
        curvature = 0
        for j in range(length if variance else 0):
            curvature += sums[i * stride + j * step].curvature
        doubts[i] = variance / (1 + curvature * variance)


cdef inline double others_of(Sums cell) noexcept nogil:
    """The curvature of a cell's other rows, as one row sees it. Not above 0 if there are none."""
    if cell.curvature * cell.curvature <= cell.squared_curvatures:
        return 0
    return cell.curvature - cell.squared_curvatures / <double>cell.curvature


cdef inline void weigh_cell(
    Sums cell, double doubt_a, double doubt_b, double prior, Evidence* total
) noexcept nogil:
    cdef double others = others_of(cell), weight, fitted, trust
    if others <= 0:
        return
    # Fitting a factor has made the residuals within its cells sum to about 0, and so disagree.
    fitted = 1 - (1 - cell.curvature * doubt_a) * (1 - cell.curvature * doubt_b)
    weight = 1 / ((cell.curvature + prior) * (cell.curvature + prior))
    total.expected += weight * cell.curvature * others
    others /= cell.curvature
    total.agreement += weight * (
        <double>cell.slope * cell.slope - cell.squared_slopes * (1 - fitted * others)
    )
    trust = weight * max(cell.squared_slopes, cell.curvature)
    total.noise += 2 * trust * trust * others


def judge_cross(
    first, second, const float[:, ::1] slopes, const float[:, ::1] curvatures,
    double first_variance, double second_variance, double prior, double growth,
    float[:, :, ::1] cell_sums,
):
    """Fill `cell_sums`. Return the variance of the cells' true effects, its standard error, and the
    fall in the sample's loss that a model of `growth` times as many rows would get from them.

    The two variances are those with which each factor has already been fitted by itself. Cells are
    weighed as is best for effects whose variance is 1 / `prior`.
    """
    cdef Factor a = factor_of(first), b = factor_of(second)
    cdef Sums* every = <Sums*>&cell_sums[0, 0, 0]
    cdef Sums* sums
    cdef Py_ssize_t output, i, j, size = a.size * b.size, outputs = slopes.shape[0]
    cdef Evidence total = Evidence(0, 0, 0)
    cdef double variance = 0, gain = 0, trust
    cdef double* doubts = <double*>allocate(a.size + b.size, sizeof(double))
    with nogil:
        for output in range(outputs):
            sums = every + output * size
            memset(sums, 0, size * sizeof(Sums))
            sum_cells(a, b, &slopes[output, 0], &curvatures[output, 0], slopes.shape[1], sums)
            find_doubts(sums, a.size, b.size, b.size, 1, first_variance, doubts)
            find_doubts(sums, b.size, 1, a.size, b.size, second_variance, doubts + a.size)
            for i in range(a.size):
                for j in range(b.size):
                    weigh_cell(sums[i * b.size + j], doubts[i], doubts[a.size + j], prior, &total)
        free(doubts)
        if total.agreement > 0 and total.expected > 0:
            variance = total.agreement / total.expected
            for i in range(outputs * size):
                trust = growth * others_of(every[i]) * variance
                if trust > 0:
                    gain += every[i].curvature * variance / 2 * trust / (1 + trust)
    return variance, sqrt(total.noise) / total.expected if total.expected > 0 else INFINITY, gain
