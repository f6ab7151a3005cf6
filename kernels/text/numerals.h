/* Decimal text to numbers, correctly rounded and independent of locale.
 *
 * Readers look at whole words: 8 readable bytes must follow the end of a numeral. */
#ifndef ADABATCH_NUMERALS_H
#define ADABATCH_NUMERALS_H

#include <float.h>
#include <locale.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#ifdef __APPLE__
#include <xlocale.h>
#endif

#define NUMERAL_INLINE static inline __attribute__((always_inline))

/* Up to here, 19 digits times a power of ten neither overflow nor turn subnormal. */
#define MAX_POWER 280

/* 10^q lies in [top, top + 1) * 2^exponent, with the high bit of top set. Filled at import. */
static uint64_t power_top[2 * MAX_POWER + 1];
static int power_exponent[2 * MAX_POWER + 1];
static locale_t c_locale;

static int open_c_locale(void) {
    c_locale = newlocale(LC_ALL_MASK, "C", (locale_t)0);
    return c_locale != (locale_t)0;
}

NUMERAL_INLINE int is_digit(char c) { return (unsigned char)(c - '0') < 10; }

/* Append the digits at p to *number, modulo 2^64, eight at a time. Return their end. */
NUMERAL_INLINE const char *read_digits(const char *p, uint64_t *number) {
    static const uint64_t tens[] = {1, 10, 100, 1000, 10000, 100000, 1000000, 10000000, 100000000};
    int count;
    do {
        uint64_t word;
        memcpy(&word, p, 8);
#if __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
        word = __builtin_bswap64(word);
#endif
        word ^= 0x3030303030303030;
        /* The high bit of each byte above 9. A carry spoils only bytes after the first such. */
        uint64_t others = ((word + 0x7676767676767676) | word) & 0x8080808080808080;
        count = others ? __builtin_ctzll(others) >> 3 : 8;
        if (!count) break;
        word <<= 64 - 8 * count;
        word = (word * 10 + (word >> 8)) & 0x00ff00ff00ff00ff;
        word = (word * 100 + (word >> 16)) & 0x0000ffff0000ffff;
        word = (word * 10000 + (word >> 32)) & 0xffffffff;
        *number = *number * tens[count] + word;
        p += count;
    } while (count == 8);
    return p;
}

static int fits_64_bits(const char *p, const char *end) {
    while (p < end && *p == '0') p++;
    return end - p < 20 || (end - p == 20 && memcmp(p, "18446744073709551615", 20) <= 0);
}

/* Round digits * 10^power to a double. Return 0 where that cannot be done for certain. */
NUMERAL_INLINE int scale_exactly(uint64_t digits, int64_t power, double *value) {
#if FLT_EVAL_METHOD == 0
    static const double tens[] = {1e0,  1e1,  1e2,  1e3,  1e4,  1e5,  1e6,  1e7,
                                  1e8,  1e9,  1e10, 1e11, 1e12, 1e13, 1e14, 1e15,
                                  1e16, 1e17, 1e18, 1e19, 1e20, 1e21, 1e22};
    /* Clinger: both operands are exact, so the one operation rounds correctly. The bound is below
     * 2^53 so that a file of 16-digit values takes one branch, which the processor predicts. */
    if (digits < 1000000000000 && power >= -22 && power <= 22) {
        double exact = (double)(int64_t)digits;
        *value = power < 0 ? exact / tens[-power] : exact * tens[power];
        return 1;
    }
#endif
#ifdef __SIZEOF_INT128__
    if (digits && power >= -MAX_POWER && power <= MAX_POWER) {
        int zeros = __builtin_clzll(digits);
        uint64_t top = ((unsigned __int128)(digits << zeros) * power_top[MAX_POWER + power]) >> 64;
        /* The true product lies in [top, top + 2). Unless a point halfway between two doubles
         * does too, it rounds as top does. */
        int extra = 10 + (int)(top >> 63);
        uint64_t half = (uint64_t)1 << (extra - 1), rest = top & (2 * half - 1);
        if (rest - (half - 1) <= 1) return 0;
        int exponent = power_exponent[MAX_POWER + power] + 64 - zeros + extra;
        /* The mantissa's leading bit, and a carry out of it, add to the exponent field. */
        uint64_t bits = ((uint64_t)(exponent + 1074) << 52) + (top >> extra) + (rest > half);
        memcpy(value, &bits, 8);
        return 1;
    }
#endif
    return 0;
}

/* Read a decimal number, infinite if it overflows. Return its end, or NULL if there is none. */
NUMERAL_INLINE const char *read_number(const char *p, double *value) {
    /* Counts and indicators fill many files. */
    if (is_digit(p[0]) && p[1] == ' ') {
        *value = p[0] - '0';
        return p + 1;
    }
    uint64_t negative = *p == '-', digits = 0, bits;
    p += negative | (*p == '+');
    const char *start = p;
    while (is_digit(*p)) digits = 10 * digits + (*p++ - '0');
    int64_t count = p - start, power = 0;
    if (*p == '.') {
        const char *fraction = p + 1;
        p = read_digits(fraction, &digits);
        power = fraction - p;
        count -= power;
    }
    if (!count) return NULL;
    if (count > 19)
        for (const char *lead = start; *lead == '0' || *lead == '.'; lead++) count -= *lead == '0';
    if ((*p | 32) == 'e') {
        int64_t written = 0, sign = *++p == '-' ? -1 : 1;
        p += *p == '-' || *p == '+';
        if (!is_digit(*p)) return NULL;
        for (; is_digit(*p); p++)
            if (written < INT64_MAX / 100) written = 10 * written + (*p - '0');
        power += sign * written;
    }
    double magnitude;
    if (count > 19 || !scale_exactly(digits, power, &magnitude))
        magnitude = strtod_l(start, NULL, c_locale);
    /* Signs come at random: set the bit without a branch. */
    memcpy(&bits, &magnitude, 8);
    bits |= negative << 63;
    memcpy(value, &bits, 8);
    return p;
}

/* Whether p holds the same numeral, of 8 bytes or more, and then a space. The comparison stops at
 * the first word that differs, so it goes no further past p's numeral than the readers do. */
NUMERAL_INLINE int repeats(const char *p, const char *numeral, size_t length) {
    if (length < 8) return 0;
    for (size_t i = 0; i + 8 < length; i += 8)
        if (memcmp(p + i, numeral + i, 8)) return 0;
    return !memcmp(p + length - 8, numeral + length - 8, 8) && p[length] == ' ';
}

#endif
