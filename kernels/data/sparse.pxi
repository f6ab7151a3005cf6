# Sparse rows as the caller holds them.
#
# Row i is indices[spans[i, 0]:spans[i, 1]], with its values at the same places. Unlike an indptr,
# spans can name some of the rows without a copy.

cdef extern from "platform/hints.h" nogil:
    enum: CACHE_LINE
    void prefetch(const void* address)
    void prefetch_soon(const void* address)
    void prefetch_to_write(const void* address)
    void atomic_add(uint32_t* target, uint32_t amount)
    void add_scaled_float(float* target, const float* source, float scale, Py_ssize_t size)
    void add_scaled_double(double* target, const double* source, double scale, Py_ssize_t size)

cdef enum:
    WHOLE = 1 << 16  # shares of a row are counted in this many parts
    CUT_WINDOW = 24  # entries
    ROW_WORK = 16  # what a row costs besides its entries, in entries
    STREAM_AHEAD = 512  # entries; the processor's own prefetches stop at the end of each page
    ROWS_AHEAD = 8  # how far prefetches run ahead of a loop over rows

cdef struct Span:
    int64_t begin
    int64_t end


cdef inline Span piece_of(Span row, int64_t low, int64_t high) noexcept nogil:
    """The entries between two shares of a row."""
    cdef uint64_t size = row.end - row.begin
    return Span(row.begin + size * low // WHOLE, row.begin + size * high // WHOLE)


cdef inline int64_t find_cut(
    const index_t* indices, Span row, int64_t guess, index_t feature
) noexcept nogil:
    """The place of the row's first index that is at least `feature`, searching from a guess."""
    cdef uint32_t before = 0
    cdef int64_t j, at = guess
    if row.end - row.begin >= CUT_WINDOW:  # counting has no branch to mispredict
        at = min(max(at - CUT_WINDOW // 2, row.begin), row.end - CUT_WINDOW)
        for j in range(CUT_WINDOW):
            before += indices[at + j] < feature
        at += before
        if 0 < before < CUT_WINDOW:
            return at
    while at > row.begin and indices[at - 1] >= feature:
        at -= 1
    while at < row.end and indices[at] < feature:
        at += 1
    return at


def cut_rows(const index_t[::1] indices, const int64_t[:, :] spans, index_t feature):
    """Where each row reaches `feature`."""
    cdef int64_t[::1] places = np.empty(spans.shape[0], np.int64)
    cdef Py_ssize_t i
    with nogil:
        for i in range(spans.shape[0]):
            places[i] = find_cut(&indices[0], Span(spans[i, 0], spans[i, 1]), spans[i, 0], feature)
    return places.base


cdef inline void add_scaled(
    real* target, const real* source, real scale, Py_ssize_t size
) noexcept nogil:
    if real is float:
        add_scaled_float(target, source, scale, size)
    else:
        add_scaled_double(target, source, scale, size)


cdef inline void prefetch_bytes(const void* start, Py_ssize_t size) noexcept nogil:
    cdef size_t line = <size_t>start - <size_t>start % CACHE_LINE
    while line < <size_t>start + size:
        prefetch(<void*>line)
        line += CACHE_LINE
