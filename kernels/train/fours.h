/* Four float32 features at a time. The plain twins are the lane loops beside each call, and give
   the same bits.

   First, where a feature's state is a pair: its weight, then its count or its factor. One load
   fetches both, which takes a fifth off an epoch. */
#ifdef __AVX2__
#include <immintrin.h>

#define HAS_FOURS 1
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

/* sums + values * weights, counting each visit, if asked, as `visit` does. */
static CYTHON_INLINE Four visit_four(float *const *states, const float *values, int counted,
                                     uint32_t stamp, Four sums) {
    __m128 low = load_pairs(states[0], states[1]), high = load_pairs(states[2], states[3]);
    if (counted) {
        count_pairs(states[0], states[1], low, stamp);
        count_pairs(states[2], states[3], high, stamp);
    }
    return sums + _mm_loadu_ps(values) * _mm_shuffle_ps(low, high, _MM_SHUFFLE(2, 0, 2, 0));
}

/* weights += values * a_k * scale, where a_k is 1 / count, or else the factor. */
static CYTHON_INLINE void move_four(float *const *states, const float *values, float scale,
                                    int counted, uint32_t stamp) {
    __m128 low = load_pairs(states[0], states[1]), high = load_pairs(states[2], states[3]);
    __m128 weights = _mm_shuffle_ps(low, high, _MM_SHUFFLE(2, 0, 2, 0));
    __m128 factors = _mm_shuffle_ps(low, high, _MM_SHUFFLE(3, 1, 3, 1));
    if (counted)
        factors = 1 / _mm_cvtepi32_ps(_mm_sub_epi32((__m128i)factors, _mm_set1_epi32(stamp)));
    weights += _mm_loadu_ps(values) * factors * scale;
    for (int lane = 0; lane < 4; lane++) *states[lane] = weights[lane];
}

/* Then for packed entries. Only the first `size` of the four belong to the row: running over
   its end costs less than the mispredicted branch of a loop over what is left. */
static CYTHON_INLINE Four within(Four four, int64_t size) {
    static const int32_t masks[8] = {-1, -1, -1, -1};
    return _mm_and_ps(four, _mm_loadu_ps((const float *)masks + 4 - size));
}

static CYTHON_INLINE Four load_slots(const float *table, const uint32_t *entries, uint32_t mask,
                                     size_t stride) {
    return (Four){table[(entries[0] & mask) * stride], table[(entries[1] & mask) * stride],
                  table[(entries[2] & mask) * stride], table[(entries[3] & mask) * stride]};
}

static CYTHON_INLINE Four sum_packed_four(const float *table, const uint32_t *entries,
                                          uint32_t mask, size_t stride, const float *values,
                                          int64_t size, Four sums) {
    Four terms = _mm_loadu_ps(values) * load_slots(table, entries, mask, stride);
    return sums + (__builtin_constant_p(size) && size == 4 ? terms : within(terms, size));
}

static CYTHON_INLINE void move_counted_four(float *table, const uint32_t *entries, uint32_t mask,
                                            int bits, const float *values, int64_t size,
                                            float scale) {
    __m128i others = _mm_srlv_epi32(_mm_loadu_si128((const __m128i *)entries), _mm_set1_epi32(bits));
    Four moves = _mm_loadu_ps(values) * (1 / (1 + _mm_cvtepi32_ps(others))) * scale;
    Four moved = load_slots(table, entries, mask, 1) + (__builtin_constant_p(size) && size == 4 ? moves : within(moves, size));
    uint32_t slots[4] = {entries[0] & mask, entries[1] & mask, entries[2] & mask, entries[3] & mask};
    /* The lanes past the row's end store what they loaded, so the table must be private. They go
       first, in case the next row starts with one of this row's features. */
    for (int lane = 3; lane >= 0; lane--) table[slots[lane]] = moved[lane];
}
#else
#define sum_packed_four(table, entries, mask, stride, values, size, sums) (__builtin_trap(), 0)
#define move_counted_four(table, entries, mask, bits, values, size, scale) __builtin_trap()
#define HAS_FOURS 0
typedef float Four;
#define four_zeros() 0
#define store_four(target, four) __builtin_trap()
#define visit_four(states, values, counted, stamp, sums) (__builtin_trap(), 0)
#define move_four(states, values, scale, counted, stamp) __builtin_trap()
#endif
