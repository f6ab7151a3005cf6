"""The loops, compiled for the avx512 instruction set (see setup.py)."""

include "loops.pxi"
