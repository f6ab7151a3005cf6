# Gradient boosting of oblivious trees, in which all nodes of one depth ask the same question.

cdef extern from *:
    """
    typedef float Pair __attribute__((vector_size(8), aligned(4), may_alias));
    #define add_pair(target, source) (*(Pair *)(target) += *(const Pair *)(source))
    """
    void add_pair(float* target, const float* source) nogil

cdef enum:
    SPLIT_BINS = 64
    DEEPEST = 6
    LINES_AT_ONCE = 4  # so that a sum need not wait for the row before, which often has its bin

TREE_BINS, TREE_DEPTH = SPLIT_BINS, DEEPEST

cdef struct Window:  # the consecutive rows that one tree is grown on
    const uint8_t* bins
    Py_ssize_t line  # the distance between two lines of `bins`
    Py_ssize_t rows
    Py_ssize_t outputs
    float* derivatives  # a slope and a curvature for each row and output
    uint8_t* leaves
    float* sums


cdef void add_scores(
    const float* sums, Py_ssize_t outputs, Py_ssize_t bins, float penalty, float* scores
) noexcept nogil:
    """Add twice the fall in one leaf's loss, by Newton's method, if it is split after each bin.

    `sums` has a slope and a curvature for each bin and output.
    """
    cdef float[SPLIT_BINS] slopes, curvatures
    cdef float slope, curvature
    cdef Py_ssize_t output, at
    for output in range(outputs):
        slope = curvature = 0
        for at in range(bins):
            slope += sums[2 * (at * outputs + output)]
            curvature += sums[2 * (at * outputs + output) + 1]
            slopes[at], curvatures[at] = slope, curvature
        for at in range(bins if curvature else 0):
            scores[at] += slopes[at] * slopes[at] / (curvatures[at] + penalty) + (
                (slope - slopes[at]) * (slope - slopes[at]) / (curvature - curvatures[at] + penalty)
            )


cdef inline void sum_bins(
    Window window, const int64_t* lines, Py_ssize_t size, Py_ssize_t width
) noexcept nogil:
    """For each of LINES_AT_ONCE lines, `size` sums: `width` for each leaf and bin."""
    cdef const uint8_t* bins[LINES_AT_ONCE]
    cdef float[2] pair
    cdef float* leaf
    cdef Py_ssize_t i, c, lane
    memset(window.sums, 0, LINES_AT_ONCE * size * sizeof(float))
    for lane in range(LINES_AT_ONCE):
        bins[lane] = window.bins + lines[lane] * window.line
    for i in range(window.rows):
        leaf = window.sums + window.leaves[i] * SPLIT_BINS * width
        for c in range(0, width, 2):
            memcpy(pair, window.derivatives + i * width + c, sizeof(pair))
            for lane in range(LINES_AT_ONCE):
                add_pair(leaf + lane * size + bins[lane][i] * width + c, pair)


