"""What a training starts from: the caller's `init`, brought to the conditioned columns."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._data.conditioning import Conditioning
from .._data.problem import Problem
from .._engine.engine import Engine
from .experience import Experience
from .start import first_intercept


class Origin(NamedTuple):
    """Its arrays have a row for each of the problem's features, and the intercept's last."""

    weights: np.ndarray | None  # None for a fresh training
    experience: Experience  # its moments include the rows about to be trained on
    rows_before: int = 0

    @classmethod
    def of(cls, weights: np.ndarray | None, experience: Experience, problem: Problem) -> "Origin":
        """From weights in the caller's units, and fields for the features of all ranks."""
        first, width = problem.group.first_feature, problem.rows.n_features

        def own(array: np.ndarray) -> np.ndarray:
            if len(array) == width + 1:
                return array
            return np.concatenate([array[:-1][first : first + width], array[-1:]])

        if weights is not None and experience.conditioning:
            weights = np.concatenate([problem.group.join(weights[:-1]), weights[-1:]])
            weights = own(recondition(weights, Conditioning(), experience.conditioning))
        fields = {name: own(array) for name, array in experience.fields.items()}
        rows_before = experience.moments.rows - len(problem)
        return cls(weights, replace(experience, fields=fields), rows_before)

    def take(self, features: np.ndarray) -> "Origin":
        """For some of the features. The last number must be −1, for the intercept."""
        fields = {name: array[features] for name, array in self.experience.fields.items()}
        weights = None if self.weights is None else self.weights[features]
        return self._replace(weights=weights, experience=replace(self.experience, fields=fields))

    def load_into(self, engine: Engine, problem: Problem) -> None:
        engine.tuning[:] = self.experience.tuning
        if self.weights is None:
            engine.weights[-1] = first_intercept(problem, engine.plan.settings)
        else:
            np.divide(self.weights, engine.scale, out=engine.weights)
            engine.weights[-1] = self.weights[-1]
            for name in engine.state.keys() & self.experience.fields.keys():
                engine.state[name][:] = self.experience.fields[name]
        engine.load(intercept_only=self.weights is None)


def recondition(weights: np.ndarray, old: Conditioning, new: Conditioning) -> np.ndarray:
    """Weights that give the same margins under the new conditioning."""
    exact = weights.astype(np.float64)
    old.to_caller(exact)
    new.from_caller(exact)
    return exact.astype(weights.dtype, copy=False)
