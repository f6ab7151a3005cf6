"""One pass over a batch, on only the columns that it holds."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._data.conditioning import Conditioning
from .._data.labels import check_sample_weight
from .._data.problem import Problem, check_problem
from .._features.matrix import MatrixEncoder
from .._method.options import Request, Settings, check_arguments, check_incremental
from .._model.model import Model, build_model, task_of
from .choosing import adaptive_settings, choose
from .choosing.columns import FIRST_ROWS
from .choosing.steps import first_guess, step_ceiling
from .experience import Experience
from .fit import fit
from .origin import Origin
from .watch import Watch

OUTGROWN = 4  # a batch this many times larger is a better guide to the step
SEARCH_ROWS = 500  # on fewer, a search for the step finds mostly noise
CAUTION = 8  # the first guess suits a step that decays; a constant one must be shorter


class Pace(NamedTuple):
    """What the batches so far have settled."""

    rows_seen: int = 0
    heaviest: float = 0.0  # the largest mean weight of a batch
    # In the paper's modes, of the batch on which the step was chosen:
    rows: int = 0
    scale: float = 1.0  # its mean ‖x‖²
    step_size: float = 0.0
    batch_size: int = 1
    mean_weight: float = 0.0  # of all rows so far
    first_rows: tuple[Any, ...] = ()  # X, y and the weights, while the model has had too few


def learn_batch(
    model: Model | None, pace: Pace, X: Any, y: Any, sample_weight: Any, given: dict[str, Any]
) -> tuple[Model, Pace]:
    """On success only, the model's arrays are changed.

    A row or two say too little of the columns to condition them. So a new model starts again with
    each batch, on all its rows so far, until those are enough.
    """
    is_new = model is None or not (model.history or model.coef_.any() or model.intercept_.any())
    if model is None or not model._experience:  # its weights may have been replaced
        pace = pace._replace(first_rows=())
    if given["step_size"] or not (pace.first_rows or (is_new and len(y) < FIRST_ROWS)):
        return _learn(model, pace._replace(first_rows=()), X, y, sample_weight, given)
    weights = check_sample_weight(sample_weight, len(y))
    rows = sp.csr_matrix(X, copy=True), y.copy(), np.ones(len(y)) if weights is None else weights
    if model is not None and pace.first_rows:
        # So that a fault is reported with its place in this batch.
        check_problem(X, y, weights, check_arguments(given)[0], task_of(model), model.coef_.dtype)
        earlier = pace.first_rows
        X = sp.vstack([earlier[0], rows[0]], "csr", model.coef_.dtype)
        rows = X, np.concatenate([earlier[1], y]), np.append(earlier[2], rows[2])
        zeros = {"coef_": np.zeros_like(model.coef_), "intercept_": 0 * model.intercept_}
        model = None if model.classes_ is None else replace(model, _experience={}, **zeros)
    model, pace = _learn(model, Pace(), *rows, given)
    return model, pace._replace(first_rows=rows if len(rows[1]) < FIRST_ROWS else ())


def _learn(
    model: Model | None, pace: Pace, X: Any, y: Any, sample_weight: Any, given: dict[str, Any]
) -> tuple[Model, Pace]:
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
    n_rows, weight = len(problem), problem.mean_weight
    rows_seen, mean = pace.rows_seen + n_rows, pace.mean_weight or weight
    mean += (weight - mean) * n_rows / rows_seen
    pace = pace._replace(rows_seen=rows_seen, heaviest=max(pace.heaviest, weight), mean_weight=mean)
    # Weights are scaled to mean 1 in each batch. To weigh batches against each other, rescale them
    # (adaptive rule) or the step (other modes).
    share = weight / pace.heaviest
    if request.mode_traits.adapts and weight != mean:
        weights = np.ones(n_rows) if problem.sample_weight is None else problem.sample_weight
        problem = replace(problem, sample_weight=(weights * (weight / mean)).astype(problem.dtype))

    def settle(problem: Problem, request: Request, origin: Origin) -> Settings:
        nonlocal pace
        if request.mode_traits.adapts:
            return adaptive_settings(problem, request, np.inf, epochs=1)
        if request.step_size:
            return choose(problem, replace(request, step_size=request.step_size * share), origin)
        if n_rows >= OUTGROWN * pace.rows:
            pace = _paced_anew(pace, problem, request, origin)
        # Shorten the step for rows that are longer than those it was chosen on, or are too few.
        step = (
            pace.step_size * min(1, pace.scale / problem.scale) * min(1, n_rows / pace.batch_size)
        )
        batch_size = request.batch_size or pace.batch_size
        step = min(step * share, step_ceiling(problem, request, batch_size))
        return choose(problem, replace(request, batch_size=batch_size, step_size=step), origin)

    before = Experience.of_model(model, request)
    problem, columns = _compact(problem, before.conditioning.dense)
    if init:
        part = _of_columns(before, columns).to_arrays()
        extras = replace(
            extras, init=replace(init, coef_=init.coef_[..., columns], _experience=part)
        )
    small = fit(problem, model._encoder, request, extras, Watch(extras), settle)
    after = Experience.from_arrays(small._experience)

    coef = np.require(model.coef_, requirements="W")  # joblib may have mapped it read-only
    if after.tuning.scale != before.tuning.scale:
        coef *= after.tuning.scale / before.tuning.scale
    coef[..., columns] = small.coef_
    experience = _merged(before, after, columns, coef.shape[-1])
    return replace(small, coef_=coef, _experience=experience.to_arrays()), pace


def _paced_anew(pace: Pace, problem: Problem, request: Request, origin: Origin) -> Pace:
    if len(problem) < SEARCH_ROWS:
        batch_size = min(request.batch_size or 1, len(problem))
        step = first_guess(problem, request, batch_size, problem.rows.n_features) / CAUTION
    else:
        chosen = choose(problem, request, origin)
        step, batch_size = chosen.step_size, chosen.batch_size
    return pace._replace(
        rows=len(problem), scale=problem.scale, step_size=step, batch_size=batch_size
    )


def _compact(problem: Problem, dense: np.ndarray) -> tuple[Problem, np.ndarray]:
    """The problem without its empty columns, and the numbers of those that remain."""
    rows = problem.rows.copy()
    # The centred columns always stay, and so does column 0, since a model needs one.
    wanted = np.concatenate([rows.indices, dense, [0]], dtype=np.int32)
    columns, places = np.unique(wanted, return_inverse=True)
    indices = places[: len(rows.indices)].astype(np.int32)
    return replace(problem, rows=replace(rows, indices=indices, n_features=len(columns))), columns


def _of_columns(experience: Experience, columns: np.ndarray) -> Experience:
    conditioning, places = experience.conditioning, np.append(columns, -1)
    if conditioning:
        units = conditioning.units_of(0, int(columns[-1]) + 1)[columns]
        dense = np.searchsorted(columns, conditioning.dense)
        conditioning = replace(conditioning, units=units, dense=dense)
    fields = {name: array[places] for name, array in experience.fields.items()}
    return replace(experience, conditioning=conditioning, fields=fields)


def _merged(whole: Experience, part: Experience, columns: np.ndarray, width: int) -> Experience:
    """Put back what `_of_columns` took. The fields of `whole` are changed in place."""
    conditioning, places, fields = Conditioning(), np.append(columns, -1), {}
    if part.conditioning:
        units = np.require(whole.conditioning.units_of(0, width), requirements="W")
        units[columns] = part.conditioning.units
        dense = columns[part.conditioning.dense].astype(np.int64)
        conditioning = replace(part.conditioning, units=units, dense=dense)
    for name, array in part.fields.items():
        known = whole.fields.get(name)
        if known is None:
            known = np.zeros((width + 1, array.shape[1]), array.dtype)
        fields[name] = np.require(known, requirements="W")
        fields[name][places] = array
    return replace(part, conditioning=conditioning, fields=fields)
