"""One pass over a batch, at a cost that does not grow with the model's width."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ._errors import DivergenceError
from ._labels import check_sample_weight
from ._matrix import as_rows, check_rows
from ._model import Model, build_model, task_of
from ._modes import MODES
from ._training import RETRIES, train

OUTGROWN = 4  # a batch this many times larger is a better guide to the step


class Pace(NamedTuple):
    """What the batches so far have settled."""

    rows_seen: int = 0
    heaviest: float = 0.0  # the largest mean weight of a batch
    # Of the batch on which the step was chosen:
    rows: int = 0
    scale: float = 1.0  # its mean ‖x‖²
    step_size: float = 0.0
    batch_size: int = 1


def learn_batch(
    model: Model | None, pace: Pace, X: Any, y: Any, sample_weight: Any, options: dict[str, Any]
) -> tuple[Model, Pace]:
    """Train on the batch's own columns. On success only, `model.coef_` is changed in place."""
    if options["mode"] in MODES and MODES[options["mode"]].variance_reduced:
        raise ValueError(f"mode {options['mode']!r} needs the whole data set; use fit")
    if options.get("class_weight") == "balanced":
        raise ValueError("class_weight='balanced' needs the whole data set; pass a dict")
    compact, columns, scale = _compact(X, model.coef_.dtype if model else None)
    n_rows = compact.shape[0]
    weight = _mean_weight(y, check_sample_weight(sample_weight, n_rows), options)
    pace = pace._replace(heaviest=max(pace.heaviest, weight))
    options = options | {
        "sample_weight": sample_weight,
        "init": model and replace(model, coef_=model.coef_[..., columns]),
        "epochs": 1,
        "schedule": "constant",
        "seed": (options["seed"] + pace.rows_seen) % 2**64,
    }
    # `train` scales weights to mean 1, which would hide how one batch weighs against another.
    share = weight / pace.heaviest if weight else 1.0
    if options["step_size"] is not None:
        options["step_size"] *= share
        small = train(compact, y, **options)
    elif n_rows >= OUTGROWN * pace.rows:
        small = train(compact, y, **options)
        chosen = {name: small.options[name] for name in ("step_size", "batch_size")}
        pace = pace._replace(rows=n_rows, scale=scale or 1.0, **chosen)
    else:
        # Neither longer rows nor the few rows of a short batch may push further than those did.
        share *= pace.scale / max(pace.scale, scale) * min(1, n_rows / pace.batch_size)
        options["batch_size"] = options["batch_size"] or pace.batch_size
        options["step_size"] = pace.step_size * share
        small = _train_with_retries(compact, y, options)

    if model is None:
        zeros = np.zeros((X.shape[1], len(small.intercept_)), compact.dtype)
        model = build_model(zeros, small.intercept_, task_of(small), {}, [], None)
    coef = np.require(model.coef_, requirements="W")  # joblib may have mapped it read-only
    coef[..., columns] = small.coef_
    return replace(small, coef_=coef), pace._replace(rows_seen=pace.rows_seen + n_rows)


def _compact(X: Any, dtype: np.dtype | None) -> tuple[sp.csr_matrix, np.ndarray, float]:
    """X without its empty columns, the numbers of the others, and the mean of ‖x‖²."""
    rows = as_rows(X, dtype)
    scale = float(check_rows(rows, 1)[1].mean())  # here, so that errors name the real column
    indptr = np.append(0, rows.spans[:, 1])
    # Column 0 always, since a matrix needs one.
    columns, renumbered = np.unique(np.append(rows.indices[: indptr[-1]], 0), return_inverse=True)
    parts = rows.values[: indptr[-1]], renumbered[:-1], indptr
    return sp.csr_matrix(parts, shape=(len(rows), len(columns))), columns, scale


def _mean_weight(y: Any, sample_weight: np.ndarray | None, options: dict[str, Any]) -> float:
    weights = np.ones(1) if sample_weight is None else sample_weight
    if isinstance(by_class := options.get("class_weight"), dict) and np.ndim(y) == 1:
        weights = weights * [by_class.get(label, 1.0) for label in y]
    return float(weights.mean())


def _train_with_retries(X: Any, y: Any, options: dict[str, Any]) -> Model:
    for _ in range(RETRIES):
        try:
            return train(X, y, **options)
        except DivergenceError:
            options["step_size"] /= 4
    return train(X, y, **options)
