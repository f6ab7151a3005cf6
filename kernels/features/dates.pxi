# Dates and times as people write them: 2024-04-13T09:30:00+02:00, 13/04/2024 9:30 pm, 13APR2024,
# Saturday, April 13th, 2024.

cdef const char* MONTHS = "janfebmaraprmayjunjulaugsepoctnovdec"
cdef const char* WEEKDAYS = "montuewedthufrisatsun"
cdef int[12] DAYS_IN_MONTH = [31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]

cdef enum Order:  # what a date's figures show of the order of its day and month
    NO_MATTER
    DAY_FIRST
    MONTH_FIRST
    EITHER

cdef struct Moment:
    double clock  # seconds since 1970, by the clock that it was written in
    double offset  # how far that clock is ahead of UTC; NaN if that is not said
    Order order
    bint dotted  # as 13.04.2024 is


cdef inline bint take_name(Text* text, const char* names, int* number) noexcept nogil:
    """Read a word that starts as one of `names` does, which have three letters each."""
    cdef char[4] name
    cdef int place
    name[3] = 0
    for place in range(<int>strlen(names) // 3):
        memcpy(name, names + 3 * place, 3)
        if skip(text, name):
            while is_letter(peek(text)):
                text.at += 1
            number[0] = place + 1
            return True
    return False


cdef inline int64_t days_since_1970(int64_t year, int month, int day) noexcept nogil:
    # Years are counted from March, so that a leap day comes last.
    year -= month <= 2
    cdef int day_of_year = (153 * ((month + 9) % 12) + 2) // 5 + day - 1
    return 365 * year + year // 4 - year // 100 + year // 400 + day_of_year - 719468


cdef inline int full_year(int two_digits) noexcept nogil:
    return two_digits + (2000 if two_digits < 69 else 1900)


cdef inline bint add_day(Moment* moment, int year, int month, int day) noexcept nogil:
    if not (year and 1 <= month <= 12 and 1 <= day <= DAYS_IN_MONTH[month - 1]):
        return False
    moment.clock += 86400.0 * days_since_1970(year, month, day)
    return True


cdef inline void skip_ordinal(Text* text) noexcept nogil:
    """The end of 1st, 2nd, 3rd or 4th."""
    if skip(text, "st") or skip(text, "nd") or skip(text, "rd") or skip(text, "th"):
        pass


cdef bint take_day(Text* text, bint day_first, bint dots_day_first, Moment* moment) noexcept nogil:
    """A date whose figures show the other order fails, and leaves that order in the moment."""
    cdef int[3] parts
    cdef int[3] widths
    cdef int place, year, named = -1
    cdef uint8_t mark = 0
    for place in range(3):
        if place:
            if is_letter(peek(text)):
                skip_ordinal(text)
                skip(text, " of")
            mark = peek(text)
            if mark in b"-/., ":
                text.at += 1
                skip(text, " ")
            elif not (is_letter(mark) or named == place - 1):  # 13APR2024 needs no marks
                return False
        widths[place] = take_integer(text, 4, &parts[place])
        if not widths[place]:
            if named >= 0 or place == 2 or not take_name(text, MONTHS, &parts[place]):
                return False
            named = place
        if place and named < 0 and mark not in b"-/.":
            return False
    if widths[0] == 4:
        return add_day(moment, parts[0], parts[1], parts[2])
    if widths[2] == 4:
        year = parts[2]
    elif widths[2] == 2 and (
        mark == c"/" or named >= 0 or (mark == c"." and widths[0] == widths[1] == 2)  # not 1.2.10
    ):
        year = full_year(parts[2])
    else:
        return False
    if named >= 0:
        return add_day(moment, year, parts[named], parts[1 - named])
    moment.dotted = mark == c"."
    if parts[0] != parts[1] and 1 <= min(parts[0], parts[1]) <= 12 and max(parts[0], parts[1]) < 32:
        moment.order = DAY_FIRST if parts[0] > 12 else MONTH_FIRST if parts[1] > 12 else EITHER
    place = dots_day_first if moment.dotted else day_first
    return add_day(moment, year, parts[place], parts[1 - place])


cdef bint take_zone(Text* text, Moment* moment) noexcept nogil:
    """There need be none. A name such as EST stands for several offsets, and so says nothing."""
    cdef int hour, minute
    cdef bint negative
    cdef Text rest = text[0]
    if skip(text, "z") or skip(text, "utc") or skip(text, "gmt"):
        moment.offset = 0
    else:
        while c"A" <= peek(&rest) <= c"Z":
            rest.at += 1
        if 3 <= rest.at - text.at <= 4 and (rest.at - 1)[0] == c"T":
            text[0] = rest
    if peek(text) in b"+-":
        negative = skip_sign(text)
        if not take_integer(text, 2, &hour):
            return False
        skip(text, ":")
        take_integer(text, 2, &minute)
        moment.offset = (-1 if negative else 1) * (3600 * hour + 60 * minute)
    return True


cdef inline bint take_time(Text* text, Moment* moment) noexcept nogil:
    return take_clock(text, 24, &moment.clock) and take_zone(text, moment)


cdef inline bint ends_with_time(Text text, Moment* moment) noexcept nogil:
    """Read what follows a day, which may be nothing."""
    if text.at == text.end:
        return True
    if not (skip(&text, "t") or skip(&text, " ") or skip(&text, ", ") or skip(&text, ":")):
        return False
    skip(&text, "at ")
    skip_blanks(&text)
    return take_time(&text, moment) and text.at == text.end


cdef bint read_month_first(Text text, Moment* moment) noexcept nogil:
    """The spellings with no day or a late year: Apr 2024, and Apr 13 09:30:00 2024."""
    cdef int year, month, day = 1
    cdef const uint8_t* start = text.at
    if not take_name(&text, MONTHS, &month) or not is_month_name(Text(start, text.at)):
        return False
    skip(&text, "-")
    skip_blanks(&text)
    if text.end - text.at > 4:
        if not (take_integer(&text, 2, &day) and skip(&text, " ") and take_time(&text, moment)):
            return False
        skip_blanks(&text)
    if take_integer(&text, 4, &year) != 4 or text.at != text.end or not 1900 <= year < 2200:
        return False
    return add_day(moment, year, month, day)


cdef bint is_month_name(Text word) noexcept nogil:
    return word.end - word.at == 3 or is_listed(
        word,
        "january february march april june july august sept september october november december ",
    )


cdef inline bint read_written(
    Text text, bint day_first, bint dots_day_first, Moment* moment
) noexcept nogil:
    cdef int weekday
    cdef Text rest
    moment[0] = Moment(0, NAN, NO_MATTER, False)
    if is_letter(peek(&text)) and take_name(&text, WEEKDAYS, &weekday):
        skip(&text, ",")
        skip_blanks(&text)
    rest = text
    if take_day(&rest, day_first, dots_day_first, moment) and ends_with_time(rest, moment):
        return True
    moment.clock, moment.offset = 0, NAN
    return read_month_first(text, moment)


cdef inline bint parse_date(Text text, bint day_first, double* out) noexcept nogil:
    """In UTC, for a column that is not `revised`. A time without a zone is taken as UTC."""
    cdef Moment moment
    if is_missing_among_numbers(text):
        out[0] = NAN
        return True
    if not read_written(text, day_first, day_first, &moment):
        return False
    out[0] = moment.clock if isnan(moment.offset) else moment.clock - moment.offset
    return True
