# The passes over X, and over the table, before and after training.

from libc.string cimport memcpy

cdef enum:
    LANES = 16
    ENTRIES_AHEAD = 32
    SCAN_AHEAD = 512
    PACKED_AT_ONCE = 256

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
            prefetch(index + j + SCAN_AHEAD)
            prefetch(value + j + SCAN_AHEAD)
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


def cut_rows(
    const index_t[::1] indices, const int64_t[:, :] spans, const int64_t[::1] cuts,
    int64_t[:, ::1] bounds,
):
    """Set bounds[i, r] to where row i reaches feature cuts[r]: worker r's spans are [:, r:r+2]."""
    cdef Py_ssize_t i, later, r, parts = cuts.shape[0] - 1
    cdef int64_t begin, end, at
    with nogil:
        for i in range(spans.shape[0]):
            # The cuts share the entries out evenly, so each lies near a place known in advance.
            later = min(i + 8, spans.shape[0] - 1)
            begin, end = spans[later, 0], spans[later, 1]
            for r in range(1, parts):
                prefetch_bytes(&indices[0] + begin + (end - begin) * r // parts, CACHE_LINE)
            begin, end = spans[i, 0], spans[i, 1]
            bounds[i, 0], bounds[i, parts] = begin, end
            for r in range(1, parts):
                at = begin + (end - begin) * r // parts
                while at > begin and indices[at - 1] >= cuts[r]:
                    at -= 1
                while at < end and indices[at] < cuts[r]:
                    at += 1
                bounds[i, r] = at


cdef inline Span span_of(const int64_t[:, :] spans, Py_ssize_t i) noexcept nogil:
    i = min(i, spans.shape[0] - 1)
    return Span(spans[i, 0], spans[i, 1])


cdef inline Span fetch_for_row(
    const index_t* indices, const int64_t[:, :] spans, Py_ssize_t i, const int32_t* by_feature
) noexcept nogil:
    """Return row i, having asked for the next one's features and a later one's indices."""
    cdef Span coming = span_of(spans, i + 1)
    cdef int64_t j
    prefetch_rest(indices, span_of(spans, i + 3))
    for j in range(coming.begin, coming.end):
        prefetch(by_feature + indices[j])
    return span_of(spans, i)


def pack_rows(
    const index_t[::1] indices, const int64_t[:, :] spans, int32_t[::1] slots, int32_t free,
    int32_t[::1] packed,
):
    """Renumber features in order of first appearance, from `free` on; return the next free slot.

    A row's rare features then lie side by side in the table, and the common ones near its start.
    slots[k] is 0 until feature k is seen, then its slot + 1.
    """
    cdef Py_ssize_t i, t, n_new
    cdef int64_t j
    cdef int64_t[PACKED_AT_ONCE] new
    cdef int32_t slot
    cdef Span row
    with nogil:
        for i in range(spans.shape[0]):
            row = fetch_for_row(&indices[0], spans, i, &slots[0])
            prefetch_rest(&packed[0], span_of(spans, i + 3))
            while row.begin < row.end:
                n_new = 0
                for j in range(row.begin, min(row.begin + PACKED_AT_ONCE, row.end)):
                    slot = slots[indices[j]] - 1
                    packed[j], new[n_new] = slot, j  # kept only if new: a branch would mispredict
                    n_new += slot < 0
                for t in range(n_new):
                    packed[new[t]] = free
                    free += 1
                    slots[indices[new[t]]] = free
                row.begin += PACKED_AT_ONCE
    return free


def count_features(const index_t[::1] indices, const int64_t[:, :] spans, uint32_t[::1] counts):
    cdef Py_ssize_t i
    cdef int64_t j
    cdef Span row
    with nogil:
        for i in range(spans.shape[0]):
            row = fetch_for_row(&indices[0], spans, i, <int32_t*>&counts[0])
            for j in range(row.begin, row.end):
                counts[indices[j]] += 1


def copy_field(
    real[:, ::1] table, Py_ssize_t field, const int32_t[::1] slots, Py_ssize_t first,
    Py_ssize_t last, real[:, ::1] array, bint to_table,
):
    """Copy features first to last between a field of the table and `array`; say if all are finite.

    With `slots` the table is packed, and features that it lacks are left as they are.
    """
    cdef Py_ssize_t k, c, slot, outputs = array.shape[1]
    cdef bint packed = slots is not None
    cdef int finite = True
    cdef real* state
    with nogil:
        if outputs == 1 and table.shape[1] == 2 and not (packed or to_table):  # this vectorises
            state = &table[0, field]
            for k in range(first, last):
                (&array[0, 0])[k] = state[2 * k]
                finite &= state[2 * k] - state[2 * k] == 0
            first = last
        for k in range(first, last):
            slot = k
            if packed:
                slot = slots[k] - 1
                prefetch(&table[max(slots[min(k + ENTRIES_AHEAD, last - 1)] - 1, 0), field])
                if slot < 0:
                    continue
            state = &table[slot, field]
            if to_table:
                memcpy(state, &array[k, 0], outputs * sizeof(real))
            elif outputs == 1:
                array[k, 0] = state[0]
                finite &= state[0] - state[0] == 0
            else:
                for c in range(outputs):
                    array[k, c] = state[c]
                    finite &= state[c] - state[c] == 0
    return bool(finite)


def gather_rows(
    const index_t[::1] indices, const real[::1] values, const int64_t[:, :] spans,
    index_t[::1] indices_out, real[::1] values_out,
):
    """Lay the rows' entries end to end."""
    cdef Py_ssize_t i
    cdef int64_t size, at = 0
    with nogil:
        for i in range(spans.shape[0]):
            size = spans[i, 1] - spans[i, 0]
            memcpy(&indices_out[0] + at, &indices[0] + spans[i, 0], size * sizeof(index_t))
            memcpy(&values_out[0] + at, &values[0] + spans[i, 0], size * sizeof(real))
            at += size
