# The margins of a table's rows, from their levels. _data/table_rows.py describes the arrays.
#
# A small lookup has few cells. The effect of each is summed from the weights beforehand, so that a
# row costs one load, however many terms the lookup stands for. A large lookup is one term, and its
# rows go to the weights themselves.

cdef extern from "data/panels.h" nogil:
    enum:
        PANEL
        QUESTIONS
    void find_leaves(
        const int16_t* ranks, Py_ssize_t line, const int32_t* questions, uint16_t first_cell,
        Py_ssize_t rows, uint16_t* cells,
    )
    void add_effects_float(const uint16_t*, Py_ssize_t, const float*, int64_t, int64_t, float*)
    void add_effects_double(const uint16_t*, Py_ssize_t, const double*, int64_t, int64_t, double*)
    void add_pair_float(float*, const float*, float, float)
    void add_pair_double(double*, const double*, double, double)
    void add_amounts_float(const uint16_t*, Py_ssize_t, const float*, int64_t, int64_t, float*)
    void add_amounts_double(const uint16_t*, Py_ssize_t, const double*, int64_t, int64_t, double*)

cdef enum:
    TILE = 256  # rows whose groups stay in the nearest cache until their cells are found
    WEIGHTS_AHEAD = 48  # rows

ctypedef fused cell_t:
    uint16_t
    uint32_t
    uint64_t

cdef struct Reader:  # of one field of a record
    int32_t offset
    uint32_t mask
    int32_t size  # the number of groups
    int32_t groups  # where they start in the pool; −1 if each level is its own group
    uint32_t last  # the last level that has a group, which the later ones share
    int32_t values  # where they start in the pool; −1 if all are 1

cdef struct Small:
    int32_t first_feature
    int32_t first_cell
    int32_t first_entry
    int32_t first_use
    int32_t uses  # of readers; a tree has none
    int32_t[3 * QUESTIONS] questions

cdef struct Large:
    int32_t first_feature
    int32_t buckets
    int32_t first_use
    int32_t uses

cdef struct Table:
    const uint8_t* records
    Py_ssize_t record_bytes
    const Reader* readers  # the first `rankers` give the ranks that trees ask about
    Py_ssize_t rankers
    const int32_t* uses  # each lookup's readers
    const int32_t* groups
    const float* values

    # This worker's lookups. After the last small one comes another, which marks its end.
    const Small* small
    Py_ssize_t smalls
    const int32_t* entry_cells
    const int32_t* entry_features
    const float* entry_values
    const Large* large
    const float* scales
    Py_ssize_t larges
    const int32_t* needed  # the readers that they use
    Py_ssize_t n_needed

    # Private, for one tile. Each reader has a line.
    uint8_t* tile  # its records
    int16_t* ranks
    uint32_t* read_groups
    float* read_values

    # Private, for one batch. Each line has room for `line` rows.
    Py_ssize_t line
    uint16_t* cells  # a line for each small lookup, counted from its panel's first cell
    int32_t* features  # a line for each large lookup
    float* feature_values  # likewise
    Py_ssize_t effect_width
    void* effects  # by cell
    Py_ssize_t sum_width
    void* sums  # by cell: its rows' presence, and then their gradients
    void* by_row  # room for `sum_width` numbers


cdef inline uint32_t level_at(const uint8_t* place, uint32_t mask) noexcept nogil:
    """Records are little-endian. Up to three bytes past the level are read."""
    return (place[0] | place[1] << 8 | place[2] << 16 | <uint32_t>place[3] << 24) & mask


cdef inline Py_ssize_t first_of_panel(const Table* table, Py_ssize_t lookup) noexcept nogil:
    return table.small[lookup - lookup % PANEL].first_cell - table.small[0].first_cell


cdef void read_tile(const Table* table, Py_ssize_t number, Py_ssize_t rows) noexcept nogil:
    """Fill a reader's lines."""
    cdef Reader reader = table.readers[number]
    cdef Py_ssize_t i, step = table.record_bytes
    cdef const uint8_t* levels = table.tile + reader.offset
    cdef const int32_t* groups = table.groups + reader.groups
    cdef const float* values = table.values + reader.values
    cdef uint32_t* own = table.read_groups + number * TILE
    cdef float* own_values = table.read_values + number * TILE
    cdef int16_t* ranks = table.ranks + number * TILE
    for i in range(rows):
        own[i] = level_at(levels + i * step, reader.mask)
    for i in range(rows if reader.values >= 0 else 0):
        own_values[i] = values[own[i]]
    for i in range(rows if reader.groups >= 0 else 0):
        own[i] = groups[min(own[i], reader.last)]
    for i in range(rows if number < table.rankers else 0):
        ranks[i] = own[i]


