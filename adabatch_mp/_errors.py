"""The errors of failed training, and warnings that point at the caller's line."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


class DivergenceError(ArithmeticError):
    """The loss or the weights blew up, nearly always because the step size is too large."""

    __module__ = "adabatch_mp"


class WorkerError(RuntimeError):
    """A worker process died or raised. The message says which one, and how."""

    __module__ = "adabatch_mp"


class TooLargeError(MemoryError, ValueError):
    """Training would need more memory than there is."""


def warn(message: str) -> None:
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("adabatch_mp."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


@contextmanager
def blaming(part: str) -> Iterator[None]:
    """Name the part of the input in which bad input is found."""
    try:
        yield
    except (TypeError, ValueError) as error:
        raise type(error)(f"{part}: {error}") from None
