"""Statistics of a problem's columns. _training/conditioning.py gives the rules."""

from typing import NamedTuple

import numpy as np

from .._kernels import loops
from .._parallel.memory import private_zeros
from .problem import Problem
from .rows import random_rows

STANDS_OUT = 8  # a column this many times the typical size turns conditioning on
DIFFERS = 3  # once it is on, columns that are off by this many times are rescaled
NOTICEABLE = 0.25  # the share of Σ‖x‖² from which some columns hold back the others
FAR_FROM_ZERO = 8  # times a column's spread
FEWEST_ROWS = 4  # that say anything of a column's spread, unless there are no others


class Columns(NamedTuple):
    """Facts about the columns that some rows hold, over all ranks."""

    rows: int
    numbers: np.ndarray
    counts: np.ndarray
    sums: np.ndarray
    squares: np.ndarray
    varies: np.ndarray  # it has several values besides 0

    @classmethod
    def of_sample(cls, problem: Problem, entries: int, fewest_rows: int) -> "Columns":
        size = min(len(problem), max(fewest_rows, int(entries / problem.row_length)))
        rows = problem.matrix.take(random_rows(len(problem), size)).copy()
        numbers, places = np.unique(rows.indices, return_inverse=True)
        sums = np.zeros((len(numbers), 5))
        loops.sum_columns(places, rows.values, rows.spans, sums)
        return cls._joined(problem, size, numbers, sums)

    @classmethod
    def of_all(cls, problem: Problem) -> "Columns":
        rows, sums = problem.matrix, private_zeros([problem.rows.n_features, 5], np.float64)
        loops.sum_columns(rows.indices, rows.values, rows.spans, sums)
        numbers = np.flatnonzero(sums[:, 0])
        return cls._joined(problem, len(problem), numbers, sums[numbers])

    @classmethod
    def _joined(cls, problem: Problem, rows: int, local: np.ndarray, sums: np.ndarray) -> "Columns":
        numbers = problem.group.join(local.astype(np.int64) + problem.group.first_feature)
        sums = problem.group.join(sums)
        # A column too small to square is left as it is. Its weight would overflow if scaled up.
        kept = sums[:, 2] >= sums[:, 0] * float(np.finfo(problem.dtype).tiny)
        counts, totals, squares, changes, _ = sums[kept].T
        return cls(rows, numbers[kept], counts, totals, squares, changes > 1)

    @property
    def overlap(self) -> float:
        """The chance that another row holds the feature of an entry picked at random."""
        pairs = self.counts @ (self.counts - 1)
        return float((pairs + 1) / (self.counts.sum() * (self.rows - 1) + 1))

    @property
    def dense(self) -> np.ndarray:
        """Numbers that most rows hold. Indicators are left out, so that they stay sparse."""
        return self.varies & (2 * self.counts > self.rows)

    @property
    def sizes(self) -> np.ndarray:
        return np.sqrt(self.squares / self.counts)

    @property
    def typical_size(self) -> float:
        """The median entry. Dense columns are left out, if the others have an entry a row."""
        sparse = ~self.dense
        counts = self.counts * sparse if self.counts @ sparse >= self.rows else self.counts
        sizes = self.sizes
        order = sizes.argsort()
        totals = counts[order].cumsum()
        return float(sizes[order[np.searchsorted(totals, totals[-1] / 2)]])

    def common(self) -> np.ndarray:
        """Only common columns are scaled up. A rare one may be small just because its rows are
        long and normalised."""
        return self.counts >= max(FEWEST_ROWS, self.rows / 50)

    def to_centre(self, room: int) -> np.ndarray:
        """The dense columns, and the next commonest numbers while that at most doubles X."""
        dense = self.dense
        others = np.flatnonzero(self.varies & self.common() & ~dense)
        others = others[np.argsort(-self.counts[others], kind="stable")]
        fits = np.cumsum(self.rows - self.counts[others]) <= self.counts.sum()
        more = others[fits][: max(0, room - dense.sum())] if dense.any() else others[:0]
        return self.numbers[np.append(np.flatnonzero(dense), more)]

    def need_conditioning(self, whitens: bool) -> bool:
        """A solver that `whitens` needs help with dense columns even if they are of one size."""
        if not self.squares.any():
            return False
        sizes, dense = self.sizes / self.typical_size, self.dense
        uneven = (np.maximum(sizes[dense], 1 / sizes[dense]) > DIFFERS).any()
        too_large = (sizes > STANDS_OUT) | (dense & (uneven or whitens))
        too_small = self.common() & (sizes * STANDS_OUT < 1)
        far_from_zero = dense & (self.sums**2 > self.rows * self.squares * (1 - FAR_FROM_ZERO**-2))
        dominant = self.squares @ too_large > NOTICEABLE * self.squares.sum()
        return bool(dominant or (too_small | far_from_zero).any())
