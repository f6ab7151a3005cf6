"""Rows held out of small data, by which settings are judged."""

import math
from dataclasses import replace

import numpy as np

from .._data.problem import Problem
from .._data.rows import random_rows
from .._method.options import Settings
from .state import Start
from .trials import Scheduler, Trial, subset

HELD_OUT_ROWS, FOLDS = 1000, 5
WORTHWHILE = 0.005  # the least relative gain that justifies more epochs
SEARCH_WORK = 2**24  # the most for one candidate: about a tenth of a second


class Judge:
    """Scores trials on held-out rows; or under a penalty, on the objective that it defines."""

    def __init__(self, problem: Problem, settings: Settings, start: Start) -> None:
        n, self.settings = len(problem), settings
        problem, self.start = subset(problem, random_rows(n, n, settings.seed), start)
        self.features_used = problem.n_features
        splits = [(problem, problem)]
        if not settings.penalised and n >= 2 * FOLDS:
            fold_of = np.empty(n, int)  # dealt in the order of the targets, so the folds are alike
            fold_of[np.argsort(problem.targets[:, 0], kind="stable")] = np.arange(n) % FOLDS
            folds = range(min(FOLDS, math.ceil(FOLDS * HELD_OUT_ROWS / n)))
            splits = [(problem.take(fold_of != f), problem.take(fold_of == f)) for f in folds]
        self.folds = splits
        self.affordable_epochs = max(8, int(SEARCH_WORK / (problem.work * len(self.folds))))
        # A few held-out rows that happen to be easy would reward an overconfident model. So, as in
        # Laplace's rule of succession, one row in n + 1 is taken to have the other label.
        signs = settings.loss_traits.classifies and problem.targets.shape[1] == problem.task.outputs
        self.doubt = 1 / n if signs and not settings.penalised else 0
        self.shares = np.ones(1)
        if settings.penalty_weighting == "frequency":
            self.shares = (
                np.bincount(problem.matrix.indices, minlength=problem.matrix.n_features) / n
            )

    @np.errstate(all="ignore")  # diverged weights give NaN, which is caught at the end
    def score(self, scheduler: Scheduler, step: float, epochs: int) -> float:
        """Train anew, and score the result."""
        settings = replace(self.settings, step_size=step, epochs=epochs)
        total, loss = 0.0, settings.loss_traits
        for train, test in self.folds:
            trial = Trial(train, scheduler(settings, self.start))
            if trial.advance(epochs) == np.inf:
                return np.inf
            trial.engine.publish()
            margins = test.margins(trial.engine.parameters, threads=1)
            total += float(test.row_losses(loss, margins).sum()) / len(test)
            if self.doubt:
                total += self.doubt * float(test.row_losses(loss, -margins).sum()) / len(test)
            if settings.penalised:
                size = np.abs(trial.engine.parameters.weights, dtype=np.float64)
                size *= 1 if test.units is None else test.units[:, None]
                penalty = self.shares * (size * (settings.l2 / 2 * size + settings.l1)).sum(axis=1)
                total += float(test.group.sum(np.array(penalty.sum())))
        return total if np.isfinite(total) else np.inf
