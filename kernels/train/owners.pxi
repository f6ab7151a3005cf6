# The sweep of the repeatable modes. Each worker owns some features, and takes its part of every
# row. They meet once the parts of the margins are stored, and again if they share the derivatives.


cdef inline int meet_and_tune(Job* job, int64_t turn, int64_t rows, real* sets) except -1 nogil:
    """Meet, and tune on the signals of the previous batch, which had `rows` rows."""
    cdef Py_ssize_t at = job.margin_stride - SIGNALS
    post_signals(job, margins_of(job, turn, job.seat.rank, sets) + at)
    meet(job, turn)
    tune(job, margins_of(job, turn, 0, sets) + at, rows)
    return 0


cdef inline int sweep_as_owner(
    Job* job, Gatherer gatherer, real* derivatives, bint adapts, bint linear,
    Py_ssize_t outputs, Py_ssize_t stride, Py_ssize_t count, Py_ssize_t factor,
) except -1 nogil:
    cdef int64_t turn, size = 0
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
        margins = margins_of(job, turn, job.seat.rank, <real*>job.margins)
        if deals:
            take_dealt_margins(job, turn, batch.end - batch.begin, margins, stride, count)
        else:
            rows.begin = first_in_block(job, gatherer, turn, batch)
            rows.end = rows.begin + batch.end - batch.begin
            if counted:
                take_counted_margins(job, rows, margins)
            else:
                take_margins(job, rows, margins, False, outputs, stride, count if linear else 0)
        if adapts:
            meet_and_tune(job, turn, size, <real*>job.margins)
        else:
            meet(job, turn)
        size, step = batch.end - batch.begin, step_at(job, turn)
        take_derivatives(job, turn, batch, job.seat.size, derivatives, adapts, outputs)
        if deals and turn + 1 < job.sweep.batches:
            deal(job, gatherer, turn + 1, batches_at(job, turn + 1, 1), <real*>job.hand_values)
        if job.seat.shares_derivatives:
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
            update_features(
                job, rows, derivatives, step, False, linear, outputs, stride, count, factor
            )
        if job.method.intercept_rate > 0 and size:
            update_intercept(job, derivatives, size, step, adapts, outputs)
        job.sweep.stamp += <uint32_t>size
        if job.seat.rank == 0:
            job.batches_done[0] = turn + 1
    if adapts:
        meet_and_tune(job, job.sweep.batches, size, <real*>job.margins)
    return 0


cdef int run_as_owner(Job* job, Gatherer gatherer, real* derivatives) except -1 nogil:
    """Give the compiler the common layouts as constants. The last call serves any layout."""
    cdef Layout at = job.layout
    cdef bint linear = not (at.gradient or job.method.l2 > 0 or job.method.l1 > 0)
    if job.method.adapts:
        if at.outputs == 1 and at.stride == 4:
            return sweep_as_owner(job, gatherer, derivatives, True, False, 1, 4, 0, 0)
        if at.outputs == 1:
            return sweep_as_owner(job, gatherer, derivatives, True, False, 1, at.stride, 0, 0)
        return sweep_as_owner(job, gatherer, derivatives, True, False, at.outputs, at.stride, 0, 0)
    if at.outputs == 1 and linear:
        if at.count:
            return sweep_as_owner(job, gatherer, derivatives, False, True, 1, 2, 1, 0)
        if at.factor:
            return sweep_as_owner(job, gatherer, derivatives, False, True, 1, 2, 0, 1)
        return sweep_as_owner(job, gatherer, derivatives, False, True, 1, 1, 0, 0)
    if at.outputs == 1:
        return sweep_as_owner(
            job, gatherer, derivatives, False, False, 1, at.stride, at.count, at.factor
        )
    return sweep_as_owner(
        job, gatherer, derivatives, False, linear, at.outputs, at.stride, at.count, at.factor
    )
