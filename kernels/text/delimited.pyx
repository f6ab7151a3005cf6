# cython: initializedcheck=False
"""Split blocks of CSV or TSV into Arrow's string columns, without the GIL.

A cell is quoted if, spaces aside, it starts with a quote and ends with the matching one. Inside
it, two quotes stand for one. Any other quote is an ordinary character, as in `5" disk`.
"""

cimport cython
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libc.string cimport memchr, memcmp, memcpy

import numpy as np

include "lines.pxi"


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


cdef inline const char *after_spaces(const char *p) noexcept nogil:
    while p[0] == c" ":
        p += 1
    return p


cdef const char *quoted_end(const char *cell, const char *end, char separator) noexcept nogil:
    """Where a quoted cell ends: `cell` if it is not quoted, and NULL if it is still open."""
    cdef const char *p = after_spaces(cell)
    if p[0] != c'"':
        return cell
    while True:
        p = <const char *>memchr(p + 1, c'"', end - p - 1)
        if not p:
            return NULL
        p += 1
        if p[0] != c'"':
            p = after_spaces(p)
            return p if p[0] == separator or ends_line(p[0]) else cell


cdef Py_ssize_t line_ends(const char *p, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i, start = 0, count = 0
    cdef uint8_t some  # a byte, so that the compiler counts in 16 lanes
    while start < size:
        some = 0
        for i in range(start, min(start + 240, size)):
            some += (p[i] == c"\n") | ((p[i] == c"\r") & (p[i + 1] != c"\n"))
        count += some
        start += 240
    return count


def count_lines(const unsigned char[::1] text):
    cdef Py_ssize_t count, size = checked_size(text)
    with nogil:
        count = line_ends(<const char *>&text[0], size)
    return count


def whole_rows(const unsigned char[::1] text, char separator):
    """Return how many bytes come before the row, if any, that the block leaves in mid-quote."""
    cdef Py_ssize_t size = checked_size(text)
    cdef const char *start = <const char *>&text[0]
    cdef const char *end = start + size
    cdef const char *row = start
    cdef const char *p = start
    with nogil:
        if not memchr(start, c'"', size):
            row = end
        while row < end:
            p = quoted_end(after_byte_order_mark(p) if p == row else p, end, separator)
            if not p:
                break
            p = cell_end(p, separator)
            if ends_line(p[0]):
                row = p = next_line(p)
            else:
                p += 1
    return row - start


cdef inline const char *cell_end(const char *p, char separator) noexcept nogil:
    cdef int count = 8
    while count == 8:
        count = plain_bytes(p, <uint8_t>separator)
        p += count
    return p


@cython.final
cdef class Cells:
    """The cells of a block. Blank rows are left out, and so are those that equal `header`.

    With a line end as the separator, each line is one cell, and quotes mean nothing.
    """

    cdef const unsigned char[::1] text
    cdef char separator
    cdef bint quoting
    # Row r has bounds[firsts[r]:firsts[r + 1]]. Each cell lies strictly between two bounds.
    cdef int32_t[::1] bounds, firsts
    cdef readonly object lines, widths  # of each row; lines count from 0
    cdef readonly Py_ssize_t empty_rows  # left out, although they have separators
    cdef readonly object open_line  # where a quote opens that never closes, or None

    def __init__(self, const unsigned char[::1] text, char separator, bytes header=b""):
        cdef Py_ssize_t size = checked_size(text), n_lines = count_lines(text)
        if separator not in b",;|\t\n":
            raise ValueError("not a separator")
        self.text, self.separator, self.quoting = text, separator, separator != c"\n"
        self.bounds = np.empty(size + n_lines + 1, np.int32)
        self.firsts = np.zeros(n_lines + 1, np.int32)
        cdef int32_t[::1] lines = np.empty(n_lines, np.int32)
        cdef const char *header_text = header
        cdef Py_ssize_t n_rows, header_size = len(header), open_line = -1
        with nogil:
            n_rows = self.find(size, header_text, header_size, &lines[0], &open_line)
        self.lines = np.asarray(lines)[:n_rows]
        self.widths = np.diff(np.asarray(self.firsts)[:n_rows + 1]) - 1
        self.open_line = None if open_line < 0 else open_line

    cdef Py_ssize_t find(
        self, Py_ssize_t size, const char *header, Py_ssize_t header_size, int32_t *lines,
        Py_ssize_t *open_line
    ) noexcept nogil:
        cdef const char *start = <const char *>&self.text[0]
        cdef const char *end = start + size
        cdef const char *p = start
        cdef const char *row
        cdef const char *cell
        cdef int32_t *bounds = &self.bounds[0]
        cdef Py_ssize_t n, n_rows = 0, line = 0
        cdef char separator = self.separator
        cdef bint quoting = self.quoting and memchr(start, c'"', size) != NULL
        while p < end:
            row = after_byte_order_mark(p)
            p, n = row - 1, self.firsts[n_rows]
            bounds[n], lines[n_rows] = p - start, line
            while True:
                cell = p = p + 1
                if quoting and (p[0] == c'"' or p[0] == c" "):
                    p = quoted_end(cell, end, separator)
                    if not p:
                        open_line[0] = line
                        return n_rows
                    line += line_ends(cell, p - cell)
                p = cell_end(p, separator)
                n += 1
                bounds[n] = p - start
                if ends_line(p[0]):
                    break
            if self.is_blank(row):
                self.empty_rows += n - self.firsts[n_rows] > 1
            elif p - row != header_size or memcmp(row, header, header_size):
                n_rows += 1
                self.firsts[n_rows] = n + 1
            p = next_line(p)
            line += 1
        return n_rows

    cdef inline bint is_blank(self, const char *p) noexcept nogil:
        # Old Windows programs end a file with the byte 26.
        while p[0] in b" \t\x1a" or (p[0] == self.separator and self.quoting):
            p += 1
        return ends_line(p[0])

    def row(self, Py_ssize_t row):
        """Return one row as it was written, and its cells."""
        if not 0 <= row < len(self.lines):
            raise IndexError(row)
        cdef const char *text = <const char *>&self.text[0]
        cdef Py_ssize_t i, first = self.firsts[row], last = self.firsts[row + 1] - 1
        written = text[self.bounds[first] + 1:self.bounds[last]]
        room = bytearray(len(written) + PADDING)
        cdef char *cell = room
        return written, [cell[:self.copy(&self.bounds[i], cell)] for i in range(first, last)]

    def columns(self, const int64_t[::1] wanted):
        """Return a row of offsets for each wanted column, and the bytes that they point into."""
        cdef Py_ssize_t row, k, n_rows = len(self.lines), n = wanted.shape[0]
        if n and n_rows and not 0 <= np.min(wanted) <= np.max(wanted) < self.widths.min():
            raise ValueError("a row lacks a wanted column")
        if len(set(wanted)) < n:
            raise ValueError("a column is wanted twice")
        cdef int32_t[:, ::1] offsets = np.empty((n, n_rows + 1), np.int32)
        cdef int32_t[::1] ends = np.zeros(n + 1, np.int32)
        cdef int32_t *bound
        with nogil:
            for row in range(n_rows):
                for k in range(n):
                    bound = &self.bounds[self.firsts[row] + wanted[k]]
                    ends[k + 1] += bound[1] - bound[0] - 1
            for k in range(n):
                ends[k + 1] += ends[k] + PADDING  # room for the last cell's whole words
                offsets[k, 0] = ends[k]
        cdef uint8_t[::1] data = np.empty(ends[n] + 1, np.uint8)
        with nogil:
            for row in range(n_rows):
                bound = &self.bounds[self.firsts[row]]
                for k in range(n):
                    ends[k] += self.copy(bound + wanted[k], <char *>&data[ends[k]])
                    offsets[k, row + 1] = ends[k]
        return np.asarray(offsets), np.asarray(data)

    cdef inline int32_t copy(self, const int32_t *bound, char *target) noexcept nogil:
        """Write a cell's value, and up to 8 more bytes. Return the value's size."""
        cdef const char *cell = <const char *>&self.text[0] + bound[0] + 1
        cdef int32_t done = 8, size = bound[1] - bound[0] - 1
        if (cell[0] == c'"' or cell[0] == c" ") and self.quoting:
            if quoted_end(cell, cell + size, self.separator) == cell + size:
                return unquote(after_spaces(cell) + 1, target)
        memcpy(target, cell, 8)
        while done < size:
            memcpy(target + done, cell + done, 8)
            done += 8
        return size


cdef int32_t unquote(const char *p, char *target) noexcept nogil:
    cdef int32_t size = 0
    while p[0] != c'"' or p[1] == c'"':
        target[size] = p[0]
        size += 1
        p += 1 + (p[0] == c'"')
    return size
