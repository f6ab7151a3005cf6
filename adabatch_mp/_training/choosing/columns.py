"""What a few hundred rows tell about the columns."""

import numpy as np

from ..._data.problem import Problem
from ..._errors import warn
from ..._method.options import Request
from .trial import random_rows

PROFILE_ENTRIES, PROFILE_ROWS = 2**13, 32
OUT_OF_SCALE = 100


class ColumnProfile:
    def __init__(self, problem: Problem) -> None:
        self.n_rows = min(
            len(problem), max(PROFILE_ROWS, int(PROFILE_ENTRIES / problem.row_length))
        )
        rows, group = (
            problem.rows.take(random_rows(len(problem), self.n_rows)).copy(),
            problem.group,
        )
        self.is_root = group.is_root
        columns, places, counts = np.unique(rows.indices, return_inverse=True, return_counts=True)
        if problem.column_numbers is not None:
            columns = problem.column_numbers[columns]
        values = rows.values.astype(np.float64)
        sums = [
            np.bincount(places, powers, len(columns)) / counts for powers in (values, values**2)
        ]
        table = group.join(np.column_stack([columns + float(group.first_feature), counts, *sums]))
        self.columns, self.counts, self.means, self.mean_squares = table.T

    @property
    def overlap(self) -> float:
        """The chance that another row holds the feature of an entry picked at random."""
        pairs = self.counts @ (self.counts - 1)
        return float((pairs + 1) / (self.counts.sum() * (self.n_rows - 1) + 1))

    def warn_of_scale(self, options: Request) -> None:
        """One step size serves all columns, so one that dwarfs the rest keeps them from moving."""
        if not (len(self.columns) and self.is_root):
            return
        energy, sizes = self.counts * self.mean_squares, np.sqrt(self.mean_squares)
        top = energy.argmax()
        column, size = int(self.columns[top]), sizes[top]
        typical = np.quantile(sizes, 0.25, method="lower")
        spread = np.sqrt(max(0, self.mean_squares[top] - self.means[top] ** 2))
        if size > OUT_OF_SCALE * typical and energy[top] > 0.1 * energy.sum():
            warn(
                f"column {column} has values of about {size:.3g} beside others of {typical:.3g}, "
                "which will learn slowly; scale it, for example with MaxAbsScaler"
            )
        elif (
            options.fit_intercept
            and self.counts[top] == self.n_rows
            and 1e-6 * size < spread < size / OUT_OF_SCALE
        ):
            warn(
                f"column {column} has values of about {size:.3g} that vary by only {spread:.3g}, "
                "so it will learn slowly; subtract its mean and scale it"
            )
