"""Copies of a row, as oversampling or a careless join makes them.

A copy would pass for a new row, and reward a model that learns its rows by heart. But rows also
repeat by chance, where the columns have few values. New rows then repeat as well, and each counts.
"""

import numpy as np

from .._kernels import loops

UNLIKELY = 0.01  # the expected number of rows like one, below which its repeat is no chance
LEAST_SHARE = 0.01  # of the rows; fewer copies do no harm
MOST_REPEATS = 20  # of the average row. With more, it is the columns that depend on each other.
CHANCE_CONFLICTS = 0.25  # times as often as any two rows, those that repeat by chance differ in y


def mixed(keys: np.ndarray) -> np.ndarray:
    """SplitMix64's last step, after which every bit of a uint64 depends on every other."""
    keys = (keys ^ keys >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ keys >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return keys ^ keys >> np.uint64(31)


def keys_of(values: np.ndarray) -> np.ndarray:
    """A uint64 for each row of labels or numbers, which is the same for equal rows."""
    raw = np.ascontiguousarray(values).reshape(len(values), -1).view(np.uint8)
    if values.dtype.kind in "US":  # the ranks of MPI pad their strings to different widths
        raw = raw[:, : 1 + np.flatnonzero(raw.any(axis=0)).max(initial=0)]
    words = np.pad(raw, ((0, 0), (0, -raw.shape[1] % 8))).view(np.uint64)
    return mixed(words * np.arange(1, 2 * words.shape[1], 2, dtype=np.uint64)).sum(axis=1)


def first_copies(
    keys: np.ndarray, log_chances: np.ndarray, labels: np.ndarray
) -> np.ndarray | None:
    """For each row, the first of which it is a copy, or its own number. None if there are few.

    `keys` and `labels` are those of x and of y. `log_chances` says how likely a row's x would be,
    if its columns were independent.
    """
    n = len(keys)
    rows = np.flatnonzero(log_chances < np.log(UNLIKELY / n))
    ordered = np.sort(keys[rows])
    repeats = np.count_nonzero(ordered[1:] == ordered[:-1])
    if repeats <= LEAST_SHARE * n or MOST_REPEATS * (n - repeats) < n:
        return None

    def firsts_of(own: np.ndarray) -> np.ndarray:
        return rows[loops.first_equal(own[rows])]

    conflicts = np.count_nonzero(labels[firsts_of(keys)] != labels[rows]) / repeats
    shares = np.unique(labels, return_counts=True)[1] / n
    if conflicts > CHANCE_CONFLICTS * (1 - shares @ shares):
        return None
    firsts = np.arange(n)
    firsts[rows] = firsts_of(keys + mixed(labels))
    return firsts


def merged_weights(firsts: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """The first of a row's copies gets the weight of them all, and the others get 0."""
    return np.bincount(firsts, weights, len(firsts)).astype(float)
