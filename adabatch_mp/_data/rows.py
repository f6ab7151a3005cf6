"""A sparse matrix as the kernels see it, and the passes over it that need no workers."""

from dataclasses import dataclass, replace

import numpy as np

from .._kernels import loops
from .._parallel.memory import private_zeros
from .._parallel.threads import cached_property, map_blocks

SORTING_COST = 64  # of an entry, over that of clearing a number for each column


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

    @classmethod
    def empty(cls, n_rows: int, n_features: int, dtype: np.dtype) -> "Rows":
        spans = np.broadcast_to(np.zeros(2, np.int64), (n_rows, 2))
        return cls(np.zeros(1, np.int32), np.zeros(1, dtype), spans, n_features)

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def sparse(self) -> "Rows":
        """The part that is stored as entries: all of these, but not all of `TableRows`."""
        return self

    def with_sparse(self, sparse: "Rows") -> "Rows":
        return sparse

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

    def without_empty_columns(self, kept: np.ndarray | None) -> tuple["Rows", np.ndarray]:
        """A copy, and the numbers of the columns that remain.

        They come in order of first appearance, which suits the cache. If some are to be `kept`
        in any case, they ascend.
        """
        rows = self.copy()
        wanted = rows.indices if kept is None else np.append(rows.indices, kept.astype(np.int32))
        if kept is not None and SORTING_COST * len(wanted) < self.n_features:
            columns, places = np.unique(wanted, return_inverse=True)
        else:
            slots, places = private_zeros([self.n_features], np.int32), np.empty_like(wanted)
            columns = np.empty(loops.renumber(wanted, slots, 0, places), np.int32)
            columns[places] = wanted
            if kept is not None:
                columns.sort()
                slots[columns] = np.arange(1, len(columns) + 1)
                loops.renumber(wanted, slots, len(columns), places)
        places = places[: len(rows.indices)].astype(np.int32, copy=False)
        return replace(rows, indices=places, n_features=len(columns)), columns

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

    def add_pairs(
        self, factors: np.ndarray, margins: np.ndarray, threads: int | None = None
    ) -> None:
        """Add Σ_{j<k} (v_j·v_k) x_j x_k. `margins` must have checked the indices."""

        def add(block: slice) -> None:
            loops.add_pairs(self.indices, self.values, self.spans[block], factors, margins[block])

        map_blocks(add, len(self), len(self.indices) * factors.shape[1], threads)

    def fingerprint(self, block: slice, first_feature: int) -> int:
        """A sum over the entries of these rows, so any split of a matrix adds up to the same."""
        arrays = self.indices, self.values, self.spans[block]
        return loops.fingerprint_rows(*arrays, block.start, first_feature)

    def stray_index_error(self, row: int) -> ValueError:
        indices = self.indices[slice(*self.spans[row])]
        stray = indices[(indices < 0) | (indices >= self.n_features)][0]
        return ValueError(
            f"X has column index {stray} in row {row}, outside its {self.n_features} columns"
        )


def spans_of(indptr: np.ndarray) -> np.ndarray:
    indptr = np.ascontiguousarray(indptr, np.int64)
    return np.ndarray((len(indptr) - 1, 2), np.int64, indptr, strides=(8, 8))


def random_rows(n_rows: int, size: int, seed: int = 0) -> np.ndarray:
    rows = np.empty(size, np.int64)
    loops.fill_order(rows, n_rows, 0, seed, 2**63)  # unlike any real epoch's order
    return rows
