# The steps of a batch that the sweeps share: find its rows, then margins, derivatives and update.

cdef enum:
    CACHED_ENTRIES = 1 << 17  # a larger batch pushes its first features out of the cache


cdef inline int take_margins(
    Job* job, Span rows, real* out, bint contended, Py_ssize_t outputs, Py_ssize_t stride,
    Py_ssize_t count,
) except -1 nogil:
    """Store this worker's part of the margins of some of the block's rows."""
    cdef Block block = job.block
    cdef real[4] copies
    cdef int64_t i
    cdef Row row
    for i in range(rows.begin, rows.end):
        row = row_of(&block, i)
        row_margins(
            row.entries, row.size, ENTRIES_AHEAD, values_of(&block, i, copies), row.one_valued,
            <real*>job.states, contended, outputs, stride, count, job.sweep.stamp, out,
        )
        out += outputs
        poll(job, row.size * outputs)
    return 0


cdef inline void prefetch_targets(const Job* job, const real* targets, Span batch) noexcept nogil:
    cdef Span own = rows_to_derive(job, batch.end - batch.begin)
    cdef int64_t i, first = batch.begin
    if batch.end - batch.begin < ROWS_AHEAD:  # it is over before a prefetch could arrive
        first += ROWS_AHEAD
    for i in range(first + own.begin, min(first + own.end, job.rows)):
        prefetch(targets + job.order[i] * job.target_width)


cdef inline void start_margins(
    const Job* job, int64_t row, real* margins, Py_ssize_t outputs
) noexcept nogil:
    """Store the intercept, plus the row's offset."""
    cdef Py_ssize_t c
    for c in range(outputs):
        margins[c] = (<real*>job.intercept)[c]
        if job.offsets != NULL:
            margins[c] += (<const real*>job.offsets)[row]


cdef inline double derive_row(
    const Job* job, int64_t row, const real* margins, real* derivative, Py_ssize_t outputs
) noexcept nogil:
    """Store the row's derivatives, and return its loss."""
    return row_loss(
        <Loss>job.method.loss, job.method.loss_parameter, margins, outputs,
        <const real*>job.targets + row * job.target_width, job.target_width,
        1 if job.sample_weight == NULL else (<const real*>job.sample_weight)[row], derivative,
    )


cdef inline void add_to_curve(Job* job, int64_t turn, Span batch, double loss) noexcept nogil:
    cdef int64_t point = turn * job.points // job.sweep.batches
    job.losses[point] += loss
    job.rows_at_point[point] += batch.end - batch.begin


cdef inline void take_derivatives(
    Job* job, int64_t turn, Span batch, int parts, real* derivatives, Py_ssize_t outputs
) noexcept nogil:
    """The margins' parts are added in worker order, so that every worker gets the same bits."""
    cdef int part
    cdef Span own = rows_to_derive(job, batch.end - batch.begin)
    cdef int64_t i, row, c
    cdef double loss = 0
    cdef real fresh
    cdef real* margins = <real*>job.scratch
    cdef real* derivative
    cdef real* stored
    for i in range(own.begin, own.end):
        row, derivative = job.order[batch.begin + i], derivatives + i * outputs
        start_margins(job, row, margins, outputs)
        for part in range(parts):
            add_scaled(
                margins, margins_of(job, turn, part, <real*>job.margins) + i * outputs, <real>1,
                outputs,
            )
        if job.factors.rank:
            margins[0] += pairs_of(job, turn, i, parts, derivatives)
        loss += derive_row(job, row, margins, derivative, outputs)
        if job.method.stores_derivatives:
            stored = <real*>job.stored_derivatives + row * outputs
            for c in range(outputs):
                fresh = derivative[c]
                if not job.sweep.snapshot:
                    derivative[c] -= stored[c]
                if job.sweep.snapshot or not job.method.takes_snapshots:
                    stored[c] = fresh
    add_to_curve(job, turn, batch, loss)


