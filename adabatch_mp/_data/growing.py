"""A vector whose final length is unknown, built without ever holding it twice."""

import numpy as np
from numpy.typing import DTypeLike

_MOVE_BYTES = 2**21


class GrowingVector:
    """Spare capacity is never written, so it takes addresses but no memory."""

    def __init__(self, dtype: DTypeLike):
        self._array = np.empty(0, dtype)
        self.size = 0

    def extend(self, values: np.ndarray, growth: float) -> None:
        self.claim(len(values), growth)[:] = values

    def claim(self, count: int, growth: float) -> np.ndarray:
        """Append places, to be filled before the next call.

        If they do not fit, make room for `growth` times the new size.
        """
        size = self.size + count
        if size > len(self._array):
            # An upward resize would write zeros to all of the new room, and may copy as well.
            old, self._array = self._array, np.empty(int(size * growth), self._array.dtype)
            end = self.size
            while end:
                start = max(end - _MOVE_BYTES // old.itemsize, 0)
                self._array[start:end] = old[start:end]
                old.resize(start, refcheck=False)
                end = start
        self.size = size
        return self._array[size - count : size]

    def widen(self, dtype: DTypeLike) -> None:
        """Hold the values in a wider type from now on."""
        if self._array.dtype != dtype:
            self._array = self._array[: self.size].astype(dtype)

    def finish(self) -> np.ndarray:
        """Give up the vector, cut to its size."""
        array = self._array
        del self._array
        array.resize(self.size, refcheck=False)
        return array
