"""Which rows to hold out, so that they differ from the others as the rows to be scored will."""

import math
from typing import NamedTuple

import numpy as np

from .._errors import named, warn
from .rows import random_rows

FOLDS = 5
ENOUGH_HELD_OUT = 4000  # rows, over all folds
LEAST_TRAINED, LEAST_HELD_OUT = 0.3, 0.04  # shares of the rows
PERIODS = 10  # into which the latest rows are cut


class Split(NamedTuple):
    train: np.ndarray  # ascending, as is `test`
    test: np.ndarray
    # Numbers the test rows. Those with the same number do not vary independently.
    clusters: np.ndarray
    known: np.ndarray  # all rows that may be learnt from, of which `train` may be only some


def splits_of(
    strata: np.ndarray,
    time: np.ndarray | None,
    groups: np.ndarray | None,
    most_rows: int,
    most_folds: int = FOLDS,
) -> list[Split]:
    """Each side has at most so many rows. There is no split if the rows are too few.

    `strata` has a number for each row, such as its label, which all folds get alike shares of.
    """
    n, order = len(strata), random_rows(len(strata), len(strata))
    if n < 2 * FOLDS:
        return []
    folds = min(most_folds, FOLDS, math.ceil(FOLDS * ENOUGH_HELD_OUT / n))
    clusters, sides = np.arange(n), list[tuple[np.ndarray, np.ndarray]]()
    if groups is not None:
        # Groups are numbered as they appear in the shuffled rows, whatever they are called.
        _, firsts, places = np.unique(groups[order], return_index=True, return_inverse=True)
        clusters[order] = firsts.argsort().argsort()[places]
        sides = [(clusters % FOLDS != fold, clusters % FOLDS == fold) for fold in range(FOLDS)]
    if time is not None and (late := latest(time, 1 / FOLDS)) is not None:
        if groups is None:
            cuts = np.quantile(time[late], np.arange(1, PERIODS) / PERIODS)
            clusters, sides = np.searchsorted(cuts, time, "right"), [(~late, late)]
        else:
            new = late & (clusters % FOLDS < 2)
            both = ~late & ~np.isin(clusters, clusters[new]), new
            sides = [both] if _can_judge(strata, *both) else sides
    sides = [each for each in sides if _can_judge(strata, *each)][:folds]
    if not sides:
        if time is not None or groups is not None:
            warn(
                f"{named('time' if groups is None else 'groups')} does not part the rows into two "
                "sides that are large enough and have varied labels, so random rows are held out"
            )
        clusters, fold_of = np.arange(n), np.empty(n, np.int64)
        fold_of[order[np.argsort(strata[order], kind="stable")]] = np.arange(n) % FOLDS
        sides = [(fold_of != fold, fold_of == fold) for fold in range(folds)]

    def some(side: np.ndarray) -> np.ndarray:
        return np.sort(order[side[order]][:most_rows])

    return [
        Split(some(train), kept := some(test), clusters[kept], np.flatnonzero(train))
        for train, test in sides
    ]


def _can_judge(strata: np.ndarray, train: np.ndarray, test: np.ndarray) -> bool:
    large = train.mean() >= LEAST_TRAINED and test.mean() >= LEAST_HELD_OUT
    return bool(large and np.ptp(strata[train]) and np.ptp(strata[test]))


def latest(time: np.ndarray, share: float) -> np.ndarray | None:
    """About that share of the rows. Those of one moment stay together."""
    moments, counts = np.unique(time[~np.isnan(time)], return_counts=True)
    if len(moments) < 2:
        return None
    from_each = counts[::-1].cumsum()[::-1]
    return time >= moments[1 + np.abs(from_each[1:] - share * len(time)).argmin()]
