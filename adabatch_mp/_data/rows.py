"""A sparse matrix as the kernels see it, and the passes over it that need no workers."""

from dataclasses import dataclass, replace

import numpy as np

from .._kernels import loops
from .._parallel.threads import cached_property, map_blocks


@dataclass(frozen=True)
class Rows:
    """Row i is indices[spans[i, 0]:spans[i, 1]], with its values at the same places."""

    indices: np.ndarray
    values: np.ndarray
    spans: np.ndarray
    n_features: int
    one_valued: bool = False  # each row is known to have one value throughout
    values_by_row: bool = False  # `values` has just that one, which only a Gatherer can read

    def __len__(self) -> int:
        return len(self.spans)

    @cached_property
    def nonzeros(self) -> int:
        return int(self.spans[:, 1].sum() - self.spans[:, 0].sum())

    def take(self, chosen: np.ndarray | slice) -> "Rows":
        """Some of the rows, without a copy of their entries."""
        values = self.values[chosen] if self.values_by_row else self.values
        return replace(self, values=values, spans=self.spans[chosen])

    def compacted(self) -> "Rows":
        """With one value for each row, if that says all. Workers then need half the bytes."""
        if not (self.one_valued and len(self.values)):
            return self
        values = self.values.take(self.spans[:, 0], mode="clip")
        return replace(self, values=values, values_by_row=True)

    def copy(self) -> "Rows":
        """The same rows, laid end to end in new arrays."""
        gatherer = loops.Gatherer(self, (0, self.n_features), 0, False)
        indices, values, indptr = gatherer.gather(np.arange(len(self), dtype=np.int64))
        return replace(self, indices=indices, values=values, spans=spans_of(indptr))

    def sample(self, entries: int) -> "Rows":
        """A copy of evenly spaced rows that hold about this many entries."""
        return self.take(slice(None, None, max(1, self.nonzeros // entries))).copy()

    def margins(self, weights: np.ndarray, threads: int | None = None) -> np.ndarray:
        """X·w for weights of shape (features, outputs). The indices need not have been checked."""
        out = np.empty((len(self), weights.shape[1]), weights.dtype)

        def multiply(block: slice) -> None:
            stray = loops.predict_rows(
                self.indices, self.values, self.spans[block], weights, out[block]
            )
            if stray >= 0:
                raise self.stray_index_error(block.start + stray)

        map_blocks(multiply, len(self), len(self.indices) * weights.shape[1], threads)
        return out

    def stray_index_error(self, row: int) -> ValueError:
        indices = self.indices[slice(*self.spans[row])]
        stray = indices[(indices < 0) | (indices >= self.n_features)][0]
        return ValueError(
            f"X has column index {stray} in row {row}, outside its {self.n_features} columns"
        )


def spans_of(indptr: np.ndarray) -> np.ndarray:
    indptr = np.ascontiguousarray(indptr, np.int64)
    return np.ndarray((len(indptr) - 1, 2), np.int64, indptr, strides=(8, 8))
