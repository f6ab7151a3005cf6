/* Four float32 features at a time, where a feature's state is a pair: its weight, and then its
   count or its factor. One load fetches both. The plain loops beside each call give the same bits. */
#ifdef __AVX2__
#include <immintrin.h>

#define HAS_PAIRS 1
typedef __m128 Four;
#define four_zeros() _mm_setzero_ps()
#define store_four(target, four) _mm_storeu_ps(target, four)

static CYTHON_INLINE __m128 load_pairs(const float *first, const float *second) {
    return _mm_loadh_pi((__m128)_mm_loadl_epi64((const __m128i *)first), (const __m64 *)second);
}

static CYTHON_INLINE void count_pairs(float *first, float *second, __m128 pairs, uint32_t stamp) {
    __m128i visits = _mm_max_epu32((__m128i)pairs, _mm_set_epi32(stamp, 0, stamp, 0));
    pairs = (__m128)_mm_add_epi32(visits, _mm_set_epi32(1, 0, 1, 0));
    _mm_storel_pi((__m64 *)first, pairs);
    _mm_storeh_pi((__m64 *)second, pairs);
}

/* sums + values * weights. If asked, each visit is counted, as in `visit`. */
static CYTHON_INLINE Four visit_four(float *const *states, const float *values, int counted,
                                     uint32_t stamp, Four sums) {
    __m128 low = load_pairs(states[0], states[1]), high = load_pairs(states[2], states[3]);
    if (counted) {
        count_pairs(states[0], states[1], low, stamp);
        count_pairs(states[2], states[3], high, stamp);
    }
    return sums + _mm_loadu_ps(values) * _mm_shuffle_ps(low, high, _MM_SHUFFLE(2, 0, 2, 0));
}

/* weights += values * a_k * scale. a_k is looked up by the count, or else is the pair's factor. */
static CYTHON_INLINE void move_four(float *const *states, const float *values, float scale,
                                    int counted, const float *by_count, uint32_t stamp) {
    __m128 low = load_pairs(states[0], states[1]), high = load_pairs(states[2], states[3]);
    __m128 weights = _mm_shuffle_ps(low, high, _MM_SHUFFLE(2, 0, 2, 0));
    __m128 factors = _mm_shuffle_ps(low, high, _MM_SHUFFLE(3, 1, 3, 1));
#define FACTOR(lane) by_count[((const uint32_t *)states[lane])[1] - stamp]
    if (counted) factors = (Four){FACTOR(0), FACTOR(1), FACTOR(2), FACTOR(3)};
    weights += _mm_loadu_ps(values) * factors * scale;
    for (int lane = 0; lane < 4; lane++) *states[lane] = weights[lane];
}
#else
#define HAS_PAIRS 0
typedef float Four;
#define four_zeros() 0
#define store_four(target, four) __builtin_trap()
#define visit_four(states, values, counted, stamp, sums) (__builtin_trap(), 0)
#define move_four(states, values, scale, counted, by_count, stamp) __builtin_trap()
#endif

/* pairs[2 * i] = firsts[i]. Whole pairs are stored, which compilers turn into vector code. */
static inline void set_firsts(float *restrict pairs, const float *restrict firsts, int64_t size) {
    int first = __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__ ? 0 : 32;
    for (int64_t i = 0; i < size; i++) {
        uint64_t pair;
        uint32_t bits;
        memcpy(&pair, pairs + 2 * i, sizeof pair);
        memcpy(&bits, firsts + i, sizeof bits);
        pair = (pair & ~(0xFFFFFFFFULL << first)) | (uint64_t)bits << first;
        memcpy(pairs + 2 * i, &pair, sizeof pair);
    }
}
