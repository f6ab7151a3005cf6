# Which parser reads the strings of a column.

cdef enum Notation:
    FIGURES
    AMOUNTS  # figures that may have a currency's code, or durations that leave no doubt
    CLOCKS  # or figures, which count seconds
    DATES


cdef Notation notation_of(column) except *:
    if column.spelling == "clock":
        return CLOCKS
    return DATES if column.kind == "date" else AMOUNTS if column.revised else FIGURES


cdef inline bint parse(Text text, Notation notation, bint european, double* out) noexcept nogil:
    """`european` means a decimal comma, or the day before the month."""
    if notation == DATES:
        return parse_date(text, european, out)
    if parse_number(text, european, notation == AMOUNTS, out):
        return True
    if notation == CLOCKS or (notation == AMOUNTS and is_full_duration(text)):
        return parse_clock(text, out)
    return False


def parse_strings(strings, Py_ssize_t rows, column):
    """Return the numbers or seconds, and which strings could not be read. Those give NaN."""
    cdef Cells cells
    cdef Py_ssize_t i
    cdef Notation notation = notation_of(column)
    cdef bint european = column.european
    numbers, failures = np.empty(rows), np.empty(rows, np.uint8)
    cdef double[::1] out = numbers
    cdef uint8_t[::1] failed = failures
    point_at(&cells, strings)
    with nogil:
        for i in range(rows):
            failed[i] = not parse(string_at(&cells, i), notation, european, &out[i])
            if failed[i]:
                out[i] = NAN
    return numbers, failures.view(bool)
