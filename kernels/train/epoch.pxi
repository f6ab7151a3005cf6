# The one training loop. For each batch: margins, derivatives, update.
#
#   work is split by   a worker's rows           features   meetings in a batch
#   features           all                       its own    after margins, and shared derivatives
#   batch              its slice of each batch   all        before and after the update
#   epoch              its share of the epoch    all        none

cdef enum:
    CACHED_ENTRIES = 1 << 15  # a larger batch pushes its first features out of the cache


cdef inline real* margins_of(Job* job, int64_t batch, int part, real* margins) noexcept nogil:
    return margins + (2 * part + batch % 2) * job.margin_stride


cdef inline int take_margins(
    Job* job, Span rows, real* out, Py_ssize_t outputs, Py_ssize_t stride, Py_ssize_t count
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
            <real*>job.table, outputs, stride, count, job.sweep.stamp, out,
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


cdef inline double take_derivatives(
    Job* job, int64_t turn, Span batch, real* derivatives, bint adapts, Py_ssize_t outputs
) noexcept nogil:
    """Return the sum of the losses."""
    cdef int part, parts = job.seat.size if job.method.owns_features else 1
    cdef Span own = rows_to_derive(job, batch.end - batch.begin)
    cdef int64_t i, row, c, size
    cdef double loss = 0
    cdef real fresh, scale = job.tuning.scale
    cdef real* margins = <real*>job.scratch
    cdef real* products = margins + outputs
    cdef real* derivative
    cdef real* stored
    # The owners' parts are added in worker order, so that every worker gets the same bits.
    if adapts:  # sum the parts for all rows at once, with `derivatives` as scratch space
        i, size = own.begin * outputs, (own.end - own.begin) * outputs
        memset(derivatives + i, 0, size * sizeof(real))
        for part in range(parts):
            add_scaled(
                derivatives + i, margins_of(job, turn, part, <real*>job.margins) + i, <real>1, size
            )
    for i in range(own.begin, own.end):
        row, derivative = job.order[batch.begin + i], derivatives + i * outputs
        for c in range(outputs):
            margins[c] = (<real*>job.intercept)[c]
            if job.offsets != NULL:
                margins[c] += (<const real*>job.offsets)[row]
        if adapts:
            memcpy(products, derivative, outputs * sizeof(real))
            add_scaled(margins, products, scale, outputs)
        else:
            for part in range(parts):
                add_scaled(
                    margins, margins_of(job, turn, part, <real*>job.margins) + i * outputs,
                    <real>1, outputs,
                )
        loss += row_loss(
            <Loss>job.method.loss, job.method.loss_parameter, margins, outputs,
            <const real*>job.targets + row * job.target_width, job.target_width,
            1 if job.sample_weight == NULL else (<const real*>job.sample_weight)[row], derivative,
        )
        if adapts:
            note_row(job, products, derivative, outputs)
            if job.errors != NULL:
                (<real*>job.errors)[batch.begin + i] = largest_size(derivative, outputs)
        if job.method.stores_derivatives:
            stored = <real*>job.stored_derivatives + row * outputs
            for c in range(outputs):
                fresh = derivative[c]
                if not job.sweep.snapshot:
                    derivative[c] -= stored[c]
                if job.sweep.snapshot or not job.method.takes_snapshots:
                    stored[c] = fresh
    return loss


cdef inline void update_intercept(
    Job* job, const real* derivatives, int64_t rows, real step, bint adapts, Py_ssize_t outputs
) noexcept nogil:
    """The intercept is a feature of every row. Each owner keeps the same copy of it."""
    cdef real* gradient = <real*>job.scratch
    cdef real[8] sums
    cdef int64_t i = 0, lane
    memset(gradient, 0, outputs * sizeof(real))
    if outputs == 1 and (adapts or job.hands != NULL):  # every owner repeats this sum
        memset(sums, 0, sizeof(sums))
        while i + 8 <= rows:
            add_scaled(<real*>sums, derivatives + i, <real>1, 8)
            i += 8
        for lane in range(8):
            gradient[0] += sums[lane]
    for i in range(i, rows):
        add_scaled(gradient, derivatives + i * outputs, <real>1, outputs)
    if adapts:
        adapt_intercept(job, gradient, rows, step, outputs)
    else:
        descend_intercept(job, gradient, rows, step, outputs)


cdef inline int meet_and_tune(Job* job, int64_t turn, int64_t rows, real* sets) except -1 nogil:
    """Meet, and tune on the signals of the previous batch, which had `rows` rows."""
    cdef Py_ssize_t at = job.margin_stride - SIGNALS
    post_signals(job, margins_of(job, turn, job.seat.rank, sets) + at)
    meet(job, turn)
    tune(job, margins_of(job, turn, 0, sets) + at, rows)
    return 0


cdef inline int update_features(
    Job* job, Span rows, const real* derivatives, real step, int piece, int pieces, bint linear,
    Py_ssize_t outputs, Py_ssize_t stride, Py_ssize_t count, Py_ssize_t factor,
) except -1 nogil:
    """Apply the gradients of some of the block's rows: of each, one of `pieces` equal parts."""
    cdef Block block = job.block
    cdef real* table = <real*>job.table
    cdef real scale = linear_scale(job, step, count, factor)
    cdef bint uncached = block.indptr[rows.end] - block.indptr[rows.begin] > CACHED_ENTRIES
    cdef int64_t i, j, n_touched = 0
    cdef int64_t low = WHOLE * piece // pieces, high = WHOLE * (piece + 1) // pieces
    cdef real[4] copies
    cdef const real* values
    cdef Span part
    cdef Row row
    for i in range(rows.begin, rows.end):
        row, values = row_of(&block, i), values_of(&block, i, copies)
        if pieces > 1:
            part = piece_of(Span(0, row.size), low, high)
            row.entries, row.size = row.entries + part.begin, part.end - part.begin
            values += 0 if row.one_valued else part.begin
        if pieces > 1 or uncached:  # stores alone would fetch these lines one after another
            for j in range(row.size):
                prefetch_to_write(table + row.entries[j] * stride)
        if linear:
            add_row(job, row, values, derivatives, scale, table, outputs, stride, count, factor)
        elif not job.layout.gradient:
            descend_row(job, row, values, derivatives, step, outputs)
        elif job.sweep.snapshot:
            add_row(
                job, row, values, derivatives, <real>(1.0 / job.rows), table + job.layout.memory,
                outputs, stride, 0, 0,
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
    """Where the batch starts in the job's block. The next block is gathered if need be."""
    if batch.begin < job.block.positions.begin or batch.end > job.block.positions.end:
        gatherer.fill(job.order, job.rows, batches_at(job, turn, job.sweep.batches_per_block))
        job.block = gatherer.block
    return batch.begin - job.block.positions.begin


cdef inline int run_batches(
    Job* job, Gatherer gatherer, real* derivatives, bint adapts, bint linear,
    Py_ssize_t outputs, Py_ssize_t stride, Py_ssize_t count, Py_ssize_t factor,
) except -1 nogil:
    cdef int part = job.seat.rank if job.method.owns_features else 0
    cdef int piece, pieces = job.sweep.pieces
    cdef int64_t turn, point, size = 0
    cdef double step_drop = (job.steps.first - job.steps.last) / job.sweep.batches
    cdef real* margins
    cdef Span batch, rows = Span(0, 0)
    cdef real step
    cdef int32_t* touched
    cdef bint deals = (adapts or linear) and outputs == 1 and job.hands != NULL
    cdef bint counted = stride == 1 and job.layout.slot_bits
    if deals:
        deal(job, gatherer, 0, batches_at(job, 0, 1), <real*>job.hand_values)
        meet(job, 0)
    for turn in range(job.sweep.batches):
        batch = batches_at(job, turn, 1)
        prefetch_targets(job, <const real*>job.targets, batch)
        margins = margins_of(job, turn, part, <real*>job.margins)
        if deals:
            take_dealt_margins(job, turn, batch.end - batch.begin, margins, stride, count)
        else:
            rows.begin = first_in_block(job, gatherer, turn, batch)
            rows.end = rows.begin + batch.end - batch.begin
            if counted:
                take_counted_margins(job, rows, margins)
            else:
                take_margins(job, rows, margins, outputs, stride, count if linear else 0)
        if adapts:
            meet_and_tune(job, turn, size, <real*>job.margins)
        elif job.method.owns_features:
            meet(job, turn)
        size, step = batch.end - batch.begin, job.steps.first - turn * step_drop
        point = turn * job.points // job.sweep.batches
        job.losses[point] += take_derivatives(job, turn, batch, derivatives, adapts, outputs)
        job.rows_at_point[point] += size
        if deals and turn + 1 < job.sweep.batches:
            deal(job, gatherer, turn + 1, batches_at(job, turn + 1, 1), <real*>job.hand_values)
        if job.method.slices_batches or job.seat.shares_derivatives:
            meet(job, turn)
        if adapts:
            if deals:
                touched = add_dealt_adaptively(job, turn, size, derivatives, stride)
            else:
                touched = add_rows_adaptively(job, rows, derivatives, outputs, stride)
            adapt_features(job, touched, step, outputs, stride)
        elif counted:
            add_counted_rows(job, rows, derivatives, step)
        elif deals:
            add_dealt(job, turn, size, derivatives, step, stride, count, factor)
        else:
            # Indices are sorted, so lock-free workers that start at different pieces of their
            # rows seldom write to the same feature at once.
            for piece in range(job.seat.rank, job.seat.rank + pieces):
                update_features(
                    job, rows, derivatives, step, piece % pieces, pieces, linear,
                    outputs, stride, count, factor,
                )
        if job.method.intercept_rate > 0 and size:
            update_intercept(job, derivatives, size, step, adapts, outputs)
        if job.method.slices_batches:
            meet(job, turn)
        job.sweep.stamp += <uint32_t>size
        if job.seat.rank == 0:
            job.batches_done[0] = turn + 1
    if adapts:
        meet_and_tune(job, job.sweep.batches, size, <real*>job.margins)
    return 0


cdef int run_specialised(Job* job, Gatherer gatherer, real* derivatives) except -1 nogil:
    """Give the compiler the common layouts as constants. The last call serves any layout."""
    cdef Layout at = job.layout
    cdef bint linear = not (at.gradient or job.method.l2 > 0 or job.method.l1 > 0)
    if job.method.adapts:
        if at.outputs == 1 and at.stride == 4:
            return run_batches(job, gatherer, derivatives, True, False, 1, 4, 0, 0)
        if at.outputs == 1:
            return run_batches(job, gatherer, derivatives, True, False, 1, at.stride, 0, 0)
        return run_batches(job, gatherer, derivatives, True, False, at.outputs, at.stride, 0, 0)
    if at.outputs == 1 and linear:
        if at.count:
            return run_batches(job, gatherer, derivatives, False, True, 1, 2, 1, 0)
        if at.factor:
            return run_batches(job, gatherer, derivatives, False, True, 1, 2, 0, 1)
        return run_batches(job, gatherer, derivatives, False, True, 1, 1, 0, 0)
    if at.outputs == 1:
        return run_batches(
            job, gatherer, derivatives, False, False, 1, at.stride, at.count, at.factor
        )
    return run_batches(
        job, gatherer, derivatives, False, linear, at.outputs, at.stride, at.count, at.factor
    )


def run_sweep(
    Method method, Layout layout, Sweep sweep, Steps steps, Seat seat, rows, batches, data, buffers,
    curve, meet, poll,
):
    """Pass once over the batches. Add the losses that this worker took to `curve`.

    `rows` is a Gatherer for borrowed rows, or packed rows. The other objects hold arrays.
    """
    cdef Job job
    cdef Gatherer gatherer = rows if isinstance(rows, Gatherer) else None
    cdef bint single = buffers.table.itemsize == sizeof(float)
    memset(&job, 0, sizeof(job))
    job.method, job.layout, job.sweep, job.steps, job.seat = method, layout, sweep, steps, seat
    job.order, job.rows = <const int64_t*>address(batches.order), len(batches.order)
    job.starts = <const int64_t*>address(batches.starts)
    job.runs = <const int64_t*>address(batches.runs)
    job.block.positions = Span(-1, -1)
    if gatherer is None:
        job.block = block_of(rows[:3], Span(0, job.rows), rows.one_valued)
    job.targets, job.target_width = address(data.targets), data.targets.shape[1]
    job.sample_weight, job.offsets = address(data.sample_weight), address(data.offsets)
    job.stored_derivatives, job.errors = address(data.stored_derivatives), address(data.errors)
    job.by_count = address(buffers.by_count)
    job.table, job.intercept = address(buffers.table), address(buffers.intercept)
    job.margins, job.margin_stride = address(buffers.margins), buffers.margins.shape[2]
    job.derivatives = address(buffers.derivatives)
    job.touched, job.scratch = <int32_t*>address(buffers.touched), address(buffers.scratch)
    job.sums, job.tuning = address(buffers.sums), <Tuning*>address(buffers.tuning)
    if data.hands is not None:
        job.hands = <int32_t*>address(data.hands.numbers)
        job.hand_values = address(data.hands.values)
        job.hand_size, job.by_row = data.hands.values.shape[2], address(buffers.by_row)
        job.cuts = <const int64_t*>address(data.hands.cuts)
    job.losses, job.points = <double*>address(curve.losses), len(curve.losses)
    job.rows_at_point = <int64_t*>address(curve.rows)
    job.barrier = <Barrier*>address(buffers.barrier)
    job.batches_done = <int64_t*>address(buffers.batches_done)
    job.meet = NULL if meet is None else <void*>meet
    job.poll = NULL if poll is None else <void*>poll
    with nogil:
        if single:
            run_specialised(&job, gatherer, <float*>job.derivatives)
        else:
            run_specialised(&job, gatherer, <double*>job.derivatives)
