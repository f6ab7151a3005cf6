/* The inner loop of dealing.pxi. It always copies eight entries, and the next copy overwrites the
   surplus. So every buffer needs padding. */
#define OCTET 8
typedef int32_t Numbers __attribute__((vector_size(4 * OCTET), aligned(4), may_alias));

/* How many of eight entries, from the first on, are below the limit. */
#ifdef __AVX2__
#include <immintrin.h>
#define leading_below(entries, limit) \
    (uint32_t) __builtin_ctz(~_mm256_movemask_ps((__m256)(*(const Numbers *)(entries) < (limit))))
#else
static CYTHON_INLINE uint32_t leading_below(const int32_t *entries, int32_t limit) {
    uint32_t count = 0;
    while (count < OCTET && entries[count] < limit) count++;
    return count;
}
#endif

/* From each row, deal the entries between its cursor and the first feature that is not below the
   limit. They go to the hand from `at` on. Return where they end. */
static CYTHON_INLINE size_t deal_below(int32_t limit, const int32_t *entries, const void *values,
                                       const uint32_t *ends, uint32_t *cursors, size_t rows,
                                       int32_t first_row, int32_t *to_features, int32_t *to_rows,
                                       void *to_values, size_t at, size_t value_bytes) {
    Numbers row = (Numbers){0} + first_row;
    for (size_t i = 0; i < rows; i++, row += 1) {
        uint32_t j = cursors[i], taken;
        do {
            taken = leading_below(entries + j, limit);
            if (taken > ends[i] - j) taken = ends[i] - j;
            *(Numbers *)(to_features + at) = *(const Numbers *)(entries + j);
            *(Numbers *)(to_rows + at) = row;
            for (size_t half = 0; half < value_bytes / 4; half++) /* doubles take two copies */
                ((Numbers *)((char *)to_values + at * value_bytes))[half] =
                    ((const Numbers *)((const char *)values + j * value_bytes))[half];
            at += taken, j += taken;
        } while (taken == OCTET);
        cursors[i] = j;
    }
    return at;
}
