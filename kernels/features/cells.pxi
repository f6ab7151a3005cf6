# One column of a chunk, and the spellings that all kinds of column share.

cdef struct Text:
    const uint8_t* at
    const uint8_t* end

cdef struct Cells:
    const double* numbers  # NaN if missing; NULL if the cells are strings
    const int32_t* offsets  # string i is text[offsets[i]:offsets[i + 1]]
    const uint8_t* text
    const int32_t* lists  # in a column of lists, row i has strings lists[i] to lists[i + 1]
    const float* amounts  # and each string has one of these
    double one_number  # a single row's cell is held here, which saves making arrays for it
    int32_t[2] one_span


cdef const void* start_of(array) except? NULL:
    """The caller keeps the array alive, and has made it contiguous."""
    return NULL if array is None else <void*><size_t>array.__array_interface__["data"][0]


cdef int point_at(Cells* cells, column) except -1:
    """`column` is a `Strings`, an array of float64, or one row's float or bytes."""
    memset(cells, 0, sizeof(Cells))
    if type(column) is float:
        cells.one_number, cells.numbers = column, &cells.one_number
    elif type(column) is bytes:
        cells.one_span[1], cells.offsets = len(<bytes>column), cells.one_span
        cells.text = <bytes>column
    elif isinstance(column, tuple):
        cells.offsets = <const int32_t*>start_of(column.offsets)
        cells.text = <const uint8_t*>start_of(column.text)
        cells.lists = <const int32_t*>start_of(column.lists)
        cells.amounts = <const float*>start_of(column.amounts)
    else:
        cells.numbers = <const double*>start_of(column)
    return 0


cdef inline uint8_t last_of(Text text) noexcept nogil:
    return (text.end - 1)[0]


cdef inline Text string_at(const Cells* cells, int64_t i) noexcept nogil:
    """Without the blanks and control characters at its ends."""
    cdef Text text = Text(cells.text + cells.offsets[i], cells.text + cells.offsets[i + 1])
    while text.at < text.end and text.at[0] <= c" ":
        text.at += 1
    while text.at < text.end and last_of(text) <= c" ":
        text.end -= 1
    return text


cdef inline bint is_digit(uint8_t byte) noexcept nogil:
    return c"0" <= byte <= c"9"


cdef inline uint8_t lower(uint8_t byte) noexcept nogil:
    return byte + 32 if c"A" <= byte <= c"Z" else byte


cdef inline bint is_letter(uint8_t byte) noexcept nogil:
    return c"a" <= lower(byte) <= c"z"


cdef inline uint8_t peek(const Text* text) noexcept nogil:
    return text.at[0] if text.at < text.end else 0


cdef inline bint skip(Text* text, const char* word) noexcept nogil:
    """Pass over a lower-case word, if the text starts with it in either case."""
    cdef Py_ssize_t i, size = strlen(word)
    if text.end - text.at < size:
        return False
    for i in range(size):
        if lower(text.at[i]) != <uint8_t>word[i]:
            return False
    text.at += size
    return True


cdef inline bint spells(Text text, const char* word) noexcept nogil:
    return skip(&text, word) and text.at == text.end


cdef bint is_listed(Text word, const char* words) noexcept nogil:
    """Each of the `words` is in lower case, and has a space after it."""
    cdef Py_ssize_t i, size = word.end - word.at
    while words[0]:
        i = 0
        while i < size and words[i] != c" " and lower(word.at[i]) == <uint8_t>words[i]:
            i += 1
        if i == size and words[i] == c" ":
            return True
        while words[i] != c" ":
            i += 1
        words += i + 1
    return False


cdef inline bint is_missing(Text text) noexcept nogil:
    if text.end - text.at > 4:
        return False
    return (
        text.at == text.end or spells(text, "na") or spells(text, "n/a") or spells(text, "nan")
        or spells(text, "null") or spells(text, "?") or spells(text, "\\n") or spells(text, "#n/a")
        or spells(text, "<na>")
    )


cdef inline bint is_missing_among_numbers(Text text) noexcept nogil:
    """These three could be real categories, but not numbers or dates."""
    return is_missing(text) or spells(text, "none") or spells(text, "-") or spells(text, "nat")


cdef inline Text category_of(Text text) noexcept nogil:
    """One spelling for a value however it was saved: 17850.0 is 17850, and TRUE is 1."""
    cdef const uint8_t* digit = text.at + (peek(&text) == c"-")
    cdef const uint8_t* point = text.end - 1
    cdef const char* bit
    if last_of(text) == c"0":
        while point > digit and point[0] == c"0":
            point -= 1
        if point > digit and point[0] == c".":
            while is_digit(digit[0]):
                digit += 1
            if digit == point:
                text.end = point
    elif lower(last_of(text)) == c"e" and (spells(text, "true") or spells(text, "false")):
        bit = "1" if text.end - text.at == 4 else "0"
        return Text(<const uint8_t*>bit, <const uint8_t*>bit + 1)
    return text


def find_missing(column, Py_ssize_t rows):
    """Which strings spell a missing value."""
    cdef Cells cells
    cdef Py_ssize_t i
    found = np.empty(rows, np.uint8)
    cdef uint8_t[::1] out = found
    point_at(&cells, column)
    with nogil:
        for i in range(rows):
            out[i] = is_missing(string_at(&cells, i))
    return found.view(bool)
