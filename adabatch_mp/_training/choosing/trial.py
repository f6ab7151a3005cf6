"""Short trainings in the calling process, by which settings are judged."""

from dataclasses import replace

import numpy as np

from ..._data.problem import Problem
from ..._engine.engine import Engine
from ..._engine.plan import make_plan
from ..._engine.worker import Worker
from ..._kernels import loops
from ..._method.options import Settings
from ..._parallel.memory import private_zeros
from ..._parallel.team import Team
from ..epochs import steps_of_epoch
from ..start import first_intercept


def random_rows(n_rows: int, size: int, seed: int = 0) -> np.ndarray:
    rows = np.empty(size, np.int64)
    loops.fill_order(rows, n_rows, 0, seed, 2**63)  # unlike any real epoch's order
    return rows


class Sample:
    """A copy of some rows with only the features that they hold, so that it stays in cache."""

    def __init__(self, problem: Problem, chosen: np.ndarray, start: np.ndarray | None) -> None:
        part = problem.take(chosen)
        rows = part.rows.copy()
        slots = private_zeros([rows.n_features], np.int32)
        packed = np.empty(len(rows.indices), np.int32)
        used = loops.renumber(rows.indices, slots, 0, packed)
        self.features_used = int(problem.group.sum(np.array(used)))
        self.problem = replace(part, rows=replace(rows, indices=packed, n_features=used))
        self.start = None
        if start is not None:
            features = np.empty(used + 1, np.int64)
            features[packed], features[-1] = rows.indices, -1
            self.start = start[features]


class Trial:
    """Trains on one problem again and again, always from the same start."""

    def __init__(self, problem: Problem, settings: Settings, start: np.ndarray | None) -> None:
        self.problem, self.start = problem, start
        self.plan = make_plan(problem, replace(settings, shuffle=True, tol=None))
        self.intercept = first_intercept(problem, settings) if start is None else start[-1]

    def run(self, step_size: float, epochs: int) -> float:
        """Return the last epoch's loss, infinite if training diverged."""
        settings = replace(self.plan.settings, step_size=step_size, epochs=epochs)
        engine = self.engine = Engine(Team(Worker), self.plan, self.problem)
        engine.take(self.problem)
        if self.start is not None:
            engine.weights[:] = self.start
        engine.weights[-1] = self.intercept
        engine.load(intercept_only=self.start is None)
        for epoch in range(epochs):
            loss = engine.epoch(epoch, *steps_of_epoch(settings, epoch)).loss
            if not np.isfinite(loss):
                return np.inf
        return loss

    def weights(self) -> np.ndarray:
        self.engine.publish()
        return self.engine.weights
