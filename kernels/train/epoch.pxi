# The one training loop. For each batch: margins, derivatives, update.
#
#   split     rows a worker sees        features   meetings in a batch
#   FEATURES  all                       its own    after margins; after derivatives if shared
#   BATCH     its slice of each batch   all        before and after the update
#   EPOCH     its share of the epoch    all        none

cdef enum:
    WORK_BETWEEN_POLLS = 1 << 22
    ROWS_BETWEEN_POLLS = 64
    ROW_WORK = 16  # what a row costs besides its entries, in entries
    MOST_PIECES = 8


cdef inline int meet(Job* job, int64_t batch) except -1 nogil:
    if job.barrier != NULL:
        barrier_wait(job.barrier, job.seat.size, job.seat.spin_nanoseconds)
    elif job.meet != NULL:
        with gil:
            (<object>job.meet)(batch)
    return 0


cdef inline int poll(Job* job, int64_t work) except -1 nogil:
    """In the caller's own process, let Ctrl-C and the progress bar in now and then."""
    job.unpolled += work + ROW_WORK
    if job.unpolled > WORK_BETWEEN_POLLS:
        job.unpolled = 0
        if job.poll != NULL:
            with gil:
                (<object>job.poll)()
    return 0


cdef inline int64_t place_of(const Job* job, int64_t position) noexcept nogil:
    position = min(position, job.rows - 1)
    return position if job.packed_in_order else job.order[position]


cdef inline Span span_at(const Job* job, int64_t position) noexcept nogil:
    cdef int64_t place = place_of(job, position)
    if job.indptr != NULL:
        return Span(job.indptr[place], job.indptr[place + 1])
    return (<const Span*>(job.spans + place * job.span_stride))[0]


cdef inline real* margins_of(Job* job, int64_t batch, int part, real* margins) noexcept nogil:
    return margins + (2 * part + batch % 2) * job.margin_stride


cdef inline int take_margins(
    Job* job, const index_t* indices, const real* values, int64_t first, int64_t last, real* out,
    Py_ssize_t outputs, Py_ssize_t stride, Py_ssize_t count,
) except -1 nogil:
    cdef int64_t position, place, ahead = job.lookahead
    cdef Span span
    for position in range(first, last):
        # Three stages, each needing the one before: a row's span, its entries, its features.
        place = place_of(job, position + 4 * ahead)
        if job.indptr != NULL:
            prefetch(job.indptr + place)
        else:
            prefetch(job.spans + place * job.span_stride)
        span = span_at(job, position)
        row_margins(
            indices, values, job.one_valued, span,
            span_at(job, position + ahead), span_at(job, position + 2 * ahead),
            <real*>job.table, outputs, stride, count, job.stamp,
            out + (position - first) * outputs,
        )
        poll(job, (span.end - span.begin) * outputs)
    return 0


cdef inline int pass_over_packed(
    Job* job, const uint32_t* entries, const real* values, int64_t first, int64_t last,
    real* by_row, Py_ssize_t stride, bint updates, real step,
) except -1 nogil:
    """Store the margins in `by_row`, or apply the derivatives in it."""
    cdef Span rows = Span(first, first)
    cdef int64_t size
    while rows.end < last:
        rows = Span(rows.end, min(rows.end + ROWS_BETWEEN_POLLS, last))
        if updates and job.value_per_row:
            add_counted_rows(job, entries, values, rows, by_row, step, True)
        elif updates:
            add_counted_rows(job, entries, values, rows, by_row, step, False)
        elif job.value_per_row:
            packed_margins(job, entries, values, rows, by_row, stride, True)
        else:
            packed_margins(job, entries, values, rows, by_row, stride, False)
        by_row += ROWS_BETWEEN_POLLS
        size = job.indptr[rows.end] - job.indptr[rows.begin]
        poll(job, size + ROW_WORK * (rows.end - rows.begin))
    return 0


cdef inline Span rows_to_derive(const Job* job, int64_t rows) noexcept nogil:
    if job.seat.shares_derivatives:
        return Span(
            rows * job.seat.rank // job.seat.size, rows * (job.seat.rank + 1) // job.seat.size
        )
    return Span(0, rows)


cdef inline void prefetch_targets(
    const Job* job, const real* targets, int64_t first, int64_t last
) noexcept nogil:
    cdef Span own = rows_to_derive(job, last - first)
    cdef int64_t i
    first += ROWS_AHEAD * (last - first < ROWS_AHEAD)  # a small batch is over too soon
    for i in range(first + own.begin, min(first + own.end, job.rows)):
        prefetch(targets + job.order[i] * job.target_width)


