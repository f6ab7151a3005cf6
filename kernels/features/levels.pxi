# From cells to levels. A field reads one column, and gives each row one level or a bag of them.

cdef enum:
    BLOCK_ROWS = 128  # few enough for a block's working arrays to stay in the first cache

# Once scaled. One wild amount would otherwise set the step for all, or decide its row alone.
LARGEST_AMOUNT = 16
cdef double CLIP = LARGEST_AMOUNT

cdef enum Reading:
    BINS
    CODES
    CATEGORIES
    TOKENS
    LETTERS
    ITEMS

READINGS = dict(
    bins=BINS, codes=CODES, categories=CATEGORIES, tokens=TOKENS, letters=LETTERS, items=ITEMS
)

cdef struct Field:
    Reading reading
    Py_ssize_t column
    Notation notation
    bint opaque  # names are taken as they are spelt
    double period  # if not 0, a number is first taken modulo this
    double unit  # and then, if this is not 0, rounded down to a whole number of these
    const double* edges  # padded with NaN to one less than a power of two
    int64_t first_step  # of the binary search
    const WordTable* table
    const float* scales  # by level, for the amounts of items; or NULL

cdef struct Bag:
    int64_t* ends  # row i has the levels from ends[i] to ends[i + 1]
    int32_t* levels
    float* amounts  # or NULL, if all are 1


cdef void* allocate(size_t count, size_t size) except NULL nogil:
    cdef void* memory = calloc(count + 1, size)
    if memory == NULL:
        with gil:
            raise MemoryError
    return memory


cdef class Levels:
    """The levels of some rows. `single` has a line for each field, unused if that gives a bag.

    `unreadable` lists (column, count, first row) for cells that were no number or date.
    """

    cdef readonly Py_ssize_t rows
    cdef readonly object single
    cdef readonly list unreadable
    cdef int32_t* lines
    cdef Py_ssize_t fields
    cdef Bag* bags

    def __cinit__(self, Py_ssize_t fields, Py_ssize_t rows):
        self.bags = <Bag*>allocate(fields, sizeof(Bag))
        self.fields, self.rows, self.single = fields, rows, np.empty((fields, rows), np.int32)
        self.unreadable = []
        cdef int32_t[:, ::1] lines = self.single
        self.lines = &lines[0, 0] if fields and rows else NULL

    def __dealloc__(self):
        for field in range(self.fields):
            free(self.bags[field].ends)
            free(self.bags[field].levels)
            free(self.bags[field].amounts)
        free(self.bags)

    def bag(self, Py_ssize_t field):
        """A field's levels for all rows, and where each row's start and end."""
        cdef Bag bag = self.bags[field]
        if bag.ends == NULL:
            return self.single[field], np.arange(self.rows + 1)
        ends = np.array(<int64_t[:self.rows + 1]>bag.ends)
        cdef int64_t size = bag.ends[self.rows]
        return np.array(<int32_t[:size + 1]>bag.levels)[:size], ends


cdef void read_numbers(
    const Field* field, const double* numbers, int64_t rows, int32_t* levels
) noexcept nogil:
    cdef double[BLOCK_ROWS] parts
    cdef int64_t i, step = field.first_step
    cdef const double* edges = field.edges
    if field.period or field.unit:
        for i in range(rows):
            parts[i] = numbers[i]
            if field.period:
                parts[i] -= floor(parts[i] / field.period) * field.period
            if field.unit:
                parts[i] = floor(parts[i] / field.unit)
        numbers = parts
    if field.reading == CODES:
        for i in range(rows):
            levels[i] = 0 if isnan(numbers[i]) else level_of(field.table, key_of_number(numbers[i]))
        return
    # All rows take each step of the search together, so that no load waits for the one before.
    memset(levels, 0, rows * sizeof(int32_t))
    while step:
        for i in range(rows):
            levels[i] += -<int32_t>(numbers[i] >= edges[levels[i] + step - 1]) & step
        step >>= 1
    for i in range(rows):
        levels[i] += not isnan(numbers[i])


cdef inline int32_t category_level(const Field* field, Text text) noexcept nogil:
    if field.opaque:
        return 0 if text.at == text.end else level_of(field.table, key_of(text))
    return 0 if is_missing(text) else level_of(field.table, key_of(category_of(text)))


