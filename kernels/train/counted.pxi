# The count rule on kept batches. An entry's c_k is then the same in every epoch, so it is counted
# once, and stored in the bits of the packed entry above its slot. The working state holds only
# weights, and taking margins writes nothing to it. The result has the same bits as without this
# shortcut.


def store_counts(
    uint32_t[::1] entries, const uint32_t[::1] batch_ends, uint32_t[::1] tallies, int slot_bits,
    uint32_t stamp, uint32_t batch_size,
):
    """Put c_k − 1 above each slot, from batch_ends[0] on. Tallies are stamped as in `visit`."""
    cdef int64_t batch, j
    with nogil:
        for batch in range(1, batch_ends.shape[0]):
            for j in range(batch_ends[batch - 1], batch_ends[batch]):
                prefetch_to_write(&tallies[entries[j + ENTRIES_AHEAD]])
                tallies[entries[j]] = max(tallies[entries[j]], stamp) + 1
            for j in range(batch_ends[batch - 1], batch_ends[batch]):
                entries[j] |= (tallies[entries[j]] - stamp - 1) << slot_bits
            stamp += batch_size


cdef int take_counted_margins(Job* job, Span rows, real* out) except -1 nogil:
    cdef Block block = job.block
    cdef const real* states = <const real*>job.states
    cdef const uint32_t* entries = <const uint32_t*>block.entries
    cdef const real* values
    cdef uint32_t mask = (1U << job.layout.slot_bits) - 1
    cdef int64_t i, j, end, lane, stride = 0 if block.one_valued else 4
    cdef real[4] sums, copies, weights
    for i in range(rows.begin, rows.end):
        j, end, values = block.indptr[i], block.indptr[i + 1], values_of(&block, i, copies)
        memset(sums, 0, sizeof(sums))
        while j + 4 <= end:
            prefetch(entries + j + STREAM_AHEAD)
            prefetch(values + stride * (STREAM_AHEAD // 4))
            for lane in range(4):
                prefetch_soon(states + (entries[j + lane + ENTRIES_AHEAD] & mask))
                weights[lane] = states[entries[j + lane] & mask]
            for lane in range(4):
                sums[lane] += values[lane] * weights[lane]
            j += 4
            values += stride
        for lane in range(3):
            if j + lane < end:
                sums[lane] += values[lane] * states[entries[j + lane] & mask]
        out[i - rows.begin] = (sums[0] + sums[1]) + (sums[2] + sums[3])
    return poll(job, block.indptr[rows.end] - block.indptr[rows.begin])


cdef void add_counted_rows(
    const Job* job, Span rows, const real* derivatives, real step
) noexcept nogil:
    cdef Block block = job.block
    cdef real* states = <real*>job.states
    cdef const uint32_t* entries = <const uint32_t*>block.entries
    cdef const real* factors = <const real*>job.by_count + 1
    cdef const real* values
    cdef uint32_t bits = job.layout.slot_bits, mask = (1U << bits) - 1
    cdef int64_t i, j, end, lane, stride = 0 if block.one_valued else 4
    cdef real[4] copies, moved
    cdef real scale
    for i in range(rows.begin, rows.end):
        j, end, values = block.indptr[i], block.indptr[i + 1], values_of(&block, i, copies)
        scale = derivatives[i - rows.begin] * -step
        while j + 4 <= end and scale != 0:
            for lane in range(4):
                moved[lane] = values[lane] * factors[entries[j + lane] >> bits] * scale
            for lane in range(4):
                states[entries[j + lane] & mask] += moved[lane]
            j += 4
            values += stride
        for lane in range(3):
            if j + lane < end and scale != 0:
                moved[lane] = values[lane] * factors[entries[j + lane] >> bits] * scale
                states[entries[j + lane] & mask] += moved[lane]
