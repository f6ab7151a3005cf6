"""What a training leaves in its model besides the weights, so that another can go on from it.

A model that has no state, such as one from another mode, goes on as if each non-zero weight had
seen 32 large gradients.

Later rows count by their share of all rows. Here s is the adaptive rule's scale:

- Small data gets one epoch, or at most as many as the times that it outnumbers the earlier rows.
- The conditioning is revised when the rows have doubled, or when a batch's mean ‖x‖² is 4 times
  that so far. A stream or `partial_fit` bases the first one on at least 16 rows.
- A row over 16 times the usual length, as with 999999 for a missing value, gets a weight that falls
  with the square of its length. Once such rows exceed 0.2% of all, the conditioning adapts.
- A batch's targets count for at most 8 times the spread so far in setting the step.
- s also multiplies the weights of features that the new rows lack. So with `init` or `partial_fit`
  it may only fall to the first training's share of all rows: by 20%, if 5,000 rows follow 20,000.
- Those calls may also repeat rows, which then look easy. So s may only rise to 1.25, or to what the
  first training learnt.

A file holds these arrays. s and A_k are those of docs/internals/defaults.rst.

- `numbers`: 16 numbers. The rows so far, their mean ‖x‖² and mean entries, and the targets' centre
  and spread. The scale and the rows after the first training, the rows so far when the conditioning
  was last chosen, and how many rows were far too long. The scale and its sum of squares, the
  damping and its sum of squares, the last batch's mean derivative, the mean damping, and the rows
  behind that mean.
- `squares`: Under `auto`: A_k, of shape (features + 1, 1), the intercept's last.
- `allowance`, `slack`: Under `auto` with `l1`, likewise: all shrinkage so far, and for each output
  the part of it that is in use.
- `units`: Under conditioning: what each column is multiplied by.
- `dense`, `centre`: The centred columns' numbers, and their centres.
- `mixing`: Training sees ((x − centre) · units) @ mixing in those columns. It is empty if they are
  not mixed.
- `size`: Of a typical conditioned entry.
- `factor_rows`, `factor_squares`, `factor_penalty`: With factors: each vector's n_k and A_k, and λ.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._data.conditioning import Conditioning
from .._data.parameters import FeatureArrays, Parameters
from .._data.problem import Problem
from .._engine.engine import Store
from .._method.options import Request
from .._model.model import Model

SPREAD_ROWS = 2**14
NEXT_TO_NO_WEIGHT = 1e-3  # of the mean weight; such a row's target does not count in the spread
REACH = 8  # times the spread so far: the most that a batch counts for, if it is the smaller part


class Moments(NamedTuple):
    """Means over the rows so far, from which a solver may take its units."""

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
        centre = loss.predict(problem.best_intercept(request))
        errors = np.abs(targets - centre)
        if errors.any():  # robust losses use the median error, so outliers do not set their step
            robust, top = loss.largest_slope < math.inf, errors.max()
            rms = top * np.sqrt(np.mean((errors / top) ** 2))
            spread = np.median(errors[errors > 0]) if robust else rms
            of_rows = of_rows._replace(spread=float(spread))
        return of_rows._replace(centre=float(centre.mean()))

    def units(self, request: Request) -> tuple[float, float]:
        """See `Loss.units`."""
        return request.loss_traits.units(self.spread or abs(self.centre) or 1.0, self.centre)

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


@dataclass(frozen=True)
class OptimiserState:
    conditioning: Conditioning = field(default_factory=Conditioning)
    moments: Moments = field(default_factory=Moments)
    tuning: tuple[float, ...] = (1.0,)  # as in `Store`
    # The scale at the end of the first training, when no row can have been seen before.
    trusted_scale: float = 0.0
    trusted_rows: int = 0  # of that training
    surveyed: int = 0  # the rows there had been when the conditioning was last chosen
    strays: int = 0  # rows that were far longer than those before them
    fields: FeatureArrays = field(default_factory=FeatureArrays)
    factor_penalty: float = 0.0  # 0 until held-out rows have chosen it
    factored: tuple[float, ...] | None = None  # as the problem's; it is not saved

    @property
    def scale(self) -> float:
        return self.tuning[0]

    def only(self, *names: str) -> FeatureArrays:
        """Those of these fields that it has."""
        return FeatureArrays({name: self.fields[name] for name in names if name in self.fields})

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Saved models hold these, so their names and orders must stay."""
        counts = self.trusted_rows, self.surveyed, self.strays
        numbers = np.array([*self.moments, self.trusted_scale, *counts, *self.tuning])
        penalty = {"factor_penalty": np.array([self.factor_penalty])} if self.factor_penalty else {}
        return {"numbers": numbers, **penalty, **self.conditioning.to_arrays(), **self.fields}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "OptimiserState":
        if not arrays:
            return cls()
        numbers, conditioning = arrays["numbers"].tolist(), Conditioning.from_arrays(arrays)
        moments, tuning = Moments(int(numbers[0]), *numbers[1:5]), tuple(numbers[9:])
        others = {"numbers", "factor_penalty", *vars(conditioning)}
        fields = FeatureArrays({name: arrays[name] for name in arrays if name not in others})
        first_rows, surveyed, strays = map(int, numbers[6:9])
        counts, (penalty,) = (first_rows, surveyed, strays), arrays.get("factor_penalty", [0])
        return cls(conditioning, moments, tuning, numbers[5], *counts, fields, float(penalty))

    @classmethod
    def of_model(cls, model: Model | None) -> "OptimiserState":
        """Its fields are as wide as the model."""
        if model is None:
            return cls()
        state, width = cls.from_arrays(model._optimiser_state), model.coef_.shape[-1]
        if max(len(state.conditioning.units), state.fields.n_features) > width:
            return cls()  # `coef_` was replaced
        return replace(state, fields=state.fields.widened(width) if state.fields else state.fields)


class Start(NamedTuple):
    """What a training starts from, for the conditioned columns of its problem."""

    parameters: Parameters | None = None  # None for a fresh training
    state: OptimiserState = OptimiserState()  # its moments include the rows about to be trained on
    rows_before: int = 0

    @property
    def is_fresh(self) -> bool:
        return self.parameters is None

    def take(self, features: np.ndarray) -> "Start":
        if self.parameters is None:
            return self
        state = replace(self.state, fields=self.state.fields.take(features))
        return Start(self.parameters.take(features), state, self.rows_before)

    def load_into(self, store: Store, problem: Problem) -> None:
        store.tuning[:] = self.state.tuning
        if self.parameters is None:
            store.parameters.intercept[:] = problem.best_intercept(store.plan.settings)
        else:
            store.state.store(self.parameters, self.state.scale)
            store.state.put(slice(None), self.state.fields)
        store.load(intercept_only=self.is_fresh)