cdef inline void combine(
    const Table* table, int32_t first_use, int32_t uses, Py_ssize_t rows, cell_t* cells
) noexcept nogil:
    """One number for each row's combination of some readers' groups."""
    cdef const uint32_t* groups = table.read_groups + table.uses[first_use] * TILE
    cdef Py_ssize_t i, place
    cdef cell_t size
    for i in range(rows):
        cells[i] = groups[i]
    for place in range(first_use + 1, first_use + uses):
        groups = table.read_groups + table.uses[place] * TILE
        size = table.readers[table.uses[place]].size
        for i in range(rows):
            cells[i] = cells[i] * size + groups[i]


cdef void find_small(const Table* table, Py_ssize_t number, Span rows) noexcept nogil:
    cdef const Small* small = table.small + number
    cdef Py_ssize_t i, size = rows.end - rows.begin
    cdef uint16_t* cells = table.cells + number * table.line + rows.begin
    cdef uint16_t first = small.first_cell - table.small[number - number % PANEL].first_cell
    if small.uses:
        combine(table, small.first_use, small.uses, size, cells)
        for i in range(size):
            cells[i] += first
    else:
        find_leaves(table.ranks, TILE, small.questions, first, size, cells)


cdef void find_large(const Table* table, Py_ssize_t number, Span rows) noexcept nogil:
    cdef Large large = table.large[number]
    cdef Py_ssize_t i, place, size = rows.end - rows.begin
    cdef uint32_t* features = <uint32_t*>table.features + number * table.line + rows.begin
    cdef float* values = table.feature_values + number * table.line + rows.begin
    cdef float scale = table.scales[number]
    cdef const float* read
    cdef uint64_t[TILE] cells
    if large.buckets:
        combine(table, large.first_use, large.uses, size, <uint64_t*>cells)
        for i in range(size):
            features[i] = bucket_of(mix(cells[i]), large.buckets)
    else:
        combine(table, large.first_use, large.uses, size, features)
    for i in range(size):
        features[i] += large.first_feature
        values[i] = scale
    for place in range(large.first_use, large.first_use + large.uses):
        read = table.read_values + table.uses[place] * TILE
        for i in range(size if table.readers[table.uses[place]].values >= 0 else 0):
            values[i] *= read[i]


cdef void find_cells(const Table* table, const int64_t* order, Span batch) noexcept nogil:
    """Without an order, the rows are taken in their own."""
    cdef Py_ssize_t i, number, size, first = batch.begin, step = table.record_bytes
    cdef Span rows
    while first < batch.end:
        size = min(<int64_t>TILE, batch.end - first)
        if order == NULL:
            memcpy(table.tile, table.records + first * step, size * step)
        for i in range(0 if order == NULL else size):
            prefetch_bytes(table.records + order[min(first + i + 32, batch.end - 1)] * step, step)
            memcpy(table.tile + i * step, table.records + order[first + i] * step, step)
        rows = Span(first - batch.begin, first - batch.begin + size)
        for number in range(table.n_needed):
            read_tile(table, table.needed[number], size)
        for number in range(table.smalls):
            find_small(table, number, rows)
        for number in range(table.larges):
            find_large(table, number, rows)
        first += size


cdef inline void sum_effects(
    const Table* table, const real* states, Py_ssize_t outputs, Py_ssize_t stride
) noexcept nogil:
    cdef Small first = table.small[0], end = table.small[table.smalls]
    cdef Py_ssize_t j, width = 1 if outputs == 1 else table.effect_width
    cdef real* effects = <real*>table.effects
    memset(effects, 0, (end.first_cell - first.first_cell) * width * sizeof(real))
    for j in range(first.first_entry, end.first_entry):
        add_scaled(
            effects + (table.entry_cells[j] - first.first_cell) * width,
            states + table.entry_features[j] * stride, <real>table.entry_values[j], outputs,
        )


