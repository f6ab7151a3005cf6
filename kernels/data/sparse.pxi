# Primitives on one sparse row and a table of `stride` numbers a feature.
#
# Rows of clicks or words often have one value throughout. With `one_valued`, loops over a single
# output read a row's first four values again and again, and the rest stay out of the cache.

ctypedef fused entry_t:
    float
    double
    int32_t
    int64_t

cdef enum:
    WHOLE = 1 << 16
    CUT_WINDOW = 24  # entries
    MOST_PREFETCHED = 384

cdef struct Span:
    int64_t begin
    int64_t end


cdef inline Span span_of(const int64_t[:, :] spans, Py_ssize_t i) noexcept nogil:
    i = min(i, spans.shape[0] - 1)
    return Span(spans[i, 0], spans[i, 1])


cdef inline Span piece_of(Span row, int64_t low, int64_t high) noexcept nogil:
    """The entries between two shares of a row, given in parts of WHOLE."""
    cdef uint64_t size = row.end - row.begin
    return Span(row.begin + size * low // WHOLE, row.begin + size * high // WHOLE)


cdef inline int64_t find_cut(
    const index_t* indices, Span row, int64_t at, index_t feature
) noexcept nogil:
    """Where the row reaches `feature`. Cuts share the entries out evenly, so `at` is near it."""
    cdef const index_t* window
    cdef uint32_t before = 0
    cdef int j
    if row.end - row.begin >= CUT_WINDOW:  # counting has no branch to mispredict
        at = min(max(at - CUT_WINDOW // 2, row.begin), row.end - CUT_WINDOW)
        window = indices + at
        for j in range(CUT_WINDOW):
            before += window[j] < feature
        at += before
        if 0 < before < CUT_WINDOW:
            return at
    while at > row.begin and indices[at - 1] >= feature:
        at -= 1
    while at < row.end and indices[at] < feature:
        at += 1
    return at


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


cdef inline void prefetch_rest(const entry_t* entries, Span rest) noexcept nogil:
    """What is left of a span that was being prefetched line by line: at least its last line."""
    rest.begin = min(rest.begin, rest.end)
    prefetch_bytes(entries + rest.begin, (rest.end - rest.begin) * sizeof(entry_t))


cdef inline void prefetch_near(const entry_t* entries, Span row, Span piece) noexcept nogil:
    """What `find_cut` will look at, around and between the ends of a piece of the row."""
    piece.begin = max(piece.begin - CUT_WINDOW // 2, row.begin)
    piece.end = min(piece.end + CUT_WINDOW // 2, row.end, piece.begin + MOST_PREFETCHED)
    prefetch_rest(entries, piece)


cdef inline void prefetch_feature(
    const real* state, Py_ssize_t outputs, Py_ssize_t stride
) noexcept nogil:
    if outputs == 1:
        prefetch(state)
    else:
        prefetch_bytes(state, stride * sizeof(real))


cdef inline real* visit(
    real* table, int64_t feature, Py_ssize_t stride, Py_ssize_t count, uint32_t stamp
) noexcept nogil:
    """Return a feature's state, counting the visit if `count` names a field.

    The field holds stamp + visits. The stamp grows by B each batch, so what an earlier batch
    left reads as zero, and no pass has to clear it.
    """
    cdef real* state = table + feature * stride
    cdef uint32_t* visits = <uint32_t*>(state + count)
    if count:
        visits[0] = max(visits[0], stamp) + 1
    return state


cdef inline void row_margins(
    const index_t* indices, const real* values, bint one_valued, Span row, Span coming, Span later,
    real* table, Py_ssize_t outputs, Py_ssize_t stride, Py_ssize_t count, uint32_t stamp,
    real* out,
) noexcept nogil:
    """out = x·w, while fetching the features of a coming row and the entries of a later one.

    The prefetches are spread among the sums. In one burst they would stall the core.
    """
    cdef int64_t j = row.begin, line = CACHE_LINE // max(sizeof(real), sizeof(index_t))
    cdef const real* value = values + row.begin
    cdef Span later_values = Span(later.begin, min(later.begin + 4, later.end))
    cdef int lane
    cdef real[4] sums
    cdef float* states[4]
    cdef Four paired_sums = four_zeros()
    cdef bint paired = real is float and HAS_FOURS and stride == 2
    if outputs == 1:
        for lane in range(4):
            sums[lane] = 0
        while j + 4 <= row.end:
            if j & (line - 1) < 4 and later.begin < later.end:
                prefetch(indices + later.begin)
                if not one_valued:
                    prefetch(values + later.begin)
                later.begin += line
            if coming.begin + 4 <= coming.end:
                for lane in range(4):
                    prefetch(table + indices[coming.begin + lane] * stride)
                coming.begin += 4
            if paired:
                for lane in range(4):
                    states[lane] = <float*>table + indices[j + lane] * stride
                paired_sums = visit_four(states, <const float*>value, count, stamp, paired_sums)
            else:
                for lane in range(4):
                    sums[lane] += (
                        value[lane] * visit(table, indices[j + lane], stride, count, stamp)[0]
                    )
            j += 4
            value += 0 if one_valued else 4
        if paired:
            store_four(<float*>sums, paired_sums)
        for lane in range(row.end - j):
            sums[lane] += value[lane] * visit(table, indices[j + lane], stride, count, stamp)[0]
        out[0] = (sums[0] + sums[1]) + (sums[2] + sums[3])
    else:
        for j in range(outputs):
            out[j] = 0
        for j in range(row.begin, row.end):
            if coming.begin < coming.end:
                prefetch_feature(table + indices[coming.begin] * stride, outputs, stride)
                coming.begin += 1
            add_scaled(out, visit(table, indices[j], stride, count, stamp), values[j], outputs)
    for j in range(coming.begin, coming.end):
        prefetch_feature(table + indices[j] * stride, outputs, stride)
    prefetch_rest(indices, later)
    prefetch_rest(values, later_values if one_valued and outputs == 1 else later)
