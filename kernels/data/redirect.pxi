# Sending the entries of a few listed features to other slots, which lie side by side.
#
# The index must stay in cache, so one word of it covers 16 features. Its low half has a bit for
# each, set if the feature is listed. Its high half has the place in the list of the first that is.

cdef extern from "data/redirect.h" nogil:
    int64_t redirect_eights(int32_t* entries, int64_t size, const uint32_t* index, int32_t first)
    int count_bits "__builtin_popcount"(uint32_t word)


def index_places(const int32_t[::1] features, int64_t n_features):
    """The features must be sorted, and fewer than 2**16."""
    cdef uint32_t[::1] index = np.zeros(n_features // 16 + 1, np.uint32)
    cdef uint32_t feature, place
    for place in reversed(range(features.shape[0])):
        feature = features[place]
        index[feature // 16] = place << 16 | index[feature // 16] & 0xFFFF | 1U << feature % 16
    return index.base


cdef inline void redirect(
    int32_t* entries, int64_t size, const uint32_t* index, int32_t first_slot
) noexcept nogil:
    cdef uint32_t feature, word, bit, slot
    cdef int64_t j
    for j in range(redirect_eights(entries, size, index, first_slot), size):
        feature = entries[j]
        word, bit = index[feature // 16], feature % 16
        slot = first_slot + (word >> 16) + count_bits(word & ((1U << bit) - 1))
        entries[j] = feature ^ (feature ^ slot) & -(word >> bit & 1)  # a branch would mispredict


def redirect_rows(
    int32_t[::1] indices, const int64_t[:, :] spans, const uint32_t[::1] index, int32_t n_features
):
    """Redirect a copy of X once and for all, to the slots that follow the features'."""
    cdef Py_ssize_t i
    with nogil:
        for i in range(spans.shape[0]):
            redirect(&indices[spans[i, 0]], spans[i, 1] - spans[i, 0], &index[0], n_features)


cdef inline void redirect_again(
    int32_t* entries, int64_t size, int32_t n_features, int32_t first_slot
) noexcept nogil:
    """After `redirect_rows`. This is several times as fast as `redirect`."""
    cdef int64_t j
    for j in range(size):
        entries[j] += first_slot - n_features if entries[j] >= n_features else 0
