# Numbers as people write them: 1,234.5 and 1.234,5, 12%, $5, 5 USD, (5), 1e-3.

cdef double[23] POWERS_OF_TEN = [10.0**power for power in range(23)]
# Codes that are also common words, such as ALL, TOP and PEN, are left out.
cdef const char* CURRENCIES = (
    b"usd eur gbp jpy cny rmb chf cad aud nzd inr sek nok dkk isk pln czk huf ron bgn rub uah try "
    b"brl mxn ars clp cop zar ngn kes egp aed sar qar ils hkd sgd twd krw thb myr idr php vnd pkr "
    b"bdt us$ r$ a$ c$ au$ ca$ nz$ hk$ s$ kr rs z\xc5\x82 k\xc4\x8d "
    b"\xe2\x82\xa9 \xe2\x82\xbd \xe2\x82\xba \xe2\x82\xaa \xe2\x82\xab "  # ₩ ₽ ₺ ₪ ₫
)


cdef inline void skip_blanks(Text* text) noexcept nogil:
    while skip(text, " ") or skip(text, b"\xc2\xa0") or skip(text, b"\xe2\x80\xaf"):
        pass


cdef bint skip_currency_code(Text* text) noexcept nogil:
    """Before the figures, letters need a space: rs123 and PHP5 are names."""
    cdef Text rest = text[0]
    while is_letter(peek(&rest)) or peek(&rest) == c"$" or peek(&rest) > 0x7F:
        if rest.at[0] == 0xC2:  # which starts a space that does not break
            break
        rest.at += 1
    if rest.at == text.at or not is_listed(Text(text.at, rest.at), CURRENCIES):
        return False
    if is_digit(peek(&rest)) and is_letter((rest.at - 1)[0]):
        if not is_listed(Text(text.at, rest.at), "usd eur gbp chf "):
            return False
    text[0] = rest
    if skip(text, ". "):  # Rs. 500
        pass
    return True


cdef inline void skip_currency(Text* text, bint codes) noexcept nogil:
    skip_blanks(text)
    if (  # $ € £ ¥ ₹
        skip(text, "$") or skip(text, b"\xe2\x82\xac") or skip(text, b"\xc2\xa3")
        or skip(text, b"\xc2\xa5") or skip(text, b"\xe2\x82\xb9")
        or (codes and skip_currency_code(text))
    ):
        skip_blanks(text)


cdef inline bint skip_sign(Text* text) noexcept nogil:
    """Say whether it was a minus."""
    return not skip(text, "+") and (skip(text, "-") or skip(text, b"\xe2\x88\x92"))


cdef inline int take_digits(Text* text, uint64_t* digits, int64_t* dropped) noexcept nogil:
    """Append to `digits` as many as fit, and count the others. Return how many there were."""
    cdef const uint8_t* first = text.at
    while is_digit(peek(text)):
        if digits[0] < 1_000_000_000_000_000_000ULL:
            digits[0] = 10 * digits[0] + (text.at[0] - c"0")
        else:
            dropped[0] += 1
        text.at += 1
    return text.at - first


cdef inline bint skip_group_mark(Text* text, bint decimal_comma) noexcept nogil:
    """Pass over a mark between thousands, if a digit follows it."""
    cdef Text rest = text[0]
    if not (skip(&rest, "." if decimal_comma else ",") or skip(&rest, "'")):
        skip_blanks(&rest)
    if rest.at == text.at or not is_digit(peek(&rest)):
        return False
    text[0] = rest
    return True


cdef bint take_magnitude(Text* text, bint decimal_comma, double* out) noexcept nogil:
    cdef uint64_t digits = 0, exponent = 0
    cdef int64_t power = 0, unused = 0
    cdef int group = take_digits(text, &digits, &power), decimals = 0
    cdef bint negative
    if text.at < text.end and group <= 3 and digits and skip_group_mark(text, decimal_comma):
        group = take_digits(text, &digits, &power)
        while 2 <= group <= 3 and skip_group_mark(text, decimal_comma):  # India groups by two
            group = take_digits(text, &digits, &power)
        if group != 3:
            return False
    if peek(text) == (c"," if decimal_comma else c"."):
        text.at += 1
        decimals = take_digits(text, &digits, &power)
    if not (group or decimals):
        out[0] = INFINITY
        return skip(text, "infinity") or skip(text, "inf")
    power -= decimals
    if lower(peek(text)) == c"e" and not (text.end - text.at > 1 and is_letter(text.at[1])):
        text.at += 1
        negative = skip_sign(text)
        if not 0 < take_digits(text, &exponent, &unused) <= 3:
            return False
        power += -<int64_t>exponent if negative else <int64_t>exponent
    if -22 <= power <= 22:
        out[0] = digits / POWERS_OF_TEN[-power] if power < 0 else digits * POWERS_OF_TEN[power]
    else:
        out[0] = digits * pow(10, power) if digits else 0
    return True


cdef inline bint parse_number(
    Text text, bint decimal_comma, bint codes, double* out
) noexcept nogil:
    cdef Text rest = text
    cdef bint bracketed, negative
    if is_digit(peek(&rest)) and take_magnitude(&rest, decimal_comma, out) and rest.at == rest.end:
        return True
    if is_missing_among_numbers(text):
        out[0] = NAN
        return True
    if spells(text, "true") or spells(text, "false"):
        out[0] = spells(text, "true")
        return True
    bracketed, negative = skip(&text, "("), skip_sign(&text)
    skip_currency(&text, codes)
    negative = negative or skip_sign(&text)
    if not take_magnitude(&text, decimal_comma, out):
        return False
    skip_currency(&text, codes)
    if codes and skip_currency_code(&text):  # $5 USD
        skip_blanks(&text)
    if skip(&text, "%"):
        out[0] /= 100
    if negative or bracketed:
        out[0] = -out[0]
    return (not bracketed or skip(&text, ")")) and text.at == text.end


def has_padded_code(column, Py_ssize_t rows):
    """Whether some string is digits that start with a needless 0, as in a postal code."""
    cdef Cells cells
    cdef Text text
    cdef Py_ssize_t i
    point_at(&cells, column)
    for i in range(rows):
        text = string_at(&cells, i)
        if text.end - text.at > 1 and text.at[0] == c"0":
            while is_digit(peek(&text)):
                text.at += 1
            if text.at == text.end:
                return True
    return False
