# From levels to sparse rows. A view turns a field's level into a group and a value. A term combines
# the groups of its views into one feature, and multiplies their values.

cdef struct View:
    Py_ssize_t field
    uint64_t size
    const int32_t* groups  # by level; NULL if each level is its own group
    int32_t last  # the last level in `groups`, whose group the later ones share
    const float* values  # by level; NULL if all are 1

cdef struct Term:
    View* views
    Py_ssize_t count
    int64_t first_feature
    uint64_t size
    bint hashed
    bint has_bag  # or it has factors: it is then written as entries too, wherever bags are
    bint has_text  # its entries are then present or not, and scaled to the norm `scale`
    float scale

cdef struct Entry:
    uint64_t cell
    float value

cdef struct Output:  # where some rows' entries go
    int64_t first_row
    int64_t rows
    int64_t* spans
    int32_t* indices
    float* values


cdef inline int32_t group_of(View view, int32_t level) noexcept nogil:
    return view.groups[min(level, view.last)] if view.groups else level


cdef inline uint64_t place_of(const Term* term, uint64_t cell) noexcept nogil:
    return bucket_of(mix(cell), term.size) if term.hashed else cell


cdef void write_single(const Term* term, Levels levels, Output block) noexcept nogil:
    cdef uint64_t[BLOCK_ROWS] cells
    cdef float[BLOCK_ROWS] values
    cdef const int32_t* line
    cdef int64_t i, at, number
    cdef View view
    for i in range(block.rows):
        cells[i], values[i] = 0, term.scale
    for number in range(term.count):
        view = term.views[number]
        line = levels.lines + view.field * levels.rows + block.first_row
        for i in range(block.rows):
            cells[i] = cells[i] * view.size + group_of(view, line[i])
        if view.values:
            for i in range(block.rows):
                values[i] *= view.values[line[i]]
    cdef Term own = term[0]  # a copy, which the stores below cannot be taken to change
    for i in range(block.rows):
        at = block.spans[2 * i + 1]
        block.indices[at] = own.first_feature + place_of(&own, cells[i])
        block.values[at] = values[i]
        block.spans[2 * i + 1] = at + (values[i] != 0)


cdef inline double most_entries(const Term* term, Levels levels, int64_t row) noexcept nogil:
    cdef double product = 1
    cdef const int64_t* ends
    for number in range(term.count):
        ends = levels.bags[term.views[number].field].ends
        if ends:
            product *= ends[row + 1] - ends[row]
    return product


cdef int64_t expand(const Term* term, Levels levels, int64_t row, Entry* entries) noexcept nogil:
    """List every combination of the views' levels in a row, of which there is at least one."""
    cdef int64_t number, i, j, size, count = 1
    cdef const int32_t* own
    cdef const float* amounts
    cdef View view
    cdef Bag bag
    cdef Entry before
    entries[0] = Entry(0, 1)
    for number in range(term.count):
        view = term.views[number]
        bag = levels.bags[view.field]
        own, amounts, size = levels.lines + view.field * levels.rows + row, NULL, 1
        if bag.ends:
            own, size = bag.levels + bag.ends[row], bag.ends[row + 1] - bag.ends[row]
            amounts = bag.amounts + bag.ends[row] if bag.amounts else NULL
        for i in range(count - 1, -1, -1):  # backwards, so that it can be done in place
            before = entries[i]
            for j in range(size):
                entries[i * size + j] = Entry(
                    before.cell * view.size + group_of(view, own[j]),
                    before.value * (view.values[own[j]] if view.values else 1)
                    * (amounts[j] if amounts else 1),
                )
        count *= size
    for i in range(count):
        entries[i].cell = place_of(term, entries[i].cell)
    return count


