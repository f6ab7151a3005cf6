# The one way from Python to the training loops.


cdef class Prepared:
    """One pass over the batches, for a solver's sweep to run. That adds its losses to `curve`.

    `rows` is a Gatherer for borrowed rows, or packed rows, or None if the `table` is all there is.
    `common` is None unless several workers slice the batches. The other objects hold arrays, which
    the caller must keep alive.
    """

    cdef Job job
    cdef Gatherer gatherer
    cdef bint single  # precision

    def __init__(
        self, Method method, FeatureLayout layout, Sweep sweep, Steps steps, Seat seat, rows,
        TableBatch table, batches, data, buffers, common, factor_steps, curve, meet, poll,
    ):
        cdef Job* job = &self.job
        self.gatherer = rows if isinstance(rows, Gatherer) else None
        self.single = buffers.states.itemsize == sizeof(float)
        job.method, job.layout, job.sweep = method, layout, sweep
        job.steps, job.seat = steps, seat
        job.order, job.rows = <const int64_t*>address(batches.order), len(batches.order)
        job.starts = <const int64_t*>address(batches.starts)
        job.runs = <const int64_t*>address(batches.runs)
        job.block.positions = Span(-1, -1)
        job.has_entries, job.table = rows is not None, NULL if table is None else &table.table
        if job.has_entries and self.gatherer is None:
            job.block = block_of(rows[:3], Span(0, job.rows), rows.one_valued)
        job.targets, job.target_width = address(data.targets), data.targets.shape[1]
        job.sample_weight, job.offsets = address(data.sample_weight), address(data.offsets)
        job.stored_derivatives = address(data.stored_derivatives)
        job.by_count = address(buffers.by_count)
        job.states, job.intercept = address(buffers.states), address(buffers.intercept)
        job.margins, job.margin_stride = address(buffers.margins), buffers.margins.shape[2]
        job.derivatives = address(buffers.derivatives)
        job.touched, job.scratch = <int32_t*>address(buffers.touched), address(buffers.scratch)
        if data.hands is not None:
            job.hands = <int32_t*>address(data.hands.numbers)
            job.hand_values = address(data.hands.values)
            job.hand_size, job.by_row = data.hands.values.shape[2], address(buffers.by_row)
            job.cuts = <const int64_t*>address(data.hands.cuts)
        if factor_steps is not None:
            own = buffers.factors
            job.factors = Factors(
                own.rank, own.width, own.features, own.room, factor_steps._asdict(),
                <int32_t*>address(own.places), <int32_t*>address(own.touched), address(own.sums),
            )
        job.common.first_slot = INT64_MAX
        if common is not None:
            job.common = common_of(common)
            job.intercept = address(buffers.states[job.common.first_slot + job.common.size])
        job.losses, job.points = <double*>address(curve.losses), len(curve.losses)
        job.rows_at_point = <int64_t*>address(curve.rows)
        job.barrier = <Barrier*>address(buffers.barrier)
        job.batches_done = <int64_t*>address(buffers.batches_done)
        job.meet = NULL if meet is None else <void*>meet
        job.poll = NULL if poll is None else <void*>poll
