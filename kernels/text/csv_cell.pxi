# Where one cell of CSV ends, and what it holds.

cdef extern from *:
    """
    /* How many of the 8 bytes at p come before a line end or the separator. */
    static inline int plain_bytes(const char *p, uint64_t separator) {
        const uint64_t ones = 0x0101010101010101;
        uint64_t word;
        memcpy(&word, p, 8);
    #if __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
        word = __builtin_bswap64(word);
    #endif
        uint64_t a = word ^ ones * separator, b = word ^ ones * 10, c = word ^ ones * 13;
        /* The high bit of each zero byte. A borrow spoils only bytes after the first such. */
        uint64_t zeros = ((a - ones) & ~a) | ((b - ones) & ~b) | ((c - ones) & ~c);
        zeros &= ones << 7;
        return zeros ? __builtin_ctzll(zeros) >> 3 : 8;
    }
    """
    int plain_bytes(const char *p, uint64_t separator) noexcept nogil


cdef inline const char *after_spaces(const char *p, char separator) noexcept nogil:
    while p[0] == c" " or (p[0] == c"\t" and separator == c" "):
        p += 1
    return p


cdef inline bint ends_cell(char c, char separator) noexcept nogil:
    return c == separator or ends_line(c) or (c == c"\t" and separator == c" ")


cdef inline const char *cell_end(const char *p, char separator) noexcept nogil:
    cdef int count = 8
    if separator == c" ":
        while not ends_cell(p[0], separator):
            p += 1
        return p
    while count == 8:
        count = plain_bytes(p, <uint8_t>separator)
        p += count
    return p


cdef inline bint is_escaped(const char *quote) noexcept nogil:
    """The quote that opened the cell stops this from going too far back."""
    cdef const char *p = quote - 1
    while p[0] == c"\\":
        p -= 1
    return (quote - p) % 2 == 0


cdef const char *quoted_end(
    const char *cell, const char *end, char separator, bint escapes
) noexcept nogil:
    """Where a quoted cell ends: `cell` if it is not quoted, and NULL if it is still open."""
    cdef const char *p = after_spaces(cell, separator)
    if p[0] != c'"':
        return cell
    while True:
        p += 1 + plain_bytes(p + 1, c'"')  # this spares a short cell the call below
        if p >= end:
            return NULL
        if p[0] != c'"':
            p = <const char *>memchr(p, c'"', end - p)
        if not p:
            return NULL
        if escapes and is_escaped(p):
            continue
        p += 1
        if p[0] != c'"':
            if separator != c" ":
                p = after_spaces(p, separator)
            return p if ends_cell(p[0], separator) else cell


cdef int32_t unquote(const char *p, char *target, bint escapes) noexcept nogil:
    cdef int32_t size = 0
    while p[0] != c'"' or p[1] == c'"':
        p += p[0] == c'"' or (escapes and p[0] == c"\\" and p[1] in b'"\\')
        target[size] = p[0]
        size += 1
        p += 1
    return size


cdef inline int32_t copy_cell(
    const char *text, const int32_t *bound, char *target, char separator, bint escapes
) noexcept nogil:
    """Write the value between two bounds, and up to 8 more bytes. Return the value's size."""
    cdef const char *cell = text + bound[0] + 1
    cdef const char *end = text + bound[1]
    cdef Py_ssize_t done = 8
    if <uint8_t>cell[0] <= c'"' and separator != c"\n":  # a quote or a blank may be first
        if separator == c" ":
            cell = after_spaces(cell, separator)
        if cell < end and quoted_end(cell, end, separator, escapes) == end:
            return unquote(after_spaces(cell, separator) + 1, target, escapes)
    memcpy(target, cell, 8)
    while done < end - cell:
        memcpy(target + done, cell + done, 8)
        done += 8
    return end - cell
