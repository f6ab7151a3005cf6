# Training the factors in any sweep. docs/internals/defaults.rst gives the formulas.
#
# Each worker stores its part of every row's s, as it does of the margin. Whoever takes the row's
# derivative d adds those up. The gradient in v_k is then d x_k (s − x_k v_k), so over a batch it is
# H_k − e_k v_k, with H_k = Σ d x_k s and e_k = Σ d x_k².
#
# A set of margins holds: the batch's linear parts, each row's Σ x_k² ‖v_k‖², and each row's s.
# `derivatives` holds the batch's derivatives, and then each row's whole s.

cdef enum:
    VECTORS_AHEAD = 12  # entries or features

cdef double VANISHED = 1e-10  # of the spread of new factors


cdef inline real* sums_of(const Job* job, real* sets, int64_t row) noexcept nogil:
    """Where a row's s is, in a set of margins or in the derivatives."""
    return sets + 2 * job.factors.room + row * job.factors.width


cdef inline void take_factor_parts(
    const Job* job, Span rows, real* margins, Py_ssize_t width
) noexcept nogil:
    cdef Block block = job.block
    cdef Py_ssize_t i, j, stride = job.layout.stride
    cdef const real* vectors = <real*>job.states + job.layout.vector
    cdef const real* values
    cdef const real* vector
    cdef real[4] copies
    cdef real keep, squares, x
    cdef real* sums
    cdef Row row
    for i in range(rows.end - rows.begin):
        row, values = row_of(&block, rows.begin + i), values_of(&block, rows.begin + i, copies)
        sums, keep, squares = sums_of(job, margins, i), 0, 0
        for j in range(row.size):
            prefetch_bytes(vectors + row.entries[j + VECTORS_AHEAD] * stride, width * sizeof(real))
            if row.entries[j] < job.factors.features:
                vector, x = vectors + row.entries[j] * stride, values[j * (not row.one_valued)]
                blend(sums, keep, vector, x, width)
                keep, squares = 1, squares + x * x * squared_size(vector, width)
        if keep == 0:
            memset(sums, 0, width * sizeof(real))
        margins[job.factors.room + i] = squares


cdef inline real pairs_of(
    Job* job, int64_t turn, int64_t row, int parts, real* derivatives
) noexcept nogil:
    """Add up the workers' parts of a row of the batch. Store its s, and return its pairs' term."""
    cdef real* sums = sums_of(job, derivatives, row)
    cdef real* own
    cdef real squares = 0
    cdef int part
    for part in range(parts):
        own = margins_of(job, turn, part, <real*>job.margins)
        blend(sums, <real>(part > 0), sums_of(job, own, row), <real>1, job.factors.width)
        squares += own[job.factors.room + row]
    return (squared_size(sums, job.factors.width) - squares) / 2


cdef inline int64_t sum_factor_gradients(
    const Job* job, Span rows, real* derivatives, Py_ssize_t width
) noexcept nogil:
    """List the batch's features, with H_k, e_k and c_k at the same places. Return their number."""
    cdef Block block = job.block
    cdef Factors own = job.factors
    cdef int64_t i, j, place, count = 0
    cdef int32_t feature
    cdef const real* values
    cdef real[4] copies
    cdef real* sums
    cdef real x, keep
    cdef Row row
    for i in range(rows.end - rows.begin):
        row, values = row_of(&block, rows.begin + i), values_of(&block, rows.begin + i, copies)
        for j in range(row.size):
            prefetch_soon(own.places + row.entries[j + VECTORS_AHEAD])
            feature, x = row.entries[j], values[j * (not row.one_valued)]
            if feature < own.features:
                if not own.places[feature]:
                    own.touched[count], count = feature, count + 1
                    own.places[feature] = count
                place = own.places[feature] - 1
                sums = <real*>own.sums + place * (width + 2)
                keep = sums[width + 1] != 0
                blend(sums, keep, sums_of(job, derivatives, i), derivatives[i] * x, width)
                sums[width] += derivatives[i] * x * x
                sums[width + 1] += 1
    return count


cdef void scatter(const Job* job, int32_t feature, real* vector) noexcept nogil:
    """At 0 the factors have no gradient. So a feature gets random ones when it is first trained on,
    and again if the penalty has all but erased them. One that is never met keeps its zeros."""
    cdef uint64_t key = mix(mix(job.factors.steps.seed + 1) + feature)
    cdef Py_ssize_t c
    for c in range(job.factors.rank):
        vector[c] += job.factors.steps.spread * (<double>(mix(key + c) >> 11) * 2.0 ** -52 - 1)


cdef inline void move_factors(
    const Job* job, int64_t count, real step, Py_ssize_t width
) noexcept nogil:
    """Adagrad, with one sum for a whole vector, on the average that the mode's rule takes.

    Lock-free workers race on the vectors of the features that both have, by design.
    """
    cdef FeatureLayout at = job.layout
    cdef Factors own = job.factors
    cdef real one = 1, gain = own.steps.gain, rows, share, own_step, penalty, kept
    cdef real* state
    cdef real* vector
    cdef real* gradient
    cdef int64_t t
    for t in range(count):
        state = <real*>job.states + own.touched[t + VECTORS_AHEAD] * at.stride
        prefetch_bytes(state + at.vector, (width + 2) * sizeof(real))
        state = <real*>job.states + own.touched[t] * at.stride
        gradient = <real*>own.sums + t * (width + 2)
        vector, rows = state + at.vector, gradient[width + 1]
        state[at.vector_rows] += rows * own.steps.counts
        penalty = <real>own.steps.penalty / root(root(max(state[at.vector_rows], one)))
        blend(gradient, one, vector, -gradient[width], width)
        if at.factor:
            share = state[at.factor]
        else:
            share = (<const real*>job.by_count)[<int64_t>rows]
        own_step = share * gain
        state[at.vector_squares] += squared_size(gradient, width) * own_step * own_step
        own_step = step * gain / root(one + state[at.vector_squares])
        if max(vector[0], -vector[0]) < VANISHED * own.steps.spread:
            scatter(job, own.touched[t], vector)
        kept = one / (one + own_step * share * rows * penalty)
        blend(vector, kept, gradient, -own_step * share * kept, width)
        own.places[own.touched[t]], gradient[width], gradient[width + 1] = 0, 0, 0


cdef void store_factor_parts(const Job* job, Span rows, real* margins) noexcept nogil:
    """The usual rank is given to the compiler as a constant."""
    if job.factors.width == 16:
        take_factor_parts(job, rows, margins, 16)
    else:
        take_factor_parts(job, rows, margins, job.factors.width)


cdef int update_factors(Job* job, int64_t turn, Span rows, real* derivatives) except -1 nogil:
    cdef FactorSteps steps = job.factors.steps
    cdef real step = steps.first - turn * ((steps.first - steps.last) / job.sweep.batches)
    cdef Py_ssize_t width = job.factors.width
    if width == 16:
        move_factors(job, sum_factor_gradients(job, rows, derivatives, 16), step, 16)
    else:
        move_factors(job, sum_factor_gradients(job, rows, derivatives, width), step, width)
    return poll(job, (job.block.indptr[rows.end] - job.block.indptr[rows.begin]) * width)
