# X·w for a fitted model.


cdef inline Py_ssize_t checked_margins(
    const index_t[::1] indices, const real[::1] values, const int64_t[:, :] spans,
    const real[:, ::1] weights, real[:, ::1] out, Py_ssize_t outputs,
) noexcept nogil:
    cdef Py_ssize_t i
    cdef int64_t j, stray, total = indices.shape[0]
    cdef Span row, coming
    for i in range(spans.shape[0]):
        row.begin, row.end, stray = spans[i, 0], spans[i, 1], 0
        for j in range(row.begin, row.end):
            stray |= <uint64_t>indices[j] >= <uint64_t>weights.shape[0]
        if stray:
            return i
        # Rows follow each other in memory. A prefetch of an unchecked index cannot fault.
        coming.begin = min(row.begin + 2 * ENTRIES_AHEAD, total)
        coming.end = min(row.end + 2 * ENTRIES_AHEAD, total)
        row_margins(
            &indices[0], &values[0], False, row, coming, Span(0, 0),
            <real*>&weights[0, 0], outputs, outputs, 0, 0, &out[i, 0],
        )
    return -1


def predict_rows(
    const index_t[::1] indices, const real[::1] values, const int64_t[:, :] spans,
    const real[:, ::1] weights, real[:, ::1] out,
):
    """Store X·w. Return the first row with an index out of range, or −1.

    The spans must have been checked; the indices are checked here, to read X only once.
    """
    cdef Py_ssize_t stray_row
    with nogil:
        if weights.shape[1] == 1:
            stray_row = checked_margins(indices, values, spans, weights, out, 1)
        else:
            stray_row = checked_margins(indices, values, spans, weights, out, weights.shape[1])
    return stray_row