cdef inline void take_derivatives(
    Job* job, int64_t batch, int64_t first, int64_t last, real* derivatives, Py_ssize_t outputs
) noexcept nogil:
    cdef int parts = job.seat.size if job.method.split == FEATURES else 1
    cdef Span own = rows_to_derive(job, last - first)
    cdef int64_t i, row
    cdef Py_ssize_t c
    cdef int part
    cdef real fresh
    cdef real* margins = <real*>job.scratch
    cdef real* derivative
    cdef real* stored
    for i in range(own.begin, own.end):
        row, derivative = job.order[first + i], derivatives + i * outputs
        for c in range(outputs):
            margins[c] = (<real*>job.intercept)[c]
        for part in range(parts):  # in worker order, so that every worker gets the same bits
            add_scaled(
                margins, margins_of(job, batch, part, <real*>job.margins) + i * outputs, <real>1,
                outputs,
            )
        job.loss += row_loss(
            job.method.loss, job.method.huber_delta, margins, outputs,
            <const real*>job.targets + row * job.target_width, job.target_width,
            1 if job.sample_weight == NULL else (<const real*>job.sample_weight)[row], derivative,
        )
        if job.method.estimate != PLAIN:
            stored = <real*>job.stored_derivatives + row * outputs
            for c in range(outputs):
                fresh = derivative[c]
                if not job.sweep.snapshot:
                    derivative[c] -= stored[c]
                if job.sweep.snapshot or job.method.estimate == SAGA:
                    stored[c] = fresh


cdef inline int update_features(
    Job* job, const index_t* indices, const real* values, int64_t first, int64_t last,
    const real* derivatives, real step, int piece, int pieces, Update update,
    Py_ssize_t outputs, Py_ssize_t stride, Py_ssize_t count, Py_ssize_t factor,
) except -1 nogil:
    """Apply the rows' gradients: all of each, or one of `pieces` equal runs of its entries."""
    cdef real* table = <real*>job.table
    cdef real scale = -step if count or factor else -step / job.method.batch_size
    cdef Py_ssize_t n_touched = 0
    cdef int64_t position, at, size, j
    cdef real[4] copies
    cdef const real* row_values
    cdef int64_t low = WHOLE * piece // pieces, high = WHOLE * (piece + 1) // pieces
    cdef Span span, part
    for position in range(first, last):
        span = part = span_at(job, position)
        if job.refetches and not job.packed_in_order:
            prefetch_rest(indices, span_at(job, position + 1))
            if not job.one_valued:
                prefetch_rest(values, span_at(job, position + 1))
        if pieces > 1 or job.refetches:  # stores would claim these lines one after another
            part = piece_of(span, low, high)
            for j in range(part.begin, part.end):
                prefetch_to_write(table + indices[j] * stride)
        at, size = part.begin, part.end - part.begin
        row_values = values + (span.begin if job.one_valued else at)
        if job.value_per_row:
            row_values = packed_values(values, NULL, position, True, copies)
        if update == DIRECT:
            add_row(
                job, indices + at, row_values, size, derivatives, scale, table,
                outputs, stride, count, factor,
            )
        elif update == PER_ENTRY:
            descend_row(job, indices + at, row_values, size, derivatives, step, outputs)
        elif job.sweep.snapshot:
            add_row(
                job, indices + at, row_values, size, derivatives, <real>(1.0 / job.rows),
                table + job.layout.memory, outputs, stride, 0, 0,
            )
        else:
            n_touched = accumulate_row(
                job, indices + at, row_values, size, derivatives, outputs, n_touched
            )
        derivatives += outputs
        poll(job, size * outputs)
    if n_touched:
        descend_touched(job[0], n_touched, step)
    return 0


cdef void update_intercept(
    Job* job, const real* derivatives, int64_t rows, real step, Py_ssize_t outputs
) noexcept nogil:
    """The intercept is a feature of every row. Each owner keeps the same copy of it."""
    cdef real* state = <real*>job.intercept
    cdef real* gradient = <real*>job.scratch
    cdef int64_t i
    memset(gradient, 0, outputs * sizeof(real))
    for i in range(rows):
        add_scaled(gradient, derivatives + i * outputs, <real>1, outputs)
    if job.sweep.snapshot:
        add_scaled(state + job.layout.memory, gradient, <real>(1.0 / job.rows), outputs)
    else:
        descend(job, state, outputs, gradient, rows, <real>(step * job.method.intercept_rate), 0)


