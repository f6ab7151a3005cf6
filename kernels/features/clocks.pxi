# Times of day and durations, as seconds: 14:30:05, 2:30 pm, 1 days 02:00:00, P1DT2H.

cdef inline int take_integer(Text* text, int most, int* value) noexcept nogil:
    """Read up to `most` digits, and return how many there were."""
    cdef int count = 0
    value[0] = 0
    while count < most and is_digit(peek(text)):
        value[0] = 10 * value[0] + (text.at[0] - c"0")
        text.at += 1
        count += 1
    return count


cdef inline double take_fraction(Text* text) noexcept nogil:
    cdef int digits
    cdef int width = take_integer(text, 9, &digits)
    return digits / POWERS_OF_TEN[width]


cdef inline bint take_half_day(Text* text, int* hour) noexcept nogil:
    if skip(text, "am") or skip(text, "a.m."):
        hour[0] %= 12
    elif skip(text, "pm") or skip(text, "p.m."):
        hour[0] = hour[0] % 12 + 12
    else:
        return False
    return True


cdef bint take_clock(Text* text, int most_hours, double* seconds) noexcept nogil:
    """Add the time to `seconds`, and pass over the blanks after it."""
    cdef int hour, minute = 0, second = 0
    cdef bint has_minutes
    if not take_integer(text, 2 if most_hours < 100 else 4, &hour):
        return False
    has_minutes = skip(text, ":")
    if has_minutes:
        if not take_integer(text, 2, &minute):
            return False
        if skip(text, ":") and take_integer(text, 2, &second):
            if skip(text, ".") or skip(text, ","):
                seconds[0] += take_fraction(text)
    if text.at < text.end:
        skip_blanks(text)
        if (has_minutes or hour <= 12) and take_half_day(text, &hour):
            has_minutes = True
            skip_blanks(text)
    seconds[0] += 3600 * hour + 60 * minute + second
    return has_minutes and hour <= most_hours and minute <= 59 and second <= 60


cdef bint add_period(Text text, int sign, double* out) noexcept nogil:
    """What follows the P of ISO 8601. Months and years have no one length."""
    cdef int count
    cdef double amount
    cdef bint timed = False, read = False
    while text.at < text.end:
        timed = timed or skip(&text, "t")
        if not take_integer(&text, 9, &count):
            return False
        amount = count + take_fraction(&text) if skip(&text, ".") else count
        if skip(&text, "h" if timed else "d"):
            amount *= 3600 if timed else 86400
        elif timed and skip(&text, "m"):
            amount *= 60
        elif not (timed and skip(&text, "s")):
            return False
        out[0] += sign * amount
        read = True
    return read


cdef bint parse_clock(Text text, double* out) noexcept nogil:
    """As Python and pandas write a duration, the sign belongs to the days if there are any."""
    cdef int days, sign = -1 if skip_sign(&text) else 1
    cdef Text rest = text
    out[0] = 0
    if skip(&text, "p"):
        return add_period(text, sign, out)
    if take_integer(&rest, 9, &days) and (skip(&rest, " days") or skip(&rest, " day")):
        out[0] = 86400.0 * days * sign
        skip(&rest, ",")
        skip_blanks(&rest)
        skip(&rest, "+")
        return rest.at == rest.end or (take_clock(&rest, 24, out) and rest.at == rest.end)
    if not take_clock(&text, 9999, out):
        return False
    out[0] *= sign
    return text.at == text.end


cdef bint is_full_duration(Text text) noexcept nogil:
    """Among amounts, 12:30 or 3 days may be a slip, but not 0 days 12:30:00 or P0DT12H30M."""
    cdef int days
    skip_sign(&text)
    if skip(&text, "p"):
        take_integer(&text, 9, &days)
        return skip(&text, "dt") or skip(&text, "t")
    return take_integer(&text, 9, &days) > 0 and skip(&text, " day") and text.end - text.at > 1
