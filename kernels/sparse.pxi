# Primitives on one sparse row and a table of `stride` numbers a feature.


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
    const index_t* indices, const real* values, int64_t size,
    const index_t* coming, int64_t coming_size,
    real* table, Py_ssize_t outputs, Py_ssize_t stride, Py_ssize_t count, uint32_t stamp,
    real* out,
) noexcept nogil:
    """out = x·w, while fetching the features of a coming row: misses overlap with the sums."""
    cdef int64_t j = 0, fetched = 0
    cdef int lane
    cdef real[4] sums
    if outputs == 1:
        for lane in range(4):
            sums[lane] = 0
        while j + 4 <= size:
            if fetched + 4 <= coming_size:
                for lane in range(4):
                    prefetch(table + coming[fetched + lane] * stride)
                fetched += 4
            for lane in range(4):
                sums[lane] += (
                    values[j + lane] * visit(table, indices[j + lane], stride, count, stamp)[0]
                )
            j += 4
        for j in range(j, size):
            sums[0] += values[j] * visit(table, indices[j], stride, count, stamp)[0]
        out[0] = (sums[0] + sums[1]) + (sums[2] + sums[3])
    else:
        for j in range(outputs):
            out[j] = 0
        for j in range(size):
            if fetched < coming_size:
                prefetch_feature(table + coming[fetched] * stride, outputs, stride)
                fetched += 1
            add_scaled(out, visit(table, indices[j], stride, count, stamp), values[j], outputs)
    for j in range(fetched, coming_size):
        prefetch_feature(table + coming[j] * stride, outputs, stride)