cdef void sort_entries(Entry* entries, int64_t count, Entry* spare) noexcept nogil:
    """A stable merge sort. Short runs are sorted by counting, which has no branches to miss."""
    cdef int64_t i, j, k, half = count // 2
    cdef int32_t[32] keys
    cdef int32_t rank
    cdef bint right
    if count <= 32:
        for i in range(count):
            keys[i], spare[i] = entries[i].cell << 5 | i, entries[i]
        for i in range(count):
            rank = 0
            for j in range(count):
                rank += keys[j] < keys[i]
            entries[rank] = spare[i]
        return
    sort_entries(entries, half, spare)
    sort_entries(entries + half, count - half, spare)
    memcpy(spare, entries, half * sizeof(Entry))
    i, j, k = 0, half, 0
    while i < half and j < count:
        right = entries[j].cell < spare[i].cell
        entries[k] = (entries + j if right else spare + i)[0]
        i, j, k = i + (not right), j + right, k + 1
    memcpy(entries + k, spare + i, (half - i) * sizeof(Entry))

LARGEST_TERM = 2**26  # features, so that a cell and its place in a short run fit in 31 bits


cdef void write_bags(const Term* term, Levels levels, Output block, Entry* entries) noexcept nogil:
    cdef int64_t i, j, count, kept, at
    cdef double squares
    cdef float scale
    for i in range(block.rows):
        if not most_entries(term, levels, block.first_row + i):
            continue
        count, kept = expand(term, levels, block.first_row + i, entries), 1
        sort_entries(entries, count, entries + count)
        for j in range(1, count):
            if entries[j].cell != entries[kept - 1].cell:
                entries[kept] = entries[j]
                kept += 1
            elif term.has_text:
                entries[kept - 1].value = max(entries[kept - 1].value, entries[j].value)
            else:
                entries[kept - 1].value += entries[j].value
        scale, squares, at = term.scale, 0, block.spans[2 * i + 1]
        if term.has_text:
            for j in range(kept):
                squares += entries[j].value * entries[j].value
            scale = term.scale / sqrt(squares) if squares else 0
        for j in range(kept):
            block.indices[at] = term.first_feature + entries[j].cell
            block.values[at] = entries[j].value * scale
            at += block.values[at] != 0
        block.spans[2 * i + 1] = at


cdef inline float drain(float* lanes) noexcept nogil:
    """Add up eight numbers in pairs, and clear them."""
    cdef float total = (lanes[0] + lanes[1]) + (lanes[2] + lanes[3])
    total += (lanes[4] + lanes[5]) + (lanes[6] + lanes[7])
    memset(lanes, 0, 8 * sizeof(float))
    return total


