"""One pass over a batch, at a cost that does not grow with the model's width."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._data.labels import check_sample_weight
from .._data.problem import Problem, check_problem
from .._method.options import Options, check_incremental, check_options
from .._model.model import Model, build_model, column_map_kept, task_of
from .choosing.steps import first_guess, step_ceiling
from .epochs import Clock, Watch
from .fit import fit, with_defaults
from .progress import Progress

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
    options = with_defaults(given)
    check_incremental(options, "fit")
    known = (task_of(model), model.coef_.dtype) if model else (None, None)
    problem = _compact(check_problem(X, y, sample_weight, options, *known))
    columns = problem.column_numbers
    init = model and replace(model, coef_=model.coef_[..., columns])

    def one_pass(**settings: Any) -> Model:
        watch = Watch(Clock(), Progress(given["progress"]), None, column_map_kept(model))
        return fit(problem, check_options(options.as_dict() | settings), watch, init, None)

    n_rows, weight = len(problem), _mean_weight(y, sample_weight, options)
    pace = pace._replace(rows_seen=pace.rows_seen + n_rows, heaviest=max(pace.heaviest, weight))
    # A problem's weights have mean 1, which hides how one batch weighs against another.
    share = weight / pace.heaviest
    if options.step_size:
        small = one_pass(step_size=options.step_size * share)
    else:
        if n_rows >= OUTGROWN * pace.rows:
            if n_rows < SEARCH_ROWS:
                pace = _guess(pace, problem, options)
            else:
                chosen = one_pass().options
                pace = pace._replace(step_size=chosen["step_size"], batch_size=chosen["batch_size"])
            pace = pace._replace(rows=n_rows, scale=problem.scale)
        # Neither longer rows nor the few rows of a short batch may push further than those did.
        share *= min(1, pace.scale / problem.scale) * min(1, n_rows / pace.batch_size)
        batch_size = options.batch_size or pace.batch_size
        ceiling = step_ceiling(problem, replace(options, batch_size=batch_size))
        small = one_pass(batch_size=batch_size, step_size=min(pace.step_size * share, ceiling))

    if model is None:
        zeros = np.zeros((X.shape[1], problem.task.outputs), problem.dtype)
        model = build_model(zeros, small.intercept_, problem.task, {}, [], None)
    coef = np.require(model.coef_, requirements="W")  # joblib may have mapped it read-only
    coef[..., columns] = small.coef_
    return replace(small, coef_=coef), pace


def _guess(pace: Pace, problem: Problem, options: Options) -> Pace:
    batch_size = min(options.batch_size or 1, len(problem))
    step = first_guess(problem, replace(options, batch_size=batch_size), problem.rows.n_features)
    return pace._replace(step_size=step / CAUTION, batch_size=batch_size)


def _compact(problem: Problem) -> Problem:
    """The problem without its empty columns."""
    rows = problem.rows.copy()
    # Column 0 always, since a model needs one.
    columns, renumbered = np.unique(np.append(rows.indices, 0), return_inverse=True)
    rows = replace(rows, indices=renumbered[:-1].astype(np.int32), n_features=len(columns))
    return replace(problem, rows=rows, column_numbers=columns)


def _mean_weight(y: np.ndarray, sample_weight: Any, options: Options) -> float:
    """Over the rows that count, on the caller's scale, which `combine_weights` does not keep."""
    weights = check_sample_weight(1 if sample_weight is None else sample_weight, len(y))
    assert weights is not None
    if isinstance(options.class_weight, dict):
        weights *= [options.class_weight.get(label, 1.0) for label in y.tolist()]
    return float(weights[weights > 0].mean())
