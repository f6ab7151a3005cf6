"""Parse blocks of svmlight lines into CSR arrays, without the GIL."""

from libc.float cimport DBL_MAX
from libc.math cimport NAN, fabs
from libc.stdint cimport INT32_MAX, UINT64_MAX, int32_t, int64_t, uint64_t
from libc.string cimport memcmp, memcpy, memset

import numpy as np

include "numerals.pxi"

# Follows the last line end of a block, so that no scan has to check its bounds.
PADDING = bytes(8)


cdef inline bint is_blank(char c) noexcept nogil:
    return c == c" " or c == c"\t" or c == c"\v" or c == c"\f"


cdef inline bint ends_row(char c) noexcept nogil:
    return c == c"\n" or c == c"\r" or c == c"#"


cdef inline bint ends_token(char c) noexcept nogil:
    return c == c" " or ends_row(c) or is_blank(c)


cdef inline bint has_colon(const char *p) noexcept nogil:
    while p[0] != c":" and not ends_token(p[0]):
        p += 1
    return p[0] == c":"


cdef inline uint64_t splitmix64(uint64_t z) noexcept nogil:
    """Saved models depend on this function: it must never change."""
    z += 0x9E3779B97F4A7C15ULL
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ULL
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL
    return z ^ (z >> 31)


cdef struct Entries:
    int32_t *columns
    double *values


