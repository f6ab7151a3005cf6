"""Where the training rows' values lay, found once so that scoring a few rows stays quick."""

from typing import NamedTuple

import numpy as np

from .parts import YEAR, Column, Field

TAIL = 0.01  # the share of the training rows at either end that counts as extreme
ANOTHER_ERA = 30 * YEAR


class Range(NamedTuple):
    """A level up to `low`, or from `high` on, may hold an unusual value."""

    low: int
    high: int
    lowest: float = -np.inf
    highest: float = np.inf
    least_positive: float = 0.0  # if there were many zeros, the lower tail of the other values


def range_of(field: Field, column: Column) -> Range:
    if field.reading != "bins":
        return Range(0, field.n_known + 1)
    edges, totals = field.known, np.cumsum(field.shares[1:], dtype=float)
    assert isinstance(edges, np.ndarray)
    low, high = (1 + np.searchsorted(totals, totals[-1] * np.array([TAIL, 1 - TAIL]))).tolist()
    if len(edges) < 2:
        return Range(low, high)
    # An outer bin that is not in a tail has one value, which is no further out than this.
    with np.errstate(over="ignore"):
        bounds = np.concatenate([[2 * edges[0] - edges[1]], edges, [2 * edges[-1] - edges[-2]]])
    if column.kind == "date":
        return Range(low, high, bounds[0] - ANOTHER_ERA, bounds[-1] + ANOTHER_ERA)
    least = 0.0
    if edges[0] > 0 and field.shares[1] / 2 > TAIL:  # zeros fill the first bin whatever the unit
        totals = np.cumsum(field.shares[2:], dtype=float)
        least = edges[np.searchsorted(totals, TAIL * totals[-1])]
    return Range(low, high, bounds[low - 1], bounds[high], least)
