# cython: initializedcheck=False
"""Parse blocks of Vowpal Wabbit's text into Arrow's buffers, without the GIL.

    label [importance [base]] ['tag]|namespace[:scale] name[:value] ... |namespace ...

A first pass notes where each name lies and counts by namespace. A second lays the entries out one
namespace after another.
"""

cimport cython
from libc.float cimport FLT_MAX
from libc.math cimport NAN, fabs
from libc.stdint cimport int32_t, uint8_t
from libc.stdio cimport snprintf
from libc.string cimport memchr, memcmp, memcpy

import numpy as np

include "lines.pxi"
include "numerals.pxi"

cpdef enum:
    MAX_NAMESPACES = 256


cdef extern from "<strings.h>" nogil:
    int strncasecmp(const char *a, const char *b, size_t size)


cdef struct Span:
    int32_t start, size


cdef struct Row:
    int32_t line, n_entries
    Span label, tag
    double importance, base


cdef struct Entry:
    Span name  # a start of −k means the k-th entry of its group that has no name
    int32_t namespace
    float value


cdef struct Namespace:
    Span name
    int32_t n_entries, n_bytes


ROW = np.dtype([
    ("line", "i4"), ("n_entries", "i4"), ("label", "i4", 2), ("tag", "i4", 2),
    ("importance", "f8"), ("base", "f8"),
])


cdef inline bint is_blank(char c) noexcept nogil:
    return c == c" " or c == c"\t"


cdef inline bint ends_token(char c) noexcept nogil:
    return is_blank(c) or c == c"|" or ends_line(c)


cdef inline const char *after_blanks(const char *p) noexcept nogil:
    while is_blank(p[0]):
        p += 1
    return p


cdef inline const char *token_end(const char *p) noexcept nogil:
    while not ends_token(p[0]):
        p += 1
    return p


cdef inline const char *name_end(const char *p) noexcept nogil:
    while p[0] != c":" and not ends_token(p[0]):
        p += 1
    return p


cdef inline const char *whole_number(const char *p, double *value) noexcept nogil:
    """Return the end of a token that is a number, or NULL."""
    p = read_number(p, value)
    return p if p and ends_token(p[0]) else NULL


cdef bint is_not_finite(const char *p, const char *end) noexcept nogil:
    p += p[0] == c"-" or p[0] == c"+"
    if end - p == 3:
        return not strncasecmp(p, b"nan", 3) or not strncasecmp(p, b"inf", 3)
    return end - p == 8 and not strncasecmp(p, b"infinity", 8)


cdef void *address(array) except NULL:
    cdef uint8_t[::1] memory = array.view(np.uint8)
    return &memory[0]