cdef inline Span batch_at(const Job* job, int64_t turn) noexcept nogil:
    """The positions in `order` of the rows that this worker takes in a turn."""
    cdef int64_t batch = turn, run = job.sweep.batches_per_run, size = job.method.batch_size
    if job.runs != NULL:
        batch = job.runs[turn // run] * run + turn % run
    if job.starts != NULL:
        return Span(job.starts[batch], job.starts[batch + 1])
    return Span(min(batch * size, job.rows), min((batch + 1) * size, job.rows))


cdef inline int run_batches(
    Job* job, const index_t* indices, const real* values, Update update,
    Py_ssize_t outputs, Py_ssize_t stride, Py_ssize_t count, Py_ssize_t factor,
) except -1 nogil:
    cdef Split split = job.method.split
    cdef int part = job.seat.rank if split == FEATURES else 0
    cdef int piece, pieces = min(job.seat.size, MOST_PIECES) if split == BATCH else 1
    cdef real* derivatives = <real*>job.derivatives
    cdef int64_t batch, first, last
    cdef Py_ssize_t tally = count if update == DIRECT else 0  # the field that margins count in
    cdef bint streams = index_t is int32_t and job.packed_in_order and outputs == 1 and not tally
    cdef const uint32_t* entries = <const uint32_t*>indices
    cdef real* margins
    cdef Span rows
    cdef real step
    for batch in range(job.sweep.batches):
        rows = batch_at(job, batch)
        first, last = rows.begin, rows.end
        prefetch_targets(job, <const real*>job.targets, first, last)
        step = job.sweep.step - batch * job.sweep.step_drop
        margins = margins_of(job, batch, part, <real*>job.margins)
        if streams:
            pass_over_packed(job, entries, values, first, last, margins, stride, False, 0)
        else:
            take_margins(job, indices, values, first, last, margins, outputs, stride, tally)
        if split == FEATURES:
            meet(job, batch)
        take_derivatives(job, batch, first, last, derivatives, outputs)
        if split == BATCH or job.seat.shares_derivatives:
            meet(job, batch)
        if streams and stride == 1 and job.layout.slot_bits:
            pass_over_packed(job, entries, values, first, last, derivatives, 1, True, step)
        else:
            # Indices are sorted, so workers that start at different pieces of their rows seldom
            # write to the same feature at once.
            for piece in range(job.seat.rank, job.seat.rank + pieces):
                update_features(
                    job, indices, values, first, last, derivatives, step, piece % pieces, pieces,
                    update, outputs, stride, count, factor,
                )
        if job.method.intercept_rate > 0 and last > first:
            update_intercept(job, derivatives, last - first, step, outputs)
        if split == BATCH:
            meet(job, batch)
        job.stamp += <uint32_t>(last - first)
        if job.seat.rank == 0:
            job.batches_done[0] = batch + 1
    return 0


cdef int run_specialised(Job* job, const index_t* indices, const real* values) except -1 nogil:
    """Give the compiler the common layouts as constants. The last call serves any layout."""
    cdef Layout at = job.layout
    if at.outputs == 1 and at.update == DIRECT:
        if at.count:
            return run_batches(job, indices, values, DIRECT, 1, 2, 1, 0)
        if at.factor:
            return run_batches(job, indices, values, DIRECT, 1, 2, 0, 1)
        return run_batches(job, indices, values, DIRECT, 1, 1, 0, 0)
    if at.outputs == 1:
        return run_batches(job, indices, values, at.update, 1, at.stride, at.count, at.factor)
    return run_batches(job, indices, values, at.update, at.outputs, at.stride, at.count, at.factor)


cdef void* address(array) except? NULL:
    return NULL if array is None else <void*><size_t>array.__array_interface__["data"][0]


def run_sweep(
    const index_t[::1] indices, const real[::1] values, const int64_t[:, :] spans,
    const int64_t[::1] order, Method method, Layout layout, Sweep sweep, Seat seat,
    buffers, uint32_t stamp, meet, poll,
):
    """Pass once over the rows in `order`. Return the sum of the losses that this worker took."""
    cdef Job job
    job.method, job.layout, job.sweep, job.seat = method, layout, sweep, seat
    job.order, job.rows = &order[0], order.shape[0]
    job.starts = <const int64_t*>address(buffers.starts)
    job.runs = <const int64_t*>address(buffers.runs)
    job.spans, job.span_stride = &spans[0, 0], spans.strides[0] // sizeof(int64_t)
    job.indptr = <const uint32_t*>address(buffers.indptr)
    job.targets, job.target_width = address(buffers.targets), buffers.targets.shape[1]
    job.sample_weight = address(buffers.sample_weight)
    job.reciprocals = address(buffers.reciprocals)
    job.lookahead, job.one_valued = buffers.lookahead, buffers.one_valued
    job.packed_in_order, job.value_per_row = buffers.packed_in_order, buffers.value_per_row
    job.refetches = buffers.refetches
    job.table, job.intercept = address(buffers.table), address(buffers.intercept)
    job.margins, job.margin_stride = address(buffers.margins), buffers.margins.shape[2]
    job.derivatives = address(buffers.derivatives)
    job.stored_derivatives = address(buffers.stored_derivatives)
    job.touched, job.scratch = <int32_t*>address(buffers.touched), address(buffers.scratch)
    job.stamp, job.unpolled, job.loss = stamp, 0, 0
    job.barrier = <Barrier*>address(buffers.barrier)
    job.batches_done = <int64_t*>address(buffers.batches_done)
    job.meet = NULL if meet is None else <void*>meet
    job.poll = NULL if poll is None else <void*>poll
    with nogil:
        run_specialised(&job, &indices[0], &values[0])
    return job.loss


def wait_at_barrier(barrier, uint32_t parties):
    cdef Barrier* words = <Barrier*>address(barrier)
    with nogil:
        barrier_wait(words, parties, 0)
