# From a table's cells to sparse rows. docs/tables.rst specifies each step, and saved models depend
# on all of them, so none may change.
#
#   cells ──LevelReader──► levels ──RowWriter──► rows
#
# Python decides what the fields and terms are, and checks their arrays; these loops apply them.

from libc.math cimport INFINITY, NAN, fabs, floor, isnan, pow, sqrt
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free, realloc
from libc.string cimport memcpy, memmove, memset, strlen

import numpy as np

include "../data/hashing.pxi"
include "cells.pxi"
include "numbers.pxi"
include "clocks.pxi"
include "dates.pxi"
include "moments.pxi"
include "parsing.pxi"
include "words.pxi"
include "tokens.pxi"
include "levels.pxi"
include "rows.pxi"
include "gains.pxi"
include "trees.pxi"
