"""All that looks on while a model trains: the clock, the bar, validation and the callback."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from .._data.problem import Problem, check_problem
from .._errors import advice, blaming, named
from .._features.encoder import Encoder
from .._method.options import Extras, Request
from .._model.model import Model
from .checkpoint import Checkpoint
from .progress import Progress


class Clock:
    """Seconds since the call began, less those spent on watching it."""

    def __init__(self) -> None:
        self.origin = time.perf_counter()

    def read(self) -> float:
        return time.perf_counter() - self.origin

    @contextmanager
    def paused(self) -> Iterator[None]:
        reading = self.read()
        yield
        self.origin = time.perf_counter() - reading


class Watch:
    def __init__(self, extras: Extras) -> None:
        if extras.callback is not None and not callable(extras.callback):
            raise TypeError(f"callback must be callable; got {extras.callback!r}")
        self.callback: Callable[[Model], object] | None = extras.callback
        self.clock, self.progress = Clock(), Progress(extras.progress)
        self.validation: Problem | None = None
        self.checkpoint: Checkpoint | None = None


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


def split_validation(validation: Any, request: Request) -> tuple[Any, Any, Any] | None:
    check_patience(validation, request)
    return None if validation is None else split_rows(validation, "validation")


def check_patience(validation: Any, request: Request) -> None:
    if validation is None and request.patience:
        rows = advice("validation rows", command="--validation FILE")
        raise ValueError(f"{named('patience')} needs {rows} to judge the epochs by")


def check_validation(
    validation: Any, problem: Problem, request: Request, encoder: Encoder
) -> Problem | None:
    if isinstance(validation, Problem):  # a table's, which its own reader has checked
        return validation
    parts = split_validation(validation, request)
    if parts is None:
        return None
    X, y, exposure = parts
    with blaming("validation"):
        check_same_exposure(exposure is not None, problem.offsets is not None)
        X, unweighted = encoder.encode(X).X, replace(request, class_weight=None)
        return check_problem(X, y, None, unweighted, problem.task, problem.dtype, exposure)


def check_validation_width(width: int, expected: int) -> None:
    if width != expected:
        raise ValueError(f"validation: X has {width} features, the training data {expected}")
