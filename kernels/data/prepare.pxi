# The passes over X, and over the table, before and after training.

cdef enum:
    LANES = 16
    ENTRIES_AHEAD = 32
    SCAN_AHEAD = 512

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
    cdef Py_ssize_t i, r, parts = cuts.shape[0] - 1
    cdef int64_t near, share = WHOLE // parts
    cdef Span row, later
    with nogil:
        for i in range(spans.shape[0]):
            row, later = span_of(spans, i), span_of(spans, i + ROWS_AHEAD)
            bounds[i, 0], bounds[i, parts] = row.begin, row.end
            for r in range(1, parts):
                near = piece_of(later, 0, r * share).end
                prefetch_near(&indices[0], later, Span(near, near))
                near = piece_of(row, 0, r * share).end
                bounds[i, r] = find_cut(&indices[0], row, near, <index_t>cuts[r])


def count_features(const index_t[::1] indices, const int64_t[:, :] spans, uint32_t[::1] counts):
    cdef Py_ssize_t i
    cdef int64_t j
    with nogil:
        for i in range(spans.shape[0]):
            prefetch_rest(&indices[0], span_of(spans, i + 3))
            for j in range(span_of(spans, i + 1).begin, span_of(spans, i + 1).end):
                prefetch(&counts[indices[j]])
            for j in range(spans[i, 0], spans[i, 1]):
                counts[indices[j]] += 1


cdef inline bint publish_weights(
    const real* table, Py_ssize_t stride, const int32_t* slots, Py_ssize_t slot_stride,
    Py_ssize_t first, Py_ssize_t last, real* weights,
) noexcept nogil:
    """`copy_field` from a table of one output, with no branch on the data."""
    cdef Py_ssize_t k, later
    cdef const real* sources[2]
    cdef int32_t slot
    cdef int finite = True
    if slots == NULL:
        for k in range(first, last):
            weights[k] = table[k * stride]
    else:
        for k in range(first, last):
            slot, later = slots[k * slot_stride], min(k + ENTRIES_AHEAD, last - 1)
            prefetch(table + slots[later * slot_stride] * stride)
            sources[0], sources[1] = weights + k, table + (slot - 1) * stride
            weights[k] = sources[slot > 0][0]
    for k in range(first, last):
        finite &= weights[k] - weights[k] == 0
    return finite


def copy_field(
    real[:, ::1] table, Py_ssize_t field, const int32_t[:, ::1] slots, Py_ssize_t first,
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
        if outputs == 1 and not to_table:
            finite = publish_weights(
                &table[0, field], table.shape[1], &slots[0, 0] if packed else NULL,
                slots.shape[1] if packed else 0, first, last, &array[0, 0],
            )
        else:
            for k in range(first, last):
                slot = k
                if packed:
                    slot = slots[k, 0] - 1
                    prefetch(&table[slots[min(k + ENTRIES_AHEAD, last - 1), 0], field])
                    if slot < 0:
                        continue
                state = &table[slot, field]
                if to_table:
                    memcpy(state, &array[k, 0], outputs * sizeof(real))
                else:
                    for c in range(outputs):
                        array[k, c] = state[c]
                        finite &= state[c] - state[c] == 0
    return bool(finite)
