"""Where training starts, and how far the loss may rise from there before it has diverged."""

from typing import Any

import numpy as np

from .._data.labels import class_numbers
from .._data.problem import Problem
from .._errors import DivergenceError
from .._method.options import Options
from .._model.model import Model, check_columns, feature_weights
from .._readers.columns import ColumnMap

DIVERGED = 100  # times the starting loss
LOSS_SAMPLE = 128  # rows


def check_init(init: Any, options: Options) -> None:
    if not isinstance(init, Model | None):
        raise TypeError(f"init must be a Model; got {type(init).__name__}")
    if init is not None and (init.classes_ is not None) != options.loss_traits.classifies:
        raise ValueError(
            f"init was trained with loss={init.options['loss']!r}, "
            f"and cannot go on with loss={options.loss!r}"
        )


def weights_of_init(init: Model, problem: Problem, column_map: ColumnMap | None) -> np.ndarray:
    """The model's weights for the problem's features, with the intercept as a last row."""
    first, width = problem.group.first_feature, problem.rows.n_features
    check_columns(init, int(problem.group.sum(np.array(width))), column_map)
    with np.errstate(over="ignore"):
        weights = np.vstack([feature_weights(init)[first : first + width], init.intercept_])
        weights = weights.astype(problem.dtype, copy=False)
    if problem.group.any(not np.isfinite(weights).all()):
        raise ValueError(f"init has weights that are not finite in {problem.dtype}")
    return weights


def first_intercept(problem: Problem, options: Options) -> np.ndarray:
    """About the best constant model, so that no steps are spent on finding it."""
    task, weights, n = problem.task, problem.sample_weight, len(problem)
    if not options.fit_intercept:
        return np.zeros(task.outputs)
    if options.loss == "huber":
        if weights is None:
            return np.median(problem.targets, axis=0)
        order = problem.targets.argsort(axis=0)
        below = weights[order].cumsum(axis=0, dtype=np.float64) < weights.sum(dtype=np.float64) / 2
        return np.take_along_axis(problem.targets, order, 0)[below.sum(0), np.arange(task.outputs)]
    by_class_number = problem.targets.shape[1] < task.outputs
    if by_class_number:
        mean = 2 * np.bincount(class_numbers(problem.targets, task), weights, task.outputs) / n - 1
    else:
        weighted = problem.targets if weights is None else problem.targets * weights[:, None]
        mean = weighted.mean(axis=0, dtype=np.float64)
    if options.loss != "logistic":
        return mean
    share = (n * (1 + mean.clip(-1, 1)) + 1) / (2 * n + 2)  # smoothed: a class may be absent
    return np.log(share) if by_class_number else np.log(share / (1 - share))


def spaced_rows(problem: Problem) -> Problem:
    sample = problem.take(slice(None, None, 1 + len(problem) // LOSS_SAMPLE))
    return sample.weighted(sample.sample_weight)


def starting_loss(problem: Problem, options: Options, start: np.ndarray | None) -> float:
    """The loss of the zero model, or of the given start if that is worse."""
    if problem.task.classes is not None:  # all rows then have the same loss at zero
        problem = spaced_rows(problem)
    zero = problem.row_losses(options, np.zeros((len(problem), problem.task.outputs))).mean()
    return float(zero if start is None else max(zero, problem.loss(options, start)))


def divergence(where: str, options: Options, loss: float | None = None) -> DivergenceError:
    assert options.step_size
    symptom = "the weights overflowed" if loss is None else f"the loss rose to {loss:.3g}"
    error = DivergenceError(
        f"training diverged in {where}: {symptom}. Pass a step_size well below "
        f"{options.step_size:.3g}, or None to have it chosen, and scale any large columns"
    )
    vars(error)["_options"] = options
    return error


def is_divergence_of(error: DivergenceError, options: Options) -> bool:
    return vars(error).get("_options") is options
