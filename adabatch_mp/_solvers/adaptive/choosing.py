"""The adaptive rule's batch size and epochs. docs/defaults.rst gives the rules and reasons."""

import math
from dataclasses import replace
from functools import partial

from ..._data.problem import Problem
from ..._data.rows import random_rows
from ..._method.options import Request, Settings
from ..holdout import WORTHWHILE, Judge
from ..solver import Supply, patient_epochs
from ..state import Start
from .plan import fitting_batch
from .schedule import BRIEF_EPOCHS, CYCLES, AdaptiveSchedule

BATCH_ENTRIES, LARGEST_BATCH = 2**16, 2048
MOST_EPOCHS = 32
TINY_VISITS = 2048  # of rows, in all epochs; a few rows may have more epochs than that
FOLDS, ROWS_PER_FEATURE = 3, 4
PENALISED_EPOCHS, PENALISED_WORK = (8, 64), 2**22  # the fewest and most, and the work between
PENALTY_ROWS, PENALTY_WORK, PENALTY_EPOCHS = 2000, 2**20, 4  # of each trial of a step
LONGEST_STEP, CLEAR_GAIN = 64, 0.03


def choose(problem: Problem, request: Request, start: Start, supply: Supply) -> Settings:
    is_online, epochs = supply.kind in ("chunks", "calls"), patient_epochs(request)
    settings = request.settle(
        batch_size=int(min(request.batch_size or _largest_batch(problem, supply), supply.rows)),
        schedule=request.schedule or CYCLES,
        epochs=epochs or (1 if is_online else BRIEF_EPOCHS),
        step_size=1.0,
    )
    if is_online:
        return settings
    if request.penalised:
        settings = replace(settings, epochs=epochs or _penalised_epochs(problem, supply))
        return replace(settings, step_size=penalised_step(problem, settings, start))
    if supply.advice and supply.kind == "whole" and not (request.patience or request.schedule):
        if epochs in (None, supply.advice.epochs):
            return replace(settings, **supply.advice._asdict(), advised=True)
    if epochs or problem.is_large or supply.kind == "partitions":
        return settings
    return replace(settings, epochs=_cross_validated_epochs(problem, settings, start))


def _largest_batch(problem: Problem, supply: Supply) -> int:
    """The batches grow up to this size."""
    limit = min(BATCH_ENTRIES / problem.row_length, LARGEST_BATCH, supply.rows / 16)
    return min(2 ** int(math.log2(max(1, limit))), fitting_batch(supply.rows))


def _penalised_epochs(problem: Problem, supply: Supply) -> int:
    fewest, most = PENALISED_EPOCHS
    if supply.kind == "partitions":  # merged changes approach the optimum more slowly
        return 2 * fewest
    return min(2 ** int(math.log2(max(fewest, PENALISED_WORK / problem.work))), most)


def penalised_step(problem: Problem, settings: Settings, start: Start) -> float:
    """Under a penalty the rule does not tune itself, and a weak penalty or correlated columns need
    far longer steps than its own. Lengthen them while that lowers the objective on a sample."""
    n = len(problem)
    size = min(n, max(PENALTY_ROWS, min(n // 16, int(n * PENALTY_WORK / problem.work))))
    sample = problem.take(random_rows(n, size, settings.seed))
    judge = Judge(sample.weighted(sample.sample_weight), settings, start)
    score_of = partial(judge.score, AdaptiveSchedule, epochs=min(settings.epochs, PENALTY_EPOCHS))
    step, best = 1.0, score_of(1.0)
    while step < LONGEST_STEP and (score := score_of(4 * step)) < best * (1 - CLEAR_GAIN):
        step, best = 4 * step, score
    return step


def _cross_validated_epochs(problem: Problem, settings: Settings, start: Start) -> int:
    """Score the folds after 1, 2, 4... epochs. The step reaches 0 at each of those, so one
    training gives several candidates."""
    settings = replace(settings, epochs=max(MOST_EPOCHS, TINY_VISITS // len(problem)))
    judge = Judge(problem, settings, start, FOLDS)
    scores: dict[int, float] = {}
    # A lone epoch ends on a long, noisy step, which only mostly rare features can bear.
    brief = not start.is_fresh or ROWS_PER_FEATURE * judge.features_used > len(problem)
    epochs = 1 if brief else 2 * BRIEF_EPOCHS
    while epochs <= min(settings.epochs, judge.affordable_epochs):
        if not scores or epochs == 2 * BRIEF_EPOCHS:  # a longer training has another regime
            judge.begin(partial(AdaptiveSchedule, many_epochs=epochs > BRIEF_EPOCHS), settings)
        scores[epochs] = score = judge.score_after(epochs)
        if epochs > 2 * BRIEF_EPOCHS and score > scores[epochs // 2] * (1 - WORTHWHILE):
            break
        epochs *= 2
    return min(scores, key=scores.__getitem__)