cdef class RowWriter:
    """Writes the terms' entries. Each term has its own range of features, so rows come sorted."""

    cdef Term* terms
    cdef Py_ssize_t count
    cdef bint singles  # it also writes the terms that look at no bag
    cdef object owned

    def __init__(self, terms, fields, bint singles=True):
        cdef Term* own
        cdef int64_t first_feature = 0
        self.terms = <Term*>allocate(len(terms), sizeof(Term))
        self.count, self.owned, self.singles = len(terms), terms, singles
        for number, term in enumerate(terms):
            own = self.terms + <Py_ssize_t>number
            own.views, own.count = <View*>allocate(len(term.views), sizeof(View)), len(term.views)
            own.first_feature, own.size = first_feature, term.size
            own.hashed, own.scale, own.has_bag = term.hashed, term.scale, term.has_factors
            first_feature += term.size
            for place, view in enumerate(term.views):
                own.views[place] = View(
                    view.field, view.size, <const int32_t*>start_of(view.groups),
                    0 if view.groups is None else len(view.groups) - 1,
                    <const float*>start_of(view.values),
                )
                own.has_bag |= READINGS[fields[view.field].reading] >= TOKENS
                own.has_text |= READINGS[fields[view.field].reading] in (TOKENS, LETTERS)

    def __dealloc__(self):
        for number in range(self.count):
            free(self.terms[number].views)
        free(self.terms)

    def measure(self, Levels levels):
        """The most entries that the rows can have; the size, term and row of the largest cross."""
        cdef double size, total = 0, largest = 0
        cdef Py_ssize_t number, row, largest_term = 0, largest_row = 0
        with nogil:
            for number in range(self.count):
                if not self.terms[number].has_bag:
                    total += levels.rows * self.singles
                    continue
                for row in range(levels.rows):
                    size = most_entries(self.terms + number, levels, row)
                    total += size
                    if size > largest and self.terms[number].count > 1:
                        largest, largest_term, largest_row = size, number, row
        return int(total), (int(largest), largest_term, largest_row)

    def score(
        self, Levels levels, const float[:, ::1] weights, int64_t room, const int32_t[::1] smalls
    ):
        """x·w for a single row, or None if that is not finite. `smalls` is `Lookups.of_terms`.

        It is summed in the order of `row_margins` and `add_table_margins`, and so to the same bits.
        """
        cdef Py_ssize_t j, output, number, in_bags, outputs = weights.shape[1]
        cdef int64_t[2] span = [0, 0]
        cdef float[8] lanes
        cdef float of_bags, of_levels
        margins = np.zeros((1, outputs), np.float32)
        cdef float[:, ::1] out = margins
        # Twice the room for sorting, once for the indices and values, and once for their lookups.
        cdef Entry* entries = <Entry*>allocate(4 * room + 4, sizeof(Entry))
        cdef int32_t* indices = <int32_t*>(entries + 2 * room)
        cdef int32_t* lookups = <int32_t*>(entries + 3 * room + 1)
        cdef Output block = Output(0, 1, &span[0], indices, <float*>(indices + room))
        for number in range(self.count):
            if self.terms[number].has_bag:
                write_bags(self.terms + number, levels, block, entries)
        in_bags = span[1]
        for number in range(self.count):
            if not self.terms[number].has_bag:
                lookups[span[1]] = smalls[number]
                write_single(self.terms + number, levels, block)
        for output in range(outputs):
            memset(lanes, 0, sizeof(lanes))
            for j in range(in_bags):
                lanes[j % 4 if outputs == 1 else 0] += block.values[j] * weights[indices[j], output]
            of_bags, of_levels, number = drain(lanes), 0, 0
            for j in range(in_bags, span[1]):
                if lookups[j] >= 0:
                    if lookups[j] // 8 != number:  # the next panel
                        of_levels, number = of_levels + drain(lanes), lookups[j] // 8
                    lanes[lookups[j] % 8] += block.values[j] * weights[indices[j], output]
            of_levels += drain(lanes)
            for j in range(in_bags, span[1]):
                if lookups[j] < 0:
                    of_levels += block.values[j] * weights[indices[j], output]
            out[0, output] = of_bags + of_levels
        free(entries)
        for output in range(outputs):
            if not -INFINITY < out[0, output] < INFINITY:
                return None
        return margins

    def write(
        self, Levels levels, int64_t at, int32_t[::1] indices, float[::1] values,
        int64_t[:, ::1] spans, double[::1] squared_norms,
    ):
        """Write the rows from entry `at` on, in the room that `measure` asked for.

        Zeros and repeats take no entry, so there may be unused room after a row.
        """
        cdef Output block = Output(0, 0, NULL, &indices[0], &values[0])
        cdef int64_t i, j, number, size, singles = 0, largest = 0
        cdef Entry* entries = NULL
        cdef double total
        with nogil:
            for number in range(self.count):
                singles += self.singles and not self.terms[number].has_bag
            for i in range(levels.rows):
                spans[i, 0] = spans[i, 1] = at
                at += singles
                for number in range(self.count if singles < self.count else 0):
                    if self.terms[number].has_bag:
                        size = <int64_t>most_entries(self.terms + number, levels, i)
                        at, largest = at + size, max(largest, size)
            entries = <Entry*>allocate(2 * largest, sizeof(Entry))
            while block.first_row < levels.rows:
                block.rows = min(<int64_t>BLOCK_ROWS // 2, levels.rows - block.first_row)
                block.spans = &spans[block.first_row, 0]
                for number in range(self.count):
                    if self.terms[number].has_bag:
                        write_bags(self.terms + number, levels, block, entries)
                    elif self.singles:
                        write_single(self.terms + number, levels, block)
                for i in range(block.first_row, block.first_row + block.rows):
                    total = 0
                    for j in range(spans[i, 0], spans[i, 1]):
                        total += <double>values[j] * values[j]
                    squared_norms[i] = total
                block.first_row += block.rows
            free(entries)


def hash_cells(const uint64_t[::1] cells, uint64_t buckets):
    """The places that a hashed term gives to these cells."""
    places = np.empty(len(cells), np.uint64)
    cdef uint64_t[::1] out = places
    for i in range(len(cells)):
        out[i] = bucket_of(mix(cells[i]), buckets)
    return places