cdef inline real* intercept_gradient(
    Job* job, const real* derivatives, int64_t rows, bint in_lanes, Py_ssize_t outputs
) noexcept nogil:
    """The sum of the rows' derivatives, in scratch space. Lanes are faster on long batches."""
    cdef real* gradient = <real*>job.scratch
    cdef real[8] sums
    cdef int64_t i = 0, lane
    memset(gradient, 0, outputs * sizeof(real))
    if outputs == 1 and in_lanes:
        memset(sums, 0, sizeof(sums))
        while i + 8 <= rows:
            add_scaled(<real*>sums, derivatives + i, <real>1, 8)
            i += 8
        for lane in range(8):
            gradient[0] += sums[lane]
    for i in range(i, rows):
        add_scaled(gradient, derivatives + i * outputs, <real>1, outputs)
    return gradient


cdef inline void update_intercept(
    Job* job, const real* derivatives, int64_t rows, real step, Py_ssize_t outputs
) noexcept nogil:
    """The intercept is a feature of every row. Each owner keeps the same copy of it."""
    cdef real* gradient = intercept_gradient(job, derivatives, rows, job.hands != NULL, outputs)
    descend_intercept(job, gradient, rows, step, outputs)


cdef inline int update_features(
    Job* job, Span rows, const real* derivatives, real step, bint contended, bint linear,
    Py_ssize_t outputs, Py_ssize_t stride, Py_ssize_t count, Py_ssize_t factor,
) except -1 nogil:
    """Apply the gradients of some of the block's rows."""
    cdef Block block = job.block
    cdef real* states = <real*>job.states
    cdef real scale = linear_scale(job, step, count, factor)
    cdef bint uncached = block.indptr[rows.end] - block.indptr[rows.begin] > CACHED_ENTRIES
    cdef int64_t i, j, n_touched = 0
    cdef real[4] copies
    cdef const real* values
    cdef Row row
    for i in range(rows.begin, rows.end):
        row, values = row_of(&block, i), values_of(&block, i, copies)
        if uncached:  # stores alone would fetch these lines one after another
            for j in range(row.size):
                prefetch_to_write(states + row.entries[j] * stride)
        if linear:
            add_row(
                job, row, values, derivatives, scale, states, contended, outputs, stride, count,
                factor,
            )
        elif not job.layout.gradient:
            descend_row(job, row, values, derivatives, step, outputs)
        elif job.sweep.snapshot:
            add_row(
                job, row, values, derivatives, <real>(1.0 / job.rows), states + job.layout.memory,
                False, outputs, stride, 0, 0,
            )
        else:
            n_touched = accumulate_row(job, row, values, derivatives, outputs, n_touched)
        derivatives += outputs
        poll(job, row.size * outputs)
    if n_touched:
        descend_touched(job[0], n_touched, step)
    return 0


cdef inline Span batches_at(const Job* job, int64_t turn, int64_t most) noexcept nogil:
    """Where this turn's batch lies in `order`, with up to `most` − 1 later ones that adjoin it."""
    cdef int64_t first = turn, run = job.sweep.batches_per_run, size = job.method.batch_size
    if job.runs != NULL:
        first, most = job.runs[turn // run] * run + turn % run, min(most, run - turn % run)
    if job.starts != NULL:
        return Span(job.starts[first], job.starts[min(first + most, job.sweep.batches)])
    return Span(min(first * size, job.rows), min((first + most) * size, job.rows))


cdef inline int64_t first_in_block(
    Job* job, Gatherer gatherer, int64_t turn, Span batch
) except -1 nogil:
    """Where this turn's batch starts in the block. The next block is gathered if need be."""
    if batch.begin < job.block.positions.begin or batch.end > job.block.positions.end:
        gatherer.fill(job.order, job.rows, batches_at(job, turn, job.sweep.batches_per_block))
        job.block = gatherer.block
    return batch.begin - job.block.positions.begin


cdef inline double step_at(const Job* job, int64_t turn) noexcept nogil:
    return job.steps.first - turn * ((job.steps.first - job.steps.last) / job.sweep.batches)
