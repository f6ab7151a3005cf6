"""The automatic step size, batch size and epochs. docs/defaults.rst gives the rules and reasons.

All follows from the data, the options and the seed; never from the workers or from a clock.
"""

import math
from dataclasses import replace

import numpy as np

from ..._data.problem import Problem
from ..._method.modes import Rule
from ..._method.options import Options
from .columns import ColumnProfile
from .search import by_cross_validation, by_one_pass
from .steps import step_ceiling, step_of_theory, unevenness

__all__ = ["choose", "choose_for_stream", "step_ceiling"]

BATCH_ENTRIES = 2**14  # enough work between two meetings for a dozen workers
EPOCHS = 4
EXACT_WORK = 2**30  # bounds the epochs of a small problem that is solved exactly
TOLERANCE = {"float32": 1e-4, "float64": 1e-7}


def choose(problem: Problem, options: Options, start: np.ndarray | None) -> Options:
    """Resolve every option that shapes the model."""
    options = _with_batch_size(problem, options, len(problem))
    if options.mode_traits.variance_reduced and (options.penalised or options.tol is not None):
        return _for_exact_solution(problem, options)
    if options.patience and not options.epochs:
        options = replace(options, epochs=max(30, 4 * options.patience))
    if options.step_size and options.epochs:
        return options
    if not problem.is_large:
        return by_cross_validation(problem, options, start)
    epochs = options.epochs or _epochs_for_large(problem, options)
    if not options.step_size:  # extra epochs make up for a short step, so they do not shorten it
        options = by_one_pass(problem, replace(options, epochs=options.epochs or EPOCHS), start)
    return replace(options, epochs=epochs)


def choose_for_stream(
    first: Problem, options: Options, start: np.ndarray | None, rows: int | None
) -> Options:
    epochs = options.epochs or 1
    schedule = options.schedule or ("linear" if rows or epochs > 1 else "constant")
    if schedule == "linear" and not rows and epochs == 1:
        raise ValueError("schedule='linear' needs the stream's length: pass rows=")
    options = replace(options, epochs=epochs, schedule=schedule)
    options = _with_batch_size(first, options, rows or 16 * len(first))
    return options if options.step_size else by_one_pass(first, options, start)


def _with_batch_size(problem: Problem, options: Options, rows: int) -> Options:
    mode, batch_size = options.mode_traits, options.batch_size
    if not options.step_size or not batch_size:
        columns = ColumnProfile(problem)
        if not options.step_size:
            columns.warn_of_scale(options)
    if mode.row_at_a_time:
        batch_size = 1
    elif batch_size is None:
        # The rules lose nothing on a feature until several rows of the batch hold it.
        limit = min(BATCH_ENTRIES / problem.row_length, rows / 256, 16 / columns.overlap)
        if mode.variance_reduced:
            limit /= 4  # an exact solution waits for the slowest feature
        if mode.rule == Rule.MEAN:
            limit = min(limit, 16)
        batch_size = 2 ** int(math.log2(max(1, limit)))
    schedule = options.schedule or ("constant" if mode.variance_reduced else "linear")
    return replace(options, batch_size=min(batch_size, rows), schedule=schedule)


def _for_exact_solution(problem: Problem, options: Options) -> Options:
    options = replace(options, step_size=options.step_size or step_of_theory(problem, options))
    if options.epochs:
        return options
    tol = TOLERANCE[problem.dtype.name] if options.tol is None else options.tol
    return replace(options, epochs=max(1000, int(EXACT_WORK / problem.work)), tol=tol)


def _epochs_for_large(problem: Problem, options: Options) -> int:
    """More where the longest rows hold the step down, or the optimum itself is wanted."""
    epochs = EPOCHS * min(8, unevenness(problem) ** 0.5)
    slow = options.penalised or options.mode_traits.rule in (Rule.MEAN, Rule.INVERSE_FREQUENCY)
    return round(epochs * (2 if slow and not options.mode_traits.row_at_a_time else 1))
