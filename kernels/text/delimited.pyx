# cython: initializedcheck=False
"""Split blocks of CSV or TSV into Arrow's string columns, without the GIL.

A cell is quoted if, spaces aside, it starts with a quote and ends with the matching one. Inside
it, two quotes stand for one. Any other quote is an ordinary character, as in `5" disk`.
With `escapes`, a backslash in a quoted cell protects a quote or a backslash, as Spark writes them.
A space as the separator stands for any run of spaces and tabs.
"""

cimport cython
from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint64_t
from libc.string cimport memchr, memcmp, memcpy

import numpy as np

include "lines.pxi"
include "csv_cell.pxi"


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


cdef check_separator(char separator):
    if separator <= 0 or separator in b'"\\\r':
        raise ValueError("not a separator")


cdef bint holds_rows(
    const char *row, const char *p, const char *end, char separator, Py_ssize_t width
) noexcept nogil:
    """Whether most of the whole lines inside a quoted cell have a row's number of separators."""
    cdef Py_ssize_t lines = -1, fitting = 0, in_line = 0, in_all = 0
    cdef bint start_with_digits = c"0" <= row[0] <= c"9"
    p = cell_end(p, separator)
    while p < end:
        if not ends_line(p[0]):
            in_line, in_all = in_line + 1, in_all + 1
        elif not ends_line((p - 1)[0]):
            lines += 1
            fitting += lines > 0 and in_line == width - 1
            start_with_digits &= c"0" <= next_line(p)[0] <= c"9"
            in_line = 0
        p = cell_end(p + 1, separator) if p + 1 < end else end
    if lines > 3:
        return 5 * fitting >= 4 * lines
    if lines < 0 or fitting < lines or in_all != (lines + 1) * (width - 1):
        return False
    # Short prose often has a comma in each line, but seldom a tab.
    return separator == c"\t" or lines > 1 or (lines == 1 and start_with_digits)


@cython.final
cdef class Quotes:
    """What the quotes of a block do. Give the rows' `width` to learn of suspects."""

    cdef readonly Py_ssize_t size  # the bytes before the row, if any, that is left in mid-quote
    cdef readonly Py_ssize_t loose  # cells that are not quoted, but start or end with a quote
    # Quoted cells whose lines look like rows: where the row starts, and the cell starts and ends.
    cdef readonly list suspects

    def __init__(
        self, const unsigned char[::1] text, char separator, bint escapes=False, Py_ssize_t width=0
    ):
        cdef Py_ssize_t size = checked_size(text)
        cdef const char *start = <const char *>&text[0]
        cdef const char *end = start + size
        cdef const char *row = start
        cdef const char *p = start
        cdef const char *cell
        cdef const char *close
        check_separator(separator)
        self.suspects = []
        with nogil:
            if not memchr(start, c'"', size):
                row = end
            while row < end:
                cell = after_spaces(after_byte_order_mark(p) if p == row else p, separator)
                p = quoted_end(cell, end, separator, escapes) if cell[0] == c'"' else cell
                if p == cell:
                    p = cell_end(p, separator)
                    self.loose += p > cell and (cell[0] == c'"' or (p - 1)[0] == c'"')
                elif width > 1:
                    close = p if p else end - 1
                    if holds_rows(row, cell, close, separator, width):
                        with gil:
                            self.suspects.append((row - start, cell - start, close - start))
                if not p:
                    break
                if ends_line(p[0]):
                    row = p = next_line(p)
                else:
                    p += 1
        self.size = row - start


cdef inline uint8_t letter(char c) noexcept nogil:
    """A byte as it counts in a name: in lower case, or 0 if exports add or drop it freely."""
    return 0 if c in b' \t"_-' else <uint8_t>c | 32


cdef inline uint16_t name_hash(const char *p, const char *end) noexcept nogil:
    cdef uint16_t value = 0
    while p < end:
        if letter(p[0]):
            value = value * 31 + letter(p[0])
        p += 1
    return value


@cython.final
cdef class Names:
    """Finds the lines that may be a header: two of their first three cells seem to be names."""

    cdef uint8_t hashes[65536]
    cdef uint8_t initials[256]  # these spare most cells the hashing
    cdef Py_ssize_t longest
    cdef bint any_figures  # if no name starts with a digit, most rows are passed over at once

    def __init__(self, names, bint any_figures):
        cdef bytes name
        cdef const char *p
        self.any_figures = any_figures
        for name in names:
            p = name
            self.hashes[name_hash(p, p + len(name))] = True
            self.initials[letter(p[0])] = self.initials[0] = True
            self.longest = max(self.longest, 2 * len(name) + 16)

    cdef inline bint has(self, const char *cell, const char *end) noexcept nogil:
        if not self.initials[letter(cell[cell[0] == c'"'])] or not 0 < end - cell <= self.longest:
            return False
        return self.hashes[name_hash(cell, end)]

    def lines(self, const unsigned char[::1] text, char separator):
        """Return where each such line starts and ends."""
        cdef Py_ssize_t k, hits, size = checked_size(text)
        cdef const char *start = <const char *>&text[0]
        cdef const char *end = start + size
        cdef const char *row = start
        cdef const char *p
        cdef const char *cell
        cdef char line_end = c"\n" if memchr(start, c"\n", size - 1) else c"\r"
        check_separator(separator)
        found = []
        with nogil:
            while row < end:
                p, hits = row, 0
                if self.any_figures or not c"0" <= row[0] <= c"9":
                    p = after_byte_order_mark(row) - 1
                    for k in range(3):
                        cell = after_spaces(p + 1, separator)
                        p = cell_end(cell, separator)
                        hits += self.has(cell, p)
                        if ends_line(p[0]) or hits < k:
                            break
                if hits > 1:
                    p = cell_end(p, c"\n")
                    with gil:
                        found.append((row - start, next_line(p) - start))
                if p[0] != line_end:
                    p = <const char *>memchr(p, line_end, end - p)
                row = next_line(p) if p else end
        return found


