# Packed rows: a worker's own copy of its entries, laid end to end in the order of training.
#
# An entry holds its feature's slot in the table. Where `layout.slot_bits` is set, the bits above
# those hold c_k − 1 for the entry's batch, so that no epoch has to count.

cdef enum:
    SLOTS_AHEAD = 192  # entries
    FEATURES_AHEAD = 128
    CACHED_AHEAD = 32  # for what has only to come from a nearer cache
    STREAM_AHEAD = 512
    RENUMBERED_AT_ONCE = 256
    ROWS_AHEAD = 8

PACKED_PADDING = max(FEATURES_AHEAD, SLOTS_AHEAD + 4)  # entries read past the last


cdef inline uint32_t slot_mask(const Job* job) noexcept nogil:
    return (1ULL << (job.layout.slot_bits or 32)) - 1


cdef inline void prefetch_stream(
    const uint32_t* entries, const real* values, int64_t value_step, const real* table,
    Py_ssize_t stride, uint32_t mask,
) noexcept nogil:
    """For four entries. What comes next simply lies further on, whatever row it is in."""
    cdef int lane
    prefetch(entries + STREAM_AHEAD)
    if value_step:
        prefetch(values + STREAM_AHEAD)
    for lane in range(4):
        prefetch_soon(table + (entries[SLOTS_AHEAD + lane] & mask) * stride)


cdef inline const real* packed_values(
    const real* values, const uint32_t* indptr, int64_t position, bint value_per_row, real* copies
) noexcept nogil:
    """A row's values, or four copies of its only one."""
    cdef int lane
    if not value_per_row:
        return values + indptr[position]
    for lane in range(4):
        copies[lane] = values[position]
    return copies


cdef inline void packed_margins(
    const Job* job, const uint32_t* entries, const real* all_values, Span rows, real* out,
    Py_ssize_t stride, bint value_per_row,
) noexcept nogil:
    """out = X·w, with the bits of its plain twin `row_margins`."""
    cdef const uint32_t* indptr = job.indptr
    cdef const real* table = <const real*>job.table
    cdef const real* values
    cdef uint32_t mask = slot_mask(job)
    cdef int64_t i, j, end, step = 0 if value_per_row else 4
    cdef real[4] sums, copies
    cdef Four four
    cdef int lane
    for i in range(rows.begin, rows.end):
        values = packed_values(all_values, indptr, i, value_per_row, copies)
        j, end = indptr[i], indptr[i + 1]
        if real is float and HAS_FOURS:
            four = four_zeros()
            while j + 4 < end:
                prefetch_stream(entries + j, values, step, table, stride, mask)
                four = sum_packed_four(table, entries + j, mask, stride, values, 4, four)
                j += 4
                values += step
            prefetch_stream(entries + j, values, step, table, stride, mask)
            four = sum_packed_four(table, entries + j, mask, stride, values, end - j, four)
            store_four(sums, four)
        else:
            for lane in range(4):
                sums[lane] = 0
            for j in range(j, end, 4):
                prefetch_stream(entries + j, values, step, table, stride, mask)
                for lane in range(4):
                    if j + lane < end:
                        sums[lane] += values[lane] * table[(entries[j + lane] & mask) * stride]
                values += step
        out[i - rows.begin] = (sums[0] + sums[1]) + (sums[2] + sums[3])


cdef inline void add_counted_rows(
    const Job* job, const uint32_t* entries, const real* all_values, Span rows,
    const real* derivatives, real step, bint value_per_row,
) noexcept nogil:
    """w −= step·G_k/c_k, with the bits of its plain twin `add_row`."""
    cdef const uint32_t* indptr = job.indptr
    cdef const real* reciprocals = <const real*>job.reciprocals + 1
    cdef const real* values
    cdef real* table = <real*>job.table
    cdef uint32_t mask = slot_mask(job), bits = job.layout.slot_bits
    cdef int64_t i, j, end
    cdef real[4] copies
    cdef real scale
    for i in range(rows.begin, rows.end):
        values = packed_values(all_values, indptr, i, value_per_row, copies)
        j, end, scale = indptr[i], indptr[i + 1], -step * derivatives[i - rows.begin]
        if scale == 0:
            continue
        if real is float and HAS_FOURS:
            while j + 4 < end:
                move_counted_four(table, entries + j, mask, bits, values, 4, scale)
                j += 4
                values += 0 if value_per_row else 4
            move_counted_four(table, entries + j, mask, bits, values, end - j, scale)
        else:
            for j in range(j, end):
                table[entries[j] & mask] += values[0] * reciprocals[entries[j] >> bits] * scale
                values += not value_per_row


