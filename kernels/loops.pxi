# All arithmetic on X and the weights. Python decides and allocates. These loops trust their
# buffers, so X reaches them only after `scan_rows` has checked it.
#
# docs/architecture.rst has the glossary, and follows one batch through these files.

from libc.stdint cimport int32_t, int64_t, uint32_t, uint64_t
from libc.string cimport memcpy, memmove, memset

import numpy as np

ctypedef fused real:
    float
    double

ctypedef fused index_t:
    int32_t
    int64_t


cdef void* address(array) except? NULL:
    return NULL if array is None else <void*><size_t>array.__array_interface__["data"][0]


include "data/sparse.pxi"
include "data/scan.pxi"
include "data/blocks.pxi"
include "data/order.pxi"
include "data/margins.pxi"
include "train/losses.pxi"
include "train/rules.pxi"
include "train/job.pxi"
include "train/table.pxi"
include "train/update.pxi"
include "train/epoch.pxi"
