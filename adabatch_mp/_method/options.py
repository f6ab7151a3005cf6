"""The options that `Model.options` records, and the one gate that checks them."""

import math
import multiprocessing
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

import numpy as np

from .modes import LOSSES, MODES, Loss, Mode

# These say where and how fast training runs. In the repeatable modes they do not shape the model.
PLACEMENT = ("workers", "barrier", "start_method", "pin")


@dataclass(frozen=True)
class Options:
    """None stands for an automatic choice, until `_tuning` and `_placement` resolve it."""

    mode: str
    workers: int | None
    loss: str
    epochs: int | None
    batch_size: int | None
    step_size: float | None
    schedule: str | None
    l2: float
    l1: float
    penalty_weighting: str
    fit_intercept: bool
    class_weight: Mapping[Any, float] | str | None
    huber_delta: float
    shuffle: bool
    seed: int
    patience: int | None
    tol: float | None
    barrier: str
    start_method: str | None
    pin: str | None

    @property
    def mode_traits(self) -> Mode:
        return MODES[self.mode]

    @property
    def loss_traits(self) -> Loss:
        return LOSSES[self.loss]

    @property
    def penalised(self) -> bool:
        return self.l2 > 0 or self.l1 > 0

    def as_dict(self) -> dict[str, Any]:
        return dict(vars(self))

    def shaping(self) -> dict[str, Any]:
        """Those that shape the model."""
        return {name: value for name, value in vars(self).items() if name not in PLACEMENT}


def check_options(given: Mapping[str, Any]) -> Options:
    """Pick the options out of `given`, as plain Python values, or say which one is wrong."""
    values = {field.name: given[field.name] for field in fields(Options)}
    choices: dict[str, Collection[str | None]] = {
        "mode": MODES,
        "loss": LOSSES,
        "schedule": ("constant", "linear", None),
        "penalty_weighting": ("uniform", "frequency"),
        "barrier": ("auto", "multiprocessing", "native"),
        "start_method": (*multiprocessing.get_all_start_methods(), None),
        "pin": ("node", "core", None),
    }
    for name, allowed in choices.items():
        if not isinstance(values[name], str | None) or values[name] not in allowed:
            listed = ", ".join(map(repr, allowed))
            raise ValueError(f"{name} must be one of {listed}; got {values[name]!r}")
    for name in ("epochs", "batch_size", "patience"):
        if values[name] is not None:
            values[name] = check_integer(name, values[name], 1, 2**63 - 1)
    if values["workers"] is not None:
        values["workers"] = check_integer("workers", values["workers"], -1, 1024)
        if values["workers"] == 0:
            raise ValueError("workers must be at least 1, or -1 for all CPUs, or None; got 0")
    values["seed"] = check_integer("seed", values["seed"], 0, 2**64 - 1)
    for name in ("l2", "l1", "huber_delta", "step_size", "tol"):
        if values[name] is not None or name not in ("step_size", "tol"):
            values[name] = check_number(name, values[name], name in ("l2", "l1", "tol"))
    for name in ("fit_intercept", "shuffle"):
        if not isinstance(values[name], bool | np.bool_):
            raise TypeError(f"{name} must be True or False; got {values[name]!r}")
        values[name] = bool(values[name])
    values["class_weight"] = _check_class_weight(values["class_weight"])

    options = Options(**values)
    if options.tol is not None and not options.mode_traits.variance_reduced:
        raise ValueError(
            f"tol needs an SVRG or SAGA mode; to stop {options.mode!r} early, "
            "pass validation and patience"
        )
    if options.class_weight is not None and not options.loss_traits.classifies:
        raise ValueError(f"class_weight needs a classification loss; got loss={options.loss!r}")
    return options


def check_incremental(options: Options, alternative: str) -> None:
    """Refuse what cannot be trained on a part of the rows at a time."""
    if options.mode_traits.variance_reduced:
        raise ValueError(
            f"mode {options.mode!r} needs the whole data set; use {alternative}, or mode='adabatch'"
        )
    if options.class_weight == "balanced":
        raise ValueError("class_weight='balanced' needs the whole data set; pass a dict")


def check_integer(name: str, value: Any, lowest: int, highest: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer; got {value!r}")
    if not lowest <= int(value) <= highest:
        limit = f"at least {lowest}" if int(value) < lowest else f"at most {highest}"
        raise ValueError(f"{name} must be {limit}; got {value}")
    return int(value)


def check_number(name: str, value: Any, may_be_zero: bool) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number; got {value!r}")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number) or number < 0 or (number == 0 and not may_be_zero):
        kind = "non-negative" if may_be_zero else "positive"
        raise ValueError(f"{name} must be finite and {kind}; got {value}")
    return number


def _check_class_weight(class_weight: Any) -> dict[Any, float] | str | None:
    if isinstance(class_weight, Mapping):
        return {
            label.item() if isinstance(label, np.generic) else label: check_number(
                f"class_weight[{label!r}]", weight, may_be_zero=True
            )
            for label, weight in class_weight.items()
        }
    if class_weight is None or (isinstance(class_weight, str) and class_weight == "balanced"):
        return class_weight
    raise ValueError(f"class_weight must be a dict, 'balanced' or None; got {class_weight!r}")
