# The cells of a `revised` column of dates: written out, in the caller's pattern, or as numerals.

UNREADABLE_DATE = -INFINITY  # among the seconds of a column, where NaN is missing

cdef struct DateRules:
    const char* pattern  # as for strptime, or empty
    int width  # of the pattern's dates if they are digits alone, or 0
    double per_second  # of numerals; 0 if their size is to tell
    bint day_first
    bint dots_day_first


cdef inline int digits_of(char directive) noexcept nogil:
    if directive == c"Y":
        return 4
    return 3 if directive == c"j" else 2 if directive in b"ymdHIMS" else 0


cdef int width_of(const char* pattern) noexcept nogil:
    cdef int width = 0
    while pattern[0] == c"%" and digits_of(pattern[1]):
        width += digits_of(pattern[1])
        pattern += 2
    return 0 if pattern[0] else width


cdef bint read_pattern(Text text, const DateRules* rules, Moment* moment) noexcept nogil:
    """A time may follow a pattern that has none."""
    cdef const char* at = rules.pattern
    cdef int[128] found
    cdef int count, lost = 0
    cdef char letter
    cdef bint fits
    moment[0] = Moment(0, NAN, NO_MATTER, False)
    found[c"Y"] = found[c"j"] = found[c"M"] = found[c"S"] = 0
    found[c"m"] = found[c"d"] = 1
    found[c"H"] = -1
    if rules.width:
        lost = rules.width - (text.end - text.at)  # as a number, 01042024 has lost its first digit
        if not 0 <= lost <= 1:
            return False
    while at[0]:
        letter = at[0]
        at += 1
        if letter == c" ":
            skip_blanks(&text)
            continue
        if letter != c"%" or at[0] == c"%":
            at += letter == c"%"
            if lower(peek(&text)) != lower(letter):
                return False
            text.at += 1
            continue
        letter = at[0]
        at += 1
        if digits_of(letter):
            count = take_integer(&text, digits_of(letter) - lost, &found[letter])
            fits, lost = count == 4 if letter == c"Y" else count > 0, 0
            if letter == c"y":
                found[c"Y"] = full_year(found[letter])
            elif letter == c"I":
                found[c"H"] = found[letter]
        elif letter in b"bB":
            fits = take_name(&text, MONTHS, &found[c"m"])
        elif letter in b"aA":
            fits = take_name(&text, WEEKDAYS, &count)
        elif letter == c"p":
            fits = found[c"H"] >= 0 and take_half_day(&text, &found[c"H"])
        elif letter == c"f":
            fits = is_digit(peek(&text))
            moment.clock += take_fraction(&text)
        else:
            fits = letter in b"zZ" and take_zone(&text, moment)
        if not fits:
            return False
    if found[c"H"] > 24 or found[c"M"] > 59 or found[c"S"] > 60 or found[c"j"] > 366:
        return False
    moment.clock += 86400.0 * max(found[c"j"] - 1, 0)
    if not add_day(moment, found[c"Y"], found[c"m"], found[c"d"]):
        return False
    if found[c"H"] < 0:
        return ends_with_time(text, moment)
    moment.clock += 3600 * found[c"H"] + 60 * found[c"M"] + found[c"S"]
    return text.at == text.end


cdef inline double ticks_per_second(double size) noexcept nogil:
    """Of the units in which time since 1970 is counted, the first that puts it before 2286."""
    return 1 if size < 1e10 else 1e3 if size < 1e13 else 1e6 if size < 1e16 else 1e9


