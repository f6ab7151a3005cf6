# Dates and times, as seconds since 1970 in UTC: 2024-04-13T09:30:00+02:00, 13/04/2024 9:30 pm,
# 13 Apr 2024, April 13, 2024. A time without a zone is taken as UTC.

cdef const char* MONTHS = "janfebmaraprmayjunjulaugsepoctnovdec"
cdef int[12] DAYS_IN_MONTH = [31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]


cdef inline int take_integer(Text* text, int most, int* value) noexcept nogil:
    """Read up to `most` digits, and return how many there were."""
    cdef int count = 0
    value[0] = 0
    while count < most and is_digit(peek(text)):
        value[0] = 10 * value[0] + (text.at[0] - c"0")
        text.at += 1
        count += 1
    return count


cdef inline bint take_month(Text* text, int* month) noexcept nogil:
    cdef char[4] name
    cdef int number
    name[3] = 0
    for number in range(12):
        memcpy(name, MONTHS + 3 * number, 3)
        if skip(text, name):
            while c"a" <= lower(peek(text)) <= c"z":
                text.at += 1
            month[0] = number + 1
            return True
    return False


cdef inline int64_t days_since_1970(int64_t year, int month, int day) noexcept nogil:
    # Years are counted from March, so that a leap day comes last.
    year -= month <= 2
    cdef int day_of_year = (153 * ((month + 9) % 12) + 2) // 5 + day - 1
    return 365 * year + year // 4 - year // 100 + year // 400 + day_of_year - 719468


cdef bint take_day(Text* text, bint day_first, double* seconds) noexcept nogil:
    cdef int[3] parts
    cdef int[3] widths
    cdef int place, year, month, day, named = -1
    cdef uint8_t mark = 0
    for place in range(3):
        if place:
            mark = peek(text)
            if mark not in b"-/., ":
                return False
            text.at += 1
            skip(text, " ")
        widths[place] = take_integer(text, 4, &parts[place])
        if not widths[place]:
            if named >= 0 or place == 2 or not take_month(text, &parts[place]):
                return False
            named = place
        if place and named < 0 and mark in b", ":
            return False
    if widths[0] == 4:
        year, month, day = parts[0], parts[1], parts[2]
    elif widths[2] == 4 or (widths[2] == 2 and (mark == c"/" or named >= 0)):  # not 1.2.10
        year = parts[2] + (0 if widths[2] == 4 else 2000 if parts[2] < 69 else 1900)
        place = named if named >= 0 else day_first
        month, day = parts[place], parts[1 - place]
    else:
        return False
    if not (year and 1 <= month <= 12 and 1 <= day <= DAYS_IN_MONTH[month - 1]):
        return False
    seconds[0] = 86400.0 * days_since_1970(year, month, day)
    return True


cdef bint take_time(Text* text, double* seconds) noexcept nogil:
    cdef int hour, minute, second = 0, fraction, width
    cdef bint negative
    if not (take_integer(text, 2, &hour) and skip(text, ":") and take_integer(text, 2, &minute)):
        return False
    if skip(text, ":") and take_integer(text, 2, &second) and (skip(text, ".") or skip(text, ",")):
        width = take_integer(text, 9, &fraction)
        seconds[0] += fraction / POWERS_OF_TEN[width]
    skip_blanks(text)
    if skip(text, "am"):
        hour %= 12
    elif skip(text, "pm"):
        hour = hour % 12 + 12
    if hour > 24 or minute > 59 or second > 60:
        return False
    seconds[0] += 3600 * hour + 60 * minute + second
    skip_blanks(text)
    if skip(text, "z") or skip(text, "utc") or skip(text, "gmt"):
        pass
    if peek(text) in b"+-":
        negative = skip_sign(text)
        if not take_integer(text, 2, &hour):
            return False
        skip(text, ":")
        take_integer(text, 2, &minute)
        seconds[0] += (1 if negative else -1) * (3600 * hour + 60 * minute)
    return True


cdef inline bint parse_date(Text text, bint day_first, double* out) noexcept nogil:
    if is_gap_among_numbers(text):
        out[0] = NAN
        return True
    if not take_day(&text, day_first, out):
        return False
    if skip(&text, "t") or skip(&text, " ") or skip(&text, ", "):
        return take_time(&text, out) and text.at == text.end
    return text.at == text.end


cdef inline bint parse(Text text, bint is_date, bint european, double* out) noexcept nogil:
    """`european` means a decimal comma, or the day before the month."""
    return parse_date(text, european, out) if is_date else parse_number(text, european, out)


def parse_strings(column, Py_ssize_t rows, bint is_date, bint european):
    """Return the numbers or seconds, and which strings could not be read. Those give NaN."""
    cdef Cells cells
    cdef Py_ssize_t i
    numbers, failures = np.empty(rows), np.empty(rows, np.uint8)
    cdef double[::1] out = numbers
    cdef uint8_t[::1] failed = failures
    point_at(&cells, column)
    with nogil:
        for i in range(rows):
            failed[i] = not parse(string_at(&cells, i), is_date, european, &out[i])
            if failed[i]:
                out[i] = NAN
    return numbers, failures.view(bool)
