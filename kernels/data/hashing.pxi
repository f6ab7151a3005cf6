# Saved models depend on both of these, so neither may change.

cdef inline uint64_t mix(uint64_t state) noexcept nogil:
    """SplitMix64's last step, after which every bit depends on every other."""
    state = (state ^ (state >> 30)) * 0xBF58476D1CE4E5B9ULL
    state = (state ^ (state >> 27)) * 0x94D049BB133111EBULL
    return state ^ (state >> 31)


cdef inline uint64_t bucket_of(uint64_t key, uint64_t buckets) noexcept nogil:
    return (key >> 32) * buckets >> 32
