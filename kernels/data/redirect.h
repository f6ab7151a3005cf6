/* `redirect` of redirect.pxi, for eight entries at a time. It returns how many entries it did. */
#include <stdint.h>

#ifdef __AVX2__
#include <immintrin.h>

static CYTHON_INLINE __m256i count_low_bits(__m256i words) { /* the high halves must be 0 */
    const __m256i table = _mm256_broadcastsi128_si256(
        _mm_setr_epi8(0, 1, 1, 2, 1, 2, 2, 3, 1, 2, 2, 3, 2, 3, 3, 4));
    __m256i nibble = _mm256_set1_epi8(15);
    __m256i bytes = _mm256_add_epi8(
        _mm256_shuffle_epi8(table, words & nibble),
        _mm256_shuffle_epi8(table, _mm256_srli_epi32(words, 4) & nibble));
    return _mm256_maddubs_epi16(bytes, _mm256_set1_epi8(1));
}

static CYTHON_INLINE __m256i slots_of(const int32_t *entries, const uint32_t *index, int32_t first) {
    const __m256i one = _mm256_set1_epi32(1);
    __m256i features = _mm256_loadu_si256((const __m256i *)entries);
#define WORD(lane) _mm256_set1_epi32(index[(uint32_t)entries[lane] >> 4])
#define TWO(lane) _mm256_blend_epi32(WORD(lane), WORD(lane + 1), 0xAA)
#define FOUR(lane) _mm256_blend_epi32(TWO(lane), TWO(lane + 2), 0xCC)
    __m256i words = _mm256_blend_epi32(FOUR(0), FOUR(4), 0xF0); /* gathers are often slower */
    __m256i bits = _mm256_sllv_epi32(one, features & _mm256_set1_epi32(15));
    __m256i places = _mm256_add_epi32(_mm256_srli_epi32(words, 16),
                                      count_low_bits(words & _mm256_sub_epi32(bits, one)));
    return _mm256_blendv_epi8(features, _mm256_add_epi32(places, _mm256_set1_epi32(first)),
                              _mm256_cmpeq_epi32(words & bits, bits));
}

static CYTHON_INLINE int64_t redirect_eights(int32_t *entries, int64_t size, const uint32_t *index,
                                             int32_t first) {
    if (size < 8) return 0;
    __m256i last = slots_of(entries + size - 8, index, first); /* they may overlap those before */
    for (int64_t j = 0; j + 8 < size; j += 8) {
        prefetch(entries + j + 512);
        _mm256_storeu_si256((__m256i *)(entries + j), slots_of(entries + j, index, first));
    }
    _mm256_storeu_si256((__m256i *)(entries + size - 8), last);
    return size;
}
#else
#define redirect_eights(entries, size, index, first) 0
#endif
