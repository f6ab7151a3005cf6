# All arithmetic on X and the weights. Python decides and allocates. These loops trust their
# buffers, so X reaches them only after `scan_rows` has checked it.
#
# CONTRIBUTING.rst has the glossary, and follows one batch through these files.

from cpython.buffer cimport PyBUF_STRIDES, PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport (
    INT64_MAX, int16_t, int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t,
)
from libc.string cimport memcpy, memmove, memset

import numpy as np

ctypedef fused real:
    float
    double

ctypedef fused index_t:
    int32_t
    int64_t


cdef void* address(array) except? NULL:
    cdef Py_buffer view
    if array is None:
        return NULL
    PyObject_GetBuffer(array, &view, PyBUF_STRIDES)
    PyBuffer_Release(&view)
    return view.buf


include "data/hashing.pxi"
include "data/sparse.pxi"
include "data/scan.pxi"
include "data/redirect.pxi"
include "data/blocks.pxi"
include "data/order.pxi"
include "data/margins.pxi"
include "data/factors.pxi"
include "data/table.pxi"
include "data/columns.pxi"
include "train/losses.pxi"
include "train/rules.pxi"
include "train/job.pxi"
include "train/barrier.pxi"
include "train/states.pxi"
include "train/update.pxi"
include "train/counted.pxi"
include "train/dealing.pxi"
include "train/factors.pxi"
include "train/batch.pxi"
include "train/common.pxi"
include "train/sweep.pxi"
include "train/owners.pxi"
include "train/lock_free.pxi"
include "train/adaptive.pxi"
include "train/table.pxi"
include "train/adaptive_sweep.pxi"
