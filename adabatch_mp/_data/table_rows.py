"""A table as the kernels see it: each row's levels, and how they give its entries.

It stands for the same matrix as `Rows` would, in a byte or two for each column, where `Rows` needs
eight for each term. Only the adaptive rule trains on it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._kernels import loops
from .._parallel.threads import map_blocks
from .rows import Rows

ROWS_AT_ONCE = 512  # whose cells stay in the nearest caches
# What a row costs in each kind of lookup, in that of an entry of `Rows`.
SMALL_COST, LARGE_COST = 0.25, 1.25


class Lookups(NamedTuple):
    """Each lookup has a range of features to itself. Both kinds are listed in that order.

    `readers`, `small` and `large` are int32, with a row for each struct of kernels/data/table.pxi.
    """

    readers: np.ndarray
    rankers: int
    uses: np.ndarray
    groups: np.ndarray  # the pools that readers point into
    values: np.ndarray
    small: np.ndarray
    # What the small lookups' cells stand for: an entry for each of their terms, by cell.
    entry_cells: np.ndarray
    entry_features: np.ndarray
    entry_values: np.ndarray
    large: np.ndarray
    scales: np.ndarray  # of the large lookups
    of_terms: np.ndarray  # int32: each term's small lookup, or −1

    def costs(self, batch_size: int) -> tuple[np.ndarray, np.ndarray]:
        """Each lookup's first feature, and about what it costs for a row."""
        small = SMALL_COST + np.diff(self.small[:, 2]) / batch_size
        costs = np.append(small, np.full(len(self.large), LARGE_COST))
        return np.append(self.small[:-1, 0], self.large[:, 0]), costs


@dataclass(frozen=True)
class TableRows:
    records: np.ndarray  # uint8, with a row for each row
    lookups: Lookups
    sparse: Rows  # the entries of text and lists, among all the features

    def __len__(self) -> int:
        return len(self.records)

    @property
    def n_features(self) -> int:
        return self.sparse.n_features

    @property
    def dtype(self) -> np.dtype:
        return self.sparse.dtype

    def measure(self, squared_norms: np.ndarray, threads: int, step: int = 1) -> np.ndarray:
        """Add what the lookups give to each row's ‖x‖². Return how many entries each row has.

        With a `step`, all rows get the mean of those that lie so far apart.
        """
        if step > 1:
            sample = self.take(slice(None, None, step))
            lengths = sample.measure(added := np.zeros(len(sample)), threads)
            squared_norms += added.mean()
            return np.full(len(self), lengths.mean(dtype=float), np.float32)
        lengths = (self.sparse.spans[:, 1] - self.sparse.spans[:, 0]).astype(np.float32)

        def add(block: slice) -> None:
            self._batch().add_sizes(block.start, squared_norms[block], lengths[block])

        map_blocks(add, len(self), self.records.size, threads)
        return lengths

    def take(self, chosen: np.ndarray | slice) -> "TableRows":
        if isinstance(chosen, slice) or chosen.dtype == bool:
            records = np.ascontiguousarray(self.records[chosen])
        else:
            records = self.records.take(chosen, axis=0)  # far quicker than indexing
        if self.sparse.spans.strides[0]:
            return TableRows(records, self.lookups, self.sparse.take(chosen))
        return TableRows(
            records, self.lookups, Rows.empty(len(records), self.n_features, self.dtype)
        )

    def with_sparse(self, sparse: Rows) -> "TableRows":
        return replace(self, sparse=sparse)

    def held_features(self) -> np.ndarray:
        """In ascending order: all that the rows hold, and those of the small lookups."""
        held = np.zeros(self.n_features, np.uint8)
        self._batch().mark_features(len(self), held)
        if self.sparse.nonzeros:
            held[self.sparse.copy().indices] = True
        return np.flatnonzero(held).astype(np.int32)

    def margins(self, weights: np.ndarray, threads: int | None = None) -> np.ndarray:
        """X·w for weights of shape (features, outputs)."""
        outputs = weights.shape[1]
        if len(weights) < self.n_features:
            raise ValueError(f"X has {self.n_features} features but the model has {len(weights)}")
        out = np.zeros((len(self), outputs), weights.dtype)
        if self.sparse.nonzeros:
            out = self.sparse.margins(weights, threads)

        def multiply(block: slice) -> None:
            self._batch(outputs).add_margins(weights, block.start, out[block])

        work = len(self) * (len(self.lookups.small) + len(self.lookups.large)) * outputs // 4
        map_blocks(multiply, len(self), work, threads)
        return out

    def fingerprint(self, block: slice, first_feature: int) -> int:
        """That of the same rows as entries."""
        starts = self.lookups.entry_cells.searchsorted(np.arange(self.lookups.small[-1, 1] + 1))
        own = self._batch().fingerprint(block.start, block.stop, starts.astype(np.int64))
        return (own + self.sparse.fingerprint(block, first_feature)) % 2**64

    def _batch(self, outputs: int = 1) -> loops.TableBatch:
        size = min(ROWS_AT_ONCE, len(self))
        return loops.TableBatch(self, (0, self.n_features), size, outputs)
