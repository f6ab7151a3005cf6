# Each worker owns some features, and takes its part of every row. They meet once the parts of the
# margins are stored, and again if they share the derivatives. The first two steps serve any sweep
# of owners. The sweep here is that of the paper's repeatable modes.


cdef inline int take_own_margins(
    Job* job, Gatherer gatherer, int64_t turn, Span batch, Span* rows, real* sets, bint deals,
    Py_ssize_t outputs, Py_ssize_t stride, Py_ssize_t count,
) except -1 nogil:
    """Store this owner's part of the batch's margins, and where in the block its `rows` are."""
    cdef real* margins = margins_of(job, turn, job.seat.rank, sets)
    prefetch_targets(job, <const real*>job.targets, batch)
    if not job.has_entries:  # the parts of any factors stay 0
        memset(margins, 0, (batch.end - batch.begin) * outputs * sizeof(real))
        return 0
    if deals:
        if turn == 0:
            deal(job, gatherer, 0, batch, <real*>job.hand_values)
            meet(job, 0)
        take_dealt_margins(job, turn, batch.end - batch.begin, margins, stride, count)
        return 0
    rows.begin = first_in_block(job, gatherer, turn, batch)
    rows.end = rows.begin + batch.end - batch.begin
    if job.factors.rank:
        store_factor_parts(job, rows[0], margins)
    if stride == 1 and job.layout.slot_bits:
        return take_counted_margins(job, rows[0], margins)
    return take_margins(job, rows[0], margins, False, outputs, stride, count)


cdef inline int await_derivatives(
    Job* job, Gatherer gatherer, int64_t turn, real* hand_values, bint deals
) except -1 nogil:
    if deals and turn + 1 < job.sweep.batches:
        deal(job, gatherer, turn + 1, batches_at(job, turn + 1, 1), hand_values)
    return meet(job, turn) if job.seat.shares_derivatives else 0


cdef inline int sweep_as_owner(
    Job* job, Gatherer gatherer, real* derivatives, bint linear,
    Py_ssize_t outputs, Py_ssize_t stride, Py_ssize_t count, Py_ssize_t factor,
) except -1 nogil:
    cdef int64_t turn, size
    cdef Span batch, rows = Span(0, 0)
    cdef real step
    cdef bint deals = linear and outputs == 1 and job.hands != NULL
    for turn in range(job.sweep.batches):
        batch, step = batches_at(job, turn, 1), step_at(job, turn)
        size = batch.end - batch.begin
        take_own_margins(
            job, gatherer, turn, batch, &rows, <real*>job.margins, deals, outputs, stride,
            count if linear else 0,
        )
        meet(job, turn)
        take_derivatives(job, turn, batch, job.seat.size, derivatives, outputs)
        await_derivatives(job, gatherer, turn, <real*>job.hand_values, deals)
        if stride == 1 and job.layout.slot_bits:
            add_counted_rows(job, rows, derivatives, step)
        elif deals:
            add_dealt(job, turn, size, derivatives, step, stride, count, factor)
        else:
            update_features(
                job, rows, derivatives, step, False, linear, outputs, stride, count, factor
            )
        if job.factors.rank:
            update_factors(job, turn, rows, derivatives)
        if job.method.intercept_rate > 0 and size:
            update_intercept(job, derivatives, size, step, outputs)
        job.sweep.stamp += <uint32_t>size
        if job.seat.rank == 0:
            job.batches_done[0] = turn + 1
    return 0


cdef int run_as_owner(Job* job, Gatherer gatherer, real* derivatives) except -1 nogil:
    """Give the compiler the common layouts as constants. The last call serves any layout."""
    cdef FeatureLayout at = job.layout
    cdef bint linear = not (at.gradient or job.method.l2 > 0 or job.method.l1 > 0)
    if at.outputs == 1 and linear and not at.vector:
        if at.count:
            return sweep_as_owner(job, gatherer, derivatives, True, 1, 2, 1, 0)
        if at.factor:
            return sweep_as_owner(job, gatherer, derivatives, True, 1, 2, 0, 1)
        return sweep_as_owner(job, gatherer, derivatives, True, 1, 1, 0, 0)
    if at.outputs == 1:
        return sweep_as_owner(job, gatherer, derivatives, linear, 1, at.stride, at.count, at.factor)
    return sweep_as_owner(
        job, gatherer, derivatives, linear, at.outputs, at.stride, at.count, at.factor
    )


def owners_sweep(Prepared prepared):
    cdef Job job = prepared.job
    cdef Gatherer gatherer = prepared.gatherer
    with nogil:
        if prepared.single:
            run_as_owner(&job, gatherer, <float*>job.derivatives)
        else:
            run_as_owner(&job, gatherer, <double*>job.derivatives)
