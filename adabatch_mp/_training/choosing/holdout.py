"""Rows held out of small data, to judge settings by. They choose the adaptive rule's epochs."""

import math
from dataclasses import replace

import numpy as np

from ..._data.problem import Problem
from ..._method.options import Settings
from ..origin import Origin
from .trial import Sample, Trial, random_rows

HELD_OUT_ROWS, FOLDS = 1000, 5
WORTHWHILE = 0.005  # the least relative gain that justifies more epochs
CLEARLY_WORSE = 0.02
ADAPTIVE_FOLDS, MOST_EPOCHS = 2, 32
SEARCH_WORK = 2**24  # the most for one candidate: about a tenth of a second


class Judge:
    """Scores trials on held-out rows; or under a penalty, on the objective that it defines."""

    def __init__(
        self, problem: Problem, settings: Settings, origin: Origin, most_folds: int = FOLDS
    ) -> None:
        n, self.settings = len(problem), settings
        sample = Sample(problem, random_rows(n, n, settings.seed), origin)
        problem, self.features_used = sample.problem, sample.features_used
        splits = [(problem, problem)]
        if not settings.penalised and n >= 2 * FOLDS:
            fold_of = np.empty(n, int)  # dealt in the order of the targets, so the folds are alike
            fold_of[np.argsort(problem.targets[:, 0], kind="stable")] = np.arange(n) % FOLDS
            folds = range(min(most_folds, math.ceil(most_folds * HELD_OUT_ROWS / n)))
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


def adaptive_epochs(problem: Problem, settings: Settings, origin: Origin) -> int:
    """Score each fold after 1, 2, 4... epochs. Cycles end there, so one training serves for all."""
    judge = Judge(problem, replace(settings, epochs=MOST_EPOCHS), origin, ADAPTIVE_FOLDS)
    for trial, _ in judge.folds:
        trial.begin()
    best, least, epochs = 1, np.inf, 1
    while epochs <= min(MOST_EPOCHS, judge.affordable_epochs, 4 * best):
        for trial, _ in judge.folds:
            trial.advance(range(epochs // 2, epochs))
        score = judge.present_score()
        if score > least * (1 + CLEARLY_WORSE):
            break
        if score < least * (1 - WORTHWHILE):
            best, least = epochs, score
        epochs *= 2
    return best
