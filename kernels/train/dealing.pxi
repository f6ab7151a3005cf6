# With many owners and short rows, each owner holds only two or three entries of a row. Visiting
# every row would then be most of its work. So each worker reads a slice of a batch's rows, and
# deals their entries out by owner. An owner then loops over its entries, and never over rows.
#
# A worker writes only its own hand, which is sorted by owner. There are two sets of hands, used in
# turn. The next batch is dealt between the two meetings of this one: after the first meeting no one
# still reads the other set, and after the second everyone may read it.

cdef extern from "train/octets.h" nogil:
    enum: OCTET
    int64_t leading_below(const int32_t* entries, int32_t limit)

OCTET_PADDING = OCTET


cdef struct Hand:
    int32_t* bounds  # owner r's entries lie from bounds[r] to bounds[r + 1]
    int32_t* features
    int32_t* rows  # by their place in the batch
    void* values


cdef inline Hand hand_of(const Job* job, int64_t turn, int dealer, real* values) noexcept nogil:
    cdef int64_t at = (2 * dealer + turn % 2) * job.hand_size
    cdef int32_t* numbers = job.hands + 3 * at
    return Hand(numbers, numbers + job.hand_size, numbers + 2 * job.hand_size, values + at)


cdef int deal(Job* job, Gatherer gatherer, int64_t turn, Span batch, real* values) except -1 nogil:
    """Entries are copied eight at a time. Those of a later owner are overwritten by the next copy,
    so blocks and hands both end in padding."""
    cdef Span own = rows_to_derive(job, batch.end - batch.begin)
    gatherer.fill(job.order, job.rows, Span(batch.begin + own.begin, batch.begin + own.end))
    cdef Block block = gatherer.block
    cdef Hand hand = hand_of(job, turn, job.seat.rank, values)
    cdef uint32_t* cursors = <uint32_t*>job.by_row  # each row's first entry that is not yet dealt
    cdef int64_t i, j, lane, taken, at = 0, rows = own.end - own.begin
    cdef int32_t limit
    cdef int owner
    memcpy(cursors, block.indptr, rows * sizeof(uint32_t))
    for owner in range(job.seat.size):
        limit = <int32_t>job.cuts[owner + 1]
        for i in range(rows):
            j, taken = cursors[i], OCTET
            while taken == OCTET:
                taken = min(leading_below(block.entries + j, limit), block.indptr[i + 1] - j)
                memcpy(hand.features + at, block.entries + j, OCTET * sizeof(int32_t))
                memcpy(<real*>hand.values + at, <real*>block.values + j, OCTET * sizeof(real))
                for lane in range(OCTET):
                    hand.rows[at + lane] = <int32_t>(own.begin + i)
                at += taken
                j += taken
            cursors[i] = <uint32_t>j
        hand.bounds[owner + 1] = <int32_t>at
    return poll(job, at)


cdef inline void take_dealt_margins(
    const Job* job, int64_t turn, int64_t rows, real* out, Py_ssize_t stride, Py_ssize_t count
) noexcept nogil:
    cdef real* table = <real*>job.table
    cdef uint32_t stamp = job.sweep.stamp
    cdef real weight
    cdef int dealer
    cdef int64_t j, lane, first, last
    cdef Hand hand
    memset(out, 0, rows * sizeof(real))
    for dealer in range(job.seat.size):
        hand = hand_of(job, turn, dealer, <real*>job.hand_values)
        first, last = hand.bounds[job.seat.rank], hand.bounds[job.seat.rank + 1]
        for j in range(first, last - 3, 4):
            for lane in range(4):
                prefetch_soon(table + hand.features[j + lane] * stride)
        for j in range(first, last):
            weight = visit(table, hand.features[j], stride, count, stamp)[0]
            out[hand.rows[j]] += (<real*>hand.values)[j] * weight


cdef inline void add_dealt(
    const Job* job, int64_t turn, int64_t rows, const real* derivatives, real step,
    Py_ssize_t stride, Py_ssize_t count, Py_ssize_t factor,
) noexcept nogil:
    """As `add_row`, for a whole batch and one output."""
    cdef const real* by_count = <const real*>job.by_count
    cdef real* table = <real*>job.table
    cdef real* scaled = <real*>job.by_row
    cdef real* state
    cdef real amount, scale = linear_scale(job, step, count, factor)
    cdef uint32_t stamp = job.sweep.stamp
    cdef int dealer
    cdef int64_t i, j
    cdef Hand hand
    for i in range(rows):
        scaled[i] = derivatives[i] * scale
    for dealer in range(job.seat.size):
        hand = hand_of(job, turn, dealer, <real*>job.hand_values)
        for j in range(hand.bounds[job.seat.rank], hand.bounds[job.seat.rank + 1]):
            state = table + hand.features[j] * stride
            amount = (<real*>hand.values)[j] * rule_factor(state, count, factor, by_count, stamp)
            state[0] += amount * scaled[hand.rows[j]]


cdef inline int32_t* add_dealt_adaptively(
    Job* job, int64_t turn, int64_t rows, const real* derivatives, Py_ssize_t stride
) noexcept nogil:
    """As `add_adaptively`, for a whole batch and one output."""
    cdef real* table = <real*>job.table
    cdef real* presences = <real*>job.by_row  # what each row adds to c_k
    cdef real* slopes = presences + rows  # and to G_k, for x = 1
    cdef int32_t* touched = job.touched
    cdef real* state
    cdef real presence, gain = job.steps.gain, negligible = negligible_size(job)
    cdef int dealer
    cdef int32_t feature
    cdef int64_t i, j
    cdef Hand hand
    for i in range(rows):
        presences[i] = max(presence_of(negligible, derivatives + i, 1), <real>0)
        slopes[i] = presences[i] * gain * derivatives[i]
    for dealer in range(job.seat.size):
        hand = hand_of(job, turn, dealer, <real*>job.hand_values)
        for j in range(hand.bounds[job.seat.rank], hand.bounds[job.seat.rank + 1]):
            feature, i = hand.features[j], hand.rows[j]
            state, presence = table + feature * stride, presences[i]
            touched[0] = feature  # kept only if new: a branch would mispredict
            touched += state[1] == 0 and presence > 0
            state[1] += presence
            state[2] += slopes[i] * (<real*>hand.values)[j]
    return touched