cdef void insertion_sort(Entries row, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(1, n):
        column, value, j = row.columns[i], row.values[i], i
        while j and row.columns[j - 1] > column:
            row.columns[j], row.values[j] = row.columns[j - 1], row.values[j - 1]
            j -= 1
        row.columns[j], row.values[j] = column, value


cdef void radix_sort(Entries row, Entries spare, Py_ssize_t n) noexcept nogil:
    cdef int32_t starts[256]
    cdef int32_t used = 0, total, slot
    cdef Py_ssize_t i
    cdef int shift = 0
    cdef Entries source = row, target = spare
    for i in range(n):
        used |= row.columns[i]
    while shift < 32 and used >> shift:
        memset(starts, 0, sizeof(starts))
        for i in range(n):
            starts[(source.columns[i] >> shift) & 255] += 1
        total = 0
        for i in range(256):
            starts[i], total = total, total + starts[i]
        for i in range(n):
            slot = starts[(source.columns[i] >> shift) & 255]
            starts[(source.columns[i] >> shift) & 255] += 1
            target.columns[slot], target.values[slot] = source.columns[i], source.values[i]
        source, target = target, source
        shift += 8
    if source.columns != row.columns:
        memcpy(row.columns, source.columns, n * sizeof(int32_t))
        memcpy(row.values, source.values, n * sizeof(double))


cdef Py_ssize_t sum_duplicates(Entries row, Entries spare, Py_ssize_t n) noexcept nogil:
    """Sort a row and return its new length. Duplicates are summed in the file's order."""
    cdef Py_ssize_t i, last = 0
    if n <= 40:
        insertion_sort(row, n)
    else:
        radix_sort(row, spare, n)
    for i in range(1, n):
        if row.columns[i] == row.columns[last]:
            row.values[last] += row.values[i]
        else:
            last += 1
            row.columns[last], row.values[last] = row.columns[i], row.values[i]
    return last + 1


cdef class Parser:
    """Parse one block at a time, into arrays that the next block overwrites.

    Column = index − base, or a hash of the index. Columns outside [0, width) are ignored and
    counted if `lenient`, else a fault. Values must be smaller in magnitude than `overflow`.
    """

    cdef uint64_t base, width
    cdef int hash_bits
    cdef bint lenient, multilabel, needs_labels
    cdef double overflow

    cdef tuple arrays
    cdef Py_ssize_t capacity, n_rows, n_entries, n_labels
    cdef Entries entries, spare
    cdef double *labels
    cdef int64_t *row_ends
    cdef int64_t *label_ends
    cdef uint64_t lowest
    cdef bint has_index
    cdef const char *fault_kind
    cdef const char *fault_token

    cdef readonly Py_ssize_t lines, blank_lines, unlabelled, ignored, columns
    cdef readonly object fault

    def __init__(self, *, base, width, hash_bits, lenient, multilabel, needs_labels, overflow):
        if not (0 <= width <= <int64_t>INT32_MAX + 1 and 0 <= hash_bits <= 30):
            raise ValueError("columns must fit 31 bits")
        self.base, self.width, self.hash_bits = base, width, hash_bits
        self.lenient, self.multilabel, self.overflow = lenient, multilabel, overflow
        self.needs_labels = needs_labels

    @property
    def lowest_index(self):
        return self.lowest if self.has_index else None

    def parse(self, const unsigned char[::1] text):
        """Return values, columns, row ends, labels and label ends of whole lines plus PADDING.

        Stop at a bad line, and set `fault` to its kind and the offset of the token.
        """
        cdef Py_ssize_t size = text.shape[0] - len(PADDING)
        if not 0 < size <= INT32_MAX or text[size - 1] not in b"\r\n" or text[size]:
            raise ValueError("a block must end with a line end and the padding")
        cdef const char *start = <const char *>&text[0]
        if size > self.capacity:
            self.reserve(size)
        self.n_rows = self.n_entries = self.n_labels = self.blank_lines = self.unlabelled = 0
        self.lines = self.ignored = self.columns = 0
        self.lowest, self.has_index, self.fault = UINT64_MAX, False, None
        with nogil:
            finished = self.read_lines(start, start + size)
        if not finished:
            self.fault = self.fault_kind.decode("ascii"), self.fault_token - start
        counts = self.n_entries, self.n_entries, self.n_rows, self.n_labels, self.n_rows
        return tuple([array[:count] for array, count in zip(self.arrays, counts)])

    cdef int reserve(self, Py_ssize_t size) except -1:
        # With its separator, an entry takes at least 4 bytes and a label 2.
        entries, rows = size // 4 + 1, size // 2 + 1
        arrays = (
            np.empty(entries), np.empty(entries, np.int32), np.empty(rows, np.int64),
            np.empty(rows), np.empty(rows, np.int64),
            np.empty(entries), np.empty(entries, np.int32),
        )
        self.entries = Entries(<int32_t *>address(arrays[1]), <double *>address(arrays[0]))
        self.spare = Entries(<int32_t *>address(arrays[6]), <double *>address(arrays[5]))
        self.row_ends = <int64_t *>address(arrays[2])
        self.labels = <double *>address(arrays[3])
        self.label_ends = <int64_t *>address(arrays[4])
        self.arrays, self.capacity = arrays, size
        return 0

    cdef const char *fail(self, const char *kind, const char *token) noexcept nogil:
        self.fault_kind, self.fault_token = kind, token
        return NULL

    cdef bint read_lines(self, const char *p, const char *end) noexcept nogil:
        while p < end:
            # Files joined by cat have byte-order marks on later lines too.
            while memcmp(p, b"\xef\xbb\xbf", 3) == 0:
                p += 3
            while is_blank(p[0]):
                p += 1
            if not ends_row(p[0]):
                p = self.read_labels(p)
                if p:
                    p = self.read_entries(p)
                if not p:
                    return False
                self.row_ends[self.n_rows] = self.n_entries
                self.label_ends[self.n_rows] = self.n_labels
                self.n_rows += 1
            elif p[0] != c"#":
                self.blank_lines += 1
            while p[0] != c"\n" and p[0] != c"\r":
                p += 1
            p += 1 + (p[0] == c"\r" and p[1] == c"\n")
            self.lines += 1
        return True

    cdef const char *read_labels(self, const char *p) noexcept nogil:
        """Read what precedes the entries: the labels, and a query id, which is not kept."""
        cdef const char *token = p
        cdef double label = 0
        cdef bint absent = (self.multilabel or not self.needs_labels) and has_colon(p)
        if absent and not self.multilabel:
            self.labels[self.n_labels] = NAN
            self.n_labels += 1
            self.unlabelled += 1
        while not absent:
            p = read_number(p, &label)
            if not p or fabs(label) > DBL_MAX:
                return self.fail("label", token)
            self.labels[self.n_labels] = label
            self.n_labels += 1
            if ends_token(p[0]):
                break
            if p[0] != c"," or not self.multilabel:
                return self.fail("label", token)
            p += 1
        while is_blank(p[0]):
            p += 1
        if memcmp(p, b"qid:", 4) == 0:
            token = p
            p += 4 + (p[4] == c"-")
            while is_digit(p[0]):
                p += 1
            if not (is_digit((p - 1)[0]) and ends_token(p[0])):
                return self.fail("qid", token)
        return p

    cdef const char *read_entries(self, const char *p) noexcept nogil:
        cdef Entries row = Entries(
            self.entries.columns + self.n_entries, self.entries.values + self.n_entries
        )
        cdef const char *token
        cdef const char *numeral = p
        cdef size_t length = 0
        cdef uint64_t index, column, lowest = self.lowest
        cdef int64_t previous = -1
        cdef Py_ssize_t i, n = 0
        cdef double value = 0
        cdef bint ordered = True
        while True:
            if not is_digit(p[0]):
                while is_blank(p[0]):
                    p += 1
                if ends_row(p[0]):
                    break
            token, index = p, 0
            p = read_digits(p, &index)
            if p == token or p[0] != c":":
                return self.fail("entry", token)
            if p - token >= 20 and not fits_64_bits(token, p):
                return self.fail("index", token)
            p += 1
            # Normalised rows often repeat one long numeral, which need be parsed only once.
            if repeats(p, numeral, length):
                p += length + 1
            else:
                numeral = p
                p = read_number(p, &value)
                if not p:
                    return self.fail("value", token)
                length = p - numeral
                if p[0] == c" ":
                    p += 1
                elif not ends_token(p[0]):
                    return self.fail("value", token)
                if fabs(value) >= self.overflow:
                    return self.fail("overflow", token)
            lowest = min(lowest, index)
            if self.hash_bits:
                column = splitmix64(index) >> (64 - self.hash_bits)
            else:
                column = index - self.base  # an index below the base wraps, far out of range
            if column < self.width:
                row.columns[n], row.values[n] = <int32_t>column, value
                ordered &= <int64_t>column > previous
                previous = column
                n += 1
            elif self.lenient:
                self.ignored += 1
            elif index < self.base:
                return self.fail("base", token)
            else:
                return self.fail("width", token)
        if not ordered:
            n = sum_duplicates(row, self.spare, n)
            for i in range(n):
                if fabs(row.values[i]) >= self.overflow:
                    return self.fail("sum", p)
        if n:
            self.columns = max(self.columns, <Py_ssize_t>row.columns[n - 1] + 1)
        self.lowest = lowest
        self.has_index |= n + self.ignored > 0
        self.n_entries += n
        return p


cdef void *address(array) except NULL:
    cdef unsigned char[::1] memory = array.view(np.uint8)
    return &memory[0]