cdef int read_bags(const Field* field, const Cells* cells, int64_t rows, Bag* bag) except -1 nogil:
    cdef int64_t i, j, first, most = 0
    cdef double amount
    bag.ends = <int64_t*>allocate(rows + 1, sizeof(int64_t))
    if field.reading == ITEMS:
        first = cells.lists[0]
        most = cells.lists[rows] - first
        bag.levels = <int32_t*>allocate(most, sizeof(int32_t))
        bag.amounts = <float*>allocate(most, sizeof(float))
        for i in range(rows):
            bag.ends[i + 1] = cells.lists[i + 1] - first
        for j in range(most):
            bag.levels[j] = category_level(field, string_at(cells, first + j))
            bag.amounts[j] = cells.amounts[first + j]
            if field.scales and fabs(bag.amounts[j]) < INFINITY:  # which is refused later
                amount = <double>bag.amounts[j] * field.scales[bag.levels[j]]
                bag.amounts[j] = max(-CLIP, min(amount, CLIP))
        return 0
    if field.reading == LETTERS:
        if field.table.size:  # a field that no term uses is left without known runs
            most = cells.offsets[rows] - cells.offsets[0] + rows
        bag.levels = <int32_t*>allocate((LONGEST_RUN - SHORTEST_RUN + 1) * most, sizeof(int32_t))
        for i in range(rows if most else 0):
            j = bag.ends[i]
            j += read_letters(string_at(cells, i), None, field.table, bag.levels + j)
            bag.ends[i + 1] = j
        return 0
    for i in range(rows):
        most += 2 * min(cells.offsets[i + 1] - cells.offsets[i], <int32_t>MOST_TOKENS)
    bag.levels = <int32_t*>allocate(most, sizeof(int32_t))
    for i in range(rows):
        j = bag.ends[i]
        bag.ends[i + 1] = j + read_text(string_at(cells, i), None, field.table, bag.levels + j)
    return 0


cdef class LevelReader:
    """Reads the fields of a table. Those of one column must be next to each other."""

    cdef Field* fields
    cdef Py_ssize_t count
    cdef list owned  # what `fields` points into

    def __init__(self, fields, columns):
        cdef Field* own
        cdef Lookup lookup
        self.fields = <Field*>allocate(len(fields), sizeof(Field))
        self.count, self.owned = len(fields), []
        for number, field in enumerate(fields):
            own = self.fields + <Py_ssize_t>number
            own.reading, own.column = READINGS[field.reading], field.column
            own.period, own.unit = field.period, field.unit
            column = columns[field.column]
            own.notation, own.opaque = notation_of(column), column.opaque
            if field.scales is not None:
                scales = np.ascontiguousarray(field.scales, np.float32)
                own.scales = <const float*>start_of(scales)
                self.owned.append(scales)
            if own.reading == BINS:
                room = 1 << len(field.known).bit_length()
                edges = np.full(room, np.nan)
                edges[: len(field.known)] = field.known
                own.edges, own.first_step = <const double*>start_of(edges), room // 2
                self.owned.append(edges)
            else:
                lookup = Lookup(field.known, field.n_known, field.buckets)
                own.table = &lookup.table
                self.owned.append(lookup)

    def __dealloc__(self):
        free(self.fields)

    def read(self, list columns, const uint8_t[::1] european, Py_ssize_t rows, bint lenient=False):
        """Return the `Levels`, in which a cell that is no number or date is missing.

        Unless `lenient`, return the column and row of the first such cell instead.
        """
        cdef Levels levels = Levels(self.count, rows)
        cdef Cells* cells = <Cells*>allocate(len(columns), sizeof(Cells))
        cdef Py_ssize_t i, column = 0, first = 0, last = 0
        cdef int64_t count, row = 0
        try:
            for i in range(len(columns)):
                point_at(cells + i, columns[i])
            with nogil:
                while last < self.count:
                    first, column = last, self.fields[last].column
                    while last < self.count and self.fields[last].column == column:
                        last += 1
                    if self.fields[first].reading > CODES:
                        self.read_strings(first, last, cells + column, levels)
                        continue
                    count = self.read_amounts(
                        first, last, cells + column, european[column], levels, &row
                    )
                    if count:
                        with gil:
                            levels.unreadable.append((column, count, row))
        finally:
            free(cells)
        return levels if lenient or not levels.unreadable else levels.unreadable[0][::2]

    cdef int64_t read_amounts(
        self, Py_ssize_t first, Py_ssize_t last, const Cells* cells, bint european, Levels levels,
        int64_t* first_unreadable,
    ) noexcept nogil:
        """Return how many cells could not be read."""
        cdef double[BLOCK_ROWS] parsed
        cdef const double* numbers = parsed
        cdef Notation notation = self.fields[first].notation
        cdef bint read
        cdef int64_t i, field, size, row = 0, unreadable = 0
        while row < levels.rows:
            size = min(<int64_t>BLOCK_ROWS, levels.rows - row)
            if cells.numbers and notation != DATES:
                numbers = cells.numbers + row
            else:
                for i in range(size):
                    if cells.numbers:
                        parsed[i] = cells.numbers[row + i]
                        read = parsed[i] != -INFINITY  # which is UNREADABLE_DATE
                    else:
                        read = parse(string_at(cells, row + i), notation, european, parsed + i)
                    if not read:
                        if not unreadable:
                            first_unreadable[0] = row + i
                        parsed[i], unreadable = NAN, unreadable + 1
            for field in range(first, last):
                read_numbers(
                    self.fields + field, numbers, size, levels.lines + field * levels.rows + row
                )
            row += size
        return unreadable

    cdef int read_strings(
        self, Py_ssize_t first, Py_ssize_t last, const Cells* cells, Levels levels
    ) except -1 nogil:
        cdef int64_t i, field
        cdef int32_t* line
        for field in range(first, last):
            if self.fields[field].reading == CATEGORIES:
                line = levels.lines + field * levels.rows
                for i in range(levels.rows):
                    line[i] = category_level(self.fields + field, string_at(cells, i))
            else:
                read_bags(self.fields + field, cells, levels.rows, levels.bags + field)
        return 0
