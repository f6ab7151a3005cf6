"""Rows held out of small data, to judge settings by. They choose the adaptive rule's epochs."""

import math
from dataclasses import replace

import numpy as np

from ..._data.problem import Problem
from ..._method.options import Settings
from ..origin import Origin
from ..schedule import BRIEF_EPOCHS, for_small_data
from .trial import Sample, Trial, random_rows

HELD_OUT_ROWS, FOLDS = 1000, 5
WORTHWHILE = 0.005  # the least relative gain that justifies more epochs
HOPELESS = 1.2  # times the best score so far
ADAPTIVE_FOLDS, MOST_EPOCHS = 3, 32
ROWS_PER_FEATURE = 4
TINY_VISITS = 2048  # of rows, in all epochs; a few rows may have more epochs than that
PENALTY_ROWS, PENALTY_WORK, PENALTY_EPOCHS = 2000, 2**20, 4  # of each trial of a step
LONGEST_STEP, CLEAR_GAIN = 64, 0.03
SEARCH_WORK = 2**24  # the most for one candidate: about a tenth of a second


class Judge:
    """Scores trials on held-out rows; or under a penalty, on the objective that it defines."""

    def __init__(
        self, problem: Problem, settings: Settings, origin: Origin, n_folds: int = FOLDS
    ) -> None:
        n, self.settings = len(problem), settings
        sample = Sample(problem, random_rows(n, n, settings.seed), origin)
        problem, self.features_used = sample.problem, sample.features_used
        splits = [(problem, problem)]
        if not settings.penalised and n >= 2 * FOLDS:
            fold_of = np.empty(n, int)  # dealt in the order of the targets, so the folds are alike
            fold_of[np.argsort(problem.targets[:, 0], kind="stable")] = np.arange(n) % n_folds
            folds = range(min(n_folds, math.ceil(n_folds * HELD_OUT_ROWS / n)))
            splits = [(problem.take(fold_of != f), problem.take(fold_of == f)) for f in folds]
        self.folds = [(Trial(train, settings, sample.origin), test) for train, test in splits]
        self.affordable_epochs = max(8, int(SEARCH_WORK / (problem.work * len(self.folds))))
        # A few held-out rows that happen to be easy would reward an overconfident model. So, as in
        # Laplace's rule of succession, one row in n + 1 is taken to have the other label.
        signs = settings.loss_traits.classifies and problem.targets.shape[1] == problem.task.outputs
        self.doubt = 1 / n if signs and not settings.penalised else 0
        self.shares = np.ones(1)
        if settings.penalty_weighting == "frequency":
            self.shares = np.bincount(problem.rows.indices, minlength=problem.rows.n_features) / n

    def score(self, step: float, epochs: int) -> float:
        """Train anew, and score the result."""
        diverged = any(trial.run(step, epochs) == np.inf for trial, _ in self.folds)
        return np.inf if diverged else self.present_score()

    @np.errstate(all="ignore")  # diverged weights give NaN, which is caught at the end
    def present_score(self) -> float:
        total, settings, loss = 0.0, self.settings, self.settings.loss_traits
        for trial, test in self.folds:
            weights = trial.weights()
            margins = test.margins(weights, threads=1, scale=trial.engine.scale)
            total += float(test.row_losses(loss, margins).sum()) / len(test)
            if self.doubt:
                total += self.doubt * float(test.row_losses(loss, -margins).sum()) / len(test)
            if settings.penalised:
                size = np.abs(weights[:-1], dtype=np.float64)
                size *= 1 if test.units is None else test.units[:, None]
                penalty = self.shares * (size * (settings.l2 / 2 * size + settings.l1)).sum(axis=1)
                total += float(test.group.sum(np.array(penalty.sum())))
        return total if np.isfinite(total) else np.inf


def penalised_step(problem: Problem, settings: Settings, origin: Origin) -> float:
    """Under a penalty the rule does not tune itself, and a weak penalty or correlated columns need
    far longer steps than its own. Lengthen them while that lowers the objective on a sample."""
    n = len(problem)
    size = min(n, max(PENALTY_ROWS, min(n // 16, int(n * PENALTY_WORK / problem.work))))
    sample = problem.take(random_rows(n, size, settings.seed))
    judge = Judge(sample.weighted(sample.sample_weight), settings, origin)
    epochs = min(settings.epochs, PENALTY_EPOCHS)
    step, best = 1.0, judge.score(1.0, epochs)
    while step < LONGEST_STEP and (score := judge.score(4 * step, epochs)) < best * (
        1 - CLEAR_GAIN
    ):
        step, best = 4 * step, score
    return step


def adaptive_epochs(problem: Problem, settings: Settings, origin: Origin) -> int:
    """Score the folds after 1, 2, 4... epochs. The step reaches 0 at each of those, so one
    training gives several candidates."""
    most = max(MOST_EPOCHS, TINY_VISITS // len(problem))
    judge = Judge(problem, replace(settings, epochs=most), origin, ADAPTIVE_FOLDS)
    scores: dict[int, float] = {}
    # A brief training is for data whose features are mostly rare, or for a model that goes on.
    brief = origin.weights is not None or ROWS_PER_FEATURE * judge.features_used > len(problem)
    done, epochs = 0, 1 if brief else 2 * BRIEF_EPOCHS
    while epochs <= min(most, judge.affordable_epochs):
        if epochs in (1, 2 * BRIEF_EPOCHS):  # a longer training starts otherwise
            for trial, _ in judge.folds:
                trial.origin, done = for_small_data(trial.origin, epochs), 0
                trial.begin()
        for trial, _ in judge.folds:
            trial.advance(range(done, epochs))
        scores[epochs] = score = judge.present_score()
        stalled = done > BRIEF_EPOCHS and score > scores[done] * (1 - WORTHWHILE)
        behind = epochs > BRIEF_EPOCHS and score > min(scores.values()) * HOPELESS
        if stalled or (behind and len(problem) >= 2 * FOLDS):  # a handful of rows is slow to start
            break
        done, epochs = epochs, 2 * epochs
    return min(scores, key=scores.__getitem__)
