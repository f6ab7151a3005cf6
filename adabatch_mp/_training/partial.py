"""One pass over a batch, on only the columns that it holds."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._data.labels import check_sample_weight
from .._data.problem import check_problem
from .._features.matrix import MatrixEncoder
from .._method.options import check_arguments, check_incremental
from .._model.model import Model, build_model, task_of
from .._solvers import solver_for
from .._solvers.solver import Pace
from .._solvers.state import OptimiserState
from .conditioning import FIRST_ROWS
from .driver import fit
from .in_memory import InMemory
from .source import Source
from .training import Monitor


def learn_batch(
    model: Model | None, pace: Pace, X: Any, y: Any, sample_weight: Any, given: dict[str, Any]
) -> tuple[Model, Pace]:
    """On success only, the model's arrays are changed.

    A row or two say too little of the columns to condition them. So a new model starts again with
    each batch, on all its rows so far, until those are enough.
    """
    is_new = model is None or not (model.history or model.coef_.any() or model.intercept_.any())
    if model is None or not model._optimiser_state:  # its weights may have been replaced
        pace = replace(pace, first_rows=())
    if given["step_size"] or not (pace.first_rows or (is_new and len(y) < FIRST_ROWS)):
        return _learn(model, replace(pace, first_rows=()), X, y, sample_weight, given)
    weights = check_sample_weight(sample_weight, len(y))
    rows = sp.csr_matrix(X, copy=True), y.copy(), np.ones(len(y)) if weights is None else weights
    if model is not None and pace.first_rows:
        # So that a fault is reported with its place in this batch.
        check_problem(X, y, weights, check_arguments(given)[0], task_of(model), model.coef_.dtype)
        earlier = pace.first_rows
        X = sp.vstack([earlier[0], rows[0]], "csr", model.coef_.dtype)
        rows = X, np.concatenate([earlier[1], y]), np.append(earlier[2], rows[2])
        zeros = {"coef_": np.zeros_like(model.coef_), "intercept_": 0 * model.intercept_}
        model = (
            None
            if model.classes_ is None
            else replace(model, _optimiser_state={}, factors_=None, **zeros)
        )
    model, pace = _learn(model, Pace(), *rows, given)
    return model, replace(pace, first_rows=rows if len(rows[1]) < FIRST_ROWS else ())


def _learn(
    model: Model | None, pace: Pace, X: Any, y: Any, sample_weight: Any, given: dict[str, Any]
) -> tuple[Model, Pace]:
    given = given | {"epochs": 1, "schedule": "constant"}
    given["seed"] = (given["seed"] + pace.rows_seen) % 2**64
    request, extras = check_arguments(given | {"init": model})
    check_incremental(request)
    known = (task_of(model), model.coef_.dtype) if model else (None, None)
    problem = check_problem(X, y, sample_weight, request, *known)
    init = model
    if model is None:
        zeros = np.zeros((X.shape[1] + 1, problem.task.outputs), problem.dtype)
        model = build_model(zeros[:-1], zeros[-1], problem.task, vars(request), [], MatrixEncoder())
    if not len(problem):  # every row weighs 0
        return replace(model, options=model.options or dict(vars(request))), pace
    n_rows, weight = len(problem), problem.mean_weight
    rows_seen, mean = pace.rows_seen + n_rows, pace.mean_weight or weight
    mean += (weight - mean) * n_rows / rows_seen
    pace = replace(pace, rows_seen=rows_seen, heaviest=max(pace.heaviest, weight), mean_weight=mean)
    solver = solver_for(request)
    before = solver.resume(model)
    # The centred columns always stay, and so does column 0, since a model needs one.
    problem, columns = solver.weigh(problem, pace).without_empty_columns(
        np.append(before.conditioning.dense, 0)
    )
    if init:
        conditioning, fields = before.conditioning.take(columns), before.fields.take(columns)
        part = replace(before, conditioning=conditioning, fields=fields)
        init = replace(init, coef_=init.coef_[..., columns], _optimiser_state=part.to_arrays())
        init.factors_ = None if init.factors_ is None else init.factors_[columns]
    source = Source(problem, model._encoder, None, init)
    small = fit(source, request, InMemory(pace), Monitor(extras))
    after, width = OptimiserState.from_arrays(small._optimiser_state), model.coef_.shape[-1]

    coef = np.require(model.coef_, requirements="W")  # joblib may have mapped it read-only
    if after.scale != before.scale:
        coef *= after.scale / before.scale
    coef[..., columns] = small.coef_
    fields = before.fields.map(lambda array: np.require(array, requirements="W"))
    for name in after.fields.keys() - fields.keys():
        fields[name] = np.zeros((width + 1, after.fields[name].shape[1]), coef.dtype)
    fields.put(columns, after.fields)
    conditioning = before.conditioning.put(columns, after.conditioning, width)
    state = replace(after, conditioning=conditioning, fields=fields)
    factors = model.factors_
    if small.factors_ is not None:
        factors = np.zeros((width, small.factors_.shape[1])) if factors is None else factors
        factors = np.require(factors, coef.dtype, "W")
        factors[columns] = small.factors_
    return replace(small, coef_=coef, factors_=factors, _optimiser_state=state.to_arrays()), pace
