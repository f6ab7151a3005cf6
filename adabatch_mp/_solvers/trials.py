"""Short trainings in the calling process, by which settings are judged."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._data.problem import Problem
from .._data.table_rows import TableRows
from .._engine.engine import Engine
from .._engine.worker import Worker
from .._method.options import Settings
from .._parallel.team import Team
from .solver import Schedule
from .state import Start

Scheduler = Callable[[Settings, Start], Schedule]


def subset(problem: Problem, chosen: np.ndarray, start: Start) -> tuple[Problem, Start]:
    """A copy of some rows with only the features that they hold, so that it stays in cache."""
    if isinstance(problem.rows, TableRows):  # whose features cannot be renumbered
        return problem.take(chosen), start
    problem, features = problem.take(chosen).without_empty_columns()
    return problem, start.take(features)


class Trial:
    """A training that can be advanced, and looked at between its epochs."""

    def __init__(self, problem: Problem, schedule: Schedule) -> None:
        schedule.settings = replace(schedule.settings, shuffle=True, tol=None)
        self.engine = Engine(Team(Worker), schedule.plan(problem), problem)
        self.engine.take(problem)
        schedule.start.load_into(self.engine, problem)
        self.schedule, self.epochs_done = schedule, 0

    def advance(self, epochs: int) -> float:
        """Up to so many in all. Return the last epoch's loss, infinite if training diverged."""
        first, self.epochs_done = self.epochs_done, epochs
        for epoch in range(first, epochs):
            steps = self.schedule.steps(epoch, epoch * self.engine.n_rows)
            if not np.isfinite(loss := self.engine.epoch(epoch, steps).loss):
                return np.inf
        return loss
