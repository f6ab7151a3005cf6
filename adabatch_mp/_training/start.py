"""Where training starts, and how far the loss may rise from there before it has diverged."""

from collections.abc import Collection
from typing import Any

import numpy as np

from .._data.labels import class_numbers
from .._data.problem import Problem
from .._errors import DivergenceError, advice, named, warn
from .._method.losses import loss_of
from .._method.options import OBJECTIVE, Request, Settings
from .._model.model import Model, check_width, feature_weights

DIVERGED = 100  # times the starting loss
LOSS_SAMPLE = 128  # rows


def check_init(init: Any, request: Request, given: Collection[str]) -> None:
    """`given` names the options that the caller passed."""
    if init is None:
        return
    if not isinstance(init, Model):
        raise TypeError(f"init must be a Model; got {type(init).__name__}")
    before, now = loss_of(init.options), request.loss_traits
    if before.classifies != now.classifies:
        raise ValueError(
            f"{named('init')} was trained with {named('loss', before.name)}, "
            f"and cannot go on with {named('loss', now.name)}"
        )
    # Whoever asks for another loss has no use for this one's parameter.
    parameter = before.option if before.name == now.name or "loss" not in given else None
    dropped = [
        named(name, init.options[name])
        for name in (*OBJECTIVE, parameter)
        if name in init.options and name not in given and init.options[name] != vars(request)[name]
    ]
    if dropped:
        warn(
            f"{named('init')} was trained with {', '.join(dropped)}, which this training does not "
            "use; pass each again to keep it, or another value to change it"
        )


def weights_of_init(init: Model, problem: Problem) -> np.ndarray:
    """The model's weights for the problem's features, with the intercept as a last row."""
    first, width = problem.group.first_feature, problem.rows.n_features
    check_width(init, int(problem.group.sum(np.array(width))))
    with np.errstate(over="ignore"):
        weights = np.vstack([feature_weights(init)[first : first + width], init.intercept_])
        weights = weights.astype(problem.dtype, copy=False)
    if problem.group.any(not np.isfinite(weights).all()):
        raise ValueError(f"{named('init')} has weights that are not finite in {problem.dtype}")
    return weights


def first_intercept(problem: Problem, request: Request) -> np.ndarray:
    """About the best constant model, so that no steps are spent on finding it."""
    task, weights, n = problem.task, problem.sample_weight, len(problem)
    if not request.fit_intercept:
        return np.zeros(task.outputs)
    if problem.targets.shape[1] == task.outputs:
        loss, offsets = request.loss_traits, problem.offsets
        shift = 0 if offsets is None else loss.typical_offset(offsets, weights)
        return loss.best_constant(problem.targets, weights) - shift
    totals = np.bincount(class_numbers(problem.targets, task), weights, task.outputs)
    return request.loss_traits.margin_of_mean(2 * totals / n - 1, n, softmax=True)


def spaced_rows(problem: Problem) -> Problem:
    sample = problem.take(slice(None, None, 1 + len(problem) // LOSS_SAMPLE))
    return sample.weighted(sample.sample_weight)


def starting_loss(problem: Problem, request: Request, start: np.ndarray | None) -> float:
    """The loss of the zero model, or of the given start if that is worse."""
    if problem.task.classes is not None:  # all rows then have the same loss at zero
        problem = spaced_rows(problem)
    loss = request.loss_traits
    margins = problem.offset(np.zeros((len(problem), problem.task.outputs)))
    zero = problem.row_losses(loss, margins).mean()
    return float(zero if start is None else max(zero, problem.mean_loss(loss, start)))


def divergence(where: str, settings: Settings, loss: float | None = None) -> DivergenceError:
    symptom = "the weights overflowed" if loss is None else f"the loss rose to {loss:.3g}"
    if settings.mode_traits.adapts:
        return DivergenceError(f"training diverged in {where}: {symptom}. Look for extreme values")
    return DivergenceError(
        f"training diverged in {where}: {symptom}. Pass a {named('step_size')} well below "
        f"{settings.step_size:.3g}, or {advice('None', command='leave it out')} to have it chosen, "
        "and scale any large columns"
    )
