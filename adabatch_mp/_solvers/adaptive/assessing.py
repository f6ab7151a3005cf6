"""What held-out rows say of a problem: its best epochs, and how far to trust the model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..._data.problem import Problem
from ..._method.options import Settings
from ..._parallel.threads import map_threads
from ..solver import Advice
from ..state import Start
from ..trials import Trial
from .schedule import BRIEF_EPOCHS, AdaptiveSchedule

SHRINKAGES = np.linspace(1, 0, 21)
HANDFUL = 6  # rows outside the commonest class, with which a model is half believed
# No factor above 1 is tried, so where 1 is the best, the mean of the likely ones lies below it. A
# mean above this is then taken to be 1.
NEARLY_ONE = 0.85
# The evidence is divided by this. The folds train on each other's rows, and the best of several
# trials is picked, so the held-out rows seem to say more than they do.
OVERCOUNT = 2
SURE_ROWS = 2**14  # among so many, one row with the other label changes nothing
NEGLIGIBLE_EVIDENCE, EVIDENCE_OF_SIGNAL = 4, 2  # in nats


class Fold(NamedTuple):
    train: Problem
    test: Problem
    start: Start
    shifts: bool = False  # the held-out rows are later, or of other groups


class Search(NamedTuple):
    first_epochs: int
    worthwhile: float  # the least relative gain that justifies twice the epochs


class Assessment(NamedTuple):
    advice: Advice
    losses: np.ndarray  # of each held-out row, under that advice
    constant_loss: float  # their mean loss without a model

    @property
    def loss(self) -> float:
        return float(self.losses.mean())


def assess(
    folds: Sequence[Fold],
    settings: Settings,
    search: Search,
    threads: int = 1,
    known: Assessment | None = None,
) -> Assessment:
    """Score the folds after twice the epochs each time, up to those of the settings. The step
    reaches 0 at each of those, so one training gives several candidates. A `known` result of
    the first epochs is not found again."""
    epochs, worthwhile = search
    found: dict[int, Assessment] = {}
    trials: list[Trial] = []
    if known:
        found[known.advice.epochs], epochs, best = known, 2 * known.advice.epochs, known
    while epochs <= settings.epochs:
        if not trials or epochs == 2 * BRIEF_EPOCHS:  # a longer training has another regime
            trials = _begun(folds, settings, epochs, threads)
        found[epochs] = last = _advanced(folds, trials, replace(settings, epochs=epochs), threads)
        best = min(found.values(), key=lambda each: each.loss)
        if epochs > 2 * BRIEF_EPOCHS and last.loss > found[epochs // 2].loss * (1 - worthwhile):
            break
        epochs *= 2
    return next(each for each in found.values() if each.loss <= best.loss * (1 + worthwhile))


def assess_last(folds: Sequence[Fold], settings: Settings) -> Assessment:
    """What `assess` finds at the settings' own epochs."""
    return _advanced(folds, _begun(folds, settings, settings.epochs, 1), settings, 1)


def _begun(folds: Sequence[Fold], settings: Settings, epochs: int, threads: int) -> list[Trial]:
    def begin(fold: Fold) -> Trial:
        return Trial(fold.train, AdaptiveSchedule(settings, fold.start, epochs > BRIEF_EPOCHS))

    return map_threads(begin, folds, threads)


@np.errstate(all="ignore")  # diverged weights give NaN, which never wins
def _advanced(
    folds: Sequence[Fold], trials: Sequence[Trial], settings: Settings, threads: int
) -> Assessment:
    def margins_of(number: int) -> np.ndarray:
        trials[number].advance(settings.epochs)
        trials[number].engine.publish()
        return folds[number].test.margins(trials[number].engine.parameters, threads=1)

    return _shrunk(folds, map_threads(margins_of, range(len(folds)), threads), settings)


def _labels_of(problems: Sequence[Problem]) -> Problem:
    """The problems' rows laid end to end, with only what `row_losses` needs."""
    first, targets = problems[0], np.concatenate([each.targets for each in problems])
    whole = replace(first.take(np.zeros(len(targets), int)), targets=targets)
    if first.sample_weight is None:
        return whole
    return replace(whole, sample_weight=np.concatenate([each.sample_weight for each in problems]))


def _without_wild_targets(problem: Problem) -> Problem:
    """Under a robust loss they add the same to every model's loss, and would dwarf its gains."""
    low, high = np.quantile(problem.targets, [0.05, 0.95], axis=0, method="nearest")
    width = np.where(high > low, 3 * (high - low), np.inf).astype(problem.dtype)
    return replace(problem, targets=problem.targets.clip(low - width, high + width))