cdef bint find_split(
    Window window, const int64_t* tried, Py_ssize_t count, const int64_t* bins_of,
    Py_ssize_t depth, float penalty, int64_t* split,
) noexcept nogil:
    """Store the best line, and its last bin on the left. Say whether that gains anything."""
    cdef Py_ssize_t group, first, lane, leaf, at, bins, width = 2 * window.outputs
    cdef Py_ssize_t size = (SPLIT_BINS * width << depth) + 16  # padded, to spread over the cache
    cdef int64_t[LINES_AT_ONCE] lines
    cdef float[SPLIT_BINS] scores
    cdef float best = 0
    for group in range((count + LINES_AT_ONCE - 1) // LINES_AT_ONCE):
        first = group * LINES_AT_ONCE
        for lane in range(LINES_AT_ONCE):
            lines[lane] = tried[min(first + lane, count - 1)]
        if width == 2:  # as a constant, for the compiler
            sum_bins(window, lines, size, 2)
        else:
            sum_bins(window, lines, size, width)
        for lane in range(min(<Py_ssize_t>LINES_AT_ONCE, count - first)):
            memset(scores, 0, sizeof(scores))
            bins = bins_of[lines[lane]]
            for leaf in range(1 << depth):
                at = lane * size + leaf * SPLIT_BINS * width
                add_scores(window.sums + at, window.outputs, bins, penalty, scores)
            for at in range(bins - 1):  # after the last bin, nothing is split off
                if scores[at] - scores[bins - 1] > best:
                    best, split[0], split[1] = scores[at] - scores[bins - 1], lines[lane], at
    return best > 0


cdef inline void descend(
    uint8_t* leaves, const uint8_t* bins, uint8_t last_on_left, Py_ssize_t rows
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(rows):
        leaves[i] = 2 * leaves[i] + (bins[i] > last_on_left)


cdef class Booster:
    """`bins` has a line for each field, and its rows in random order. A tree is grown on `size` of
    them, and asks about at most `most_lines` lines."""

    cdef const uint8_t[:, ::1] bins
    cdef const int64_t[::1] bins_of
    cdef Py_ssize_t size, most_lines
    cdef float rate, longest_step, prior_rows
    cdef const float[:, ::1] slopes, curvatures
    cdef float[:, ::1] moves

    def __init__(self, bins, size, most_lines, rate, longest_step, prior_rows):
        self.bins, self.bins_of = bins, bins.max(axis=1).astype(np.int64) + 1
        self.size, self.most_lines, self.rate = size, most_lines, rate
        self.longest_step, self.prior_rows = longest_step, prior_rows

    def grow(
        self, slopes, curvatures, const int64_t[::1] firsts, const int64_t[::1] depths,
        const int64_t[:, :, ::1] candidates, const float[:, :, ::1] mixtures,
    ):
        """Grow some trees, as if the loss were quadratic meanwhile.

        Each has its first row, its depth, the lines to try at each depth, and the mixtures of the
        outputs that it is to fit. Return how they move the margins, and the (line, last bin on the
        left) of their splits, where −1 stands for none.
        """
        cdef Py_ssize_t tree, width = 2 * mixtures.shape[1]
        cdef int64_t[:, :, ::1] splits = np.full((len(firsts), DEEPEST, 2), -1, np.int64)
        cdef float[::1] derivatives = np.empty(self.size * width, np.float32)
        cdef float[::1] sums = np.empty(LINES_AT_ONCE * (SPLIT_BINS * width << DEEPEST), np.float32)
        cdef uint8_t[::1] leaves = np.empty(self.bins.shape[1], np.uint8)
        cdef Window window = Window(
            NULL, self.bins.shape[1], self.size, width // 2, &derivatives[0], &leaves[0], &sums[0]
        )
        self.slopes, self.curvatures, self.moves = slopes, curvatures, np.zeros_like(slopes)
        with nogil:
            for tree in range(firsts.shape[0]):
                window.bins = &self.bins[0, firsts[tree]]
                self.split(
                    window, &candidates[tree, 0, 0], candidates.shape[2], depths[tree],
                    self.mix(window, firsts[tree], &mixtures[tree, 0, 0]), &splits[tree, 0, 0],
                )
                self.move(&splits[tree, 0, 0], firsts[tree], &leaves[0])
        return np.asarray(self.moves), np.asarray(splits)

    cdef float mix(self, Window window, Py_ssize_t first, const float* mixtures) noexcept nogil:
        """Fill in the window's derivatives. Return the penalty on a leaf's value."""
        cdef Py_ssize_t i, mixed, output, outputs = self.slopes.shape[0], width = 2 * window.outputs
        cdef float share
        cdef double total = 0
        cdef float* own
        cdef const float *slopes
        cdef const float *curvatures
        cdef const float *moves
        memset(window.derivatives, 0, window.rows * width * sizeof(float))
        for mixed in range(window.outputs):
            for output in range(outputs):
                share, own = mixtures[mixed * outputs + output], window.derivatives + 2 * mixed
                slopes, curvatures = &self.slopes[output, first], &self.curvatures[output, first]
                moves = &self.moves[output, first]
                for i in range(window.rows if share else 0):
                    own[i * width] += share * (slopes[i] + curvatures[i] * moves[i])
                    own[i * width + 1] += curvatures[i]
        for i in range(window.rows * window.outputs):
            total += window.derivatives[2 * i + 1]
        return self.prior_rows * total / (window.rows * window.outputs) + 1e-30

    cdef void split(
        self, Window window, const int64_t* candidates, Py_ssize_t count, Py_ssize_t attempts,
        float penalty, int64_t* split,
    ) noexcept nogil:
        cdef int64_t[DEEPEST] used
        cdef Py_ssize_t attempt, at, depth = 0, lines = 0
        cdef bint full
        memset(window.leaves, 0, window.rows)
        for attempt in range(attempts):
            full = lines == self.most_lines
            if find_split(
                window, <const int64_t*>used if full else candidates + attempt * count,
                lines if full else count, &self.bins_of[0], depth, penalty, split,
            ):
                descend(window.leaves, window.bins + split[0] * window.line, split[1], window.rows)
                used[lines], at = split[0], 0
                while used[at] != split[0]:
                    at += 1
                lines, depth, split = max(lines, at + 1), depth + 1, split + 2

    cdef void move(self, const int64_t* splits, Py_ssize_t first, uint8_t* leaves) noexcept nogil:
        """Take a step of Newton's method on the window, and apply it to all rows."""
        cdef Py_ssize_t i, output, rows = self.bins.shape[1]
        cdef float[2 << DEEPEST] sums
        cdef float[1 << DEEPEST] steps
        cdef float[2] pair
        cdef float step, prior
        cdef float* moves
        memset(leaves, 0, rows)
        for i in range(0, 2 * DEEPEST, 2):
            if splits[i] >= 0:
                descend(leaves, &self.bins[splits[i], 0], splits[i + 1], rows)
        for output in range(self.slopes.shape[0]):
            moves, prior = &self.moves[output, 0], 1e-30
            memset(sums, 0, sizeof(sums))
            for i in range(first, first + self.size):
                pair[1] = self.curvatures[output, i]
                pair[0] = self.slopes[output, i] + pair[1] * moves[i]
                add_pair(sums + 2 * leaves[i], pair)
            for i in range(1 << DEEPEST):
                prior += sums[2 * i + 1] * self.prior_rows / self.size
            for i in range(1 << DEEPEST):
                step = -sums[2 * i] / (sums[2 * i + 1] + prior)
                steps[i] = self.rate * max(-self.longest_step, min(step, self.longest_step))
            for i in range(rows):
                moves[i] += steps[leaves[i]]