cdef inline void add_table_margins(
    const Table* table, Py_ssize_t rows, const real* states, Py_ssize_t outputs, Py_ssize_t stride,
    real* margins,
) noexcept nogil:
    """For the rows of `find_cells`, and the weights of `sum_effects`."""
    cdef Py_ssize_t i, number, width = 1 if outputs == 1 else table.effect_width
    cdef real* own = <real*>table.by_row
    cdef const real* effects
    cdef const uint16_t* cells
    cdef const int32_t* features
    cdef const float* values
    memset(own, 0, rows * width * sizeof(real))
    for number in range((table.smalls + PANEL - 1) // PANEL):
        cells = table.cells + number * PANEL * table.line
        effects = <real*>table.effects + first_of_panel(table, number * PANEL) * width
        if real is float:
            add_effects_float(cells, table.line, effects, rows, width, own)
        else:
            add_effects_double(cells, table.line, effects, rows, width, own)
    for number in range(table.larges):
        features = table.features + number * table.line
        values = table.feature_values + number * table.line
        for i in range(rows):
            prefetch_soon(states + features[i + WEIGHTS_AHEAD] * stride)
            add_scaled(own + i * width, states + features[i] * stride, <real>values[i], outputs)
    for i in range(rows):
        add_scaled(margins + i * outputs, own + i * width, <real>1, outputs)


cdef class TableBatch:
    """Room for `size` of some `TableRows`, under the lookups whose features are in a range."""

    cdef Table table
    cdef Py_ssize_t size
    cdef list owned

    def __init__(self, rows, features, Py_ssize_t size, Py_ssize_t outputs):
        cdef Table* table = &self.table
        lookups, self.size, self.owned = rows.lookups, size, [rows]
        table.records, table.record_bytes = <uint8_t*>address(rows.records), rows.records.shape[1]
        table.readers, table.rankers = <Reader*>address(lookups.readers), lookups.rankers
        table.groups = <int32_t*>address(lookups.groups)
        table.values = <float*>address(lookups.values)
        table.entry_cells = <int32_t*>address(lookups.entry_cells)
        table.entry_features = <int32_t*>address(lookups.entry_features)
        table.entry_values = <float*>address(lookups.entry_values)
        cdef Py_ssize_t first, end, number
        first, end = lookups.small[: len(lookups.small) - 1, 0].searchsorted(features)
        table.small, table.smalls = <Small*>address(lookups.small) + first, end - first
        first, end = lookups.large[:, 0].searchsorted(features)
        table.large, table.larges = <Large*>address(lookups.large) + first, end - first
        table.scales = <float*>address(lookups.scales) + first
        table.uses = <int32_t*>address(lookups.uses)
        self.find_needed(len(lookups.readers))

        # An odd number of cache lines, so that the lines of a panel do not evict each other.
        table.line = ((size + WEIGHTS_AHEAD + 31) // 32 | 1) * 32
        cdef Py_ssize_t block = 32 // rows.dtype.itemsize, lines = table.smalls + PANEL
        table.effect_width = 1 if outputs == 1 else (outputs + block - 1) // block * block
        table.sum_width = 2 if outputs == 1 else (outputs + block) // block * block
        cdef Py_ssize_t cells = table.small[table.smalls].first_cell - table.small[0].first_cell
        table.tile = <uint8_t*>self.zeros(TILE * table.record_bytes + 4, np.uint8)
        table.ranks = <int16_t*>self.zeros(table.rankers * TILE, np.int16)
        table.read_groups = <uint32_t*>self.zeros(len(lookups.readers) * TILE, np.uint32)
        table.read_values = <float*>self.zeros(len(lookups.readers) * TILE, np.float32)
        table.cells = <uint16_t*>self.zeros(lines * table.line, np.uint16)
        table.features = <int32_t*>self.zeros(table.larges * table.line, np.int32)
        table.feature_values = <float*>self.zeros(table.larges * table.line, np.float32)
        table.effects = self.zeros((cells + PANEL) * table.effect_width, rows.dtype)
        table.sums = self.zeros((cells + PANEL) * table.sum_width, rows.dtype)
        table.by_row = self.zeros(size * table.sum_width, rows.dtype)
        # The last panel is filled up with lookups of one spare cell each, which has no effect.
        cells -= first_of_panel(table, table.smalls)
        for number in range(table.smalls * table.line, lines * table.line):
            table.cells[number] = cells + number // table.line % PANEL

    cdef int find_needed(self, Py_ssize_t readers) except -1:
        cdef Table* table = &self.table
        cdef uint8_t[::1] is_used = np.zeros(readers + 1, np.uint8)
        cdef Py_ssize_t number, place
        for number in range(table.smalls):
            for place in range(table.small[number].uses):
                is_used[table.uses[table.small[number].first_use + place]] = True
            for place in range(0 if table.small[number].uses else QUESTIONS):
                is_used[table.small[number].questions[3 * place]] = True
        for number in range(table.larges):
            for place in range(table.large[number].uses):
                is_used[table.uses[table.large[number].first_use + place]] = True
        needed = np.flatnonzero(is_used).astype(np.int32)
        table.needed, table.n_needed = <int32_t*>address(needed), len(needed)
        self.owned.append(needed)
        return 0

    cdef void* zeros(self, Py_ssize_t size, dtype) except NULL:
        self.owned.append(np.zeros(size + CACHE_LINE, dtype))
        cdef size_t start = <size_t>address(self.owned[len(self.owned) - 1])
        return <void*>(start + -start % CACHE_LINE)

    def add_margins(self, const real[:, ::1] weights, int64_t first_row, real[:, ::1] out):
        """Add X·w of as many rows as `out` has."""
        cdef Py_ssize_t at = 0, size, outputs = weights.shape[1]
        with nogil:
            sum_effects(&self.table, &weights[0, 0], outputs, outputs)
            while at < out.shape[0]:
                size = min(self.size, out.shape[0] - at)
                find_cells(&self.table, NULL, Span(first_row + at, first_row + at + size))
                if outputs == 1:  # as a constant, for the compiler
                    add_table_margins(&self.table, size, &weights[0, 0], 1, 1, &out[at, 0])
                else:
                    add_table_margins(
                        &self.table, size, &weights[0, 0], outputs, outputs, &out[at, 0]
                    )
                at += size

    def add_sizes(self, int64_t first_row, double[::1] squared_norms, float[::1] lengths):
        """Add each row's ‖x‖², and the number of its entries."""
        cdef Table table = self.table
        cdef Small first = table.small[0], end = table.small[table.smalls]
        cdef Py_ssize_t cells = end.first_cell - first.first_cell
        cdef float[:, ::1] by_cell = np.zeros((cells + 1, 2), np.float32)
        cdef Py_ssize_t i, number, size, at = 0
        cdef float value, trees = 0
        cdef double of_trees = 0
        cdef const float* own
        with nogil:
            for i in range(first.first_entry, end.first_entry):
                value = table.entry_values[i]
                by_cell[table.entry_cells[i] - first.first_cell, 0] += value * value
                by_cell[table.entry_cells[i] - first.first_cell, 1] += 1
            # All of a tree's cells are alike. Trees come last, and so are quickly left out.
            while table.smalls and table.small[table.smalls - 1].uses == 0:
                table.smalls -= 1
                own = &by_cell[table.small[table.smalls].first_cell - first.first_cell, 0]
                of_trees, trees = of_trees + own[0], trees + own[1]
            while at < lengths.shape[0]:
                size = min(self.size, lengths.shape[0] - at)
                find_cells(&table, NULL, Span(first_row + at, first_row + at + size))
                for i in range(size):
                    squared_norms[at + i] += of_trees
                    lengths[at + i] += trees
                for number in range(table.smalls):
                    own = &by_cell[first_of_panel(&table, number), 0]
                    for i in range(size):
                        squared_norms[at + i] += own[2 * table.cells[number * table.line + i]]
                        lengths[at + i] += own[2 * table.cells[number * table.line + i] + 1]
                for number in range(table.larges):
                    for i in range(size):
                        value = table.feature_values[number * table.line + i]
                        squared_norms[at + i] += value * value
                        lengths[at + i] += value != 0
                at += size

    def mark_features(self, int64_t rows, uint8_t[::1] held):
        """Those of the small lookups, and those that the rows have in the large ones."""
        cdef Table* table = &self.table
        cdef Py_ssize_t i, number, size, at = 0
        with nogil:
            for i in range(table.small[0].first_entry, table.small[table.smalls].first_entry):
                held[table.entry_features[i]] = True
            while at < rows:
                size = min(self.size, rows - at)
                find_cells(table, NULL, Span(at, at + size))
                for number in range(table.larges):
                    for i in range(size):
                        held[table.features[number * table.line + i]] = True
                at += size

    def fingerprint(self, int64_t first_row, int64_t end_row, const int64_t[::1] entries_of_cells):
        """As `fingerprint_rows`, of the entries that the lookups stand for."""
        cdef Table* table = &self.table
        cdef Py_ssize_t i, j, cell, number, size, at = first_row
        cdef uint64_t row, total = 0
        with nogil:
            while at < end_row:
                size = min(self.size, end_row - at)
                find_cells(table, NULL, Span(at, at + size))
                for i in range(size):
                    row = scramble(at + i + 1)
                    for number in range(table.smalls):
                        cell = first_of_panel(table, number) + table.cells[number * table.line + i]
                        for j in range(entries_of_cells[cell], entries_of_cells[cell + 1]):
                            total += mark_of(row, table.entry_features[j], table.entry_values[j])
                    for number in range(table.larges):
                        j = number * table.line + i
                        if table.feature_values[j]:
                            total += mark_of(row, table.features[j], table.feature_values[j])
                at += size
        return total
