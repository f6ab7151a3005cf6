"""The automatic step size, batch size and epochs. docs/defaults.rst gives the rules and reasons.

All follows from the data, the options and the seed; never from the workers or from a clock.
"""

import math
from dataclasses import replace

import numpy as np

from ..._data.problem import Problem
from ..._errors import named
from ..._method.options import Request, Settings
from ..._method.rules import MEAN
from .columns import ColumnProfile
from .search import by_cross_validation, by_one_pass
from .steps import step_of_theory, unevenness

BATCH_ENTRIES = 2**14  # enough work between two meetings for a dozen workers
EPOCHS = 4
EXACT_WORK = 2**30  # bounds the epochs of a small problem that is solved exactly
TOLERANCE = {"float32": 1e-4, "float64": 1e-7}


def choose(problem: Problem, request: Request, start: np.ndarray | None) -> Settings:
    """Make every choice that shapes the model."""
    if request.patience and not request.epochs and not _seeks_optimum(request):
        request = replace(request, epochs=max(30, 4 * request.patience))
    settings = _before_search(problem, request, len(problem), EPOCHS)
    if _seeks_optimum(request):
        return _for_optimum(problem, request, settings)
    if request.step_size and request.epochs:
        return settings
    if not problem.is_large:
        return by_cross_validation(problem, request, settings, start)
    if not request.step_size:
        settings = by_one_pass(problem, settings, start)
    # Extra epochs make up for a short step, so they are added after the step has been chosen.
    return replace(settings, epochs=request.epochs or _epochs_for_large(problem, request))


def choose_for_stream(
    first: Problem, request: Request, start: np.ndarray | None, rows: int | None
) -> Settings:
    has_end = rows or (request.epochs or 1) > 1
    if request.schedule == "linear" and not has_end:
        linear = named("schedule", "linear")
        raise ValueError(f"{linear} needs the stream's length: pass {named('rows')}")
    request = replace(request, schedule=request.schedule or ("linear" if has_end else "constant"))
    settings = _before_search(first, request, rows or 16 * len(first), epochs=1)
    return settings if request.step_size else by_one_pass(first, settings, start)


def _before_search(problem: Problem, request: Request, rows: int, epochs: int) -> Settings:
    """The batch size and schedule. A step that was not given is NaN until a search sets it."""
    mode, batch_size = request.mode_traits, request.batch_size
    if not request.step_size or not batch_size:
        columns = ColumnProfile(problem)
        if not request.step_size:
            columns.warn_of_scale(request)
    if mode.row_at_a_time:
        batch_size = 1
    elif batch_size is None:
        # The rules lose nothing on a feature until several rows of the batch hold it.
        limit = min(BATCH_ENTRIES / problem.row_length, rows / 256, 16 / columns.overlap)
        if mode.variance_reduced:
            limit /= 4  # the optimum is not reached until the commonest features have converged
        if mode.rule is MEAN:
            limit = min(limit, 16)
        batch_size = 2 ** int(math.log2(max(1, limit)))
    return request.settle(
        batch_size=min(batch_size, rows),
        schedule=request.schedule or ("constant" if mode.variance_reduced else "linear"),
        epochs=request.epochs or epochs,
        step_size=request.step_size or math.nan,
    )


def _seeks_optimum(request: Request) -> bool:
    return request.mode_traits.variance_reduced and (request.penalised or request.tol is not None)


def _for_optimum(problem: Problem, request: Request, settings: Settings) -> Settings:
    step = request.step_size or step_of_theory(problem, request, settings.batch_size)
    if request.epochs:
        return replace(settings, step_size=step)
    tol = TOLERANCE[problem.dtype.name] if request.tol is None else request.tol
    epochs = max(1000, int(EXACT_WORK / problem.work))
    return replace(settings, step_size=step, epochs=epochs, tol=tol)


def _epochs_for_large(problem: Problem, request: Request) -> int:
    """More where the longest rows hold the step down, or the optimum itself is wanted."""
    epochs, mode = EPOCHS * min(8, unevenness(problem) ** 0.5), request.mode_traits
    slow = request.penalised or mode.rule.slow
    return round(epochs * (2 if slow and not mode.row_at_a_time else 1))
