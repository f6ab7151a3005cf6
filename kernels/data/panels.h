/* The inner loops of table.pxi. A panel is eight lookups, each with a line of cells. Taking them
   together, a row's margin is stored once, and no sum waits for the row before. */
#define PANEL 8
#define QUESTIONS 6
#define EACH(count) _Pragma("GCC unroll 8") for (int k = 0; k < (count); k++)

/* A tree's cell is the sum of the strides of the questions "is the rank above the threshold?" that
   a row answers with yes. A question is a line of `ranks`, a threshold and a stride. */
static void find_leaves(const int16_t *restrict ranks, ptrdiff_t line, const int32_t *questions,
                        uint16_t first_cell, ptrdiff_t rows, uint16_t *restrict cells) {
    const int16_t *asked[QUESTIONS];
    int16_t thresholds[QUESTIONS], strides[QUESTIONS];
    EACH(QUESTIONS) {
        asked[k] = ranks + questions[3 * k] * line;
        thresholds[k] = questions[3 * k + 1], strides[k] = questions[3 * k + 2];
    }
    for (ptrdiff_t i = 0; i < rows; i++) {
        uint16_t cell = first_cell;
        EACH(QUESTIONS) cell += -(asked[k][i] > thresholds[k]) & strides[k];
        cells[i] = cell;
    }
}

/* Several outputs are taken in blocks of 32 bytes, to which their number has been rounded up. */
#define DEFINE_PANELS(real)                                                                        \
    typedef real real##_pair __attribute__((vector_size(2 * sizeof(real)), aligned(4), may_alias));\
    typedef real real##_block __attribute__((vector_size(32), aligned(4), may_alias));             \
                                                                                                   \
    /* margins[i] += the effects of row i's cells. */                                              \
    __attribute__((optimize("no-tree-vectorize"))) static void add_effects_##real(                 \
        const uint16_t *cells, ptrdiff_t line, const real *effects, ptrdiff_t rows,                \
        ptrdiff_t width, real *restrict margins) {                                                 \
        if (width == 1)                                                                            \
            for (ptrdiff_t i = 0; i < rows; i++) margins[i] += SUM_OF_PANEL(effects, 1);           \
        else {                                                                                     \
            const ptrdiff_t blocks = width * sizeof(real) / 32;                                    \
            real##_block *out = (real##_block *)margins;                                           \
            for (ptrdiff_t i = 0; i < rows; i++)                                                   \
                for (ptrdiff_t b = 0; b < blocks; b++)                                             \
                    *out++ += SUM_OF_PANEL((const real##_block *)effects + b, blocks);             \
        }                                                                                          \
    }                                                                                              \
                                                                                                   \
    /* target += (a presence, a gradient) of an entry with this value. */                          \
    static CYTHON_INLINE void add_pair_##real(real *target, const real *amount, real value,        \
                                              real faint) {                                        \
        const real##_pair factors = {value != 0, value}, least = {faint, 0};                       \
        *(real##_pair *)target += *(const real##_pair *)amount * factors + least;                  \
    }                                                                                              \
                                                                                                   \
    /* The sums of row i's cells += amounts[i]. */                                                 \
    static void add_amounts_##real(const uint16_t *restrict cells, ptrdiff_t line,                 \
                                   const real *amounts, ptrdiff_t rows, ptrdiff_t width,           \
                                   real *sums) {                                                   \
        if (width == 2)                                                                            \
            for (ptrdiff_t i = 0; i < rows; i++) {                                                 \
                const real##_pair amount = ((const real##_pair *)amounts)[i];                      \
                EACH(PANEL)((real##_pair *)sums)[cells[k * line + i]] += amount;                   \
            }                                                                                      \
        else {                                                                                     \
            const ptrdiff_t blocks = width * sizeof(real) / 32;                                    \
            for (ptrdiff_t i = 0; i < rows; i++)                                                   \
                for (ptrdiff_t b = 0; b < blocks; b++) {                                           \
                    const real##_block amount = ((const real##_block *)amounts)[i * blocks + b];   \
                    EACH(PANEL)((real##_block *)sums)[cells[k * line + i] * blocks + b] += amount; \
                }                                                                                  \
        }                                                                                          \
    }
#define TWO_EFFECTS(effects, step, k) \
    ((effects)[cells[(k) * line + i] * (step)] + (effects)[cells[((k) + 1) * line + i] * (step)])
#define SUM_OF_PANEL(effects, step)                                  \
    ((TWO_EFFECTS(effects, step, 0) + TWO_EFFECTS(effects, step, 2)) + \
     (TWO_EFFECTS(effects, step, 4) + TWO_EFFECTS(effects, step, 6)))
DEFINE_PANELS(float)
DEFINE_PANELS(double)
