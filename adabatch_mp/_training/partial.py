"""One pass over a batch, at a cost that does not grow with the model's width."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._data.problem import Problem, check_problem
from .._features.matrix import MatrixEncoder
from .._method.options import check_arguments, check_incremental
from .._model.model import Model, build_model, task_of
from .choosing.steps import first_guess, step_ceiling
from .fit import fit
from .watch import Watch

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
    request, extras = check_arguments(given)
    check_incremental(request)
    known = (task_of(model), model.coef_.dtype) if model else (None, None)
    problem = check_problem(X, y, sample_weight, request, *known)
    init = model
    if model is None:
        zeros = np.zeros((X.shape[1] + 1, problem.task.outputs), problem.dtype)
        model = build_model(zeros[:-1], zeros[-1], problem.task, vars(request), [], MatrixEncoder())
    if not len(problem):  # every row weighs 0
        return replace(model, options=model.options or dict(vars(request))), pace
    problem, columns = _compact(problem)
    extras = replace(extras, init=init and replace(init, coef_=init.coef_[..., columns]))

    def one_pass(**choices: Any) -> Model:
        return fit(problem, model._encoder, replace(request, **choices), extras, Watch(extras))

    n_rows, weight = len(problem), problem.mean_weight
    pace = pace._replace(rows_seen=pace.rows_seen + n_rows, heaviest=max(pace.heaviest, weight))
    # A problem's weights have mean 1, so the step has to say how one batch weighs against another.
    share = weight / pace.heaviest
    if request.step_size:
        small = one_pass(step_size=request.step_size * share)
    else:
        if n_rows >= OUTGROWN * pace.rows:
            if n_rows < SEARCH_ROWS:
                batch_size = min(request.batch_size or 1, n_rows)
                step = first_guess(problem, request, batch_size, len(columns)) / CAUTION
            else:
                chosen = one_pass().options
                step, batch_size = chosen["step_size"], chosen["batch_size"]
            pace = Pace(*pace[:2], n_rows, problem.scale, step, batch_size)
        # Shorten the step for rows that are longer than those it was chosen on, or are too few.
        share *= min(1, pace.scale / problem.scale) * min(1, n_rows / pace.batch_size)
        batch_size = request.batch_size or pace.batch_size
        step = min(pace.step_size * share, step_ceiling(problem, request, batch_size))
        small = one_pass(batch_size=batch_size, step_size=step)

    coef = np.require(model.coef_, requirements="W")  # joblib may have mapped it read-only
    coef[..., columns] = small.coef_
    return replace(small, coef_=coef), pace


def _compact(problem: Problem) -> tuple[Problem, np.ndarray]:
    """The problem without its empty columns, and the numbers of those that remain."""
    rows = problem.rows.copy()
    # Column 0 always stays, since a model needs one.
    columns, renumbered = np.unique(np.append(rows.indices, 0), return_inverse=True)
    rows = replace(rows, indices=renumbered[:-1].astype(np.int32), n_features=len(columns))
    return replace(problem, rows=rows, column_numbers=columns), columns
