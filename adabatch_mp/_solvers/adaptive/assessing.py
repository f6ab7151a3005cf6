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
NEARLY_ONE = 0.85
OVERCOUNT = 2  # of the evidence, as the folds train on each other's rows, and the best is picked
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

    @property
    def loss(self) -> float:
        return float(self.losses.mean())


def assess(
    folds: Sequence[Fold], settings: Settings, search: Search, threads: int = 1
) -> Assessment:
    """Score the folds after twice the epochs each time, up to those of the settings. The step
    reaches 0 at each of those, so one training gives several candidates."""
    epochs, worthwhile = search
    found: dict[int, Assessment] = {}
    trials: list[Trial] = []
    while epochs <= settings.epochs:
        if not found or epochs == 2 * BRIEF_EPOCHS:  # a longer training has another regime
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


def _shrunk(folds: Sequence[Fold], margins: Sequence[np.ndarray], settings: Settings) -> Assessment:
    """Shrink the margins toward the best constant, by the mean of the likely factors.

    On few rows the single best factor would be too bold about half of the time.
    """
    loss, task = settings.loss_traits, folds[0].train.task
    constants = [
        f.test.offset(np.tile(f.train.best_intercept(settings), (len(f.test), 1))) for f in folds
    ]
    constant, test = np.concatenate(constants), _labels_of([fold.test for fold in folds])
    added = np.concatenate(margins) - constant
    if not loss.classifies and loss.largest_slope < np.inf:
        test = _without_wild_targets(test)
    # A few held-out rows that happen to be easy would reward an overconfident model. So, as in
    # Laplace's rule of succession, one row in n + 1 is taken to have the other label.
    has_signs = loss.classifies and folds[0].train.targets.shape[1] == task.outputs
    doubt = has_signs / (len(folds[0].train) + len(folds[0].test))

    def losses_at(factor: float, level: np.ndarray | float = 0) -> np.ndarray:
        own = constant + level + factor * added
        losses = test.row_losses(loss, own) + (doubt * test.row_losses(loss, -own) if doubt else 0)
        return np.where(np.isnan(losses), np.inf, losses)

    losses = losses_at(1.0)
    # One factor would let a noisy target erase the others.
    if test.targets.shape[1] > 1 or not (folds[0].start.is_fresh and np.isfinite(losses.sum())):
        return Assessment(Advice(settings.epochs, 1.0), losses)
    level: np.ndarray | float = 0
    if folds[0].shifts:  # a change of level that no model could foresee says nothing of its effects
        own = [f.test.best_intercept(settings) - f.train.best_intercept(settings) for f in folds]
        moved = np.repeat(own, [len(fold.test) for fold in folds], axis=0)
        level = moved if losses_at(1.0, moved).sum() < losses.sum() else 0

    def surprise(factor: float) -> float:
        """Minus the log-likelihood. A loss that is none has its own unit estimated."""
        own = losses_at(factor, level)
        nats = own.sum() if loss.gives_probabilities else len(own) / 2 * np.log(own.mean() + 1e-300)
        return float(nats) / OVERCOUNT

    surprises = [surprise(1.0)]
    while len(surprises) < len(SHRINKAGES) and surprises[-1] < min(surprises) + NEGLIGIBLE_EVIDENCE:
        surprises.append(surprise(SHRINKAGES[len(surprises)]))
    chances = np.exp(min(surprises) - np.array(surprises))
    factor = float(np.average(SHRINKAGES[: len(chances)], weights=chances))
    if not np.argmin(surprises) and factor > NEARLY_ONE:  # the mean is low, as none lies above 1
        factor = 1.0
    # The model may also have found nothing at all.
    factor *= expit(OVERCOUNT * (surprise(0) - min(surprises)) - EVIDENCE_OF_SIGNAL)
    if loss.gives_probabilities and not task.multilabel:
        # A handful of rows can agree on a pattern by chance, and those held out then do so too.
        others = len(folds[0].train) + len(folds[0].test)
        others *= 1 - np.unique(test.targets, return_counts=True)[1].max() / len(test)
        factor *= others**2 / (others**2 + HANDFUL**2)
    factor = round(float(factor), 2)
    return Assessment(Advice(settings.epochs, factor), losses if factor == 1 else losses_at(factor))