cdef bint read_numeral(double number, double per_second, Moment* moment) noexcept nogil:
    """20240413 and 20240413093000 are what they look like. Others count from 1970, in UTC."""
    cdef int64_t day, time = 0
    cdef bint timed = 1.8e13 <= number < 2.2e13
    moment[0] = Moment(0, NAN, NO_MATTER, False)
    if per_second or number != floor(number) or not (
        timed or 1.8e7 <= number < 2.2e7 or number == 99991231
    ):
        moment.clock, moment.offset = number / (per_second or ticks_per_second(fabs(number))), 0
        return fabs(moment.clock) < 1e12
    day = <int64_t>number
    if timed:
        day, time = day // 1000000, day % 1000000
    moment.clock = time // 10000 * 3600 + time // 100 % 100 * 60 + time % 100
    return (
        time < 240000 and time % 10000 < 6000 and time % 100 <= 60
        and add_day(moment, day // 10000, day // 100 % 100, day % 100)
    )


cdef bint read_compact(Text text, Moment* moment) noexcept nogil:
    """20240413T093000Z."""
    cdef int day, time
    return (
        take_integer(&text, 8, &day) == 8 and skip(&text, "t")
        and take_integer(&text, 6, &time) == 6 and read_numeral(1e6 * day + time, 0, moment)
        and isnan(moment.offset) and take_zone(&text, moment) and text.at == text.end
    )


cdef inline bint read_moment(Text text, const DateRules* rules, Moment* moment) noexcept nogil:
    """Beside a pattern, only spellings that leave no doubt are read."""
    cdef double number
    cdef Text rest = text
    cdef bint negative, read
    if is_missing_among_numbers(text):
        moment[0] = Moment(NAN, NAN, NO_MATTER, False)
        return True
    if rules.pattern[0] and read_pattern(text, rules, moment):
        return True
    read = read_written(text, rules.day_first, rules.dots_day_first, moment)
    if moment.order != NO_MATTER and rules.pattern[0]:
        moment.order = NO_MATTER
        return False
    if read or moment.order != NO_MATTER:
        return read
    negative = skip_sign(&rest)
    if not (is_digit(peek(&rest)) and take_magnitude(&rest, False, &number)):
        return False
    if rest.at < rest.end:
        return read_compact(text, moment)
    if rules.pattern[0] and (number < 1e7 or text.end - text.at == rules.width):
        return False
    return read_numeral(-number if negative else number, rules.per_second, moment)


cdef class DateReader:
    """Reads the clock that each cell shows, and that clock's offset from UTC, or NaN."""

    cdef DateRules rules
    cdef bytes pattern

    def __init__(self, str pattern, double per_second, bint day_first, bint dots_day_first):
        self.pattern = pattern.encode()
        self.rules = DateRules(
            self.pattern, width_of(self.pattern), per_second, day_first, dots_day_first
        )

    cdef inline void read_cell(self, const Cells* cells, int64_t i, Moment* moment) noexcept nogil:
        cdef bint read = True
        if not cells.numbers:
            read = read_moment(string_at(cells, i), &self.rules, moment)
        elif isnan(cells.numbers[i]):
            moment[0] = Moment(NAN, NAN, NO_MATTER, False)
        else:
            read = read_numeral(cells.numbers[i], self.rules.per_second, moment)
        if not read:
            moment.clock, moment.offset = -INFINITY, NAN

    def read_one(self, cell):
        """The clock, the offset, the `Order`, and whether the date has dots."""
        cdef Cells cells
        cdef Moment moment
        point_at(&cells, cell)
        self.read_cell(&cells, 0, &moment)
        return moment.clock, moment.offset, <int>moment.order, moment.dotted

    def read(self, column, Py_ssize_t rows):
        """The clocks; the offsets, or None if no cell has one; and counts by dots and `Order`."""
        cdef Cells cells
        cdef Moment moment
        cdef Py_ssize_t i
        cdef bint zoned = False
        arrays = np.empty(rows), np.empty(rows, np.float32), np.zeros((2, 4), np.int64)
        cdef double[::1] clocks = arrays[0]
        cdef float[::1] offsets = arrays[1]
        cdef int64_t[:, ::1] counts = arrays[2]
        point_at(&cells, column)
        with nogil:
            for i in range(rows):
                self.read_cell(&cells, i, &moment)
                clocks[i], offsets[i] = moment.clock, moment.offset
                zoned |= not isnan(moment.offset)
                counts[<int>moment.dotted, <int>moment.order] += 1
        return arrays[0], arrays[1] if zoned else None, arrays[2]
