# With many owners and short rows, each owner holds only two or three entries of a row. Visiting
# every row would then be most of its work. So each worker reads a slice of a batch's rows, and
# deals their entries out by owner. An owner then loops over its entries, and never over rows.
#
# A worker writes only its own hand, which is sorted by owner. There are two sets of hands, used in
# turn. The next batch is dealt between the two barriers of this one. The first barrier frees the
# other set, and the second makes it visible to all.

cdef extern from "train/octets.h" nogil:
    enum: OCTET
    size_t deal_below(
        int32_t limit, const int32_t* entries, const void* values, const uint32_t* ends,
        uint32_t* cursors, size_t rows, int32_t first_row, int32_t* to_features, int32_t* to_rows,
        void* to_values, size_t at, size_t value_bytes,
    )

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
    cdef Span own = rows_to_derive(job, batch.end - batch.begin)
    gatherer.fill(job.order, job.rows, Span(batch.begin + own.begin, batch.begin + own.end))
    cdef Block block = gatherer.block
    cdef Hand hand = hand_of(job, turn, job.seat.rank, values)
    cdef uint32_t* cursors = <uint32_t*>job.by_row  # each row's first entry that is not yet dealt
    cdef size_t at = 0, rows = own.end - own.begin
    cdef int owner
    memcpy(cursors, block.indptr, rows * sizeof(uint32_t))
    for owner in range(job.seat.size):
        at = deal_below(
            job.cuts[owner + 1], block.entries, block.values, block.indptr + 1, cursors, rows,
            own.begin, hand.features, hand.rows, hand.values, at, sizeof(real),
        )
        hand.bounds[owner + 1] = <int32_t>at
    return poll(job, at)


cdef inline Hand dealt_by(const Job* job, int64_t turn, int dealer, real* values) noexcept nogil:
    """This owner's part of a dealer's hand."""
    cdef Hand hand = hand_of(job, turn, dealer, values)
    cdef int32_t first = hand.bounds[job.seat.rank]
    return Hand(
        hand.bounds + job.seat.rank, hand.features + first, hand.rows + first,
        <real*>hand.values + first,
    )


cdef inline void add_to_margin(
    Hand hand, int64_t j, real* states, Py_ssize_t stride, Py_ssize_t count, uint32_t stamp,
    real* out,
) noexcept nogil:
    cdef real weight = visit(states, hand.features[j], stride, count, stamp)[0]
    out[hand.rows[j]] += (<real*>hand.values)[j] * weight


cdef inline void take_dealt_margins(
    const Job* job, int64_t turn, int64_t rows, real* out, Py_ssize_t stride, Py_ssize_t count
) noexcept nogil:
    cdef real* states = <real*>job.states
    cdef uint32_t stamp = job.sweep.stamp
    cdef int dealer
    cdef int64_t j, lane, size
    cdef Hand hand
    memset(out, 0, rows * sizeof(real))
    for dealer in range(job.seat.size):
        hand = dealt_by(job, turn, dealer, <real*>job.hand_values)
        size = hand.bounds[1] - hand.bounds[0]
        for j in range(0, size - 7, 8):
            for lane in range(8):
                prefetch_soon(states + hand.features[j + lane] * stride)
        for j in range(0, size - 3, 4):
            for lane in range(4):
                add_to_margin(hand, j + lane, states, stride, count, stamp, out)
        for j in range(size & ~3, size):
            add_to_margin(hand, j, states, stride, count, stamp, out)


cdef inline void add_dealt(
    const Job* job, int64_t turn, int64_t rows, const real* derivatives, real step,
    Py_ssize_t stride, Py_ssize_t count, Py_ssize_t factor,
) noexcept nogil:
    """As `add_row`, for a whole batch and one output."""
    cdef const real* by_count = <const real*>job.by_count
    cdef real* states = <real*>job.states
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
        hand = dealt_by(job, turn, dealer, <real*>job.hand_values)
        for j in range(hand.bounds[1] - hand.bounds[0]):
            state = states + hand.features[j] * stride
            amount = (<real*>hand.values)[j] * rule_factor(state, count, factor, by_count, stamp)
            state[0] += amount * scaled[hand.rows[j]]
