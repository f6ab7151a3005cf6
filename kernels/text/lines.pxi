# What the parsers of tables know of a block: whole lines, then 8 zero bytes. The zeros let a scan
# read a word at a time, and the last line end stops it, so it need not check its bounds.

cdef enum:
    PADDING = 8


cdef Py_ssize_t checked_size(const unsigned char[::1] text) except -1:
    cdef Py_ssize_t size = text.shape[0] - PADDING
    if not 0 < size < 2**30 or text[size - 1] not in b"\r\n" or text[size]:
        raise ValueError("a block must end with a line end and the padding")
    return size


cdef inline bint ends_line(char c) noexcept nogil:
    return c == c"\n" or c == c"\r"


cdef inline const char *next_line(const char *line_end) noexcept nogil:
    return line_end + 1 + (line_end[0] == c"\r" and line_end[1] == c"\n")


cdef inline const char *after_byte_order_mark(const char *p) noexcept nogil:
    """Files joined by cat have byte-order marks on later lines too."""
    while p[0] == <char>0xEF and p[1] == <char>0xBB and p[2] == <char>0xBF:
        p += 3
    return p