def gather_rows(
    const index_t[::1] indices, const real[::1] values, const int64_t[:, :] spans,
    const int64_t[::1] order, const int64_t[::1] cuts, Py_ssize_t part, bint value_per_row,
    index_t[::1] indices_out, real[::1] values_out, int64_t[::1] ends,
):
    """Lay the entries from cuts[part] to the next cut, of the rows in `order`, end to end.

    Store the rows' `ends`, even of those that do not fit and are left out.
    """
    cdef Py_ssize_t i, parts = cuts.shape[0] - 1, last = order.shape[0] - 1
    cdef int64_t size, at = 0, low = WHOLE * part // parts, high = WHOLE * (part + 1) // parts
    cdef const index_t* features = &indices[0]
    cdef Span row, own
    with nogil:
        for i in range(order.shape[0]):
            prefetch(&spans[order[min(i + 2 * ROWS_AHEAD, last)], 0])
            row = span_of(spans, order[min(i + ROWS_AHEAD, last)])
            own = piece_of(row, low, high)
            prefetch_near(features, row, own)
            if value_per_row:
                prefetch(&values[0] + row.begin)
            else:
                prefetch_near(&values[0], row, own)

            row = span_of(spans, order[i])
            own = piece_of(row, low, high)
            if part > 0:
                own.begin = find_cut(features, row, own.begin, <index_t>cuts[part])
            if part + 1 < parts:
                own.end = find_cut(features, row, own.end, <index_t>cuts[part + 1])
            size = own.end - own.begin
            if at + size <= indices_out.shape[0]:
                memcpy(&indices_out[0] + at, features + own.begin, size * sizeof(index_t))
                if value_per_row:
                    values_out[i] = values[row.begin] if size else 0
                else:
                    memcpy(&values_out[0] + at, &values[0] + own.begin, size * sizeof(real))
            at += size
            ends[i] = at


def renumber(const index_t[::1] indices, int32_t[::1] slots, int32_t free, int32_t[::1] out):
    """Number features in order of first appearance, from `free` on; return the next free slot.

    A row's rare features then lie side by side in the table, and the common ones near its start.
    slots[k] is 0 until feature k is seen, then its slot + 1.
    """
    cdef int64_t j, t, n_new, first = 0, size = indices.shape[0]
    cdef int64_t[RENUMBERED_AT_ONCE] new
    cdef int32_t slot
    cdef int32_t* slot_of = &slots[0]
    cdef const index_t* features = &indices[0]
    with nogil:
        while first < size:
            n_new = 0
            for j in range(first, min(first + RENUMBERED_AT_ONCE, size)):
                prefetch(slot_of + features[min(j + FEATURES_AHEAD, size - 1)])
                slot = slot_of[features[j]] - 1
                out[j], new[n_new] = slot, j  # kept only if new: a branch would mispredict
                n_new += slot < 0
            for t in range(n_new):
                j = new[t]
                if slot_of[features[j]] == 0:
                    free += 1
                    slot_of[features[j]] = free
                out[j] = slot_of[features[j]] - 1
            first += RENUMBERED_AT_ONCE
    return free


def renumber_and_count(
    const index_t[::1] indices, const int64_t[::1] batch_ends, uint32_t[:, ::1] slots,
    uint32_t free, uint32_t[::1] out, int slot_bits, uint32_t stamp, uint32_t batch_size,
):
    """As `renumber`, with c_k − 1 above each slot. `indices` must end in PACKED_PADDING more.

    Beside each slot lies a tally, as in `visit`, so that one cache miss fetches both.
    """
    cdef int64_t batch, j, last, first = 0
    cdef const index_t* features = &indices[0]
    cdef uint32_t* entries = &out[0]
    cdef uint32_t* pairs = &slots[0, 0]
    cdef uint32_t* pair
    cdef uint32_t is_new
    with nogil:
        for batch in range(batch_ends.shape[0]):
            last = batch_ends[batch]
            for j in range(first, last):
                prefetch(pairs + 2 * <int64_t>features[j + FEATURES_AHEAD])
                pair = pairs + 2 * <int64_t>features[j]
                is_new = pair[1] == 0
                pair[1] = max(pair[1], stamp) + 1
                free += is_new
                pair[0] |= free & -is_new  # a branch would mispredict
            for j in range(first, last):
                prefetch_soon(pairs + 2 * <int64_t>features[j + CACHED_AHEAD])
                pair = pairs + 2 * <int64_t>features[j]
                entries[j] = pair[0] - 1 | (pair[1] - stamp - 1) << slot_bits
            first = last
            stamp += batch_size
    return free
