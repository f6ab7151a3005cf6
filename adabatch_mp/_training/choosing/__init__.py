"""The automatic step size, batch size and epochs. docs/defaults.rst gives the rules and reasons.

All follows from the data, the options and the seed; never from the workers or from a clock.
"""

import math
from dataclasses import replace

from ..._data.problem import Problem
from ..._engine.order import BATCHES_OF_A_SIZE, FIRST_BATCH
from ..._errors import named
from ..._method.options import Request, Settings
from ..origin import Origin
from ..schedule import CYCLES
from .batches import cautious_batch_size, wider_batch_sizes
from .holdout import adaptive_epochs, penalised_step
from .search import by_cross_validation, by_one_pass
from .steps import step_of_theory, unevenness

ADAPTIVE_BATCH_ENTRIES, LARGEST_BATCH = 2**16, 2048
EPOCHS, ADAPTIVE_EPOCHS = 4, 2
PENALISED_EPOCHS, PENALISED_WORK = (8, 64), 2**22  # the fewest and most, and the work between
EXACT_WORK = 2**30  # bounds the epochs of a small problem that is solved exactly
TOLERANCE = {"float32": 1e-4, "float64": 1e-7}


def choose(problem: Problem, request: Request, origin: Origin) -> Settings:
    """Make every choice that shapes the model."""
    if request.patience and not request.epochs and not _seeks_optimum(request):
        request = replace(request, epochs=max(30, 4 * request.patience))
    if request.mode_traits.adapts:
        return _adaptive(problem, request, origin)
    settings = _before_search(problem, request, len(problem), EPOCHS)
    if _seeks_optimum(request):
        return _for_optimum(problem, request, settings)
    if request.step_size and request.epochs:
        return settings
    if problem.units is not None and not request.epochs:
        # `Model.options` has no step for conditioned columns. For them to repeat the training, the
        # step must be the one that is found when the epochs are given.
        if problem.is_large:
            epochs = _epochs_for_large(problem, request)
        else:
            epochs = by_cross_validation(problem, request, settings, origin).epochs
        return choose(problem, replace(request, epochs=epochs), origin)
    if not problem.is_large:
        return by_cross_validation(problem, request, settings, origin)
    if not request.step_size:
        wider = wider_batch_sizes(problem, request, settings)
        settings = by_one_pass(problem, settings, origin, wider)
    # Extra epochs make up for a short step, so they are added after the step has been chosen.
    return replace(settings, epochs=request.epochs or _epochs_for_large(problem, request))


def choose_for_stream(
    first: Problem, request: Request, origin: Origin, rows: int | None
) -> Settings:
    has_end = rows or (request.epochs or 1) > 1
    if request.schedule == "linear" and not has_end:
        linear = named("schedule", "linear")
        raise ValueError(f"{linear} needs the stream's length: pass {named('rows')}")
    if request.mode_traits.adapts:
        return adaptive_settings(first, request, rows or math.inf, epochs=1)
    request = replace(request, schedule=request.schedule or ("linear" if has_end else "constant"))
    settings = _before_search(first, request, rows or 16 * len(first), epochs=1)
    return settings if request.step_size else by_one_pass(first, settings, origin)


def adaptive_settings(problem: Problem, request: Request, rows: float, epochs: int) -> Settings:
    """The batches grow up to this size: see `growing_batches`."""
    by_rows = max(min(FIRST_BATCH, rows / 16), rows / (2 * BATCHES_OF_A_SIZE))
    limit = min(ADAPTIVE_BATCH_ENTRIES / problem.row_length, LARGEST_BATCH, by_rows)
    return request.settle(
        batch_size=int(min(request.batch_size or 2 ** int(math.log2(max(1, limit))), rows)),
        schedule=request.schedule or CYCLES,
        epochs=request.epochs or epochs,
        step_size=1.0,
    )


def _adaptive(problem: Problem, request: Request, origin: Origin) -> Settings:
    settings = adaptive_settings(problem, request, len(problem), ADAPTIVE_EPOCHS)
    if request.penalised and not request.epochs:  # the optimum itself is wanted
        fewest, most = PENALISED_EPOCHS
        affordable = 2 ** int(math.log2(max(fewest, PENALISED_WORK / problem.work)))
        settings = replace(settings, epochs=min(affordable, most))
    if request.penalised:
        return replace(settings, step_size=penalised_step(problem, settings, origin))
    if request.epochs or problem.is_large:
        return settings
    return replace(settings, epochs=adaptive_epochs(problem, settings, origin))


def _before_search(problem: Problem, request: Request, rows: int, epochs: int) -> Settings:
    """The batch size and schedule. A step that was not given is NaN until a search sets it."""
    mode, batch_size = request.mode_traits, request.batch_size
    if mode.row_at_a_time:
        batch_size = 1
    elif batch_size is None:
        batch_size = cautious_batch_size(problem, request, rows)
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
