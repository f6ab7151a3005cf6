"""What a training leaves in its model besides the weights, so that another can go on from it."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._data.conditioning import Conditioning
from .._data.problem import Problem
from .._engine.steps import Tuning
from .._method.options import Request
from .._model.model import Model
from .start import first_intercept

BY_FEATURE = ("squares", "allowance", "slack")  # as the feature table has them
# A model that has weights but no experience goes on as if each had had this many large gradients.
GENTLE_SQUARES = 32
# Heavy damping that is never tuned. The rule is then much like plain SGD.
STEADY = Tuning(scale=0.6, damping=50, damping_squares=math.inf)
SPREAD_ROWS = 2**14
NEXT_TO_NO_WEIGHT = 1e-3  # of the mean weight; such a row's target does not count in the spread
REACH = 8  # times the spread so far: the most that a batch counts for, if it is the smaller part


class Moments(NamedTuple):
    """Means over the rows so far, from which the adaptive rule takes its units."""

    rows: int = 0
    squared_norm: float = 0.0
    length: float = 0.0
    centre: float = 0.0  # of the targets of a regression
    spread: float = 0.0

    @classmethod
    def of(cls, problem: Problem, request: Request) -> "Moments":
        of_rows = cls(len(problem), problem.scale, problem.row_length)
        if problem.task.classes is not None:
            return of_rows
        loss = request.loss_traits
        weights, targets = problem.sample_weight, problem.targets
        targets = targets if weights is None else targets[weights > NEXT_TO_NO_WEIGHT]
        targets = targets[:: 1 + len(targets) // SPREAD_ROWS].astype(np.float64)
        centre = loss.predict(first_intercept(problem, request))
        errors = np.abs(targets - centre)
        if errors.any():  # robust losses use the median error, so outliers do not set their step
            robust, top = loss.largest_slope < math.inf, errors.max()
            spread = np.median(errors[errors > 0]) if robust else top * _rms(errors / top)
            of_rows = of_rows._replace(spread=float(spread))
        return of_rows._replace(centre=float(centre.mean()))

    def joined(self, other: "Moments") -> "Moments":
        rows = self.rows + other.rows
        other = self._within_reach(other) if other.rows < self.rows else other
        old, new = self.rows / rows, other.rows / rows
        means = (old * a + new * b for a, b in zip(self[1:4], other[1:4], strict=True))
        apart = math.sqrt(old * new) * (self.centre - other.centre)
        spread = math.hypot(old**0.5 * self.spread, new**0.5 * other.spread, apart)
        return Moments(rows, *means, spread=spread)  # type: ignore[misc]

    def _within_reach(self, other: "Moments") -> "Moments":
        """One wild value must not set the step for good. A lasting change gets through in time."""
        reach = REACH * self.spread or math.inf
        return other._replace(
            squared_norm=min(other.squared_norm, REACH**2 * self.squared_norm),
            centre=min(max(other.centre, self.centre - reach), self.centre + reach),
            spread=min(other.spread, reach),
        )


def _rms(numbers: np.ndarray) -> float:
    return float(np.sqrt(np.mean(numbers**2)))


@dataclass(frozen=True)
class Experience:
    """The paper's modes keep only the conditioning and the moments."""

    conditioning: Conditioning = field(default_factory=Conditioning)
    moments: Moments = field(default_factory=Moments)
    tuning: Tuning = field(default_factory=Tuning)
    # The scale at the end of the first training, when no row can have been seen before.
    trusted_scale: float = 0.0
    trusted_rows: int = 0  # of that training
    surveyed: int = 0  # the rows there had been when the conditioning was last chosen
    strays: int = 0  # rows that were far longer than those before them
    fields: dict[str, np.ndarray] = field(default_factory=dict)  # the intercept's row is last

    def to_arrays(self) -> dict[str, np.ndarray]:
        """docs/formats.rst lists these. Saved models hold them, so names and orders must stay."""
        counts = self.trusted_rows, self.surveyed, self.strays
        numbers = np.array([*self.moments, self.trusted_scale, *counts, *self.tuning])
        return {"numbers": numbers, **self.conditioning.to_arrays(), **self.fields}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Experience":
        if not arrays:
            return cls()
        numbers = arrays["numbers"].tolist()
        moments, tuning = Moments(int(numbers[0]), *numbers[1:5]), Tuning(*numbers[9:])
        fields = {name: arrays[name] for name in BY_FEATURE if name in arrays}
        conditioning = Conditioning.from_arrays(arrays)
        first_rows, surveyed, strays = map(int, numbers[6:9])
        return cls(conditioning, moments, tuning, numbers[5], first_rows, surveyed, strays, fields)

    @classmethod
    def of_model(cls, model: Model | None, request: Request) -> "Experience":
        """Without the parts that this request cannot use. Its fields are as wide as the model."""
        untrained = STEADY if request.penalised and request.mode_traits.adapts else Tuning()
        if model is None:
            return cls(tuning=untrained)
        experience, width = cls.from_arrays(model._experience), model.coef_.shape[-1]
        widths = [len(array) - 1 for array in experience.fields.values()]
        if max([len(experience.conditioning.units), *widths]) > width:  # `coef_` was replaced
            experience = cls()
        if not request.mode_traits.adapts:
            return replace(experience, tuning=Tuning(), fields={})
        if "squares" in experience.fields:
            # Shrinkage that another l1 saved up would go on holding weights at 0.
            names = experience.fields if model.options.get("l1") == request.l1 else ["squares"]
            fields = {name: _padded(experience.fields[name], width) for name in names}
            return replace(experience, fields=fields)
        trained = np.append(np.atleast_2d(model.coef_).any(axis=0), model.intercept_.any())
        squares = trained[:, None] * model.coef_.dtype.type(GENTLE_SQUARES)
        # These weights came from elsewhere. A large initial sum makes the scale change slowly.
        tuning = Tuning(scale_squares=GENTLE_SQUARES**2) if trained.any() else untrained
        return replace(experience, tuning=tuning, fields={"squares": squares})


def _padded(array: np.ndarray, width: int) -> np.ndarray:
    missing = width + 1 - len(array)
    return np.insert(array, [len(array) - 1] * missing, 0, axis=0) if missing else array
