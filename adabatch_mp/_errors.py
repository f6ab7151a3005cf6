"""Errors and warnings, worded for whoever called: a program, an estimator or the command."""

import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

# Control characters, line separators, and the marks that reverse the direction of writing.
_NOT_PRINTED = re.compile(r"[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


class DivergenceError(ArithmeticError):
    """The loss or the weights blew up, nearly always because the step size is too large."""

    __module__ = "adabatch_mp"


class WorkerError(RuntimeError):
    """A worker died or raised. The message says which one, and how."""

    __module__ = "adabatch_mp"


class TooLargeError(MemoryError, ValueError):
    """Training would need more memory than there is."""


def warn(message: str) -> None:
    """At the caller's line. Our context managers put frames of contextlib among ours."""
    frame, level, ours = sys._getframe(), 1, ("adabatch_mp.", "contextlib")
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


@contextmanager
def blaming(part: str) -> Iterator[None]:
    """Name the part of the input in which bad input is found."""
    try:
        yield
    except (TypeError, ValueError) as error:
        raise type(error)(f"{part}: {error}") from None


class Dialect(NamedTuple):
    """How one interface writes options. Messages get their options' names from `named`."""

    name: str
    spell: Callable[[str, tuple[object, ...]], str]  # given an option's name, and its value if any


def _spell_argument(option: str, value: tuple[object, ...]) -> str:
    return f"{option}={value[0]!r}" if value else option


PYTHON = Dialect("python", _spell_argument)
_dialect = ContextVar("dialect", default=PYTHON)


@contextmanager
def speaking(dialect: Dialect) -> Iterator[None]:
    token = _dialect.set(dialect)
    try:
        yield
    finally:
        _dialect.reset(token)


def named(option: str, *value: object) -> str:
    """An option as the caller would write it: `loss='hinge'`, or for the command `--loss hinge`."""
    return _dialect.get().spell(option, value)


def advice(usual: str, **by_dialect: str) -> str:
    """Advice that differs between interfaces by more than an option's name."""
    return by_dialect.get(_dialect.get().name, usual)


def printable(text: str, width: int | None = None) -> str:
    """Text from the data, on one line, with escapes for what a terminal would act on."""
    if width and len(text) > width:
        text = text[: width - 3] + "..."
    return _NOT_PRINTED.sub(lambda found: ascii(found[0])[1:-1], text)
