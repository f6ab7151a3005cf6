# The order of rows in an epoch: a keyed permutation that any worker can evaluate at any
# position. So shuffling is parallel, and the order depends on neither workers nor NumPy's version.

cdef enum:
    STRIPES = 256
    NEIGHBOURS = 16


cdef inline uint64_t scramble(uint64_t x) noexcept nogil:
    x = (x ^ (x >> 31)) * 0x9E3779B97F4A7C15ULL
    x = (x ^ (x >> 29)) * 0xD6E8FEB86659FD93ULL
    return x ^ (x >> 32)


cdef inline int64_t permute(uint64_t x, uint64_t n, int bits, const uint64_t* keys) noexcept nogil:
    """Four Feistel rounds permute the numbers below 2**bits; repeating them lands below n."""
    cdef int low_bits = bits // 2, r
    cdef uint64_t low_mask = (1ULL << low_bits) - 1, high_mask = (1ULL << (bits - low_bits)) - 1
    cdef uint64_t low = x & low_mask, high = x >> low_bits
    while True:
        for r in range(2):
            high ^= scramble(low + keys[2 * r]) & high_mask
            low ^= scramble(high + keys[2 * r + 1]) & low_mask
        x = high << low_bits | low
        if x < n:
            return x


cdef int bits_for(int64_t n):
    return max(8, int(n - 1).bit_length())  # few bits would mix poorly


cdef void make_keys(uint64_t seed, uint64_t epoch, uint64_t* keys) noexcept:
    cdef int r
    for r in range(4):
        keys[r] = scramble(scramble(scramble(seed + 1) + epoch) + r + 1)


def fill_order(int64_t[::1] out, int64_t n, int64_t first, seed, uint64_t epoch):
    """Store the rows at the positions from `first` on. With seed None they are in order."""
    cdef bint shuffle = seed is not None
    cdef uint64_t[4] keys
    cdef int bits = bits_for(n)
    cdef int64_t t
    make_keys(seed or 0, epoch, keys)
    with nogil:
        for t in range(out.shape[0]):
            out[t] = permute(first + t, n, bits, keys) if shuffle else first + t


def fill_striped_order(int64_t[::1] out, int64_t n, int64_t first, uint64_t seed, uint64_t epoch):
    """As `fill_order`, for at least STRIPES rows, but in an order that is kinder to the caches.

    The rows form contiguous stripes, which are read round-robin. Each stripe gives NEIGHBOURS
    consecutive rows, and then jumps to a random place.
    """
    cdef int64_t length = n // STRIPES, spare = n % STRIPES, jumps = length // NEIGHBOURS
    cdef int64_t t, lane, stripe, turn, place = 0
    cdef int64_t[STRIPES] starts, shifts
    cdef uint64_t[4] keys
    cdef int bits = bits_for(jumps)
    make_keys(seed, epoch, keys)
    with nogil:
        for lane in range(STRIPES):
            starts[lane] = permute(lane, STRIPES, 8, keys) * n // STRIPES
            shifts[lane] = scramble(keys[0] + lane) % <uint64_t>length
        for t in range(first, first + out.shape[0]):
            if t < spare:  # some stripes have one row more, and those rows come first
                stripe = ((permute(t, spare, 8, keys) + 1) * STRIPES - 1) // spare
                out[t - first] = stripe * n // STRIPES + length
                continue
            turn, lane = (t - spare) // STRIPES, (t - spare) % STRIPES
            if lane == 0 or t == first:
                place = turn
                if turn < jumps * NEIGHBOURS:
                    place = permute(turn // NEIGHBOURS, jumps, bits, keys) * NEIGHBOURS
                    place += turn % NEIGHBOURS
            out[t - first] = starts[lane] + place + shifts[lane]
            out[t - first] -= length if place + shifts[lane] >= length else 0


def slice_batches(
    const int64_t[::1] order, const int64_t[:, :] spans, int64_t batch_size, int ranks,
    uint16_t[::1] takers,
):
    """Cut each batch into slices of about the same number of entries, one for each worker.

    Store the worker that takes each row of the order.
    """
    cdef int64_t t, first = 0, last, size, total, before, n = order.shape[0]
    with nogil:
        while first < n:
            last, total, before = min(first + batch_size, n), 0, 0
            for t in range(first, last):
                prefetch(&spans[order[min(t + 32, n - 1)], 0])
                total += spans[order[t], 1] - spans[order[t], 0] + ROW_WORK
            for t in range(first, last):
                size = spans[order[t], 1] - spans[order[t], 0] + ROW_WORK
                takers[t] = <uint16_t>((before + size // 2) * ranks // total)
                before += size
            first = last


cdef inline uint64_t mark_of(uint64_t row, int64_t feature, double value) noexcept nogil:
    cdef uint64_t bits
    memcpy(&bits, &value, sizeof(bits))
    return scramble(scramble(row + feature) ^ bits)


def fingerprint_rows(
    const index_t[::1] indices, const real[::1] values, const int64_t[:, :] spans,
    int64_t first_row, int64_t first_feature,
):
    """A hash that is a sum over entries, so any split of the matrix adds up to the same one."""
    cdef Py_ssize_t i
    cdef int64_t j
    cdef uint64_t row, total = 0
    with nogil:
        for i in range(spans.shape[0]):
            row = scramble(first_row + i + 1)
            for j in range(spans[i, 0], spans[i, 1]):
                total += mark_of(row, first_feature + indices[j], values[j])
    return total
