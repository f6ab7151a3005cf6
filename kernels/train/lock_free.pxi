# The sweep of the lock-free modes: the paper's Algorithm 2, and Hogwild!.
#
# In Algorithm 2 each worker takes the gradient of its slice of a batch. All meet, add their
# gradients to the shared weights without locks, and meet again to merge the common features.
# A Hogwild! worker's batches are its own, of one row each, so it never waits.


cdef inline int sweep_lock_free(
    Job* job, Gatherer gatherer, real* derivatives, bint linear,
    Py_ssize_t outputs, Py_ssize_t stride, Py_ssize_t factor,
) except -1 nogil:
    cdef bint sliced = job.common.posts != NULL
    cdef int64_t turn, size
    cdef Span batch, rows
    cdef real* margins
    cdef real step
    cdef uint32_t arrival = 0
    for turn in range(job.sweep.batches):
        batch, step = batches_at(job, turn, 1), step_at(job, turn)
        size, margins = batch.end - batch.begin, margins_of(job, turn, 0, <real*>job.margins)
        prefetch_targets(job, <const real*>job.targets, batch)
        rows.begin = first_in_block(job, gatherer, turn, batch)
        rows.end = rows.begin + size

        # The gradient of this worker's rows. Under Algorithm 2 no weight moves meanwhile. This
        # barrier also keeps the last batch's posts until the slowest worker has merged them.
        if job.factors.rank:
            store_factor_parts(job, rows, margins)
        take_margins(job, rows, margins, True, outputs, stride, 0)
        if sliced:
            arrival = arrive(job)
        take_derivatives(job, turn, batch, 1, derivatives, outputs)
        if sliced:
            wait_for_others(job, arrival, turn)

        # The update. Workers race on the rare features, by design.
        update_features(job, rows, derivatives, step, sliced, linear, outputs, stride, 0, factor)
        if job.factors.rank:
            update_factors(job, turn, rows, derivatives)
        if sliced:
            post_common(job, rows, derivatives, linear, outputs, stride)
            arrival = arrive(job)
            if turn + 1 < job.sweep.batches:  # gather the next rows while the others finish
                first_in_block(job, gatherer, turn + 1, batches_at(job, turn + 1, 1))
            wait_for_others(job, arrival, turn)
            merge_common(job, step, linear, outputs)
            if job.common.divided:
                meet(job, turn)
            refresh_replica(job, <const real*>job.common.weights, outputs, stride)
        elif job.method.intercept_rate > 0 and size:
            update_intercept(job, derivatives, size, step, outputs)
        if job.seat.rank == 0:
            job.batches_done[0] = turn + 1
    return 0


cdef int run_lock_free(Job* job, Gatherer gatherer, real* derivatives) except -1 nogil:
    """Give the compiler the common layouts as constants. The last call serves any layout."""
    cdef FeatureLayout at = job.layout
    cdef bint linear = not (job.method.l2 > 0 or job.method.l1 > 0)
    if at.outputs == 1 and linear and at.stride == 2:
        return sweep_lock_free(job, gatherer, derivatives, True, 1, 2, 1)
    if at.outputs == 1 and linear and at.stride == 1:
        return sweep_lock_free(job, gatherer, derivatives, True, 1, 1, 0)
    if at.outputs == 1:
        return sweep_lock_free(job, gatherer, derivatives, linear, 1, at.stride, at.factor)
    return sweep_lock_free(job, gatherer, derivatives, linear, at.outputs, at.stride, at.factor)


def lock_free_sweep(Prepared prepared):
    cdef Job job = prepared.job
    cdef Gatherer gatherer = prepared.gatherer
    with nogil:
        if prepared.single:
            run_lock_free(&job, gatherer, <float*>job.derivatives)
        else:
            run_lock_free(&job, gatherer, <double*>job.derivatives)
