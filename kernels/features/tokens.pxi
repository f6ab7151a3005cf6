# Splitting text into tokens. The rules are ranges of code points, and not Unicode's tables, which
# change between versions.

cdef enum:
    LONGEST_TOKEN = 120  # bytes; the rest of a longer word is dropped
    MOST_TOKENS = 100_000  # of one cell; the rest are not read
    SHORTEST_RUN = 3  # letters
    LONGEST_RUN = 4

cdef enum Role:
    BLANK
    LETTER
    SINGLE  # a token by itself: punctuation, symbols, and scripts that are written without spaces
    SILENT


cdef inline uint32_t take_character(Text* text) noexcept nogil:
    """Decode UTF-8. A byte that starts no whole character gives U+FFFD."""
    cdef uint32_t code = text.at[0]
    cdef int more = (code >= 0xC0) + (code >= 0xE0) + (code >= 0xF0)
    text.at += 1
    if code < 0x80:
        return code
    if not more or text.end - text.at < more:
        return 0xFFFD
    code &= 0x3F >> more
    for _ in range(more):
        code = code << 6 | text.at[0] & 0x3F
        text.at += 1
    return code


cdef inline uint32_t folded(uint32_t code) noexcept nogil:
    """Lower case, for Latin, Greek and Cyrillic. Full-width forms become ASCII."""
    if code < 0x80:
        return lower(code)
    if 0xFF01 <= code <= 0xFF5E:
        return lower(code - 0xFEE0)
    if (0xC0 <= code <= 0xDE and code != 0xD7) or 0x391 <= code <= 0x3AB or 0x410 <= code <= 0x42F:
        return code + 32
    if 0x400 <= code <= 0x40F:
        return code + 80
    if code == 0x130:  # the Turkish İ
        return c"i"
    if 0x100 <= code <= 0x137 or 0x14A <= code <= 0x177 or 0x1EA0 <= code <= 0x1EFF:
        return code | 1
    if 0x139 <= code <= 0x148 or 0x179 <= code <= 0x17E:
        return code + (code & 1)
    return 0x3C3 if code == 0x3C2 else code  # the final sigma


cdef inline Role role_of(uint32_t code) noexcept nogil:
    if c"a" <= code <= c"z" or c"0" <= code <= c"9":
        return LETTER
    if code <= c" " or 0x7F <= code <= 0xA0 or 0x2000 <= code <= 0x200B or code == 0x3000:
        return BLANK
    if code in (0x27, 0x2019, 0xAD, 0x200C, 0x200D, 0xFE0F, 0xFEFF):
        return SILENT
    if (
        code < 0xC0 or code in (0xD7, 0xF7, 0x60C, 0x61F, 0x964) or 0xE00 <= code <= 0x109F
        or 0x1780 <= code <= 0x17FF or 0x2000 <= code <= 0x9FFF or 0xF900 <= code <= 0xFAFF
        or code >= 0xFF00
    ):
        return SINGLE
    return LETTER


cdef inline uint8_t* put_character(uint8_t* out, uint32_t code) noexcept nogil:
    if code < 0x80:
        out[0] = code
        return out + 1
    cdef int i, more = 1 + (code >= 0x800) + (code >= 0x10000)
    out[0] = <uint8_t>(0xFF80 >> more) | code >> 6 * more
    for i in range(1, more + 1):
        out[i] = 0x80 | code >> 6 * (more - i) & 0x3F
    return out + more + 1


cdef inline uint8_t* take_token(Text* text, uint8_t* start) noexcept nogil:
    """Write the next token at `start`, and return its end. It is empty if the text has ended."""
    cdef uint8_t* out = start
    cdef const uint8_t* before
    cdef uint32_t code
    cdef Role role
    while text.at < text.end:
        before, code = text.at, folded(take_character(text))
        role = role_of(code)
        if role == LETTER:
            if out - start < LONGEST_TOKEN:
                out = put_character(out, code)
        elif role == SINGLE:
            if out == start:
                return put_character(out, code)
            text.at = before
            break
        elif role == BLANK and out > start:
            break
    return out


cdef int64_t read_text(
    Text text, Tally tally, const WordTable* table, int32_t* levels
) except -1 nogil:
    """Find the level of each token, and of each two in a row; return how many levels there were.

    Without a table, count them in the tally. A pair is spelt with a space between its tokens.
    """
    cdef uint8_t[2 * LONGEST_TOKEN + 16] pair
    cdef Text token = Text(&pair[0], &pair[0])
    cdef uint64_t state, after_previous = 0
    cdef int64_t size, count = 0
    if is_missing(text):
        return 0
    while count < 2 * MOST_TOKENS - 1:
        token.end = take_token(&text, <uint8_t*>token.at)
        size = token.end - token.at
        if not size:
            break
        state = fnv(FNV_START, token)
        if table:
            levels[count] = level_of(table, mix(state))
            if count:
                levels[count + 1] = level_of(table, mix(fnv(after_previous, token)))
        else:
            tally.add(mix(state), token)
            if count:
                tally.add(mix(fnv(after_previous, token)), Text(&pair[0], token.end))
            memmove(pair, token.at, size)
            pair[size], token.at = c" ", pair + size + 1
        count += 2 if count else 1
        after_previous = (state ^ c" ") * FNV_PRIME
    return count


cdef int64_t read_letters(
    Text text, Tally tally, const WordTable* table, int32_t* levels
) except -1 nogil:
    """As `read_text`, for the runs of letters in each word, which has "_" at both ends."""
    cdef uint8_t[LONGEST_TOKEN + 16] word
    cdef Text rest, run
    cdef int64_t length, count = 0
    if is_missing(text):
        return 0
    for _ in range(MOST_TOKENS):
        rest = Text(&word[1], take_token(&text, &word[1]))
        if rest.at == rest.end:
            break
        if role_of(take_character(&rest)) == SINGLE:
            continue
        word[0] = word[rest.end - &word[0]] = c"_"
        rest = Text(&word[0], rest.end + 1)
        while rest.at < rest.end:
            run, length = rest, 0
            while run.at < run.end and length < LONGEST_RUN:
                take_character(&run)
                length += 1
                if length < SHORTEST_RUN:
                    continue
                if table:
                    levels[count] = level_of(table, key_of(Text(rest.at, run.at)))
                else:
                    tally.add(key_of(Text(rest.at, run.at)), Text(rest.at, run.at))
                count += 1
            take_character(&rest)
    return count


def count_words(column, Py_ssize_t strings, str reading, bint opaque=False):
    """Count what a field with this reading would give a level. See `Tally.results`."""
    cdef bint as_text = reading == "tokens", as_letters = reading == "letters"
    cdef Tally tally = Tally()
    cdef Cells cells
    cdef Text text
    cdef Py_ssize_t i
    point_at(&cells, column)
    with nogil:
        for i in range(strings):
            text = string_at(&cells, i)
            if as_text:
                read_text(text, tally, NULL, NULL)
            elif as_letters:
                read_letters(text, tally, NULL, NULL)
            elif opaque:
                if text.at < text.end:
                    tally.add(key_of(text), text)
            elif not is_missing(text):
                text = category_of(text)
                tally.add(key_of(text), text)
    return tally.results()
