/* How many of eight entries, from the first on, are below a limit. */
#define OCTET 8

#ifdef __AVX2__
#include <immintrin.h>

static CYTHON_INLINE int64_t leading_below(const int32_t *entries, int32_t limit) {
    __m256i below = _mm256_cmpgt_epi32(_mm256_set1_epi32(limit), _mm256_loadu_si256((const __m256i *)entries));
    return __builtin_ctz(~_mm256_movemask_ps((__m256)below));
}
#else
static CYTHON_INLINE int64_t leading_below(const int32_t *entries, int32_t limit) {
    int64_t count = 0;
    while (count < OCTET && entries[count] < limit) count++;
    return count;
}
#endif
