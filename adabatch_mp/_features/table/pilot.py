"""A rough model of a sample, built a term at a time, which tells what another term would add.

A term sorts the rows into cells. If it has no effect, the residuals of two rows in one cell are
unrelated, so the sum of their products is about 0. If the cells' effects have a variance, that sum
grows in proportion. This estimates the variance in one pass, with no rows held out, and even from
cells that have only two rows. The variance then says how much a term would gain on the whole table,
and how far to trust each of its cells.
"""

from collections import defaultdict
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..._kernels import encoding
from ..._method.losses import Loss, Poisson, Quantile
from .parts import View

ROWS, WORK = 2**15, 2**17  # the most rows in the sample, and the most rows × outputs
MOST_OUTPUTS = 10  # the commonest classes, or the first targets, stand for all
MOST_JUDGED_CELLS = 2**20  # beyond these, only the cells that the sample has are numbered
LONGEST_STEP = 1.5  # of a margin that goes through exp, where Newton's method would overshoot
# Cells are weighed as if the effects' variance were this, in units of the margin's.
LIKELY_VARIANCE = 1 / 25


class Factor(NamedTuple):
    """A view, or a cross of views, as it falls on each row of the sample."""

    cells: np.ndarray
    values: np.ndarray | None
    size: int

    def times(self, other: "Factor") -> "Factor":
        values = [each for each in (self.values, other.values) if each is not None]
        product = values[0] * values[1] if len(values) == 2 else next(iter(values), None)
        if (size := self.size * other.size) <= MOST_JUDGED_CELLS:
            return Factor(self.cells * np.int32(other.size) + other.cells, product, size)
        held, cells = np.unique(
            self.cells * np.int64(other.size) + other.cells, return_inverse=True
        )
        return Factor(cells.astype(np.int32), product, len(held))


class Verdict(NamedTuple):
    variance: float  # of the true effects of the term's cells
    error: float  # the standard error of that
    gain: float  # the fall in the mean loss, in units of the noise

    @property
    def z(self) -> float:
        return self.variance / self.error if self.variance else 0.0


