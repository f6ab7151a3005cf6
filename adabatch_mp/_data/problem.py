"""A checked training set: the only form in which X and y go further."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._kernels import loops
from .._method.losses import Loss
from .._method.options import Request
from .._parallel.group import Group
from .._parallel.threads import cached_property
from .labels import (
    Task,
    check_sample_weight,
    check_targets,
    check_y,
    class_numbers,
    combine_weights,
    encode,
    find_task,
    offsets_of_exposure,
)
from .matrix import as_rows, check_rows
from .parameters import Parameters
from .rows import Rows
from .table_rows import TableRows

LARGE_ROWS, LARGE_WORK = 8_000, 2**21  # smaller data is not sampled to choose a step


class Factored(NamedTuple):
    """The first features, which alone have factors, and a typical row's share of them."""

    features: int
    squared_norm: float
    length: float


@dataclass(frozen=True)
class Problem:
    """In a group of several ranks, `rows` has only this rank's features; the rest is whole."""

    rows: Rows | TableRows
    targets: np.ndarray
    sample_weight: np.ndarray | None  # positive, with mean 1
    squared_norms: np.ndarray
    task: Task
    group: Group = field(default_factory=Group)
    row_lengths: np.ndarray | None = None  # where `rows` is only a rank's part, or is a table
    units: np.ndarray | None = None  # by which each column was multiplied, if any was
    mean_weight: float = 1.0  # of the rows, before their weights were scaled
    offsets: np.ndarray | None = None  # added to each row's margins, such as log(exposure)
    has_columns: bool = False  # it is a table's, with numbers or categories, however it is stored
    factored: Factored | None = None  # unless any feature may have factors

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def dtype(self) -> np.dtype:
        return self.rows.dtype

    @property
    def matrix(self) -> Rows:
        """The rows, for the code that a table's levels never reach."""
        assert isinstance(self.rows, Rows)
        return self.rows

    @cached_property
    def nonzeros(self) -> int:
        if self.row_lengths is None:
            return self.matrix.nonzeros
        return int(self.row_lengths.sum(dtype=np.float64))

    @cached_property
    def row_length(self) -> float:
        return max(1.0, self.nonzeros / len(self))

    @property
    def work(self) -> float:
        """An epoch's cost in entries, with what each row and each call into the kernels adds."""
        return (self.nonzeros + 16 * len(self)) * self.task.outputs**0.5 + 30_000

    @property
    def is_large(self) -> bool:
        return len(self) >= LARGE_ROWS and self.work >= LARGE_WORK

    @cached_property
    def scale(self) -> float:
        """The mean of ‖x‖², to which step sizes are inverse.

        If an empty row has nearly all the weight, the mean has no inverse. The largest ‖x‖² then
        stands in for it, or 1 if all rows are empty.
        """
        mean = float(np.average(self.squared_norms, weights=self.sample_weight))
        tiny = float(np.finfo(self.dtype).tiny)
        scale = mean if mean >= tiny else float(self.squared_norms.max())
        return scale if scale >= tiny else 1.0

    def take(self, chosen: np.ndarray | slice) -> "Problem":
        return replace(
            self,
            rows=self.rows.take(chosen),
            targets=np.ascontiguousarray(self.targets[chosen]),
            sample_weight=None if self.sample_weight is None else self.sample_weight[chosen].copy(),
            offsets=None if self.offsets is None else self.offsets[chosen].copy(),
            squared_norms=self.squared_norms[chosen],
            row_lengths=None if self.row_lengths is None else self.row_lengths[chosen],
        )

    def weighted(self, weights: np.ndarray | None, unit: float = 1.0) -> "Problem":
        """Drop the rows of weight 0 in this precision, and scale the other weights to mean 1."""
        if weights is None:
            return self
        if not weights.any():
            return self.take(slice(0))
        weights = weights * (weights / weights.max() >= np.finfo(self.dtype).tiny)
        kept = self if weights.all() else self.take(np.flatnonzero(weights))
        weights = weights[weights > 0]
        mean = float(weights.mean())
        scaled = (weights / mean).astype(self.dtype)
        return replace(kept, sample_weight=scaled, mean_weight=min(mean * unit, 1e290) or 1e-290)

    def row_losses(self, loss: Loss, margins: np.ndarray) -> np.ndarray:
        """Each row's weighted loss, for margins of shape (rows, outputs)."""
        losses, scratch = np.empty(len(self)), np.empty(self.task.outputs, self.dtype)
        margins = np.ascontiguousarray(margins, self.dtype)
        formula = loops.LOSSES[loss.name]
        loops.row_losses(formula, loss.parameter, margins, self.targets, scratch, losses)
        return losses if self.sample_weight is None else losses * self.sample_weight

    def margins(self, parameters: Parameters, threads: int | None = None) -> np.ndarray:
        products = self.group.sum(self.rows.margins(parameters.weights, threads))
        margins = parameters.scale * products + parameters.intercept
        if parameters.factors is not None:
            self.rows.sparse.add_pairs(parameters.factors, margins, threads)
        return self.offset(margins)

    @property
    def n_features(self) -> int:
        """Of all ranks, each of which must ask."""
        return int(self.group.sum(np.array(self.rows.n_features)))

    @property
    def own_features(self) -> slice:
        return slice(self.group.first_feature, self.group.first_feature + self.rows.n_features)

    def offset(self, margins: np.ndarray) -> np.ndarray:
        return margins if self.offsets is None else margins + self.offsets[:, None]

    def mean_loss(self, loss: Loss, parameters: Parameters, threads: int | None = None) -> float:
        with np.errstate(all="ignore"):  # diverged weights give NaN, which callers look for
            return float(self.row_losses(loss, self.margins(parameters, threads)).mean())

    def best_intercept(self, request: Request) -> np.ndarray:
        """About the best constant model. Training starts there, so no steps are spent on it."""
        task, weights, loss, n = self.task, self.sample_weight, request.loss_traits, len(self)
        if not request.fit_intercept:
            return np.zeros(task.outputs)
        if self.targets.shape[1] == task.outputs:
            shift = 0 if self.offsets is None else loss.typical_offset(self.offsets, weights)
            return loss.best_constant(self.targets, weights) - shift
        totals = np.bincount(class_numbers(self.targets, task), weights, task.outputs)
        return loss.margin_of_mean(2 * totals / n - 1, n, softmax=True)

    def spaced(self, rows: int) -> "Problem":
        """At most so many evenly spaced rows."""
        return self.take(slice(None, None, 1 + len(self) // rows))

    def without_empty_columns(self, kept: np.ndarray | None = None) -> tuple["Problem", np.ndarray]:
        """A copy, and the numbers of the columns that remain: see `Rows.without_empty_columns`."""
        if (factored := self.factored) and kept is None:
            kept = np.zeros(1, int)  # so that they ascend
        rows, columns = self.matrix.without_empty_columns(kept)
        if factored:
            factored = factored._replace(features=int(columns.searchsorted(factored.features)))
        units = None if self.units is None else self.units[columns]
        return replace(self, rows=rows, units=units, factored=factored), columns


def threads_for(options: Request) -> int | None:
    """The most threads that a pass outside the workers may use; None for all."""
    return None if options.workers == -1 else options.workers


def check_problem(
    X: Any,
    y: Any,
    sample_weight: Any,
    options: Request,
    task: Task | None = None,
    dtype: np.dtype | None = None,
    exposure: Any = None,
) -> Problem:
    """Check X, y, the weights and the exposure. Given a task, the labels must fit it.

    Rows of weight 0 are left out, so the problem may be empty.
    """
    rows = as_rows(X, dtype)
    check_size(len(rows), rows.n_features)
    y = check_y(y, len(rows), options.loss_traits.classifies)
    sample_weight = check_sample_weight(sample_weight, len(rows))
    task = task or find_task(y, options.loss_traits.classifies)
    rows, squared_norms = check_rows(rows, threads_for(options))
    targets = encode(y, task, rows.values.dtype)
    check_targets(targets, options.loss_traits)
    offsets = offsets_of_exposure(exposure, len(rows), options.loss_traits, targets.dtype)
    problem = Problem(rows, targets, None, squared_norms, task, offsets=offsets)
    return problem.weighted(*combine_weights(sample_weight, options.class_weight, targets, task))


def check_magnitude(problem: Problem, options: Request) -> None:
    """Refuse data for which no step size would do, as sums of its squares leave the range."""
    limits, row = np.finfo(problem.dtype), int(problem.squared_norms.argmax())
    largest = float(problem.squared_norms[row])
    if largest < float(limits.tiny) and problem.nonzeros:
        raise ValueError(f"X has only values too small to square in {problem.dtype}; scale it up")
    if largest * len(problem) > float(np.finfo(np.float64).max) / 2**10:
        raise ValueError(f"X has values too large for float64 in row {row}; scale it down")
    # An automatic step, about 1/scale, is multiplied by a residual before it meets x.
    loss = options.loss_traits
    unbounded = loss.largest_slope == np.inf and not loss.classifies
    slope = float(np.abs(problem.targets).max()) if unbounded else 1.0
    if unbounded and not options.step_size and slope / problem.scale > float(limits.max):
        raise ValueError(f"X is too small beside y for {problem.dtype}; scale X up")
    squares = max(largest, 1) * slope * slope * len(problem)
    if options.mode_traits.rule.needs == "squares" and squares > float(limits.max) / 2**10:
        raise ValueError(
            f"X and y are too large for Adagrad's sums in {problem.dtype}; scale them down"
        )


def check_size(n_rows: int, n_features: int) -> None:
    if n_rows == 0 or n_features == 0:
        missing = "rows" if n_rows == 0 else "features"
        raise ValueError(f"X has no {missing}: its shape is {(n_rows, n_features)}")


def check_two_classes(problem: Problem) -> None:
    classes, targets = problem.task.classes, problem.targets
    if classes is not None and not problem.task.multilabel and targets.min() == targets.max():
        cause = f", {classes[0].item()!r}" if len(classes) == 1 else " of non-zero weight"
        raise ValueError(f"y has only one class{cause}; classification needs at least 2")
