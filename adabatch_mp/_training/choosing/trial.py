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
from ..experience import Experience
from ..origin import Origin
from ..schedule import steps_of


def random_rows(n_rows: int, size: int, seed: int = 0) -> np.ndarray:
    rows = np.empty(size, np.int64)
    loops.fill_order(rows, n_rows, 0, seed, 2**63)  # unlike any real epoch's order
    return rows


class Sample:
    """A copy of some rows with only the features that they hold, so that it stays in cache."""

    def __init__(self, problem: Problem, chosen: np.ndarray, origin: Origin | None = None) -> None:
        part = problem.take(chosen)
        rows = part.rows.copy()
        slots = private_zeros([rows.n_features], np.int32)
        packed = np.empty(len(rows.indices), np.int32)
        used = loops.renumber(rows.indices, slots, 0, packed)
        self.features_used = int(problem.group.sum(np.array(used)))
        self.problem = replace(part, rows=replace(rows, indices=packed, n_features=used))
        self.origin = origin or Origin(None, Experience())
        if self.origin.weights is not None or problem.units is not None:
            features = np.empty(used + 1, np.int64)
            features[packed], features[-1] = rows.indices, -1
            self.origin = self.origin.take(features)
            if problem.units is not None:
                self.problem = replace(self.problem, units=problem.units[features[:-1]])


class Trial:
    """Trains on one problem again and again, always from the same origin."""

    def __init__(self, problem: Problem, settings: Settings, origin: Origin) -> None:
        self.problem, self.origin = problem, origin
        self.settings = replace(settings, shuffle=True, tol=None)
        self.plan = make_plan(problem, self.settings)

    def begin(self) -> None:
        self.engine = Engine(Team(Worker), self.plan, self.problem)
        self.engine.take(self.problem)
        self.origin.load_into(self.engine, self.problem)

    def advance(self, epochs: range) -> float:
        """Return the last epoch's loss, infinite if training diverged."""
        for epoch in epochs:
            steps = steps_of(self.settings, self.origin, epoch, epoch * len(self.problem))
            if not np.isfinite(loss := self.engine.epoch(epoch, steps).loss):
                return np.inf
        return loss

    def run(self, step_size: float, epochs: int) -> float:
        self.settings = replace(self.settings, step_size=step_size, epochs=epochs)
        self.begin()
        return self.advance(range(epochs))

    def weights(self) -> np.ndarray:
        self.engine.publish()
        return self.engine.weights
