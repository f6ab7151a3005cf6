# A block is a worker's share of some rows, laid end to end in the order of training. The training
# loops read nothing else, so they can prefetch the features of entries that lie further on
# without caring where a row ends. Borrowed rows are gathered into a small block as they are needed.
# Packed rows are one large block, gathered once.

cdef enum:
    ENTRIES_AHEAD = 160  # how far prefetches run ahead of a loop over entries
    MOST_PREFETCHED = 384  # entries of one row; the processor follows a longer one by itself

BLOCK_PADDING = ENTRIES_AHEAD + 4  # the loops read this many entries past a block's last

cdef struct Block:
    Span positions  # of its rows in the epoch's order
    uint32_t* indptr
    int32_t* entries  # each is a slot in the working state
    void* values
    bint one_valued  # `values` has one number for each row, in place of one for each entry

cdef struct Row:
    const int32_t* entries
    int64_t size
    bint one_valued


cdef inline Row row_of(const Block* block, int64_t i) noexcept nogil:
    cdef uint32_t begin = block.indptr[i]
    return Row(block.entries + begin, block.indptr[i + 1] - begin, block.one_valued)


cdef inline const real* values_of(const Block* block, int64_t i, real* copies) noexcept nogil:
    """The values of the block's row i, or four copies of its only value."""
    cdef int lane
    if not block.one_valued:
        return <const real*>block.values + block.indptr[i]
    for lane in range(4):
        copies[lane] = (<const real*>block.values)[i]
    return copies


cdef struct Source:
    const void* indices
    const char* values
    const char* spans
    Py_ssize_t span_bytes
    Py_ssize_t value_bytes
    bint values_by_row  # `values` has one number for each row
    bint wide  # the indices have 64 bits
    Span features  # those to take
    Span shares  # their estimated place in a row, out of WHOLE


cdef inline Span source_row(
    const Source* source, const int64_t* order, int64_t position, int64_t size
) noexcept nogil:
    return (<const Span*>(source.spans + order[min(position, size - 1)] * source.span_bytes))[0]


