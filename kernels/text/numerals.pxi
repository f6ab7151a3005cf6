# Each module that includes this file fills its own table of powers of ten at import.

from libc.stdint cimport uint64_t


cdef extern from "text/numerals.h" nogil:
    enum: MAX_POWER
    uint64_t power_top[]
    int power_exponent[]
    bint open_c_locale()
    bint is_digit(char c)
    bint fits_64_bits(const char *p, const char *end)
    const char *read_digits(const char *p, uint64_t *number)
    const char *read_number(const char *p, double *value)
    bint repeats(const char *p, const char *numeral, size_t length)


cdef int prepare_numerals() except -1:
    if not open_c_locale():
        raise MemoryError
    # Scaled by 2^1024, the smallest power still has 64 bits.
    scaled = int("1" + "0" * MAX_POWER) << 1024
    for i in reversed(range(2 * MAX_POWER + 1)):
        extra = scaled.bit_length() - 64
        power_top[i] = scaled >> extra
        power_exponent[i] = extra - 1024
        scaled //= 10
    return 0


prepare_numerals()
