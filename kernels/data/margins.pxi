# The margins x·w of a row, for training and for prediction. `states` has `stride` numbers for each
# feature, of which the first `outputs` are its weights.

cdef extern from "data/pairs.h" nogil:
    const bint HAS_PAIRS
    ctypedef struct Four:
        pass
    Four four_zeros()
    void set_firsts(float* pairs, const float* firsts, int64_t size)
    void store_four(float* target, Four four)
    Four visit_four(float** fetched, const float* values, bint counted, uint32_t stamp, Four sums)
    void move_four(
        float** fetched, const float* values, float scale, bint counted, const float* by_count,
        uint32_t stamp,
    )


cdef inline real* visit(
    real* states, int64_t slot, Py_ssize_t stride, Py_ssize_t count, uint32_t stamp
) noexcept nogil:
    """Return a feature's state. If `count` is a field's offset, count the visit in that field.

    The field holds the stamp plus this batch's visits. The stamp grows by the size of each batch,
    so what an earlier batch left there counts as zero, and no pass has to clear it.
    """
    cdef real* state = states + slot * stride
    cdef uint32_t* visits = <uint32_t*>(state + count)
    if count:
        visits[0] = max(visits[0], stamp) + 1
    return state


cdef inline void prefetch_state(const void* state, bint contended) noexcept nogil:
    """A line that was only read from another core would have to be asked for again to write it."""
    if contended:
        prefetch_to_write(state)
    else:
        prefetch_soon(state)


cdef inline void row_margins(
    const index_t* entries, int64_t size, int64_t ahead, const real* values, bint one_valued,
    real* states, bint contended, Py_ssize_t outputs, Py_ssize_t stride, Py_ssize_t count,
    uint32_t stamp, real* out,
) noexcept nogil:
    """out = x·w. Meanwhile prefetch the features of the entries that lie `ahead`."""
    cdef int64_t j = 0, lane
    cdef real weight
    cdef real[4] sums
    cdef float* fetched[4]
    cdef Four paired_sums = four_zeros()
    cdef bint paired = real is float and HAS_PAIRS and stride == 2
    if outputs > 1:
        memset(out, 0, outputs * sizeof(real))
        for j in range(size):
            prefetch_bytes(states + entries[j + ahead // 4] * stride, stride * sizeof(real))
            add_scaled(out, visit(states, entries[j], stride, count, stamp), values[0], outputs)
            values += not one_valued
        return
    for lane in range(4):
        sums[lane] = 0
    while j + 4 <= size:
        prefetch(entries + j + STREAM_AHEAD)
        prefetch(values + (0 if one_valued else STREAM_AHEAD))
        for lane in range(4):
            prefetch_state(states + entries[j + lane + ahead] * stride, contended)
        if paired:
            for lane in range(4):
                fetched[lane] = <float*>states + entries[j + lane] * stride
            paired_sums = visit_four(fetched, <const float*>values, count, stamp, paired_sums)
        else:
            for lane in range(4):
                weight = visit(states, entries[j + lane], stride, count, stamp)[0]
                sums[lane] += values[lane] * weight
        j += 4
        values += 0 if one_valued else 4
    if paired:
        store_four(<float*>sums, paired_sums)
    for lane in range(3):
        if j + lane < size:
            prefetch_state(states + entries[j + lane + ahead] * stride, contended)
            sums[lane] += values[lane] * visit(states, entries[j + lane], stride, count, stamp)[0]
    out[0] = (sums[0] + sums[1]) + (sums[2] + sums[3])


def predict_rows(
    const index_t[::1] indices, const real[::1] values, const int64_t[:, :] spans,
    const real[:, ::1] weights, real[:, ::1] out,
):
    """Store X·w. Return the first row with an index out of range, or −1.

    The spans must have been checked. The indices are checked here, to read X only once.
    """
    cdef Py_ssize_t i, stray_row = -1, outputs = weights.shape[1]
    cdef int64_t j, size, ahead, stray
    cdef const index_t* entries
    cdef const real* own_values
    cdef real* states = <real*>&weights[0, 0]
    with nogil:
        for i in range(spans.shape[0]):
            entries, own_values = &indices[0] + spans[i, 0], &values[0] + spans[i, 0]
            size, stray = spans[i, 1] - spans[i, 0], 0
            for j in range(size):
                stray |= <uint64_t>entries[j] >= <uint64_t>weights.shape[0]
            if stray:
                stray_row = i
                break
            # The entries ahead have not been checked, but a prefetch cannot fault.
            ahead = min(ENTRIES_AHEAD, indices.shape[0] - spans[i, 1])
            if outputs == 1:  # as a constant, for the compiler
                row_margins(
                    entries, size, ahead, own_values, False, states, False, 1, 1, 0, 0, &out[i, 0]
                )
            else:
                row_margins(
                    entries, size, ahead, own_values, False, states, False, outputs, outputs, 0, 0,
                    &out[i, 0],
                )
    return stray_row
