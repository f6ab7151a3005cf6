# Passes over the working state, before and after training.

cdef enum:
    REMEMBERED_COUNTS = 1024
    RENUMBERED_AT_ONCE = 256


def renumber(const int32_t[::1] features, int32_t[::1] slots, int32_t free, int32_t[::1] out):
    """Give features slots in order of first appearance, from `free` on. Return the next free slot.

    A row's rare features then lie side by side in the working state, and the common ones near its
    start. slots[k] is 0 until feature k is seen, and then its slot + 1.
    """
    cdef int64_t j, t, n_new, first = 0, size = features.shape[0]
    cdef int64_t[RENUMBERED_AT_ONCE] new
    cdef int32_t slot
    with nogil:
        while first < size:
            n_new = 0
            for j in range(first, min(first + RENUMBERED_AT_ONCE, size)):
                prefetch(&slots[features[min(j + ENTRIES_AHEAD, size - 1)]])
                slot = slots[features[j]] - 1
                out[j], new[n_new] = slot, j  # kept only if new: a branch would mispredict
                n_new += slot < 0
            for t in range(n_new):
                j = new[t]
                if slots[features[j]] == 0:
                    free += 1
                    slots[features[j]] = free
                out[j] = slots[features[j]] - 1
            first += RENUMBERED_AT_ONCE
    return free


def count_entries(const int32_t[::1] entries, uint32_t[::1] counts):
    cdef int64_t j, size = entries.shape[0]
    with nogil:
        for j in range(size):
            prefetch(&counts[entries[min(j + ENTRIES_AHEAD, size - 1)]])
            counts[entries[j]] += 1


cdef inline int64_t tally(
    int64_t feature, uint8_t* tallies, int32_t* overflows, int64_t listed
) noexcept nogil:
    tallies[feature] += 1
    if tallies[feature]:
        return listed
    overflows[listed] = <int32_t>feature
    return listed + 1


def tally_rows(
    const index_t[::1] indices, const int64_t[:, :] spans, uint8_t[::1] tallies,
    int32_t[::1] overflows,
):
    """Count the rows' features modulo 256, as bytes stay in cache better than counts.

    List a feature each time that it overflows, and return the length of the list.
    """
    cdef int64_t i, j, lane, listed = 0
    cdef index_t[8] features
    with nogil:
        for i in range(spans.shape[0]):
            j = spans[i, 0]
            while j + 8 <= spans[i, 1]:
                prefetch(&indices[0] + j + STREAM_AHEAD)
                for lane in range(8):  # loads that follow a store may have to wait for its address
                    features[lane] = indices[j + lane]
                for lane in range(8):
                    listed = tally(features[lane], &tallies[0], &overflows[0], listed)
                j += 8
            for j in range(j, spans[i, 1]):
                listed = tally(indices[j], &tallies[0], &overflows[0], listed)
    return listed


def add_atomically(uint32_t[::1] counts, const int32_t[::1] features, const int64_t[::1] amounts):
    cdef Py_ssize_t t
    for t in range(features.shape[0]):
        atomic_add(&counts[features[t]], <uint32_t>amounts[t])


def set_frequencies(
    Method method, FeatureLayout layout, const uint32_t[::1] counts, int64_t rows,
    real[:, ::1] states,
):
    """Store a_k and 1/p_k, where the layout has them, for features held by `counts` rows."""
    cdef Py_ssize_t k
    cdef uint32_t count
    cdef Rule rule = <Rule>method.rule
    cdef double[REMEMBERED_COUNTS] of_rare  # nearly all features are rare, and a rule can be slow
    with nogil:
        for count in range(1, min(REMEMBERED_COUNTS, rows + 1)):
            of_rare[count] = rule(method.batch_size, count / <double>rows)
        for k in range(counts.shape[0]):
            count = max(counts[k], 1)
            if layout.rarity:
                states[k, layout.rarity] = rows / <double>count
            if layout.factor and count < REMEMBERED_COUNTS:
                states[k, layout.factor] = of_rare[count]
            elif layout.factor:
                states[k, layout.factor] = rule(method.batch_size, count / <double>rows)


def copy_field(real[:, :] field, const int32_t[::1] slots, real[:, ::1] array, bint to_states):
    """Copy between some columns of the working state and `array`. Say if all the numbers are
    finite.

    slots[k], if given, is 1 + the slot of the array's row k. A 0 skips that row.
    """
    cdef Py_ssize_t k, c, slot, size = array.shape[0], width = array.shape[1]
    cdef bint packed = slots is not None
    cdef int finite = True
    cdef real* places[2]
    with nogil:
        if width == 1 and not packed and not to_states:  # the common case, with no choices to make
            for k in range(size):
                array[k, 0] = field[k, 0]
        else:
            for k in range(size):
                slot = k
                if packed:
                    slot = slots[k] - 1
                    prefetch(&field[slots[min(k + ENTRIES_AHEAD, size - 1)], 0])
                places[0], places[1] = &array[k, 0], &field[slot, 0]
                # Choosing by index, and not by a branch, avoids mispredictions.
                if to_states:
                    memmove(places[slot >= 0], places[0], width * sizeof(real))
                elif width == 1:
                    places[0][0] = places[slot >= 0][0]
                else:
                    memmove(places[0], places[slot >= 0], width * sizeof(real))
        places[0] = &array[0, 0]
        for c in range(size * width):
            finite &= places[0][c] - places[0][c] == 0
    return bool(finite)
