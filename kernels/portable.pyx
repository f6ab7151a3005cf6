"""The loops, compiled for the portable instruction set (see setup.py)."""

include "loops.pxi"
