# The one entry from Python to the training loops.


def run_sweep(
    Method method, Layout layout, Sweep sweep, Steps steps, Seat seat, rows, batches, data, buffers,
    common, curve, meet, poll,
):
    """Pass once over the batches. Add the losses that this worker took to `curve`.

    `rows` is a Gatherer for borrowed rows, or packed rows. `common` is None unless several
    workers slice the batches. The other objects hold arrays.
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
    job.common.first_slot = INT64_MAX
    if common is not None:
        job.common = common_of(common)
        job.intercept = address(buffers.table[job.common.first_slot + job.common.size])
    job.losses, job.points = <double*>address(curve.losses), len(curve.losses)
    job.rows_at_point = <int64_t*>address(curve.rows)
    job.barrier = <Barrier*>address(buffers.barrier)
    job.batches_done = <int64_t*>address(buffers.batches_done)
    job.meet = NULL if meet is None else <void*>meet
    job.poll = NULL if poll is None else <void*>poll
    with nogil:
        if method.owns_features and single:
            run_as_owner(&job, gatherer, <float*>job.derivatives)
        elif method.owns_features:
            run_as_owner(&job, gatherer, <double*>job.derivatives)
        elif single:
            run_lock_free(&job, gatherer, <float*>job.derivatives)
        else:
            run_lock_free(&job, gatherer, <double*>job.derivatives)
