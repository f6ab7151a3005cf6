/* The arithmetic of factors.pxi, on vectors whose `width` is a multiple of eight. Sums are taken in
   one fixed order, so every instruction set gives the same bits. */
#define VECTOR_BLOCK 8
#define EACH_BLOCK for (ptrdiff_t b = 0; b < width / VECTOR_BLOCK; b++)
#define SUM_OF_BLOCK(x) (((x[0] + x[4]) + (x[2] + x[6])) + ((x[1] + x[5]) + (x[3] + x[7])))

#define DEFINE_VECTORS(real, Block)                                                               \
    typedef real Block                                                                            \
        __attribute__((vector_size(VECTOR_BLOCK * sizeof(real)), aligned(4), may_alias));         \
                                                                                                  \
    /* target = keep * target + x * source. With `keep` 0, the target may hold any bits. */       \
    static CYTHON_INLINE void blend_##real(real *target, real keep, const real *source, real x,   \
                                           ptrdiff_t width) {                                     \
        Block *to = (Block *)target;                                                              \
        const Block *from = (const Block *)source;                                                \
        if (keep == 0) EACH_BLOCK to[b] = x * from[b];                                            \
        else EACH_BLOCK to[b] = keep * to[b] + x * from[b];                                       \
    }                                                                                             \
                                                                                                  \
    static CYTHON_INLINE real squared_##real(const real *vector, ptrdiff_t width) {               \
        Block sums = {0};                                                                         \
        EACH_BLOCK sums += ((const Block *)vector)[b] * ((const Block *)vector)[b];               \
        return SUM_OF_BLOCK(sums);                                                                \
    }
DEFINE_VECTORS(float, FloatBlock)
DEFINE_VECTORS(double, DoubleBlock)
