"""Copies among a matrix's rows: see _data/copies.py.

A sample of 20·√n rows says whether to look at them all. Rows that are likely to repeat by chance
are not merged.
"""

import math

import numpy as np

from .._data.copies import LEAST_SHARE, first_copies, keys_of, merged_weights, mixed
from .._data.problem import Problem
from .._data.rows import random_rows
from .._errors import advice, warn

SAMPLE = 20  # times √n rows, which hold 4 pairs if one row in a hundred is a copy
WORTH_A_WARNING = 0.05  # of the rows
BLOCK_ENTRIES, FEWEST_ROWS, BUCKETS = 2**14, 32, 2**16
# A sample has too few repeats for their labels to show whether they came by chance. So it allows
# for columns that depend on each other, and counts only this share of what they tell of a row.
INDEPENDENCE = 0.8


def with_copies_merged(problem: Problem) -> Problem:
    """The first of a row's copies gets the weight of them all, and the others are left out."""
    n, sample = len(problem), sample_of(problem, len(problem))
    if len(sample) < n and share_of_copies(sample, n) < LEAST_SHARE:
        return problem
    firsts = _firsts(problem, n)
    if np.count_nonzero(firsts != np.arange(n)) <= LEAST_SHARE * n:
        return problem
    return problem.weighted(merged_weights(firsts, problem.sample_weight), problem.mean_weight)


def warns_of_copies(sample: Problem, n: int) -> bool:
    """For a random sample of n rows that are never all at hand, and so cannot be merged."""
    if many := share_of_copies(sample, n) > WORTH_A_WARNING:
        warn(
            "many rows are copies of others, which makes the model overconfident; pass each row "
            + advice("once, and use class_weight in place of oversampling", command="once")
        )
    return many


def sample_of(problem: Problem, n: int) -> Problem:
    """Enough of the rows to speak for n."""
    size = int(SAMPLE * math.sqrt(n))
    return problem.take(random_rows(len(problem), size)) if size < len(problem) else problem


def share_of_copies(sample: Problem, n: int) -> float:
    """Among all n rows, roughly. A copy shows only if its original was drawn too."""
    unit = n / len(sample) ** 2
    firsts = _firsts(sample, n, LEAST_SHARE / unit, INDEPENDENCE)
    return unit * int(np.count_nonzero(firsts != np.arange(len(sample))))


def _firsts(problem: Problem, n: int, fewest: float = 1, independence: float = 1) -> np.ndarray:
    """As `first_copies`, for some of n rows. Fewer than `fewest` need not be found."""
    firsts = rows = np.arange(len(problem))
    for rough_keys in _glance, _column_sums:  # each spares most rows the next, slower look
        rough = rough_keys(problem, rows)
        ordered = np.sort(rough)
        repeated = ordered[1:][ordered[1:] == ordered[:-1]]
        if len(repeated) < fewest:
            return firsts
        rows = rows[repeated.take(repeated.searchsorted(rough), mode="clip") == rough]
    keys, log_chances = _keys_and_chances(problem, rows)
    log_chances = independence * log_chances + math.log(n / len(rows))
    found = first_copies(keys, log_chances, keys_of(problem.targets[rows]))
    if found is not None:
        firsts[rows] = rows[found]
    return firsts


def _glance(problem: Problem, rows: np.ndarray) -> np.ndarray:
    """From each row's norm, its length and a few of its column numbers."""
    indices, (starts, ends) = problem.matrix.indices, problem.matrix.spans[rows].T
    keys = ends - starts
    if len(indices):
        for eighths in 0, 1, 2, 4:  # from the end, where the rare columns tend to be
            places = ends - 1 - (ends - starts) * eighths // 8
            keys = keys * 1_000_003 + indices.take(places, mode="clip") * (ends > starts)
    norms = problem.squared_norms[rows].astype(float).view(np.uint64)
    return mixed(norms) + problem.group.sum(keys.view(np.uint64))


def _column_sums(problem: Problem, rows: np.ndarray) -> np.ndarray:
    sums, size = np.zeros(len(rows), np.int64), _block_rows(problem)
    for at in range(0, len(rows), size):
        part = problem.matrix.take(rows[at : at + size]).copy()
        totals = np.append(0, part.indices[: part.nonzeros].cumsum(dtype=np.int64))
        sums[at : at + size] = np.diff(totals[part.spans])[:, 0]
    return problem.group.sum(sums).view(np.uint64) + _glance(problem, rows)


def _block_rows(problem: Problem) -> int:
    return max(FEWEST_ROWS, int(BLOCK_ENTRIES / problem.row_length))


def _keys_and_chances(problem: Problem, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A row's chance is the product of the shares of rows that have each of its entries."""
    group, size = problem.group, _block_rows(problem)
    usual = random_rows(len(problem), min(size, len(problem)))
    counts = group.sum(np.bincount(_buckets(_entries(problem, usual)[0]), minlength=BUCKETS))
    # In whole thousandths, so that the sums do not depend on the ranks.
    logs = (1000 * np.log(np.arange(len(usual) + 1).clip(1) / len(usual))).astype(np.int64)
    keys, chances = np.empty(len(rows), np.uint64), np.empty(len(rows), np.int64)
    for at in range(0, len(rows), size):
        marks, ends = _entries(problem, rows[at : at + size])
        for out, terms in (keys, marks), (chances, logs.take(counts[_buckets(marks)], mode="clip")):
            out[at : at + size] = np.diff(np.append(out.dtype.type(0), terms.cumsum())[ends])
    keys = group.sum(keys)
    if problem.offsets is not None:
        keys += keys_of(problem.offsets[rows])
    return keys, group.sum(chances) / 1000


def _entries(problem: Problem, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A hash of each entry's column and value, and where the rows begin and end among them."""
    rows = problem.matrix.take(chosen).copy()
    ends = np.append(0, rows.spans[:, 1])
    columns = rows.indices[: ends[-1]].astype(np.uint64) + np.uint64(problem.group.first_feature)
    values = rows.values[: ends[-1]].astype(float).view(np.uint64)
    return mixed(values + columns * np.uint64(0x9E3779B97F4A7C15)), ends


def _buckets(marks: np.ndarray) -> np.ndarray:
    return marks.view(np.int64) & BUCKETS - 1
