# With many owners and short rows, each owner holds only two or three entries of a row. Visiting
# every row would then be most of its work. So each worker reads a slice of a batch's rows, and
# deals their entries out by owner. An owner then loops over its entries, and never over rows.
#
# A worker writes only its own hand, which is sorted by owner. The next batch is dealt between the
# two meetings of this one, into the other of two sets. After the first meeting no one still reads
# that set, and after the second all can read it.


cdef struct Hand:
    int32_t* bounds  # owner r's entries lie from bounds[r] to bounds[r + 1]
    int32_t* features
    int32_t* rows  # by their place in the batch
    void* values


cdef inline Hand hand_of(const Job* job, int64_t turn, int dealer, real* values) noexcept nogil:
    cdef int64_t at = (2 * dealer + turn % 2) * job.hand_size
    cdef int32_t* numbers = job.hands + 3 * at
    return Hand(numbers, numbers + job.hand_size, numbers + 2 * job.hand_size, values + at)


cdef inline int deal(
    Job* job, Gatherer gatherer, int64_t turn, Span batch, real* hand_values
) except -1 nogil:
    cdef Span own = rows_to_derive(job, batch.end - batch.begin)
    gatherer.fill(job.order, job.rows, Span(batch.begin + own.begin, batch.begin + own.end))
    cdef Block block = gatherer.block
    cdef Hand hand = hand_of(job, turn, job.seat.rank, hand_values)
    cdef const uint8_t* owners = job.owners
    cdef int owner, shift = job.owner_shift
    cdef int64_t i, j, place, size = block.indptr[own.end - own.begin]
    cdef int32_t feature
    cdef int32_t[256] free
    memset(free, 0, job.seat.size * sizeof(int32_t))
    for j in range(size):
        free[owners[block.entries[j] >> shift]] += 1
    for owner in range(job.seat.size):
        hand.bounds[owner + 1] = hand.bounds[owner] + free[owner]
        free[owner] = hand.bounds[owner]
    for i in range(own.end - own.begin):
        for j in range(block.indptr[i], block.indptr[i + 1]):
            feature = block.entries[j]
            owner = owners[feature >> shift]
            place = free[owner]
            free[owner] += 1
            hand.features[place], hand.rows[place] = feature, <int32_t>(own.begin + i)
            (<real*>hand.values)[place] = (<const real*>block.values)[j]
    return poll(job, size)


cdef inline void take_dealt_margins(
    const Job* job, int64_t turn, int64_t rows, real* out, Py_ssize_t stride
) noexcept nogil:
    cdef const real* table = <const real*>job.table
    cdef int dealer
    cdef int64_t j, last
    cdef Hand hand
    memset(out, 0, rows * sizeof(real))
    for dealer in range(job.seat.size):
        hand = hand_of(job, turn, dealer, <real*>job.hand_values)
        last = hand.bounds[job.seat.rank + 1]
        for j in range(hand.bounds[job.seat.rank], last):
            prefetch_soon(table + hand.features[j] * stride)
        for j in range(hand.bounds[job.seat.rank], last):
            out[hand.rows[j]] += (<real*>hand.values)[j] * table[hand.features[j] * stride]


cdef inline int32_t* add_dealt(
    Job* job, int64_t turn, int64_t rows, const real* derivatives, Py_ssize_t stride
) noexcept nogil:
    """As `add_adaptively`, for a whole batch and one output."""
    cdef real* table = <real*>job.table
    cdef real* of_rows = <real*>job.row_pairs  # what each row adds to c_k, and to G_k for x = 1
    cdef int32_t* touched = job.touched
    cdef real* state
    cdef real* pair
    cdef real presence, count, gain = job.steps.gain, negligible = negligible_size(job)
    cdef int dealer
    cdef int32_t feature
    cdef int64_t i, j
    cdef Hand hand
    for i in range(rows):
        presence = presence_of(negligible, derivatives + i, 1)
        of_rows[2 * i], of_rows[2 * i + 1] = presence, presence * gain * derivatives[i]
    for dealer in range(job.seat.size):
        hand = hand_of(job, turn, dealer, <real*>job.hand_values)
        for j in range(hand.bounds[job.seat.rank], hand.bounds[job.seat.rank + 1]):
            feature, pair = hand.features[j], of_rows + 2 * hand.rows[j]
            if pair[0] > 0:
                state, touched[0] = table + feature * stride, feature
                count = state[1]
                touched += not count > 0
                state[1], state[2] = count + pair[0], state[2] + pair[1] * (<real*>hand.values)[j]
    return touched
