"""Checks of one option's value. Each returns it as a plain Python value, or says what is wrong."""

import math
from collections.abc import Collection, Mapping
from numbers import Integral, Real
from typing import Any

from .._errors import named


def check_choice(name: str, value: Any, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        listed = ", ".join(map(repr, allowed))
        raise ValueError(f"{named(name)} must be one of {listed}; got {value!r}")
    return str(value)


def check_integer(name: str, value: Any, lowest: int = 1, highest: int = 2**63 - 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{named(name)} must be an integer; got {value!r}")
    if not lowest <= int(value) <= highest:
        limit = f"at least {lowest}" if int(value) < lowest else f"at most {highest}"
        raise ValueError(f"{named(name)} must be {limit}; got {value}")
    return int(value)


def check_workers(name: str, value: Any) -> int:
    if check_integer(name, value, -1, 1024) == 0:
        raise ValueError(f"{named(name)} must be at least 1, or -1 for all CPUs; got 0")
    return int(value)


def check_number(name: str, value: Any, may_be_zero: bool = False) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{named(name)} must be a number; got {value!r}")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number) or number < 0 or (number == 0 and not may_be_zero):
        kind = "non-negative" if may_be_zero else "positive"
        raise ValueError(f"{named(name)} must be finite and {kind}; got {value}")
    return number


def check_fraction(name: str, value: Any) -> float:
    if check_number(name, value) >= 1:
        raise ValueError(f"{named(name)} must be above 0 and below 1; got {value}")
    return float(value)


def check_power(name: str, value: Any) -> float:
    if not 1 < check_number(name, value) < 2:
        ends = f"{named('loss', 'poisson')} is 1 and {named('loss', 'gamma')} is 2"
        raise ValueError(f"{named(name)} must be above 1 and below 2, as {ends}; got {value}")
    return float(value)


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(_plain(value), bool):
        raise TypeError(f"{named(name)} must be True or False; got {value!r}")
    return bool(value)


def check_class_weight(name: str, value: Any) -> dict[Any, float] | str:
    if isinstance(value, Mapping):
        return {
            _plain(label): check_number(f"{name}[{label!r}]", weight, may_be_zero=True)
            for label, weight in value.items()
        }
    if not isinstance(value, str) or value != "balanced":
        raise ValueError(f"{named(name)} must be a dict, 'balanced' or None; got {value!r}")
    return value


def _plain(value: Any) -> Any:
    """A NumPy scalar as a Python one."""
    return value.item() if getattr(value, "shape", None) == () else value
