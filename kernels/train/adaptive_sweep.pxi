# The sweep of mode="auto", over sparse rows, a table's levels, or both.


cdef inline int sweep_adaptively(
    Job* job, Adaptive* rule, Gatherer gatherer, real* derivatives, Py_ssize_t outputs,
    Py_ssize_t stride, bint penalised,
) except -1 nogil:
    cdef int64_t turn, size = 0
    cdef Span batch, rows = Span(0, 0)
    cdef real step
    cdef int32_t* touched
    cdef bint deals = outputs == 1 and job.hands != NULL
    for turn in range(job.sweep.batches):
        batch, step = batches_at(job, turn, 1), step_at(job, turn)
        take_own_margins(
            job, gatherer, turn, batch, &rows, <real*>job.margins, deals, outputs, stride, 0
        )
        if job.table != NULL:
            take_table_margins(job, turn, batch, <real*>job.margins, outputs, stride)
        meet_and_tune(job, rule, turn, size, <real*>job.margins)
        size = batch.end - batch.begin
        derive_batch(job, rule, turn, batch, derivatives, outputs)
        await_derivatives(job, gatherer, turn, <real*>job.hand_values, deals)
        if deals:
            touched = add_dealt_adaptively(job, rule, turn, size, derivatives, stride)
        else:
            touched = add_rows_adaptively(job, rule, rows, derivatives, outputs, stride)
        if job.table != NULL:
            touched = add_table_adaptively(job, rule, size, derivatives, touched, outputs, stride)
        adapt_features(job, rule, touched, step, outputs, stride, penalised)
        if job.factors.rank:
            update_factors(job, turn, rows, derivatives)
        if job.method.intercept_rate > 0 and size:
            adapt_intercept(job, rule, derivatives, size, step, outputs)
        if job.seat.rank == 0:
            job.batches_done[0] = turn + 1
    return meet_and_tune(job, rule, job.sweep.batches, size, <real*>job.margins)


cdef int run_adaptively(
    Job* job, Adaptive* rule, Gatherer gatherer, real* derivatives
) except -1 nogil:
    """Give the compiler the common layouts as constants. The last call serves any layout."""
    cdef FeatureLayout at = job.layout
    cdef bint penalised = job.method.l2 > 0 or job.method.l1 > 0
    if at.outputs == 1 and at.stride == 4 and not penalised:
        return sweep_adaptively(job, rule, gatherer, derivatives, 1, 4, False)
    if at.outputs == 1:
        return sweep_adaptively(job, rule, gatherer, derivatives, 1, at.stride, penalised)
    return sweep_adaptively(job, rule, gatherer, derivatives, at.outputs, at.stride, penalised)


def adaptive_sweep(Prepared prepared, Rates rates, tuning, sums, errors):
    cdef Job job = prepared.job
    cdef Gatherer gatherer = prepared.gatherer
    cdef Adaptive rule
    memset(&rule, 0, sizeof(rule))
    rule.rates, rule.tuning = rates, <Tuning*>address(tuning)
    rule.sums, rule.errors = address(sums), address(errors)
    with nogil:
        if prepared.single:
            run_adaptively(&job, &rule, gatherer, <float*>job.derivatives)
        else:
            run_adaptively(&job, &rule, gatherer, <double*>job.derivatives)