cdef inline void prefetch_row(
    const Source* source, const int64_t* order, int64_t position, int64_t size, bint one_valued
) noexcept nogil:
    """Ask for the row at this position, and for the span of a later one."""
    cdef Py_ssize_t width = source.value_bytes, index_bytes = 8 if source.wide else 4
    cdef Span row = source_row(source, order, position, size)
    cdef Span own = piece_of(row, source.shares.begin, source.shares.end)
    cdef int64_t first = max(own.begin - CUT_WINDOW // 2, row.begin)
    cdef int64_t length = min(min(own.end + CUT_WINDOW // 2, row.end) - first, MOST_PREFETCHED)
    prefetch(source.spans + order[min(position + ROWS_AHEAD, size - 1)] * source.span_bytes)
    prefetch_bytes(<const char*>source.indices + first * index_bytes, length * index_bytes)
    if source.values_by_row:
        prefetch(source.values + order[min(position, size - 1)] * width)
    elif one_valued:
        prefetch(source.values + row.begin * width)
    else:
        prefetch_bytes(source.values + first * width, length * width)


cdef inline void repeat(real* values, Span places, real value) noexcept nogil:
    cdef int64_t j
    for j in range(places.begin, places.end):
        values[j] = value


cdef inline int64_t gather_block(
    Source source, const index_t* indices, const int64_t* order, int64_t size, Block block,
    int64_t room,
) noexcept nogil:
    """Copy the rows at the block's positions, as far as they fit. Return the room that all need."""
    cdef int64_t position, j, length, i = 0, at = 0, width = source.value_bytes
    cdef Span row, own, place
    cdef const char* value
    for position in range(block.positions.begin, block.positions.end):
        prefetch_row(&source, order, position + ROWS_AHEAD, size, block.one_valued)
        row = source_row(&source, order, position, size)
        own = piece_of(row, source.shares.begin, source.shares.end)
        if source.shares.begin > 0:
            own.begin = find_cut(indices, row, own.begin, <index_t>source.features.begin)
        if source.shares.end < WHOLE:
            own.end = find_cut(indices, row, own.end, <index_t>source.features.end)
        length = own.end - own.begin
        if length and at + length <= room:
            if index_t is int32_t:
                memcpy(block.entries + at, indices + own.begin, length * sizeof(int32_t))
            else:
                for j in range(length):
                    block.entries[at + j] = <int32_t>indices[own.begin + j]
            if not (block.one_valued or source.values_by_row):
                memcpy(
                    <char*>block.values + at * width, source.values + own.begin * width,
                    length * width,
                )
            else:
                value = source.values + width * (
                    order[position] if source.values_by_row else row.begin
                )
                place = Span(i, i + 1) if block.one_valued else Span(at, at + length)
                if width == sizeof(float):
                    repeat(<float*>block.values, place, (<const float*>value)[0])
                else:
                    repeat(<double*>block.values, place, (<const double*>value)[0])
        at += length
        i += 1
        block.indptr[i] = <uint32_t>at
    return at


cdef class Gatherer:
    """Makes blocks of the features from cuts[part] to the next cut. Each overwrites the last."""

    cdef Source source
    cdef Block block
    cdef int64_t room, room_for_rows
    cdef const uint32_t* index
    cdef int32_t first_slot
    cdef object rows, arrays, index_array

    def __init__(self, rows, cuts, Py_ssize_t part, bint one_valued):
        cdef Py_ssize_t parts = len(cuts) - 1
        self.rows, self.block.one_valued = rows, one_valued
        self.source = Source(
            address(rows.indices), <char*>address(rows.values), <char*>address(rows.spans),
            rows.spans.strides[0], rows.values.itemsize, rows.values_by_row,
            rows.indices.itemsize == 8,
            Span(cuts[part], cuts[part + 1]),
            Span(WHOLE * part // parts, WHOLE * (part + 1) // parts),
        )
        self.room = self.room_for_rows = -1

    def redirect(self, index, int32_t first_slot):
        """From now on, give the features in the index the slots from `first_slot` on.

        The index is None if `redirect_rows` has been through the rows.
        """
        self.index_array, self.first_slot = index, first_slot
        self.index = <const uint32_t*>address(index)

    cdef int make_room(self, int64_t rows, int64_t entries) except -1:
        if entries >= 1LL << 32:
            raise MemoryError("a batch has 2**32 entries or more; use smaller batches")
        self.room_for_rows, self.room = max(self.room_for_rows, rows), entries + entries // 4
        self.arrays = (
            np.zeros(self.room + BLOCK_PADDING, np.int32),
            np.zeros(self.room_for_rows if self.block.one_valued else self.room + BLOCK_PADDING,
                     self.rows.values.dtype),
            np.zeros(self.room_for_rows + 1, np.uint32),
        )
        self.block = block_of(self.arrays, self.block.positions, self.block.one_valued)
        return 0

    cdef int fill(self, const int64_t* order, int64_t size, Span positions) except -1 nogil:
        cdef int64_t needed = max(self.room, 0), rows = positions.end - positions.begin
        cdef Source source = self.source
        self.block.positions = positions
        while True:
            if needed > self.room or rows > self.room_for_rows:
                with gil:
                    self.make_room(rows, needed)
            if source.wide:
                needed = gather_block(
                    source, <const int64_t*>source.indices, order, size, self.block, self.room
                )
            else:
                needed = gather_block(
                    source, <const int32_t*>source.indices, order, size, self.block, self.room
                )
            if needed <= self.room:
                break
        if self.index != NULL:
            redirect(self.block.entries, needed, self.index, self.first_slot)
        elif self.first_slot:
            redirect_again(self.block.entries, needed, source.features.end, self.first_slot)
        return 0

    def gather(self, const int64_t[::1] order):
        """Return the entries, values and indptr of these rows."""
        cdef int64_t rows = order.shape[0]
        with nogil:
            self.fill(&order[0], rows, Span(0, rows))
        entries, values, indptr = self.arrays
        size = self.block.indptr[rows]
        return entries[:size], values[: rows if self.block.one_valued else size], indptr[: rows + 1]


cdef Block block_of(arrays, Span positions, bint one_valued) except *:
    entries, values, indptr = arrays
    return Block(
        positions, <uint32_t*>address(indptr), <int32_t*>address(entries), address(values),
        one_valued,
    )
