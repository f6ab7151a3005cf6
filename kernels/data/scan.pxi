# The pass that checks X before anything else reads it.

cdef enum:
    LANES = 16

cdef enum:
    DISORDER = 1
    STORED_ZERO = 2
    SECOND_VALUE = 4


cdef inline int traits_of(const index_t* index, const real* value, real first) noexcept nogil:
    """Of an entry that is not the first of its row."""
    return (
        DISORDER * (index[0] <= (index - 1)[0])
        | STORED_ZERO * (value[0] == 0)
        | SECOND_VALUE * (value[0] != first)
    )


cdef inline int scan_row(
    const index_t* index, const real* value, int64_t size, double* squared_norm
) noexcept nogil:
    cdef real[LANES] sums
    cdef int[LANES] seen
    cdef int64_t j = 1, lane
    cdef int traits = STORED_ZERO * (value[0] == 0)
    cdef double total = value[0] * value[0]
    if size > LANES:
        for lane in range(LANES):
            sums[lane], seen[lane] = 0, 0
        while j + LANES <= size:
            prefetch(index + j + STREAM_AHEAD)
            prefetch(value + j + STREAM_AHEAD)
            for lane in range(LANES):
                sums[lane] += value[j + lane] * value[j + lane]
                seen[lane] |= traits_of(index + j + lane, value + j + lane, value[0])
            j += LANES
        for lane in range(LANES):
            total += sums[lane]
            traits |= seen[lane]
    for j in range(j, size):
        total += value[j] * value[j]
        traits |= traits_of(index + j, value + j, value[0])
    squared_norm[0] = total
    return traits


def scan_rows(
    const index_t[::1] indices, const real[::1] values, const int64_t[:, :] spans,
    int64_t n_features, double[::1] squared_norms,
):
    """Store each row's ‖x‖², which is not finite if a value is not.

    Return the first row with an index out of range, or −1; whether all rows are canonical:
    indices rising, no stored zero; and whether each has one value throughout. The spans must
    have been checked.
    """
    cdef Py_ssize_t i, stray_row = -1
    cdef int64_t j, size
    cdef const index_t* index
    cdef int traits = 0
    cdef index_t lowest, highest
    with nogil:
        for i in range(spans.shape[0]):
            index, size = &indices[0] + spans[i, 0], spans[i, 1] - spans[i, 0]
            squared_norms[i] = 0
            if size == 0:
                continue
            traits |= scan_row(index, &values[0] + spans[i, 0], size, &squared_norms[i])
            lowest, highest = index[0], index[size - 1]
            if traits & DISORDER:
                for j in range(size):
                    lowest, highest = min(lowest, index[j]), max(highest, index[j])
            if lowest < 0 or highest >= n_features:
                stray_row = i
                break
    return stray_row, not traits & (DISORDER | STORED_ZERO), not traits & SECOND_VALUE


def first_equal(const uint64_t[::1] keys):
    """For each key, the place of the first that is equal to it."""
    cdef int64_t[::1] firsts = np.empty(keys.shape[0], np.int64)
    cdef int64_t[::1] slots = np.zeros(2 << int(keys.shape[0]).bit_length(), np.int64)  # place + 1
    cdef int64_t i, at, mask = slots.shape[0] - 1
    with nogil:
        for i in range(keys.shape[0]):
            prefetch(&slots[mix(keys[min(i + 16, keys.shape[0] - 1)]) & mask])
            at = mix(keys[i]) & mask
            while slots[at] and keys[slots[at] - 1] != keys[i]:
                at = (at + 1) & mask
            slots[at] = slots[at] or i + 1
            firsts[i] = slots[at] - 1
    return firsts.base
