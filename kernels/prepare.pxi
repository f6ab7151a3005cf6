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


cdef inline const index_t* stage_row(
    const index_t[::1] indices, const int64_t[:, :] spans, Py_ssize_t i, int64_t* size
) noexcept nogil:
    """Prefetch the indices of a later row, and return those of the next, with their number."""
    cdef Py_ssize_t last = spans.shape[0] - 1
    cdef Py_ssize_t later = min(i + 4, last), following = min(i + 1, last)
    prefetch_bytes(
        &indices[0] + spans[later, 0], (spans[later, 1] - spans[later, 0]) * sizeof(index_t)
    )
    size[0] = spans[following, 1] - spans[following, 0]
    return &indices[0] + spans[following, 0]


def pack_rows(
    const index_t[::1] indices, const int64_t[:, :] spans, int32_t[::1] slots, int32_t free,
    int32_t[::1] packed,
):
    """Renumber features in order of first appearance, from `free` on; return the next free slot.

    A row's rare features then lie side by side in the table, and the common ones at its start.
    slots[k] is 0 until feature k is seen, then its slot + 1. `packed` may be `indices`.
    """
    cdef Py_ssize_t i
    cdef int64_t j, begin, coming_size
    cdef const index_t* coming
    cdef int32_t slot
    with nogil:
        for i in range(spans.shape[0]):
            coming = stage_row(indices, spans, i, &coming_size)
            begin = spans[i, 0]
            for j in range(spans[i, 1] - begin):
                if j < coming_size:
                    prefetch(&slots[coming[j]])
                slot = slots[indices[begin + j]]
                free += slot == 0
                slot += free & -(slot == 0)  # without a branch, which would mispredict
                slots[indices[begin + j]] = slot
                packed[begin + j] = slot - 1
    return free


def count_features(const index_t[::1] indices, const int64_t[:, :] spans, uint32_t[::1] counts):
    cdef Py_ssize_t i
    cdef int64_t j, begin, coming_size
    cdef const index_t* coming
    with nogil:
        for i in range(spans.shape[0]):
            coming = stage_row(indices, spans, i, &coming_size)
            begin = spans[i, 0]
            for j in range(spans[i, 1] - begin):
                if j < coming_size:
                    prefetch(&counts[coming[j]])
                counts[indices[begin + j]] += 1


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
