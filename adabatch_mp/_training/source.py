"""What a training learns from: checked rows, their encoder, and a model to go on from."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._data.parameters import Parameters
from .._data.problem import Problem, check_problem
from .._errors import advice, blaming, named, warn
from .._features.encoder import Encoder
from .._method.losses import loss_of
from .._method.options import OBJECTIVE, Extras, Request, check_arguments
from .._model.model import Model, check_width, feature_factors, feature_weights
from .._solvers.solver import Advice


@dataclass
class Source:
    problem: Problem  # all rows, or the first ones; the backend then has the others
    encoder: Encoder
    validation: Problem | None
    init: Model | None
    advice: Advice | None = None

    def hand_over(self) -> Problem:
        """Let go of the rows, so that a stream's first chunk can be freed."""
        return vars(self).pop("problem")


def check_call(options: dict[str, Any], without: Collection[str] = ()) -> tuple[Request, Extras]:
    """All that can be checked before any data is read."""
    request, extras = check_arguments(options, without)
    check_init(extras.init, request, options)
    check_patience(extras.validation, request)
    return request, extras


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


def parameters_of(init: Model, problem: Problem) -> Parameters:
    """A copy of the model's, for the features of all ranks."""
    check_width(init, problem.n_features)
    with np.errstate(over="ignore"):
        parameters = Parameters(feature_weights(init), init.intercept_, 1.0, feature_factors(init))
        parameters = parameters.astype(problem.dtype)
    if not (np.isfinite(parameters.weights).all() and np.isfinite(parameters.intercept).all()):
        raise ValueError(f"{named('init')} has weights that are not finite in {problem.dtype}")
    return parameters


def split_rows(given: Any, name: str) -> tuple[Any, Any, Any]:
    """X, y and the exposure, which is None if only a pair was given."""
    if not isinstance(given, tuple | list) or len(given) not in (2, 3):
        raise TypeError(
            f"{name} must be a pair (X, y), or (X, y, exposure); got {type(given).__name__}"
        )
    return given[0], given[1], given[2] if len(given) == 3 else None


def check_same_exposure(has_one: bool, training_has_one: bool) -> None:
    if training_has_one and not has_one:
        raise ValueError("training has an exposure, and these lack one: pass (X, y, exposure)")


def check_patience(validation: Any, request: Request) -> None:
    if validation is None and request.patience:
        rows = advice("validation rows", command="--validation FILE")
        raise ValueError(f"{named('patience')} needs {rows} to judge the epochs by")


def check_validation(
    validation: Any, problem: Problem, request: Request, encoder: Encoder
) -> Problem | None:
    if isinstance(validation, Problem | None):  # a table's own reader has checked its rows
        return validation
    X, y, exposure = split_rows(validation, "validation")
    with blaming("validation"):
        check_same_exposure(exposure is not None, problem.offsets is not None)
        X, unweighted = encoder.encode(X).X, replace(request, class_weight=None)
        return check_problem(X, y, None, unweighted, problem.task, problem.dtype, exposure)


def check_validation_width(validation: Problem | None, problem: Problem) -> None:
    expected = problem.rows.n_features
    if validation is not None and (width := validation.rows.n_features) != expected:
        raise ValueError(f"validation: X has {width} features, the training data {expected}")
