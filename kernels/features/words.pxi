# Sets of byte strings. A string is known by its 64-bit key alone.

cdef uint64_t FNV_START = 0xCBF29CE484222325ULL, FNV_PRIME = 0x100000001B3ULL

cdef enum:
    LONGEST_WORD = 1000  # bytes; longer values are hashed, and so kept out of the model file

cdef struct Slot:
    uint64_t key
    int32_t number  # counted from 1; 0 in an empty slot
    int32_t count

cdef struct WordTable:
    Slot* slots
    uint64_t mask
    int64_t size
    uint64_t buckets  # the levels that words outside the table share


cdef inline uint64_t fnv(uint64_t state, Text text) noexcept nogil:
    while text.at < text.end:
        state = (state ^ text.at[0]) * FNV_PRIME
        text.at += 1
    return state


cdef inline uint64_t key_of(Text text) noexcept nogil:
    return mix(fnv(FNV_START, text))


cdef inline uint64_t key_of_number(double number) noexcept nogil:
    cdef uint64_t bits
    number += 0.0  # −0 becomes 0
    memcpy(&bits, &number, 8)
    return mix(bits)


cdef inline Slot* slot_of(const WordTable* table, uint64_t key) noexcept nogil:
    cdef uint64_t at = key & table.mask
    while table.slots[at].key != key and table.slots[at].number:
        at = (at + 1) & table.mask
    return table.slots + at


cdef inline int32_t level_of(const WordTable* table, uint64_t key) noexcept nogil:
    """Level 0 is "missing". The words come next, and then the buckets."""
    cdef int32_t number = slot_of(table, key).number
    return number if number else 1 + table.size + bucket_of(key, table.buckets)


cdef int make_room(WordTable* table, int64_t size) except -1 nogil:
    """Keep the table at most a quarter full, so that most searches end at their first slot."""
    cdef WordTable old = table[0]
    cdef uint64_t at, capacity = 64
    while capacity < 4 * <uint64_t>size:
        capacity *= 2
    table.slots, table.mask = <Slot*>calloc(capacity, sizeof(Slot)), capacity - 1
    if table.slots == NULL:
        table[0] = old
        with gil:
            raise MemoryError
    for at in range(old.mask + 1 if old.slots else 0):
        if old.slots[at].number:
            slot_of(table, old.slots[at].key)[0] = old.slots[at]
    free(old.slots)
    return 0


cdef class Lookup:
    """Finds the level of a word, or of a number that serves as a code."""

    cdef WordTable table

    def __init__(self, known, int64_t size, int64_t buckets):
        cdef Cells cells
        cdef int64_t i
        cdef uint64_t key
        point_at(&cells, known)
        make_room(&self.table, size)
        self.table.size, self.table.buckets = size, buckets
        for i in range(size):
            if cells.numbers:
                key = key_of_number(cells.numbers[i])
            else:
                key = key_of(Text(cells.text + cells.offsets[i], cells.text + cells.offsets[i + 1]))
            slot_of(&self.table, key)[0] = Slot(key, i + 1, 0)

    def __dealloc__(self):
        free(self.table.slots)


cdef class Tally:
    """Counts the distinct words of a sample, and keeps their spelling."""

    cdef WordTable table
    cdef uint8_t* text  # each word's length in two bytes, and then the word
    cdef int64_t used, room

    def __cinit__(self):
        make_room(&self.table, 256)

    def __dealloc__(self):
        free(self.table.slots)
        free(self.text)

    cdef int add(self, uint64_t key, Text word) except -1 nogil:
        cdef Slot* slot = slot_of(&self.table, key)
        cdef int64_t size = word.end - word.at
        cdef void* larger
        if slot.number:
            slot.count += 1
            return 0
        if size > LONGEST_WORD:
            return 0
        if self.used + size + 2 > self.room:
            larger = realloc(self.text, 2 * self.room + 4 * LONGEST_WORD)
            if larger == NULL:
                with gil:
                    raise MemoryError
            self.text, self.room = <uint8_t*>larger, 2 * self.room + 4 * LONGEST_WORD
        self.text[self.used], self.text[self.used + 1] = size & 255, size >> 8
        memcpy(self.text + self.used + 2, word.at, size)
        self.used += size + 2
        self.table.size += 1
        slot[0] = Slot(key, self.table.size, 1)
        if 2 * <uint64_t>self.table.size > self.table.mask:
            make_room(&self.table, 2 * self.table.size)
        return 0

    def results(self):
        """The offsets, text and counts of the words, in the order in which they were first seen."""
        cdef int64_t i, size, at = 0, n = self.table.size
        arrays = np.zeros(n + 1, np.int32), np.empty(self.used + 1, np.uint8), np.empty(n, np.int64)
        cdef int32_t[::1] offsets = arrays[0]
        cdef uint8_t[::1] text = arrays[1]
        cdef int64_t[::1] counts = arrays[2]
        with nogil:
            for i in range(n):
                size = self.text[at] | self.text[at + 1] << 8
                memcpy(&text[offsets[i]], self.text + at + 2, size)
                offsets[i + 1], at = offsets[i] + size, at + size + 2
            for i in range(<int64_t>self.table.mask + 1):
                if self.table.slots[i].number:
                    counts[self.table.slots[i].number - 1] = self.table.slots[i].count
        return arrays
