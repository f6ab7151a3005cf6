# The order of rows in an epoch: a keyed permutation that any worker can evaluate at any
# position. So shuffling is parallel, and the order depends on neither workers nor NumPy's version.


cdef inline uint64_t mix(uint64_t x) noexcept nogil:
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
            high ^= mix(low + keys[2 * r]) & high_mask
            low ^= mix(high + keys[2 * r + 1]) & low_mask
        x = high << low_bits | low
        if x < n:
            return x


def fill_order(int64_t[::1] out, int64_t n, int64_t first, seed, uint64_t epoch):
    """Store the rows at the positions from `first` on. With seed None they are in order."""
    cdef bint shuffle = seed is not None
    cdef uint64_t key = mix(mix(<uint64_t>(seed or 0) + 1) + epoch)
    cdef uint64_t[4] keys
    cdef int r, bits = max(8, int(n - 1).bit_length())  # few bits would mix poorly
    cdef int64_t t
    with nogil:
        for r in range(4):
            keys[r] = mix(key + r + 1)
        for t in range(out.shape[0]):
            out[t] = permute(first + t, n, bits, keys) if shuffle else first + t


def deal_rows(
    const int64_t[::1] order, const int64_t[:, :] spans, int64_t batch_size, int rank, int ranks,
    int64_t[::1] own, int64_t[::1] starts,
):
    """Give each worker a slice of each batch with about the same number of entries.

    This worker's rows of batch b are then own[starts[b]:starts[b + 1]].
    """
    cdef int64_t batch, t, first, last, size, total, before, kept = 0, n = order.shape[0]
    with nogil:
        for batch in range(starts.shape[0] - 1):
            first, last = batch * batch_size, min((batch + 1) * batch_size, n)
            total, before, starts[batch] = 0, 0, kept
            for t in range(first, last):
                prefetch(&spans[order[min(t + 32, n - 1)], 0])
                total += spans[order[t], 1] - spans[order[t], 0] + ROW_WORK
            for t in range(first, last):
                size = spans[order[t], 1] - spans[order[t], 0] + ROW_WORK
                if rank * total <= (before + size // 2) * ranks < (rank + 1) * total:
                    own[kept] = order[t]
                    kept += 1
                before += size
        starts[starts.shape[0] - 1] = kept


def fingerprint_rows(
    const index_t[::1] indices, const real[::1] values, const int64_t[:, :] spans,
    int64_t first_row, int64_t first_feature,
):
    """A hash that is a sum over entries, so any split of the matrix adds up to the same one."""
    cdef Py_ssize_t i
    cdef int64_t j
    cdef uint64_t row, bits, total = 0
    cdef double value
    with nogil:
        for i in range(spans.shape[0]):
            row = mix(first_row + i + 1)
            for j in range(spans[i, 0], spans[i, 1]):
                value = values[j]
                memcpy(&bits, &value, sizeof(bits))
                total += mix(mix(row + first_feature + indices[j]) ^ bits)
    return total
