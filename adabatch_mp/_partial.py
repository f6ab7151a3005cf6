"""One pass over a batch, at a cost that does not grow with the model's width."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ._labels import check_sample_weight
from ._matrix import as_rows
from ._model import Model, build_model, task_of
from ._options import Options, check_options
from ._problem import Problem, check_problem
from ._training import train
from ._tuning.steps import first_guess, step_ceiling

OUTGROWN = 4  # a batch this many times larger is a better guide to the step
SEARCH_ROWS = 500  # on fewer, a search for the step finds mostly noise
CAUTION = 8  # the first guess suits a step that decays; a constant one must be shorter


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
    model: Model | None, pace: Pace, X: Any, y: Any, sample_weight: Any, given: dict[str, Any]
) -> tuple[Model, Pace]:
    """Train on the batch's own columns. On success only, `model.coef_` is changed in place."""
    given = given | {"epochs": 1, "schedule": "constant"}
    given["seed"] = (given["seed"] + pace.rows_seen) % 2**64
    options = check_options({**(train.__kwdefaults__ or {}), **given})
    if options.mode_traits.variance_reduced:
        raise ValueError(f"mode {options.mode!r} needs the whole data set; use fit")
    if options.class_weight == "balanced":
        raise ValueError("class_weight='balanced' needs the whole data set; pass a dict")
    known = (task_of(model), model.coef_.dtype) if model else (None, None)
    problem = check_problem(X, y, sample_weight, options, *known)  # its errors name real columns
    compact, columns = _compact(X, problem.dtype)
    given["sample_weight"] = sample_weight
    given["init"] = model and replace(model, coef_=model.coef_[..., columns])

    n_rows, weight = len(problem), _mean_weight(y, sample_weight, options)
    pace = pace._replace(rows_seen=pace.rows_seen + n_rows, heaviest=max(pace.heaviest, weight))
    # `train` scales weights to mean 1, which would hide how one batch weighs against another.
    share = weight / pace.heaviest
    if options.step_size:
        given["step_size"] = options.step_size * share
    else:
        if n_rows >= OUTGROWN * pace.rows:
            if n_rows < SEARCH_ROWS:
                pace = _guess(pace, problem, options, len(columns))
            else:
                chosen = train(compact, y, **given).options
                pace = pace._replace(step_size=chosen["step_size"], batch_size=chosen["batch_size"])
            pace = pace._replace(rows=n_rows, scale=problem.scale)
        # Neither longer rows nor the few rows of a short batch may push further than those did.
        share *= min(1, pace.scale / problem.scale) * min(1, n_rows / pace.batch_size)
        given["batch_size"] = options.batch_size or pace.batch_size
        ceiling = step_ceiling(problem, replace(options, batch_size=given["batch_size"]))
        given["step_size"] = min(pace.step_size * share, ceiling)
    small = train(compact, y, **given)

    if model is None:
        zeros = np.zeros((X.shape[1], problem.task.outputs), problem.dtype)
        model = build_model(zeros, small.intercept_, problem.task, {}, [], None)
    coef = np.require(model.coef_, requirements="W")  # joblib may have mapped it read-only
    coef[..., columns] = small.coef_
    return replace(small, coef_=coef), pace


def _guess(pace: Pace, problem: Problem, options: Options, features_used: int) -> Pace:
    batch_size = min(options.batch_size or 1, len(problem))
    step = first_guess(problem, replace(options, batch_size=batch_size), features_used)
    return pace._replace(step_size=step / CAUTION, batch_size=batch_size)


def _compact(X: Any, dtype: np.dtype) -> tuple[sp.csr_matrix, np.ndarray]:
    """A checked X without its empty columns, and the numbers of the others."""
    rows = as_rows(X, dtype)
    indptr = np.append(0, rows.spans[:, 1])
    # Column 0 always, since a matrix needs one.
    columns, renumbered = np.unique(np.append(rows.indices[: indptr[-1]], 0), return_inverse=True)
    parts = rows.values[: indptr[-1]], renumbered[:-1], indptr
    return sp.csr_matrix(parts, shape=(len(rows), len(columns))), columns


def _mean_weight(y: np.ndarray, sample_weight: Any, options: Options) -> float:
    """Over the rows that count."""
    weights = check_sample_weight(1 if sample_weight is None else sample_weight, len(y))
    assert weights is not None
    if isinstance(options.class_weight, dict):
        weights *= [options.class_weight.get(label, 1.0) for label in y.tolist()]
    return float(weights[weights > 0].mean())
