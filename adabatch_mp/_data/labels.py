"""From the caller's y and weights to the targets and row weights that the kernels read."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._errors import advice, named
from .._method.losses import Loss
from .matrix import as_numbers


class Task(NamedTuple):
    """What the outputs stand for. Regression has no classes."""

    classes: np.ndarray | None
    outputs: int
    multilabel: bool = False
    provisional: bool = False  # a stream's classes so far, which nobody has promised are all

    @property
    def lacks_a_class(self) -> bool:
        """While a stream has shown only one class, that class stands in both places."""
        return self.classes is not None and self.classes[0] == self.classes[-1]

    @classmethod
    def of_classes(cls, classes: np.ndarray) -> "Task":
        return cls(classes, len(classes) if len(classes) > 2 else 1)


def check_y(y: Any, n_rows: int, classifies: bool) -> np.ndarray:
    """Return y as a vector, or as a matrix if it has several columns."""
    if y is None:
        raise ValueError("y is None; training needs a label for each row")
    y = y.toarray() if sp.issparse(y) else y
    if not classifies or np.ma.is_masked(y):
        y = as_numbers(y, "y")
    try:
        given, y = y, np.asarray(y)
    except ValueError:
        raise ValueError("y is ragged; pass several labels a row as a 0/1 matrix") from None
    if y.dtype.kind in "US" and isinstance(given, list | tuple):
        y = np.array(given, object)  # NumPy has turned any NaN among the strings into "nan"
    if y.ndim == 2 and y.shape[1] == 1:
        y = y[:, 0]
    if y.ndim not in (1, 2) or 0 in y.shape[1:]:
        raise ValueError(f"y must be a vector or a matrix; got shape {y.shape}")
    if len(y) != n_rows:
        raise ValueError(f"X has {n_rows} rows but y has {len(y)}")
    if y.dtype.kind in "OT":
        y = _unbox(y.astype(object, copy=False))
    if y.dtype.kind not in "biufUS":
        raise ValueError(f"y must hold real numbers or strings; got dtype {y.dtype}")
    if y.dtype.kind == "f":
        _refuse(np.isnan(y), y, "y has NaN in row {row}")
        _refuse(np.isinf(y), y, "y has infinity in row {row}")
        if classifies:
            remedy = advice(f"pass {named('loss', 'squared')}", estimator="use AdaBatchRegressor")
            remedy = f"for regression, {remedy}"
            kind = advice("", estimator="Unknown label type: continuous. ")  # scikit-learn's words
            _refuse(
                y != np.floor(y), y, kind + "y has the fraction {value} in row {row}; " + remedy
            )
            inexact = "y has {value} in row {row}, too large to name a class as a float; "
            _refuse(np.abs(y) >= np.float64(2**53), y, inexact + remedy)
    if classifies and y.ndim == 2:
        bad = np.ones(y.shape, bool) if y.dtype.kind in "US" else (y != 0) & (y != 1)
        _refuse(bad, y, "a y of several columns must be 0/1; row {row} has {value!r}")
    return y


def check_classes(classes: Any) -> np.ndarray:
    """The labels that a caller lists in advance, sorted."""
    classes = np.unique(check_y(classes, len(classes), classifies=True))
    if len(classes) < 2:
        raise ValueError(f"classes must hold at least 2 labels; got {classes.tolist()}")
    return classes


def _unbox(y: np.ndarray) -> np.ndarray:
    """Give Python objects a real dtype: all strings, or all numbers."""
    types = set(map(type, y.flat))
    text = [kind for kind in (str, bytes) if any(issubclass(each, kind) for each in types)]
    allowed = text[0] if text else (int, float, np.number, np.bool_)
    if not all(issubclass(each, allowed) for each in types):
        fits = np.array([isinstance(label, allowed) for label in y.flat]).reshape(y.shape)
        cause = "among labels that are strings" if text else "which is no number or string"
        _refuse(~fits, y, "y has {value!r} in row {row}, " + cause)
    return np.array(y.tolist())


def _refuse(bad: np.ndarray, array: np.ndarray, message: str) -> None:
    if bad.any():
        at = tuple(np.argwhere(bad)[0])
        raise ValueError(message.format(row=at[0], value=array.item(at)))


def find_task(y: np.ndarray, classifies: bool) -> Task:
    columns = 1 if y.ndim == 1 else y.shape[1]
    if not classifies:
        return Task(None, columns)
    if y.ndim == 2:
        return Task(np.arange(columns), columns, multilabel=True)
    classes = np.unique(y[:1000])  # usually all of them, and far cheaper than a sort of y
    if len(classes) > 2 or not ((y == classes[0]) | (y == classes[-1])).all():
        classes = np.unique(y)
    return Task.of_classes(classes)


def encode(y: np.ndarray, task: Task, dtype: np.dtype) -> np.ndarray:
    """Targets of shape (rows, width): values, signs, or for many classes a class number."""
    columns = 1 if y.ndim == 1 else y.shape[1]
    expected = task.outputs if task.classes is None or task.multilabel else 1
    if columns != expected:
        raise ValueError(f"y has {columns} columns but the model takes {expected}")
    if task.classes is None:
        too_large = np.abs(y, dtype=np.float64) > np.sqrt(np.finfo(dtype).max)
        _refuse(too_large, y, f"y has {{value}} in row {{row}}, too large for {dtype}; scale it")
        return np.ascontiguousarray(y, dtype).reshape(len(y), columns)
    if task.multilabel:
        return np.ascontiguousarray(y, dtype) * 2 - 1

    classes = task.classes
    listed = str(classes.tolist()).replace("{", "{{").replace("}", "}}")[:200]
    unknown = "y has label {value!r} in row {row}, which is not among the classes " + listed
    unknown += f"; name them all with {named('classes')}" * task.provisional
    if (y.dtype.kind in "US") != (classes.dtype.kind in "US"):
        _refuse(np.ones(len(y), bool), y, unknown)
    if task.outputs == 1:
        negative = y == classes[0]
        _refuse(~negative & (y != classes[-1]), y, unknown)
        return 1 - 2 * negative.astype(dtype)[:, None]
    order = classes.argsort()  # the caller may have renamed a model's classes
    numbers = order[np.searchsorted(classes[order], y).clip(max=len(classes) - 1)]
    _refuse(classes[numbers] != y, y, unknown)
    return numbers.astype(dtype)[:, None]


def class_numbers(targets: np.ndarray, task: Task) -> np.ndarray:
    return (targets[:, 0] > 0 if task.outputs == 1 else targets[:, 0]).astype(np.intp)


def check_targets(targets: np.ndarray, loss: Loss) -> None:
    if loss.has_log_link:
        wrong, needed = loss.outside(targets)
        cause = f"{named('loss', loss.name)} needs {needed}"
        _refuse(wrong, targets, "y has {value:g} in row {row}; " + cause)


def check_sample_weight(sample_weight: Any, n_rows: int) -> np.ndarray | None:
    return (
        None if sample_weight is None else _amounts(sample_weight, n_rows, named("sample_weight"))
    )


def offsets_of_exposure(
    exposure: Any, n_rows: int, loss: Loss, dtype: np.dtype
) -> np.ndarray | None:
    if exposure is None:
        return None
    check_takes_exposure(loss)
    amounts = _amounts(exposure, n_rows, "exposure")
    _refuse(amounts == 0, amounts, "exposure is 0 in row {row}; leave such rows out")
    return np.log(amounts).astype(dtype)


def check_takes_exposure(loss: Loss) -> None:
    if not loss.has_log_link:
        needed, used = named("loss", "poisson"), named("loss", loss.name)
        raise ValueError(f"{named('exposure')} needs {needed}, 'gamma' or 'tweedie'; got {used}")


def _amounts(given: Any, n_rows: int, name: str) -> np.ndarray:
    """A finite number of 0 or more for each row. One number stands for all rows."""
    amounts = as_numbers(given, name).astype(np.float64)
    if amounts.ndim == 0:
        amounts = np.full(n_rows, amounts)
    if amounts.shape != (n_rows,):
        raise ValueError(f"X has {n_rows} rows but {name} has shape {amounts.shape}")
    _refuse(np.isnan(amounts), amounts, name + " has NaN in row {row}")
    _refuse(np.isinf(amounts), amounts, name + " has infinity in row {row}")
    _refuse(amounts < 0, amounts, name + " is negative in row {row}: {value}")
    return amounts


def combine_weights(
    sample_weight: np.ndarray | None,
    class_weight: Mapping[Any, float] | str | None,
    targets: np.ndarray,
    task: Task,
) -> tuple[np.ndarray | None, float]:
    """Each row's sample weight times its class's weight; None if there are neither.

    So that no sum overflows, they are divided by a number that makes them at most 1. That number
    is returned too.
    """
    weights, unit = sample_weight, 1.0
    if weights is not None and weights.any():
        unit = float(weights.max())
        weights = weights / unit
    if class_weight is None:
        return weights, unit
    if task.classes is None or task.multilabel:
        remedy = named("sample_weight")
        raise ValueError(f"{named('class_weight')} needs one class a row; use {remedy}")
    numbers, labels = class_numbers(targets, task), task.classes.tolist()
    if isinstance(class_weight, str):
        totals = np.bincount(numbers, weights, len(labels)).astype(np.float64)
        by_class = totals[totals > 0].min(initial=np.inf) / np.where(totals > 0, totals, np.inf)
    else:
        unknown = [label for label in class_weight if label not in labels]
        # As in scikit-learn, a spare key is harmless if every class has its own.
        spare = all(label in class_weight for label in labels) or task.lacks_a_class
        if unknown and not spare:
            option = named("class_weight")
            raise ValueError(f"{option} names {unknown[0]!r}, but the classes are {labels}")
        by_class = np.array([class_weight.get(label, 1.0) for label in labels])
        unit *= float(by_class.max())
        by_class /= by_class.max() or 1
    return by_class[numbers] * (1 if weights is None else weights), unit
