"""Which rows to hold out, so that they differ from the others as the rows to be scored will."""

import math
from typing import NamedTuple

import numpy as np

from .rows import random_rows

FOLDS = 5
ENOUGH_HELD_OUT = 4000  # rows, over all folds
PERIODS = 10  # into which the latest rows are cut


class Split(NamedTuple):
    train: np.ndarray  # ascending, as is `test`
    test: np.ndarray
    clusters: (
        np.ndarray
    )  # numbers the test rows. Those with the same one do not vary independently.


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
    clusters, fold_of = np.arange(n), np.empty(n, np.int64)
    fold_of[order[np.argsort(strata[order], kind="stable")]] = np.arange(n) % FOLDS
    if groups is not None and len((found := np.unique(groups, return_inverse=True))[0]) > 1:
        # The groups are dealt in order of first appearance, whatever they are called.
        firsts = np.full(len(found[0]), n)
        np.minimum.at(firsts, found[1][order], np.arange(n))
        clusters = firsts.argsort().argsort()[found[1]]
        fold_of = clusters % FOLDS
    else:
        groups = None
    folds = min(most_folds, FOLDS, math.ceil(FOLDS * ENOUGH_HELD_OUT / n))
    sides = [(fold_of != fold, fold_of == fold) for fold in range(folds)]
    if time is not None and (late := _latest(time, 1 / FOLDS)) is not None:
        train, test = ~late, late
        if groups is not None and (new := late & (fold_of < 2)).any():
            train, test = train & ~np.isin(clusters, clusters[new]), new
        elif groups is None:
            cuts = np.quantile(time[late], np.arange(1, PERIODS) / PERIODS)
            clusters = np.searchsorted(cuts, time, "right")
        sides = [(train, test)] if train.sum() >= FOLDS else sides

    def some(side: np.ndarray) -> np.ndarray:
        return np.sort(order[side[order]][:most_rows])

    splits = [(some(train), some(test)) for train, test in sides if train.any() and test.any()]
    return [Split(train, test, clusters[test]) for train, test in splits]


def _latest(time: np.ndarray, share: float) -> np.ndarray | None:
    """About that share of the rows. Those of one moment stay together."""
    moments, counts = np.unique(time[~np.isnan(time)], return_counts=True)
    if len(moments) < 2:
        return None
    from_each = counts[::-1].cumsum()[::-1]
    return time >= moments[1 + np.abs(from_each[1:] - share * len(time)).argmin()]
