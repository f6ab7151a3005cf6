# All arithmetic on X and the weights. Python decides and allocates; these loops trust their
# buffers, so X reaches them only after `scan_rows` has passed it.
#
# Row i is indices[spans[i, 0]:spans[i, 1]] with the values at the same places. Spans, unlike
# an indptr, can name some rows, or a range of features in each row, without a copy.

from libc.stdint cimport int32_t, int64_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

ctypedef fused real:
    float
    double

ctypedef fused index_t:
    int32_t
    int64_t

cdef extern from "platform/hints.h" nogil:
    enum: CACHE_LINE
    void prefetch(const void* address)
    void prefetch_soon(const void* address)
    void prefetch_to_write(const void* address)
    void add_scaled_float(float* target, const float* source, float scale, Py_ssize_t size)
    void add_scaled_double(double* target, const double* source, double scale, Py_ssize_t size)

cdef extern from "train/fours.h" nogil:
    const bint HAS_FOURS
    ctypedef struct Four:
        pass
    Four four_zeros()
    void store_four(float* target, Four four)
    Four visit_four(float** states, const float* values, bint counted, uint32_t stamp, Four sums)
    void move_four(float** states, const float* values, float scale, bint counted, uint32_t stamp)
    Four sum_packed_four(
        const float* table, const uint32_t* entries, uint32_t mask, size_t stride,
        const float* values, int64_t size, Four sums,
    )
    void move_counted_four(
        float* table, const uint32_t* entries, uint32_t mask, int bits, const float* values,
        int64_t size, float scale,
    )

include "train/job.pxi"
include "train/losses.pxi"
include "data/sparse.pxi"
include "train/rules.pxi"
include "train/packed.pxi"
include "train/epoch.pxi"
include "data/prepare.pxi"
include "data/order.pxi"
include "data/predict.pxi"
