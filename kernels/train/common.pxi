# The common features of a lock-free training: those that most batches hold.
#
# If workers wrote their weights entry by entry, the cache lines would change cores all the time,
# and most updates would race. So each worker's entries are redirected to its own replica of them.
# After a batch it posts how far its replica has moved, and each feature's moves are added up.
# A batch's gradient is taken at one w, so that is the same update, with none of it lost.
#
# The moves of a penalty would not add up: all workers may take a weight to 0. So under one they
# post G_k and c_k. For the intercept they always do.
#
# A worker's posts are: `outputs` numbers for each common feature and the intercept, then each c_k.


cdef Common common_of(common) except *:
    return Common(
        len(common.features) - 1, Span(common.own.start, common.own.stop), common.divided,
        common.first_slot, address(common.weights), address(common.posts), common.posts.shape[1],
    )


cdef inline real* posts_of(const Job* job, int worker, real* posts) noexcept nogil:
    return posts + worker * job.common.posts_stride


cdef inline void refresh_replica(
    const Job* job, const real* weights, Py_ssize_t outputs, Py_ssize_t stride
) noexcept nogil:
    cdef real* replica = <real*>job.states + job.common.first_slot * stride
    cdef int64_t place, c, size = job.common.size + 1
    if real is float and outputs == 1 and stride == 2:
        set_firsts(<float*>replica, <const float*>weights, size)
        return
    for place in range(size):
        for c in range(outputs):
            replica[place * stride + c] = weights[place * outputs + c]


cdef inline void post_moves(
    const Job* job, real* posts, Py_ssize_t outputs, Py_ssize_t stride
) noexcept nogil:
    cdef const real* replica = <real*>job.states + job.common.first_slot * stride
    cdef const real* weights = <real*>job.common.weights
    cdef int64_t place, c
    for place in range(job.common.size):
        for c in range(outputs):
            posts[place * outputs + c] = replica[place * stride + c] - weights[place * outputs + c]


cdef inline void post_gradients(
    const Job* job, Span rows, const real* derivatives, real* posts, Py_ssize_t outputs
) noexcept nogil:
    cdef Block block = job.block
    cdef real* counts = posts + (job.common.size + 1) * outputs
    cdef const real* values
    cdef real[4] copies
    cdef int64_t i, j, place
    cdef Row row
    memset(posts, 0, job.common.size * outputs * sizeof(real))
    memset(counts, 0, job.common.size * sizeof(real))
    for i in range(rows.begin, rows.end):
        row, values = row_of(&block, i), values_of(&block, i, copies)
        for j in range(row.size):
            place = row.entries[j] - job.common.first_slot
            if place >= 0:
                add_scaled(posts + place * outputs, derivatives, values[0], outputs)
                counts[place] += 1
            values += not row.one_valued
        derivatives += outputs


cdef inline void post_common(
    const Job* job, Span rows, const real* derivatives, bint linear, Py_ssize_t outputs,
    Py_ssize_t stride,
) noexcept nogil:
    cdef real* posts = posts_of(job, job.seat.rank, <real*>job.common.posts)
    cdef real* intercept = posts + job.common.size * outputs
    cdef int64_t i
    if linear:
        post_moves(job, posts, outputs, stride)
    else:
        post_gradients(job, rows, derivatives, posts, outputs)
    memset(intercept, 0, outputs * sizeof(real))
    for i in range(rows.end - rows.begin):
        add_scaled(intercept, derivatives + i * outputs, <real>1, outputs)
    intercept[outputs + job.common.size] = rows.end - rows.begin


cdef inline int64_t total_of(
    const Job* job, int64_t place, real* gradient, Py_ssize_t outputs
) noexcept nogil:
    """Store all workers' G_k of one common feature, or of the intercept. Return their c_k."""
    cdef const real* posts
    cdef int64_t count = 0
    cdef int worker
    memset(gradient, 0, outputs * sizeof(real))
    for worker in range(job.seat.size):
        posts = posts_of(job, worker, <real*>job.common.posts)
        add_scaled(gradient, posts + place * outputs, <real>1, outputs)
        count += <int64_t>posts[(job.common.size + 1) * outputs + place]
    return min(count, job.method.batch_size)  # above 2**24, float32 may have rounded it up


cdef inline void merge_common(Job* job, real step, bint linear, Py_ssize_t outputs) noexcept nogil:
    """Move this worker's share of the common features, which may end with the intercept."""
    cdef Span own = Span(job.common.own.begin, min(job.common.own.end, job.common.size))
    cdef real* weights = <real*>job.common.weights
    cdef real* gradient = <real*>job.scratch
    cdef real* state
    cdef int64_t place, count
    cdef int worker
    if linear and own.begin < own.end:
        for worker in range(job.seat.size):
            add_scaled(
                weights + own.begin * outputs,
                posts_of(job, worker, <real*>job.common.posts) + own.begin * outputs, <real>1,
                (own.end - own.begin) * outputs,
            )
    else:
        for place in range(own.begin, own.end):
            count = total_of(job, place, gradient, outputs)
            if count:
                state = <real*>job.states + (job.common.first_slot + place) * job.layout.stride
                descend(job, state, outputs, gradient, count, step, True)
                memcpy(weights + place * outputs, state, outputs * sizeof(real))
    if job.method.intercept_rate > 0 and own.begin <= job.common.size < job.common.own.end:
        count = total_of(job, job.common.size, gradient, outputs)
        descend_intercept(job, gradient, count, step, outputs)
        memcpy(weights + job.common.size * outputs, job.intercept, outputs * sizeof(real))
