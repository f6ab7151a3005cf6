# What a term would add to a model, judged on a sample. _features/table/pilot.py has the reasoning.

cdef enum:
    FEW_CELLS = 256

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


cdef extern from *:
    """
    typedef float Quad __attribute__((vector_size(16), aligned(4), may_alias));
    #define add_quad(target, source) (*(Quad *)(target) += *(const Quad *)(source))
    static inline void add_row_times(void *target, const void *source, float x) {
        Quad first = *(const Quad *)source * x * (Quad){1, x, 0, 0};
        *(Quad *)target += (Quad){first[0], first[1], first[0], first[1]} *
                           (Quad){1, 1, first[0], first[1]};
    }
    """
    void add_quad(Sums* target, const Sums* source) nogil
    void add_row_times(Sums* target, const Sums* source, float x) nogil


cdef void sum_cells(
    Factor a, Factor b, const Sums* by_row, int64_t rows, Sums* sums
) noexcept nogil:
    """Few cells have four copies, taken in turn, so that a sum need not wait for the row before."""
    cdef int64_t i, size = a.size * b.size, mask = 3 if size <= FEW_CELLS else 0
    cdef float x
    for i in range(0 if a.values or b.values else rows):
        add_quad(sums + (i & mask) * size + a.cells[i] * b.size + b.cells[i], by_row + i)
    for i in range(rows if a.values or b.values else 0):
        x = (a.values[i] if a.values else 1) * (b.values[i] if b.values else 1)
        add_row_times(sums + (i & mask) * size + a.cells[i] * b.size + b.cells[i], by_row + i, x)
    for i in range(size * mask):
        add_quad(sums + i % size, sums + size + i)
    memset(sums + size, 0, size * mask * sizeof(Sums))


cdef struct Cell:  # one that some row is in
    Sums sums
    int32_t first  # the cell of each factor
    int32_t second


cdef int64_t collect(Factor a, Factor b, int64_t rows, Sums* sums, Cell* cells) noexcept nogil:
    """Move the sums that are not 0 to a list. Of a large cross, only the rows' are looked at."""
    cdef int64_t i, j, count = 0
    cdef Sums* own
    for i in range(0 if a.size * b.size > 2 * rows else a.size):
        for j in range(b.size):
            cells[count] = Cell(sums[i * b.size + j], i, j)
            count += cells[count].sums.curvature != 0 or cells[count].sums.slope != 0
        memset(sums + i * b.size, 0, b.size * sizeof(Sums))
    for i in range(rows if a.size * b.size > 2 * rows else 0):
        own = sums + a.cells[i] * b.size + b.cells[i]
        cells[count] = Cell(own[0], a.cells[i], b.cells[i])
        count += own.curvature != 0 or own.slope != 0
        own[0] = Sums(0, 0, 0, 0)
    return count


cdef struct Evidence:
    double agreement  # the products of the residuals of two rows in one cell
    double expected  # what that sum would be if the cells' effects had a variance of 1
    double noise  # its variance if they had none


cdef void find_doubts(double* curvatures, int64_t count, double variance) noexcept nogil:
    """Replace each cell's curvature by the variance left in its fitted effect."""
    cdef int64_t i
    for i in range(count):
        curvatures[i] = variance / (1 + curvatures[i] * variance)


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
    first, second, const float[:, :, ::1] by_row, double first_variance, double second_variance,
    double prior, double growth, float[:, ::1] zeros, float[:, :, ::1] cell_sums,
):
    """Return the variance of the cells' true effects, its standard error, and the fall in the
    sample's loss that a model of `growth` times as many rows would get from them.

    `by_row` has the `Sums` of each output and row. The two variances are those with which each
    factor has already been fitted by itself. Cells are weighed as is best for effects whose
    variance is 1 / `prior`. `zeros` has room for the cells' `Sums` and their copies, and is left as
    it was. Unless it is None, `cell_sums` gets each output's slopes and curvatures.
    """
    cdef Factor a = factor_of(first), b = factor_of(second)
    cdef Sums* sums = <Sums*>&zeros[0, 0]
    cdef Py_ssize_t output, i, begin, end = 0, outputs = by_row.shape[0], rows = by_row.shape[1]
    cdef Evidence total = Evidence(0, 0, 0)
    cdef double variance = 0, gain = 0, trust
    cdef double[::1] doubts = np.empty(a.size + b.size)
    cdef Py_ssize_t most_cells = outputs * min(a.size * b.size, rows) + 1
    cdef uint8_t[::1] room = np.empty(most_cells * sizeof(Cell), np.uint8)
    cdef Cell* cells = <Cell*>&room[0]
    cdef Cell cell
    with nogil:
        for output in range(outputs):
            sum_cells(a, b, <const Sums*>&by_row[output, 0, 0], rows, sums)
            begin, end = end, end + collect(a, b, rows, sums, cells + end)
            memset(&doubts[0], 0, doubts.shape[0] * sizeof(double))
            for i in range(begin, end):
                doubts[cells[i].first] += cells[i].sums.curvature
                doubts[a.size + cells[i].second] += cells[i].sums.curvature
            find_doubts(&doubts[0], a.size, first_variance)
            find_doubts(&doubts[a.size], b.size, second_variance)
            for i in range(begin, end):
                cell = cells[i]
                weigh_cell(
                    cell.sums, doubts[cell.first], doubts[a.size + cell.second], prior, &total
                )
                if cell_sums is not None:
                    cell_sums[0, output, cell.first * b.size + cell.second] = cell.sums.slope
                    cell_sums[1, output, cell.first * b.size + cell.second] = cell.sums.curvature
        if total.agreement > 0 and total.expected > 0:
            variance = total.agreement / total.expected
            for i in range(end):
                trust = growth * others_of(cells[i].sums) * variance
                if trust > 0:
                    gain += cells[i].sums.curvature * variance / 2 * trust / (1 + trust)
    return variance, sqrt(total.noise) / total.expected if total.expected > 0 else INFINITY, gain


def sums_of_rows(
    const float[:, ::1] slopes, const float[:, ::1] curvatures, float[:, :, ::1] by_row
):
    cdef Py_ssize_t output, i
    cdef float slope, curvature
    with nogil:
        for output in range(slopes.shape[0]):
            for i in range(slopes.shape[1]):
                slope, curvature = slopes[output, i], curvatures[output, i]
                (<Sums*>&by_row[output, i, 0])[0] = Sums(
                    slope, curvature, slope * slope, curvature * curvature
                )
