"""The adaptive rule's batch size and epochs.

On small data, one or two held-out folds choose among 1, 2, 4... 32 epochs, or more for a few dozen
rows. They also say how far to shrink the model toward the best constant, even for given `epochs`.
From 3 epochs on, ε is fixed at 50 and s starts at 0.6: given many epochs, heavy damping often ends
at a better model. One label in n + 1 is taken to be wrong, so that a few easy rows cannot make it
certain.

With `patience` there are up to 30 epochs, or four times the patience. Without a penalty, stopping
early is what keeps the model from overfitting, so more epochs are not always better.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ..._data.problem import Problem
from ..._data.rows import random_rows
from ..._data.splits import splits_of
from ..._method.options import Request, Settings
from ..factors import factor_epochs
from ..holdout import SEARCH_WORK, Judge
from ..solver import Supply, patient_epochs
from ..state import Start
from ..trials import subset
from .assessing import Fold, Search, assess, assess_last
from .plan import fitting_batch
from .schedule import BRIEF_EPOCHS, CYCLES, AdaptiveSchedule

BATCH_ENTRIES, LARGEST_BATCH = 2**16, 2048
MOST_EPOCHS = 32
TINY_VISITS = 2048  # of rows, in all epochs; a few rows may have more epochs than that
TWO_FOLD_ROWS, AFFORDABLE_EPOCHS = 2000, 8
ROWS_PER_FEATURE, WORTHWHILE = 4, 0.005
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
    if request.factors and not request.penalised:  # its penalty, not its epochs, holds it back
        return replace(settings, epochs=epochs or factor_epochs(supply.rows))
    if request.penalised:
        settings = replace(settings, epochs=epochs or _penalised_epochs(problem, supply))
        return replace(settings, step_size=penalised_step(problem, settings, start))
    if supply.advice and supply.kind == "whole" and not (request.patience or request.schedule):
        if epochs in (None, supply.advice.epochs):
            epochs, shrinkage, *_ = supply.advice
            return replace(settings, epochs=epochs, shrinkage=shrinkage, advised=True)
        return settings
    if request.patience or problem.is_large or supply.kind == "partitions":
        return settings
    return _judged(problem, settings, start, epochs)


def _largest_batch(problem: Problem, supply: Supply) -> int:
    """The batches grow up to this size."""
    is_noisy = supply.advice is not None and supply.advice.is_noisy
    most = LARGEST_BATCH if is_noisy else BATCH_ENTRIES / problem.row_length
    limit = min(most, LARGEST_BATCH, supply.rows / 16)
    return min(2 ** int(math.log2(max(1, limit))), fitting_batch(supply.rows, is_noisy))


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


def _judged(problem: Problem, settings: Settings, start: Start, given: int | None) -> Settings:
    """Held-out rows choose the epochs and the shrinkage.

    Shrinkage is no option. So that a model's options repeat it, it is found for given epochs too,
    if those could have been chosen.
    """
    n, shrinks = len(problem), start.is_fresh and settings.schedule == CYCLES and settings.shuffle
    most_folds = 2 if n <= TWO_FOLD_ROWS else 1
    affordable = max(AFFORDABLE_EPOCHS, int(SEARCH_WORK / (problem.work * most_folds)))
    most = min(max(MOST_EPOCHS, TINY_VISITS // n), affordable)
    if start.rows_before:
        # More would let the new rows outweigh the earlier ones. And held-out rows are no judges
        # where the model may have seen them.
        most = min(most, max(1, n // start.rows_before))
    if given and not (shrinks and given <= most and given.bit_count() == 1):
        return settings
    if most == 1:
        return replace(settings, epochs=1)
    problem, start = subset(problem, np.arange(n), start)

    def side(rows: np.ndarray) -> Problem:
        part = problem.take(rows)
        return part.weighted(part.sample_weight)

    splits = splits_of(problem.targets[:, 0], None, None, n, 2 * most_folds)
    # Holding out two fifths at once judges twice the rows, with less training.
    held = [
        np.concatenate([s.test for s in splits[at : at + 2]]) for at in range(0, len(splits), 2)
    ]
    folds = [Fold(side(np.delete(np.arange(n), rows)), side(rows), start) for rows in held]
    folds = folds or [Fold(problem, problem, start)]
    # A lone epoch ends on a long, noisy step, which only mostly rare features can bear.
    is_brief = not start.is_fresh or ROWS_PER_FEATURE * problem.n_features > len(folds[0].train)
    search = Search(1 if is_brief else 2 * BRIEF_EPOCHS, WORTHWHILE)
    judge = assess_last if given else partial(assess, search=search)
    epochs, shrinkage, *_ = judge(folds, replace(settings, epochs=given or most)).advice
    return replace(settings, epochs=epochs, shrinkage=shrinkage if shrinks and splits else 1.0)