class _HeldOut:
    """The folds' held-out rows, and the losses of a model that is shrunk toward a constant."""

    def __init__(
        self, folds: Sequence[Fold], margins: Sequence[np.ndarray], settings: Settings
    ) -> None:
        self.loss, first = settings.loss_traits, folds[0]
        self.intercepts = [fold.train.best_intercept(settings) for fold in folds]
        self.constant = np.concatenate(
            [
                fold.test.offset(np.tile(own.astype(fold.test.dtype), (len(fold.test), 1)))
                for fold, own in zip(folds, self.intercepts, strict=True)
            ]
        )
        self.added = np.concatenate(margins) - self.constant
        self.test, self.n = _labels_of([f.test for f in folds]), len(first.train) + len(first.test)
        if not self.loss.classifies and self.loss.largest_slope < np.inf:
            self.test = _without_wild_targets(self.test)
        # A few held-out rows that happen to be easy would reward an overconfident model. So, as in
        # Laplace's rule of succession, one row in n + 1 is taken to have the other label.
        has_signs = (
            self.loss.classifies and first.train.targets.shape[1] == first.train.task.outputs
        )
        self.doubt = 1 / self.n if has_signs and self.n < SURE_ROWS else 0

    def losses(self, factor: float, level: np.ndarray | float = 0) -> np.ndarray:
        margins = self.constant + level + factor * self.added
        losses = self.test.row_losses(self.loss, margins)
        if self.doubt:
            losses += self.doubt * self.test.row_losses(self.loss, -margins)
        return np.where(np.isnan(losses), np.inf, losses)

    def surprise(self, losses: np.ndarray) -> float:
        """Minus the log-likelihood. A loss that is none has its own unit estimated."""
        if self.loss.gives_probabilities:
            return float(losses.sum()) / OVERCOUNT
        return float(len(losses) / 2 * np.log(losses.mean() + 1e-300)) / OVERCOUNT

    def likely_factor(
        self, unshrunk: np.ndarray, of_constant: np.ndarray, level: np.ndarray | float
    ) -> float:
        """A mean, since on few rows the single best would be too bold about half of the time."""
        surprises = [self.surprise(unshrunk)]
        for factor in SHRINKAGES[1:].tolist():
            if not surprises[-1] < min(surprises) + NEGLIGIBLE_EVIDENCE:
                break
            surprises.append(self.surprise(self.losses(factor, level)))
        chances = np.exp(min(surprises) - np.array(surprises))
        factor = float(np.average(SHRINKAGES[: len(chances)], weights=chances))
        if not np.argmin(surprises) and factor > NEARLY_ONE:
            factor = 1.0
        # The model may also have found nothing at all.
        of_nothing = self.surprise(of_constant)
        factor *= expit(OVERCOUNT * (of_nothing - min(surprises)) - EVIDENCE_OF_SIGNAL)
        if self.loss.gives_probabilities and not self.test.task.multilabel:
            # A handful of rows can agree on a pattern by chance, and those held out then do so too.
            commonest = np.unique(self.test.targets, return_counts=True)[1].max()
            others = self.n * (1 - commonest / len(self.test))
            factor *= others**2 / (others**2 + HANDFUL**2)
        return round(float(factor), 2)


def _shrunk(folds: Sequence[Fold], margins: Sequence[np.ndarray], settings: Settings) -> Assessment:
    """With the margins shrunk toward the best constant, as far as the held-out rows advise."""
    held_out = _HeldOut(folds, margins, settings)
    losses = unshrunk = held_out.losses(1.0)
    # One factor would let a noisy target erase the others.
    if held_out.test.targets.shape[1] > 1 or not (
        folds[0].start.is_fresh and np.isfinite(losses.sum())
    ):
        return Assessment(Advice(settings.epochs, 1.0), losses, float(held_out.losses(0).mean()))
    level: np.ndarray | float = 0
    if folds[0].shifts:  # a change of level that no model could foresee says nothing of its effects
        moves = (
            np.array([fold.test.best_intercept(settings) for fold in folds]) - held_out.intercepts
        )
        moved = np.repeat(moves, [len(fold.test) for fold in folds], axis=0)
        if (at_level := held_out.losses(1.0, moved)).sum() < losses.sum():
            level, unshrunk = moved, at_level
    of_constant = held_out.losses(0, level)
    factor = held_out.likely_factor(unshrunk, of_constant, level)
    losses = losses if factor == 1 else held_out.losses(factor)
    return Assessment(Advice(settings.epochs, factor), losses, float(of_constant.mean()))
