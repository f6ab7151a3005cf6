"""Which columns need conditioning. docs/defaults.rst gives the rules and their reasons."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._data.conditioning import Conditioning, dense_cells, dense_places, row_blocks
from ..._data.problem import Problem, threads_for
from ..._features.encoder import Encoder
from ..._kernels import loops
from ..._method.options import Request
from ..._parallel.memory import private_zeros
from ..experience import Experience, Moments
from .trial import random_rows

SAMPLE_ENTRIES, SAMPLE_ROWS = 2**12, 24
STANDS_OUT, DIFFERS = 8, 3  # times the typical size: to call for a copy of X, and to be rescaled
NOTICEABLE = 0.25  # the share of Σ‖x‖² from which some columns hold back the others
OUTGROWN = 4  # times the mean ‖z‖² so far
FAR_FROM_ZERO = 8  # times a column's spread
FEWEST_ROWS = 4  # that say anything of a column's spread
MOST_MIXED = 64  # columns; mixing costs each entry this many products
CORRELATION_DOUBT = 8  # rows for each column, below which correlations are mostly noise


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
        rows = problem.rows.take(random_rows(len(problem), size)).copy()
        numbers, places = np.unique(rows.indices, return_inverse=True)
        sums = np.zeros((len(numbers), 5))
        loops.sum_columns(places, rows.values, rows.spans, sums)
        return cls._joined(problem, size, numbers, sums)

    @classmethod
    def of_all(cls, problem: Problem) -> "Columns":
        rows, sums = problem.rows, private_zeros([problem.rows.n_features, 5], np.float64)
        loops.sum_columns(rows.indices, rows.values, rows.spans, sums)
        numbers = np.flatnonzero(sums[:, 0])
        return cls._joined(problem, len(problem), numbers, sums[numbers])

    @classmethod
    def _joined(cls, problem: Problem, rows: int, local: np.ndarray, sums: np.ndarray) -> "Columns":
        numbers = problem.group.join(local.astype(np.int64) + problem.group.first_feature)
        counts, totals, squares, changes, _ = problem.group.join(sums).T
        return cls(rows, numbers, counts, totals, squares, changes > 1)

    @property
    def overlap(self) -> float:
        """The chance that another row holds the feature of an entry picked at random."""
        pairs = self.counts @ (self.counts - 1)
        return float((pairs + 1) / (self.counts.sum() * (self.rows - 1) + 1))

    @property
    def dense(self) -> np.ndarray:
        """Numbers that most rows hold. Indicators are left out, so that they stay sparse."""
        return self.varies & (2 * self.counts > self.rows) & (self.rows >= FEWEST_ROWS)

    @property
    def sizes(self) -> np.ndarray:
        return np.sqrt(self.squares / self.counts)

    @property
    def typical_size(self) -> float:
        """The median over the entries, of the sparse columns if those are not a mere few."""
        sparse = ~self.dense
        counts = self.counts * sparse if self.counts @ sparse >= self.rows else self.counts
        sizes = self.sizes
        order = sizes.argsort()
        totals = counts[order].cumsum()
        return float(sizes[order[np.searchsorted(totals, totals[-1] / 2)]])

    def common(self) -> np.ndarray:
        """A small value in a few rows may be the rows' doing, as in a long, normalised text."""
        return self.counts >= max(FEWEST_ROWS, self.rows / 50)

    def to_centre(self, room: int) -> np.ndarray:
        """The dense columns, and the next commonest numbers while that at most doubles X."""
        dense = self.dense
        others = np.flatnonzero(self.varies & self.common() & ~dense)
        others = others[np.argsort(-self.counts[others], kind="stable")]
        fits = np.cumsum(self.rows - self.counts[others]) <= self.counts.sum()
        more = others[fits][: max(0, room - dense.sum())] if dense.any() else others[:0]
        return self.numbers[np.append(np.flatnonzero(dense), more)]

    def need_conditioning(self, request: Request) -> bool:
        if not self.squares.any():
            return False
        sizes, dense = self.sizes / self.typical_size, self.dense
        # The adaptive rule has few epochs, so it also needs help with columns that are correlated.
        uneven = (np.maximum(sizes[dense], 1 / sizes[dense]) > DIFFERS).any()
        loud = (sizes > STANDS_OUT) | (dense & (uneven or request.mode_traits.adapts))
        quiet = self.common() & (sizes * STANDS_OUT < 1)
        level = dense & (self.sums**2 > self.rows * self.squares * (1 - FAR_FROM_ZERO**-2))
        return bool((quiet | level).any() or self.squares @ loud > NOTICEABLE * self.squares.sum())


