# The splits of an oblivious tree, in which all nodes of one depth ask the same question.

cdef enum:
    SPLIT_BINS = 64

TREE_BINS = SPLIT_BINS


cdef void add_scores(
    const float* sums, Py_ssize_t outputs, float penalty, float* scores
) noexcept nogil:
    """Add twice the fall in one leaf's loss, by Newton's method, if it is split after each bin.

    `sums` has a slope and a curvature for each bin and output.
    """
    cdef float[SPLIT_BINS] slopes, curvatures
    cdef float slope, curvature
    cdef Py_ssize_t output, at
    for output in range(outputs):
        slope = curvature = 0
        for at in range(SPLIT_BINS):
            slope += sums[2 * (at * outputs + output)]
            curvature += sums[2 * (at * outputs + output) + 1]
            slopes[at], curvatures[at] = slope, curvature
        for at in range(SPLIT_BINS if curvature else 0):
            scores[at] += slopes[at] * slopes[at] / (curvatures[at] + penalty) + (
                (slope - slopes[at]) * (slope - slopes[at]) / (curvature - curvatures[at] + penalty)
            )


def grow_tree(
    const uint8_t[:, ::1] bins, const int64_t[::1] rows, const float[:, :, ::1] derivatives,
    const int64_t[:, ::1] candidates, float penalty, Py_ssize_t most_lines,
):
    """Return a (line of `bins`, last bin on the left) for each depth at which a split gains.

    `derivatives` has a slope and a curvature for each of the `rows` and each output. `candidates`
    has the lines to try at each depth. Once `most_lines` have been used, only those are tried.
    """
    cdef Py_ssize_t outputs = derivatives.shape[1], width = 2 * outputs, size = SPLIT_BINS * width
    cdef Py_ssize_t i, c, at, line, depth, n = rows.shape[0], best_line = 0, best_bin = 0
    cdef float[::1] sums = np.empty(size << candidates.shape[0], np.float32)
    cdef uint8_t[::1] leaves = np.zeros(n, np.uint8)
    cdef const int64_t[::1] tried
    cdef const float* source = &derivatives[0, 0, 0]
    cdef const uint8_t* own
    cdef float[SPLIT_BINS] scores
    cdef float* cell
    cdef float best
    splits, used = [], set()
    for attempt in range(candidates.shape[0]):
        tried = np.array(sorted(used), np.int64) if len(used) == most_lines else candidates[attempt]
        depth, best = len(splits), 0
        with nogil:
            for line in range(tried.shape[0]):
                own = &bins[tried[line], 0]
                memset(&sums[0], 0, (size << depth) * sizeof(float))
                memset(scores, 0, sizeof(scores))
                for i in range(n):
                    cell = &sums[leaves[i] * size + own[rows[i]] * width]
                    cell[0], cell[1] = cell[0] + source[i * width], cell[1] + source[i * width + 1]
                    for c in range(2, width):
                        cell[c] += source[i * width + c]
                for i in range(1 << depth):
                    add_scores(&sums[i * size], outputs, penalty, scores)
                for at in range(SPLIT_BINS - 1):  # after the last bin, nothing is split off
                    if scores[at] - scores[SPLIT_BINS - 1] > best:
                        best = scores[at] - scores[SPLIT_BINS - 1]
                        best_line, best_bin = tried[line], at
            for i in range(n if best > 0 else 0):
                leaves[i] = 2 * leaves[i] + (bins[best_line, rows[i]] > best_bin)
        if best > 0:
            splits.append((best_line, best_bin))
            used.add(best_line)
    return splits