@cython.final
cdef class Cells:
    """The cells of a block. Blank rows are left out, and so are those that equal `header`.

    A row of bare separators is blank, unless it has `width` cells.
    With a line end as the separator, each line is one cell, and quotes mean nothing.
    """

    cdef const unsigned char[::1] text
    cdef char separator
    cdef bint quoting, escapes
    # Row r has widths[r] + 1 bounds, from firsts[r]. Each cell lies strictly between two bounds.
    cdef int32_t[::1] bounds, firsts
    cdef readonly object lines, widths  # of each row; lines count from 0
    cdef readonly object open_line  # where a quote opens that never closes, or None

    def __init__(
        self, const unsigned char[::1] text, char separator, bytes header=b"", bint escapes=False,
        Py_ssize_t width=0
    ):
        cdef Py_ssize_t size = checked_size(text), n_lines = count_lines(text)
        check_separator(separator)
        self.escapes = escapes
        self.text, self.separator, self.quoting = text, separator, separator != c"\n"
        self.bounds = np.empty(size + n_lines + 1, np.int32)
        self.firsts = np.zeros(n_lines + 1, np.int32)
        cdef int32_t[::1] lines = np.empty(n_lines, np.int32)
        cdef const char *header_text = header
        cdef Py_ssize_t n_rows, header_size = len(header), open_line = -1
        with nogil:
            n_rows = self.find(size, header_text, header_size, width, &lines[0], &open_line)
        self.lines = np.asarray(lines)[:n_rows]
        self.widths = np.diff(np.asarray(self.firsts)[:n_rows + 1]) - 1
        self.open_line = None if open_line < 0 else open_line

    cdef Py_ssize_t find(
        self, Py_ssize_t size, const char *header, Py_ssize_t header_size, Py_ssize_t width,
        int32_t *lines, Py_ssize_t *open_line
    ) noexcept nogil:
        cdef const char *start = <const char *>&self.text[0]
        cdef const char *end = start + size
        cdef const char *p = start
        cdef const char *row
        cdef const char *cell
        cdef int32_t *bounds = &self.bounds[0]
        cdef Py_ssize_t n, n_cells, n_rows = 0, line = 0
        cdef char separator = self.separator
        cdef bint blank, quoting = self.quoting and memchr(start, c'"', size) != NULL
        while p < end:
            row = after_byte_order_mark(p)
            p, n = row - 1, self.firsts[n_rows]
            bounds[n], lines[n_rows] = p - start, line
            while True:
                cell = p = p + 1
                if separator == c" ":
                    cell = p = after_spaces(p, separator)
                    if ends_line(p[0]):
                        break
                if quoting and (p[0] == c'"' or p[0] == c" "):
                    p = quoted_end(cell, end, separator, self.escapes)
                    if not p:
                        open_line[0] = line
                        return n_rows
                    line += line_ends(cell, p - cell)
                p = cell_end(p, separator)
                n += 1
                bounds[n] = p - start
                if ends_line(p[0]):
                    break
            n_cells = n - self.firsts[n_rows]
            blank = self.is_blank(row) and (n_cells != width or width < 2)
            # The last cell may have blanks after it, where they separate.
            if not blank and (
                start + bounds[n] - row != header_size or memcmp(row, header, header_size)
            ):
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

    def keep(self, rows):
        """Leave out all rows but these."""
        lines, widths = self.lines[rows], self.widths[rows]
        self.firsts = np.append(np.asarray(self.firsts)[:len(self.lines)][rows], np.int32(0))
        self.lines, self.widths = lines, widths

    def filled_beyond(self, Py_ssize_t width):
        """Return the rows that hold more than blanks and quotes after their first `width` cells."""
        cdef const int32_t[:] widths = self.widths
        cdef Py_ssize_t row, at, first
        found = []
        for row in range(widths.shape[0]):
            if not 0 <= width < widths[row]:
                continue
            first = self.firsts[row]
            for at in range(self.bounds[first + width] + 1, self.bounds[first + widths[row]]):
                if self.text[at] not in b' \t"' and self.text[at] != self.separator:
                    found.append(row)
                    break
        return found

    def row(self, Py_ssize_t row):
        """Return one row as it was written, and its cells."""
        if not 0 <= row < len(self.lines):
            raise IndexError(row)
        cdef const char *text = <const char *>&self.text[0]
        cdef Py_ssize_t i, first = self.firsts[row], last = first + self.widths[row]
        written = text[self.bounds[first] + 1:self.bounds[last]]
        room = bytearray(len(written) + PADDING)
        cdef char *cell = room
        return written, [
            cell[:copy_cell(text, &self.bounds[i], cell, self.separator, self.escapes)]
            for i in range(first, last)
        ]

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
        # In locals, since the compiler must reload a field after each byte that is written.
        cdef const char *text = <const char *>&self.text[0]
        cdef char separator = self.separator
        cdef bint escapes = self.escapes
        with nogil:
            for row in range(n_rows):
                bound = &self.bounds[self.firsts[row]]
                for k in range(n):
                    ends[k] += copy_cell(
                        text, bound + wanted[k], <char *>&data[ends[k]], separator, escapes
                    )
                    offsets[k, row + 1] = ends[k]
        return np.asarray(offsets), np.asarray(data)