@cython.final
cdef class Examples:
    """The rows of a block, up to the first bad line.

    `fault` is then that line, the kind of fault and the offset of the token. Lines count from 0.
    """

    cdef object memory
    cdef const char *text
    cdef Row *found
    cdef Entry *entries
    cdef Namespace spaces[MAX_NAMESPACES]
    cdef int32_t n_rows, n_entries, n_spaces, line
    cdef const char *fault_kind
    cdef const char *fault_token
    cdef readonly object rows, namespaces, fault

    def __init__(self, const unsigned char[::1] text):
        cdef Py_ssize_t size = checked_size(text)
        # With its separator, a row or an entry takes at least 2 bytes.
        rows = np.empty(size // 2 + 1, ROW)
        entries = np.empty((size // 2 + 1) * sizeof(Entry), np.uint8)
        self.memory, self.text = (text, entries), <const char *>&text[0]
        self.found, self.entries = <Row *>address(rows), <Entry *>address(entries)
        with nogil:
            self.read_lines(self.text, self.text + size)
        if self.fault_kind:
            self.fault = self.line, self.fault_kind.decode("ascii"), self.fault_token - self.text
        self.rows = rows[:self.n_rows]
        self.namespaces = []
        for k in range(self.n_spaces):
            name = self.spaces[k].name
            self.namespaces.append(self.text[name.start:name.start + name.size])

    cdef const char *fail(self, const char *kind, const char *token) noexcept nogil:
        self.fault_kind, self.fault_token = kind, token
        return NULL

    cdef inline Span span(self, const char *start, const char *end) noexcept nogil:
        return Span(start - self.text, end - start)

    cdef void read_lines(self, const char *p, const char *end) noexcept nogil:
        cdef int32_t namespace, first
        cdef Row *row
        while p < end:
            p = after_blanks(after_byte_order_mark(p))
            if not ends_line(p[0]):
                row, first, namespace = self.found + self.n_rows, self.n_entries, -1
                p = self.read_head(p, row)
                while p and p[0] == c"|":
                    p = self.read_group(p + 1, &namespace)
                if not p:
                    return
                row.line, row.n_entries = self.line, self.n_entries - first
                self.n_rows += 1
            p = next_line(p)
            self.line += 1

    cdef const char *read_head(self, const char *p, Row *row) noexcept nogil:
        """Read what comes before the first bar."""
        cdef const char *end
        cdef double number = 0
        cdef int count = 0
        row.label = row.tag = Span(0, 0)
        row.importance = row.base = NAN
        while p[0] != c"|":
            if ends_line(p[0]):
                return self.fail("bar", p)
            end = token_end(p)
            if end[0] == c"|" or (p[0] == c"'" and after_blanks(end)[0] == c"|"):
                row.tag = self.span(p + (p[0] == c"'"), end)
            elif count == 3:
                return self.fail("head", p)
            elif not whole_number(p, &number) or fabs(number) > FLT_MAX:
                return self.fail("number" if count else "label", p)
            elif count == 0:
                row.label = self.span(p, end)
            elif count == 1:
                row.importance = number
            else:
                row.base = number
            count += 1
            p = after_blanks(end)
        return p

    cdef int32_t namespace_named(self, const char *p, int32_t size, int32_t last) noexcept nogil:
        """Search from the one after the last, since most rows keep one order. −1: too many."""
        cdef int32_t _, k = last
        for _ in range(self.n_spaces):
            k = k + 1 if k + 1 < self.n_spaces else 0
            name = self.spaces[k].name
            if name.size == size and not memcmp(self.text + name.start, p, size):
                return k
        if self.n_spaces == MAX_NAMESPACES:
            return -1
        self.spaces[self.n_spaces] = Namespace(self.span(p, p + size), 0, 0)
        self.n_spaces += 1
        return self.n_spaces - 1

    cdef const char *read_group(self, const char *token, int32_t *namespace) noexcept nogil:
        """Read from one bar to the next, or to the line's end."""
        cdef const char *p = name_end(token)
        cdef const char *end
        cdef double value, scale = 1
        cdef int32_t unnamed = 0
        cdef Span name
        namespace[0] = self.namespace_named(token, p - token, namespace[0])
        if namespace[0] < 0:
            return self.fail("namespaces", token)
        cdef Namespace *space = &self.spaces[namespace[0]]
        if p[0] == c":":
            p = whole_number(p + 1, &scale)
            if not p:
                return self.fail("scale", token)
        while True:
            token = after_blanks(p)
            if ends_token(token[0]):
                return token
            p, value = name_end(token), 1
            name = self.span(token, p)
            if p[0] == c":":
                end = whole_number(p + 1, &value)
                if not end:  # a category, such as city:paris
                    end, value = token_end(p), 1
                    if end == p + 1 or is_not_finite(p + 1, end):
                        return self.fail("value", token)
                    name = self.span(token, end)
                elif p == token:
                    unnamed += 1
                    name = Span(-unnamed, snprintf(NULL, 0, ":%d", unnamed))
                p = end
            value *= scale
            if not fabs(value) <= FLT_MAX:
                return self.fail("overflow", token)
            if <float>value != 0:
                self.entries[self.n_entries] = Entry(name, namespace[0], <float>value)
                self.n_entries += 1
                space.n_entries += 1
                space.n_bytes += name.size

    def features(self):
        """Return each namespace's offsets by row, and the entries' offsets, names and values."""
        if self.fault:
            raise ValueError("the block has a bad line")
        cdef int32_t next_entry[MAX_NAMESPACES]
        cdef int32_t next_byte[MAX_NAMESPACES]
        cdef int32_t row, k, _, n_entries = 0
        cdef Py_ssize_t n_bytes = 0
        for k in range(self.n_spaces):
            next_entry[k], next_byte[k] = n_entries, n_bytes
            n_entries += self.spaces[k].n_entries
            n_bytes += self.spaces[k].n_bytes
        cdef int32_t[:, ::1] by_row = np.empty((self.n_spaces, self.n_rows + 1), np.int32)
        cdef int32_t[::1] offsets = np.full(n_entries + 1, n_bytes, np.int32)
        cdef uint8_t[::1] names = np.empty(n_bytes + 1, np.uint8)
        cdef float[::1] values = np.empty(n_entries, np.float32)
        cdef Entry *entry = self.entries
        with nogil:
            for row in range(self.n_rows + 1):
                for k in range(self.n_spaces):
                    by_row[k, row] = next_entry[k]
                for _ in range(self.found[row].n_entries if row < self.n_rows else 0):
                    k = entry.namespace
                    offsets[next_entry[k]], values[next_entry[k]] = next_byte[k], entry.value
                    self.write_name(entry.name, <char *>&names[next_byte[k]])
                    next_entry[k] += 1
                    next_byte[k] += entry.name.size
                    entry += 1
        return np.asarray(by_row), np.asarray(offsets), np.asarray(names), np.asarray(values)

    cdef inline void write_name(self, Span name, char *target) noexcept nogil:
        cdef char numbered[16]
        if name.start < 0:
            snprintf(numbered, sizeof(numbered), ":%d", -name.start)
            memcpy(target, numbered, name.size)
            return
        memcpy(target, self.text + name.start, name.size)
        cdef char *colon = <char *>memchr(self.text + name.start, c":", name.size)
        if colon:
            target[colon - (self.text + name.start)] = c"="
