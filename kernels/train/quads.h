/* The adaptive rule on float32 features whose state is four numbers: the weight, c_k, G_k and A_k.
   One load fetches them all. The plain loops in adaptive.pxi give the same bits. */
#ifdef __AVX2__
#include <immintrin.h>

#define HAS_QUADS 1

/* c_k += presence and G_k += derivative * value. Features that had no count join `touched`.
   A large batch has left the nearest caches since its margins were taken, hence the prefetch. */
static CYTHON_INLINE int32_t *add_to_quads(float *states, const int32_t *entries, int64_t size,
                                           const float *values, int one_valued, float presence,
                                           float derivative, int32_t *touched) {
    const __m128 count = {0, presence, 0, 0}, slope = {0, 0, derivative, 0};
    const __m128 same = count + slope * (one_valued ? values[0] : 0);
    size_t n = 0;
#define ADD_EACH(amount)                                                  \
    _Pragma("GCC unroll 4") for (int64_t j = 0; j < size; j++) {          \
        float *state = states + 4 * (size_t)(uint32_t)entries[j];          \
        uint32_t bits;                                                    \
        prefetch_to_write(states + 4 * (size_t)(uint32_t)entries[j + 32]); \
        memcpy(&bits, state + 1, sizeof bits);                            \
        touched[n] = entries[j];                                          \
        n += bits == 0;                                                   \
        _mm_storeu_ps(state, _mm_loadu_ps(state) + (amount));             \
    }
    if (one_valued) ADD_EACH(same)
    else ADD_EACH(count + slope * values[j])
    return touched + n;
}

/* `adapt_feature` for the listed features, four at a time. Return how many were done. */
static CYTHON_INLINE int64_t adapt_quads(float *states, const int32_t *touched, int64_t size,
                                         float step, float damping, int learns, float *signals) {
    const __m128 zero = _mm_setzero_ps(), one = _mm_set1_ps(1);
    __m128 signal = zero;
    int64_t t = 0;
    for (; t + 4 <= size; t += 4) {
        float *fetched[4];
        for (int lane = 0; lane < 4; lane++) {
            fetched[lane] = states + 4 * (size_t)(uint32_t)touched[t + lane];
            prefetch_to_write(states + 4 * (size_t)(uint32_t)touched[t + lane + 24]);
        }
        __m128 weights = _mm_loadu_ps(fetched[0]), counts = _mm_loadu_ps(fetched[1]);
        __m128 sums = _mm_loadu_ps(fetched[2]), squares = _mm_loadu_ps(fetched[3]);
        _MM_TRANSPOSE4_PS(weights, counts, sums, squares);
        counts = _mm_max_ps(counts, one);
        counts *= counts;
        __m128 before = damping + counts * squares, fresh = sums * sums;
        if (learns) signal += sums * weights / before;
        squares += fresh / counts;
        weights -= step / _mm_sqrt_ps(before + fresh) * sums;
        __m128 low = _mm_unpacklo_ps(weights, squares), high = _mm_unpackhi_ps(weights, squares);
#define STORE(lane, pairs, i)    \
    _mm_storeu_ps(fetched[lane], \
                  _mm_blend_ps(zero, _mm_permute_ps(pairs, _MM_SHUFFLE(i + 1, 0, 0, i)), 9))
        STORE(0, low, 0), STORE(1, low, 2), STORE(2, high, 0), STORE(3, high, 2);
    }
    _mm_storeu_ps(signals, signal);
    return t;
}
#else
#define HAS_QUADS 0
#define add_to_quads(states, entries, size, values, one_valued, presence, derivative, touched) \
    (__builtin_trap(), touched)
#define adapt_quads(states, touched, size, step, damping, learns, signals) (__builtin_trap(), 0)
#endif
