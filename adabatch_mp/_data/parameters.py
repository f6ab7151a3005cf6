"""A model's parameters, and the arrays that training keeps for each feature and the intercept."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._parallel.group import Group

# The name under which a model's factors are kept, for that of its weights.
FACTORS_OF = {"weights": "factors", "best": "best_factors"}


class Parameters(NamedTuple):
    """The margins are scale · X·weights + intercept, plus the pairs' term of any factors."""

    weights: np.ndarray  # (features, outputs)
    intercept: np.ndarray  # (outputs,)
    scale: float = 1.0
    factors: np.ndarray | None = None  # (features, rank)

    def take(self, features: np.ndarray | slice) -> "Parameters":
        factors = None if self.factors is None else self.factors[features]
        return self._replace(weights=self.weights[features], factors=factors)

    def astype(self, dtype: np.dtype | type) -> "Parameters":
        """A copy."""
        factors = None if self.factors is None else self.factors.astype(dtype)
        return Parameters(
            self.weights.astype(dtype), self.intercept.astype(dtype), self.scale, factors
        )


class FeatureArrays(dict[str, np.ndarray]):
    """Named arrays that have a row for each feature, and a last row for the intercept.

    Only this class, the kernels and saved files depend on where that row is.
    """

    def map(self, change: Callable[[np.ndarray], np.ndarray]) -> "FeatureArrays":
        return FeatureArrays({name: change(array) for name, array in self.items()})

    @property
    def n_features(self) -> int:
        return max((len(array) - 1 for array in self.values()), default=0)

    def parts(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Views of the features' rows, and of the intercept's."""
        return self[name][:-1], self[name][-1]

    def parameters(self, scale: float = 1.0, name: str = "weights") -> Parameters:
        factors = self.get(FACTORS_OF.get(name, ""))
        return Parameters(*self.parts(name), scale, None if factors is None else factors[:-1])

    def store(self, parameters: Parameters, scale: float = 1.0, name: str = "weights") -> None:
        """Store the same model under the given scale."""
        weights, intercept = self.parts(name)
        np.multiply(parameters.weights, parameters.scale, out=weights)
        if scale != 1:
            weights /= scale
        intercept[:] = parameters.intercept
        if parameters.factors is not None:
            self.parts(FACTORS_OF[name])[0][:] = parameters.factors

    def take(self, features: np.ndarray) -> "FeatureArrays":
        rows = np.append(features, -1)
        return self.map(lambda array: array.take(rows, axis=0))

    def put(self, features: np.ndarray | slice, part: "FeatureArrays") -> None:
        """The reverse of `take`, for the arrays that both have."""
        for name in self.keys() & part.keys():
            self[name][:-1][features], self[name][-1] = part.parts(name)

    def add(self, features: np.ndarray, part: "FeatureArrays") -> None:
        """As `put`, for distinct features. NumPy is faster at one column at a time."""
        rows = np.append(features, -1)
        for name, array in part.items():
            for total, numbers in zip(self[name].T, array.T, strict=True):
                total[rows] += numbers

    def between(self, first: int, last: int) -> "FeatureArrays":
        if (first, last) == (0, self.n_features):
            return self
        return self.map(lambda array: np.concatenate([array[:-1][first:last], array[-1:]]))

    def widened(self, n_features: int) -> "FeatureArrays":
        """With zeros for the new features."""
        missing = [self.n_features] * (n_features - self.n_features)
        return self.map(lambda array: np.insert(array, missing, 0, axis=0)) if missing else self

    def narrowed(self, n_features: int) -> "FeatureArrays":
        """As `between`, in place of a copy: these arrays are overwritten."""
        for array in self.values():
            array[n_features] = array[-1]
        return self.map(lambda array: array[: n_features + 1])

    def gathered(self, group: Group) -> "FeatureArrays":
        """For the features of all ranks."""
        return self.map(lambda array: np.concatenate([group.join(array[:-1]), array[-1:]]))

    @classmethod
    def joined(cls, shards: Sequence["FeatureArrays"]) -> "FeatureArrays":
        """Those of consecutive ranges of the features as one, with the first one's intercept."""
        return cls(
            (name, np.concatenate([*(shard[name][:-1] for shard in shards), array[-1:]]))
            for name, array in shards[0].items()
        )