class Outcomes(NamedTuple):
    """What is to be predicted. Classes are 0 or 1, with a line for each."""

    targets: np.ndarray  # (outputs, rows)
    weights: np.ndarray
    offsets: np.ndarray

    @classmethod
    def of(
        cls,
        y: np.ndarray,
        weights: np.ndarray | None,
        offsets: np.ndarray | None,
        loss: Loss,
        most: int = MOST_OUTPUTS,
    ) -> "Outcomes":
        targets = y.reshape(len(y), -1).T[:most]
        if loss.classifies and y.ndim == 1:
            classes, counts = np.unique(y[:: 1 + len(y) // 2**12], return_counts=True)
            commonest = classes[np.argsort(-counts, kind="stable")]
            targets = y == commonest[: most if len(classes) > 2 else 1, None]
        ones = np.ones(len(y), np.float32)
        weights = ones if weights is None else (weights / (weights.mean() or 1)).astype(np.float32)
        offsets = 0 * ones if offsets is None else offsets.astype(np.float32)
        if not (loss.classifies or loss.has_log_link):
            targets = targets - offsets
            targets, offsets = targets - np.median(targets[:, :: 1 + len(y) // 2**12]), 0 * ones
            targets = targets / (np.abs(targets).mean() or 1)
        return cls(targets.astype(np.float32), weights, offsets)

    def draw(
        self, loss: Loss, size: int = ROWS, work: int = WORK
    ) -> tuple[np.ndarray, "Outcomes", float]:
        """A sample's rows and outcomes, and about what share of the evidence it holds.

        Rare events tell the most, so they get up to half of the places. For two classes that moves
        only the intercept. For counts, the rows without events are weighted to make up for it.
        """
        rows, size = len(self.weights), min(size, work // len(self.targets))
        share = min(1.0, size / rows)
        chance = np.full(rows, share, np.float32)
        if share < 1 and len(self.targets) == 1 and (loss.classifies or loss.has_log_link):
            events = (self.targets[0] > 0) != loss.classifies
            count = int(np.count_nonzero(events))
            if share * count < size / 2 and count:
                share = min(1.0, size / 2 / count)
                chance = np.where(events, share, (size - share * count) / (rows - count))
        chosen = np.flatnonzero(np.random.default_rng(0).random(rows, np.float32) < chance)
        weights = self.weights[chosen] * (share / chance[chosen] if loss.has_log_link else 1)
        targets = np.ascontiguousarray(self.targets[:, chosen])
        return chosen, Outcomes(targets, weights.astype(np.float32), self.offsets[chosen]), share


class Pilot:
    def __init__(self, levels: np.ndarray, outcomes: Outcomes, loss: Loss, growth: float) -> None:
        """`levels` has a line for each field. The table has `growth` times this evidence."""
        self.levels, self.loss = levels, loss
        self.targets, self.weights, offsets = outcomes
        self.total_weight = float(self.weights.sum()) or 1.0
        self.growth = growth
        self.has_link = loss.classifies or loss.has_log_link
        self.everything = Factor(np.zeros(levels.shape[1], np.int32), None, 1)
        self._variances = defaultdict[frozenset[int], float](float)
        self._factors: dict[tuple[int, ...], Factor] = {(): self.everything}
        self.margins = np.ascontiguousarray(
            offsets + self._best_constant(offsets)[:, None], np.float32
        )
        self._by_row = np.empty((*self.margins.shape, 4), np.float32)
        self._zeros: list[np.ndarray] = []  # scratch space that no thread is using
        self._derive()

    def _best_constant(self, offsets: np.ndarray) -> np.ndarray:
        totals = (self.targets * self.weights).sum(axis=1, dtype=float)
        if self.loss.classifies:
            return np.log((totals + 0.5) / (np.maximum(0, self.total_weight - totals) + 0.5))
        if self.loss.has_log_link:
            return np.log((totals + 0.5) / ((self.weights * np.exp(offsets)).sum() + 0.5))
        return self.loss.best_constant(self.targets.T, self.weights / (self.weights.mean() or 1))

    def _derive(self) -> None:
        """Scaled as for a log-likelihood."""
        slopes, curvatures = derivatives(self.loss, self.margins, self.targets)
        self.slopes, self.curvatures = slopes * self.weights, curvatures * self.weights
        if not self.loss.classifies:
            noise = float((self.slopes * slopes).sum()) / (float(self.curvatures.sum()) or 1)
            self.slopes /= max(noise, 1e-6)
            self.curvatures /= max(noise, 1e-6)
        self.information = float(self.curvatures.sum()) / self.total_weight
        encoding.sums_of_rows(self.slopes, self.curvatures, self._by_row)

    @property
    def work(self) -> int:
        return self.targets.size

    @property
    def typical_loss(self) -> float:
        """In the units of a verdict's gain. It is small where the events are rare."""
        return min(1, 3 * self.information) if self.has_link else 0.5

    def factor(self, views: tuple[View, ...]) -> Factor:
        key = tuple(map(id, views))
        if key not in self._factors:
            if len(views) > 1:
                self._factors[key] = self.factor(views[:-1]).times(self.factor(views[-1:]))
            else:
                (view,) = views
                levels = self.levels[view.field]
                values = None if view.values is None else view.values.take(levels)
                self._factors[key] = Factor(view.group_of(levels), values, view.size)
        return self._factors[key]

    def judge(self, views: tuple[View, ...]) -> Verdict:
        return self._sum(views, keeps=False)[0]

    def _sum(self, views: tuple[View, ...], keeps: bool = True) -> tuple[Verdict, Any]:
        """The verdict; and if it `keeps` them, the slopes and the curvatures by output and cell."""
        first, last = self.factor(views[:-1]), self.factor(views[-1:])
        if len(views) > 1 and first.size * last.size > MOST_JUDGED_CELLS:
            first, last = self.everything, first.times(last)
        size = first.size * last.size
        sums = np.zeros((2, len(self.targets), size), np.float32) if keeps else None
        zeros = np.zeros((0, 4), np.float32)
        with suppress(IndexError):
            zeros = self._zeros.pop()
        if len(zeros) < size:
            zeros = np.zeros((max(size, MOST_JUDGED_CELLS), 4), np.float32)
        first_fit = self._fitted_variance(views[:-1])
        last_fit = self._fitted_variance(views[-1:])
        if first is self.everything:
            first_fit, last_fit = self._fitted_variance(()), 0.0
        prior = (1 if self.has_link else self.information) / LIKELY_VARIANCE
        variance, error, gain = encoding.judge_cross(
            first, last, self._by_row, first_fit, last_fit, prior, self.growth, zeros, sums
        )
        self._zeros.append(zeros)
        return Verdict(variance, error, gain / self.total_weight), sums

    def effects(self, view: View) -> tuple[np.ndarray, np.ndarray]:
        """What the model lacks in each of the view's groups, and the precision of that."""
        sums = self._sum((view,))[1]
        precisions = sums[1] + np.float32(1e-30)
        return -sums[0] / precisions, precisions

    def _fitted_variance(self, views: tuple[View, ...]) -> float:
        """Of the effects that the model already has for the cells of just these fields."""
        if any(view.values is not None for view in views):
            return 0.0
        return self._variances[frozenset(view.field for view in views)]

    def add(self, views: tuple[View, ...]) -> Verdict:
        """Fit the term to what the earlier ones have left, by a step of Newton's method."""
        verdict, sums = self._sum(views)
        if verdict.variance:
            steps = -sums[0] / (sums[1] + np.float32(1 / verdict.variance))
            if self.has_link:
                steps = steps.clip(-LONGEST_STEP, LONGEST_STEP)
            cells, values, _ = self.factor(views)
            moves = steps.take(cells, axis=1)
            self.margins += moves if values is None else moves * values
            self._derive()
            if values is None:
                self._variances[frozenset(view.field for view in views)] += verdict.variance
        return verdict


def derivatives(loss: Loss, margins: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, ...]:
    """The loss's first two, in each margin.

    Every classifier is judged by the logistic loss, and the Huber loss by the squared.
    """
    if loss.classifies:
        chances = 1 / (1 + np.exp(-margins.clip(-12, 12)))
        return chances - targets, chances * (1 - chances)
    if isinstance(loss, Poisson):  # or another log link. The second is its expected value.
        means = np.exp(margins.clip(-30, 30))
        trust = 1 if loss.power == 1 else means ** np.float32(1 - loss.power)
        return (means - targets) * trust, means * trust
    residuals, ones = margins - targets, np.ones_like(margins)
    if isinstance(loss, Quantile):
        density = _density_at(1 - loss.parameter, residuals)
        return (residuals >= 0) - np.float32(loss.parameter), ones * density
    return residuals, ones


def _density_at(level: float, residuals: np.ndarray) -> float:
    """At a quantile of the residuals. It is the pinball loss's mean curvature."""
    spaced = np.sort(residuals[0, :: 1 + residuals.shape[1] // 2**11])
    width = min(level, 1 - level) / 2
    low, high = (spaced[int(share * (len(spaced) - 1))] for share in (level - width, level + width))
    return 2 * width / max(float(high - low), 1e-2 * width)
