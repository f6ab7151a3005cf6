"""The loops, compiled for the avx2 instruction set (see setup.py)."""

include "loops.pxi"
