# The passes that measure columns, and that copy rows with their columns rescaled.


def sum_columns(
    const index_t[::1] indices, const real[::1] values, const int64_t[:, :] spans,
    double[:, ::1] sums,
):
    """For each column add up 1, its entries, their squares, and how often its value changed.

    The fifth number keeps the column's last value.
    """
    cdef int64_t i, j
    cdef double* column
    with nogil:
        for i in range(spans.shape[0]):
            for j in range(spans[i, 0], spans[i, 1]):
                column = &sums[indices[j], 0]
                column[0] += 1
                column[1] += values[j]
                column[2] += <double>values[j] * values[j]
                column[3] += column[4] != values[j]
                column[4] = values[j]


def count_columns(const index_t[::1] indices, const int64_t[:, :] spans, const int32_t[::1] places):
    """How many of the columns that have a place each row holds."""
    cdef int64_t i, j
    cdef int64_t[::1] counts = np.zeros(spans.shape[0], np.int64)
    with nogil:
        for i in range(spans.shape[0]):
            for j in range(spans[i, 0], spans[i, 1]):
                counts[i] += places[indices[j]] != 0
    return counts.base


def take_columns(
    const index_t[::1] indices, const real[::1] values, const int64_t[:, :] spans,
    const int32_t[::1] places, double[:, ::1] out,
):
    """Store the columns that have a place. places[k] is column k's place + 1, or else 0."""
    cdef int64_t i, j
    with nogil:
        for i in range(spans.shape[0]):
            for j in range(spans[i, 0], spans[i, 1]):
                if places[indices[j]]:
                    out[i, places[indices[j]] - 1] = values[j]


def replace_columns(
    const index_t[::1] indices, const real[::1] values, const int64_t[:, :] spans,
    const double[::1] units, const int64_t[::1] columns, const double[:, ::1] dense,
    int64_t at, int32_t[::1] new_indices, real[::1] new_values, int64_t[:, ::1] new_spans,
    double[::1] squared_norms,
):
    """Copy rows to `at` and on, with `dense` in place of the sorted `columns`.

    The other columns are multiplied by their units. Zeros are left out.
    """
    cdef int64_t i, j, c, column
    cdef real value
    with nogil:
        for i in range(spans.shape[0]):
            j, c, new_spans[i, 0], squared_norms[i] = spans[i, 0], 0, at, 0
            while j < spans[i, 1] or c < columns.shape[0]:
                if c < columns.shape[0] and (j == spans[i, 1] or columns[c] <= indices[j]):
                    column, value = columns[c], <real>dense[i, c]
                    j += j < spans[i, 1] and indices[j] == column
                    c += 1
                else:
                    column, value = indices[j], <real>(values[j] * units[indices[j]])
                    j += 1
                if value != 0:
                    new_indices[at], new_values[at] = <int32_t>column, value
                    squared_norms[i] += <double>value * value
                    at += 1
            new_spans[i, 1] = at