def condition(
    problem: Problem, request: Request, experience: Experience, encoder: Encoder
) -> tuple[Problem, Experience]:
    """Return the problem as training should see it, and the experience with its rows taken in.

    The conditioning is chosen anew when the rows have doubled, or when these no longer fit it.
    """
    old, moments, surveyed = experience.conditioning, experience.moments, experience.surveyed
    rows, threads, conditioned = moments.rows + len(problem), threads_for(request), None
    if request.step_size or encoder.conditions:  # a given step is for X as it was passed
        new = Conditioning() if old else old
    else:
        new = _suited_to(old, request)
        conditioned = None if rows >= 2 * surveyed else new.apply(problem, threads)
        if conditioned is None or conditioned.scale > OUTGROWN * moments.squared_norm:
            new, surveyed, conditioned = _choose(problem, request, new), rows, None
    problem = new.apply(problem, threads) if conditioned is None else conditioned
    fresh = Moments.of(problem, request)
    if new is not old:
        moments = moments._replace(squared_norm=fresh.squared_norm, length=fresh.length)
    moments = moments.joined(fresh)
    return problem, replace(experience, conditioning=new, moments=moments, surveyed=surveyed)


def _choose(problem: Problem, request: Request, before: Conditioning) -> Conditioning:
    """For these rows, if `before` served the rows that came earlier."""
    if not before:
        sample = Columns.of_sample(problem, SAMPLE_ENTRIES, SAMPLE_ROWS)
        # A sample can miss a few huge entries, but the rows' norms show them.
        missed = 2 * sample.squares.sum() / sample.rows < problem.squared_norms.mean()
        if not (missed or sample.need_conditioning(request)):
            return before
    columns = Columns.of_all(problem)
    if not len(columns.numbers) or not (before or columns.need_conditioning(request)):
        return before
    size = before.size or columns.typical_size
    width = int(problem.group.sum(np.array(problem.rows.n_features)))
    units = before.units_of(0, max(width, len(before.units))).copy()
    with np.errstate(divide="ignore"):
        wanted = size / columns.sizes
    ratio = units[columns.numbers] / wanted
    differs = (ratio > DIFFERS) | (columns.common() & (ratio > 0) & (ratio * DIFFERS < 1))
    units[columns.numbers[differs]] = wanted[differs]

    dense = np.union1d(before.dense, columns.to_centre(MOST_MIXED - len(before.dense)))
    mixes = 1 < len(dense) <= MOST_MIXED and not request.penalised  # a penalty is by column
    centre, products = _moments(problem, dense, request.fit_intercept, mixes)
    spread = np.sqrt(products.diagonal() if mixes else products)
    # A column that few rows hold has a small spread, and its values must not be blown up for that.
    shares = np.interp(dense, columns.numbers, columns.counts / columns.rows)
    spread /= np.sqrt(np.minimum(1, 2 * shares))
    mixing = _whitening(products, spread, len(problem)) if mixes else np.zeros((0, 0))
    # Half of what is known of a column comes from the earlier rows, so that one which drifts, as
    # a timestamp does, gets a spread that covers its range.
    known = np.searchsorted(dense, before.dense)
    shift = (before.centre - centre[known]) / 2 * request.fit_intercept
    earlier = size / before.units[before.dense]
    spread[known] = np.sqrt((spread[known] ** 2 + earlier**2) / 2 + shift**2)
    centre[known] += shift
    units[dense[spread > 0]] = size / spread[spread > 0]
    return Conditioning(units, dense, centre, mixing, size)


def _suited_to(before: Conditioning, request: Request) -> Conditioning:
    """Without the parts that would change what this request minimises."""
    if request.penalised and len(before.mixing):
        before = replace(before, mixing=np.zeros((0, 0)))
    if not request.fit_intercept and before.centre.any():
        before = replace(before, centre=0 * before.centre)
    return before


def _moments(
    problem: Problem, dense: np.ndarray, centred: bool, crossed: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The columns' centre, and their mean squares or mean products around it."""
    places, n = dense_places(problem, dense), len(problem)

    def cells(block: slice) -> np.ndarray:
        return dense_cells(problem.rows.take(block), places, len(dense), problem)

    # Measuring from the first row keeps the digits of a column that lies far from 0.
    origin = cells(slice(1))[0] * centred
    mean, products = np.zeros(len(dense)), np.zeros((len(dense),) * (1 + crossed))
    for block in row_blocks(slice(0, n), len(dense)):
        part = cells(block) - origin
        mean += part.sum(axis=0) * (centred / n)
        products += (part.T @ part if crossed else np.einsum("ij,ij->j", part, part)) / n
    products -= np.outer(mean, mean) if crossed else mean**2
    return origin + mean, products if crossed else products.clip(0)


def _whitening(products: np.ndarray, spread: np.ndarray, rows: int) -> np.ndarray:
    """The symmetric matrix that takes out the columns' correlations, as far as they are known."""
    spread = np.where(spread > 0, spread, np.inf)
    correlations = products / spread / spread[:, None] + np.diag(np.isinf(spread))
    doubt = max(CORRELATION_DOUBT * len(products) / rows, 1e-4)
    variances, directions = np.linalg.eigh(correlations)
    return directions * np.sqrt((1 + doubt) / (variances + doubt)) @ directions.T
