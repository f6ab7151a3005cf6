/* What the loops need to tell the compiler, and Cython cannot say. */
#include <stddef.h>

/* The loops are written once, for any layout. Forced inlining turns the constants at each call
   into a specialised copy, and keeps GCC from deleting a function that only prefetches. */
#ifndef __SANITIZE_ADDRESS__ /* with a check on every access, the copies take minutes to compile */
#undef CYTHON_INLINE
#define CYTHON_INLINE inline __attribute__((always_inline))
#endif

#define CACHE_LINE 64
#define prefetch(address) __builtin_prefetch((address), 0, 2)
#define prefetch_soon(address) __builtin_prefetch((address), 0, 3)
#define prefetch_to_write(address) __builtin_prefetch((address), 1, 3)
#define atomic_add(target, amount) __atomic_fetch_add(target, amount, __ATOMIC_RELAXED)

/* target += scale * source. `restrict` is what lets this vectorise over the classes. */
#define DEFINE_ADD_SCALED(real)                                                                \
    static CYTHON_INLINE void add_scaled_##real(real *restrict target,                         \
                                                const real *restrict source, real scale,       \
                                                ptrdiff_t size) {                              \
        for (ptrdiff_t i = 0; i < size; i++) target[i] += scale * source[i];                   \
    }
DEFINE_ADD_SCALED(float)
DEFINE_ADD_SCALED(double)
