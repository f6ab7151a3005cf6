# The passes over X, and over the table, before and after training.

from libc.string cimport memcpy

cdef enum:
    LANES = 16
    ENTRIES_AHEAD = 32


def scan_rows(
    const index_t[::1] indices, const real[::1] values, const int64_t[:, :] spans,
    int64_t n_features, double[::1] squared_norms,
):
    """Store each row's ‖x‖², which is not finite if a value is not.

    Return the first row with an index out of range, or −1, and whether all rows are canonical:
    indices rising, no stored zero. The spans must have been checked.
    """
    cdef Py_ssize_t i, stray_row = -1
    cdef int64_t j, size
    cdef const index_t* index
    cdef const real* value
    cdef int lane, disorder, zeros = 0, any_disorder = 0
    cdef index_t lowest, highest
    cdef real[LANES] sums
    cdef double total
    with nogil:
        for i in range(spans.shape[0]):
            index, value = &indices[0] + spans[i, 0], &values[0] + spans[i, 0]
            size = spans[i, 1] - spans[i, 0]
            squared_norms[i] = 0
            if size == 0:
                continue
            disorder = 0
            for j in range(1, size):
                disorder |= index[j] <= index[j - 1]
            lowest, highest = index[0], index[size - 1]
            if disorder:
                any_disorder = 1
                for j in range(size):
                    lowest, highest = min(lowest, index[j]), max(highest, index[j])
            if lowest < 0 or highest >= n_features:
                stray_row = i
                break
            for j in range(size):
                zeros |= value[j] == 0
            memset(sums, 0, sizeof(sums))
            for j in range(size // LANES):
                for lane in range(LANES):
                    sums[lane] += value[j * LANES + lane] * value[j * LANES + lane]
            total = 0
            for j in range(size - size % LANES, size):
                total += value[j] * value[j]
            for lane in range(LANES if size >= LANES else 0):
                total += sums[lane]
            squared_norms[i] = total
    return stray_row, not (any_disorder or zeros)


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


cdef inline void tally_rows(
    const index_t* indices, const int64_t[:, :] spans, uint32_t* counts,
    int32_t* slots, int32_t* free, int32_t* packed,
) noexcept nogil:
    """The one loop of `count_features` and `pack_rows`; what is NULL is left out."""
    cdef const int32_t* by_feature = <int32_t*>counts if slots == NULL else slots
    cdef Py_ssize_t i
    cdef int64_t j
    cdef int32_t slot, next_slot = free[0]
    cdef Span row, coming, later
    for i in range(spans.shape[0]):
        row, coming, later = span_of(spans, i), span_of(spans, i + 1), span_of(spans, i + 3)
        while row.begin < row.end:  # a cache line of indices at a time
            prefetch(indices + min(later.begin, later.end))
            if slots != NULL:
                prefetch_to_write(packed + coming.begin)
            for j in range(row.begin, min(row.begin + LANES, row.end)):
                if coming.begin < coming.end:
                    prefetch(by_feature + indices[coming.begin])
                    coming.begin += 1
                slot = <int32_t>indices[j]
                if slots != NULL:
                    slot = slots[slot]
                    next_slot += slot == 0
                    slot += next_slot & -(slot == 0)  # without a branch, which would mispredict
                    slots[indices[j]] = slot
                    slot -= 1
                    packed[j] = slot
                if counts != NULL:
                    counts[slot] += 1
            later.begin += LANES
            row.begin += LANES
        for j in range(coming.begin, coming.end):
            prefetch(by_feature + indices[j])
        prefetch_rest(indices, later)
    free[0] = next_slot


def pack_rows(
    const index_t[::1] indices, const int64_t[:, :] spans, int32_t[::1] slots, int32_t free,
    int32_t[::1] packed, uint32_t[::1] counts=None,
):
    """Renumber features in order of first appearance, from `free` on; return the next free slot.

    A row's rare features then lie side by side in the table, and the common ones near its start.
    slots[k] is 0 until feature k is seen, then its slot + 1. Any `counts` go by slot.
    """
    cdef uint32_t* tally = NULL if counts is None else &counts[0]
    with nogil:
        tally_rows(&indices[0], spans, tally, &slots[0], &free, &packed[0])
    return free


def count_features(const index_t[::1] indices, const int64_t[:, :] spans, uint32_t[::1] counts):
    cdef int32_t unused = 0
    with nogil:
        tally_rows(&indices[0], spans, &counts[0], NULL, &unused, NULL)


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
