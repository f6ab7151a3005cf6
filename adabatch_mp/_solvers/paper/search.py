"""The paper's modes search for a step: on a sample of large data, or by cross-validation."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..._data.problem import Problem, threads_for
from ..._data.rows import random_rows
from ..._method.options import Request, Settings
from ..._parallel.threads import map_threads, thread_count
from ..holdout import HELD_OUT_ROWS, WORTHWHILE, Judge
from ..solver import Schedule
from ..state import Start
from ..trials import Trial, subset
from .batches import cautious_batch_size, may_widen
from .plan import PaperPlan
from .steps import first_guess

SAMPLE_SHARE, SAMPLE_ROWS, SAMPLE_ENTRIES = 1 / 20, 750, 2**20
RARE_SHARE = 1 / 8
FEWEST_BATCHES = 16  # from which a trial says anything
TELLING_ROWS = 8000  # a shorter trial may learn too little to show what a wide batch costs
HARMLESS = 0.02  # a relative rise of a trial's loss
EPOCH_EXPONENT = 0.4  # the best step falls about as this power of the epochs
CLIMB_LIMIT = 12  # doublings or halvings from where a search starts
TIE = 0.001  # a smaller relative gain does not move the step

EPOCH_LADDER = (2, 8, 32, 128, 512)
STILL_STEEP = 0.02


def climb(
    score: Callable[[float], float], step: float, enough: float = np.inf, threads: int = 1
) -> tuple[float, float]:
    """Double or halve the step while the score falls. Return the best step, and its score.

    A step of `enough` or more is not doubled again. Threads score the next steps ahead of need,
    which does not change the result.
    """
    known: dict[int, float] = {}

    def score_at(power: int, direction: int) -> float:
        if power not in known:
            ahead = range(power + direction, power + direction * threads, direction)
            powers = [power, *(p for p in ahead if direction < 0 or step * 2.0 ** (p - 1) < enough)]
            if len(powers) < threads and -1 not in known.keys() | powers:
                powers.append(-1)
            found = map_threads(score, [step * 2.0**p for p in powers], threads)
            known.update(zip(powers, found, strict=True))
        return known[power]

    scores = {0: score_at(0, 1)}
    best = 0
    for direction in (1, -1):
        while abs(best) < CLIMB_LIMIT and best + direction not in scores:
            diverged = scores[best] == np.inf
            if direction > 0 and (diverged or step * 2.0**best >= enough):
                break
            scores[best + direction] = score_at(best + direction, direction)
            if not (diverged or scores[best + direction] < scores[best] * (1 - TIE)):
                break
            best += direction
    below, here, above = (scores.get(best + offset, np.inf) for offset in (-1, 0, 1))
    shift = 0.0
    if max(below, above) < 2 * here < below + above:  # the parabola's lowest point, to a quarter
        shift = np.clip(round(2 * (below - above) / (below + above - 2 * here)) / 4, -0.5, 0.5)
    return _rounded(step * 2.0 ** (best + shift)), here


def _rounded(step: float) -> float:
    """Three digits are easy to pass back, and do not depend on the last bits of a sum."""
    return float(f"{step:.3g}")


def _telling_rows(problem: Problem, size: int, seed: int) -> np.ndarray:
    """Random rows, with a rare class topped up. With too few of it, the shortest step would win."""
    rows = random_rows(len(problem), size, seed)
    if problem.task.classes is not None and problem.task.outputs == 1:
        signs = problem.targets[:, 0]
        rare = 1 if signs[rows].sum() < 0 else -1
        if problem.sample_weight is None and np.mean(signs[rows] == rare) < RARE_SHARE:
            others, rare_rows = rows[signs[rows] != rare], np.flatnonzero(signs == rare)
            wanted = min(len(rare_rows), int(RARE_SHARE * size))
            return np.append(others, rare_rows[random_rows(len(rare_rows), wanted, seed)])
    return rows


def by_one_pass(
    problem: Problem, options: Settings, start: Start, wider: Sequence[int] = ()
) -> Settings:
    """Search on a sample, since the best step of one pass hardly depends on the number of rows.

    Also take the last of the `wider` batch sizes that harms no trial. A trial has far fewer steps
    than the training, so it suffers more, the smaller its share of the rows.
    """
    n = len(problem)
    size = min(n, max(SAMPLE_ROWS, int(min(SAMPLE_SHARE * n, SAMPLE_ENTRIES / problem.row_length))))
    sample, start = subset(problem, _telling_rows(problem, size, options.seed), start)
    batch_size = min(options.batch_size, max(1, size // FEWEST_BATCHES))
    if may_widen(problem, options):  # wide batches would hide how noisy a long step is
        batch_size = min(batch_size, cautious_batch_size(problem, options, np.inf))

    def score(step: float, rows: int = batch_size) -> float:
        settings = replace(options, batch_size=rows, step_size=step, epochs=1)
        return Trial(sample, Schedule(PaperPlan, settings, start)).advance(1)

    guess = first_guess(problem, options, batch_size, sample.n_features)
    # A short trial favours steps that are too long for a whole training, so a step is trusted
    # less the further it goes past the first guess.
    trusted = guess * (2 if options.loss_traits.largest_slope < np.inf else 1.5)
    trusted *= options.mode_traits.rule.step_factor(options.batch_size, 0)
    # Ranks must take their trials in step with each other.
    limit = threads_for(options) if problem.group.size == 1 else 1
    threads = thread_count(2 * sample.work, limit)
    step, least = climb(score, guess, 2 * trusted, threads)
    wider = [rows for rows in wider if max(FEWEST_BATCHES * rows, TELLING_ROWS) <= size]
    for rows, loss in zip(wider, map_threads(partial(score, step), wider, threads), strict=True):
        if not loss <= least * (1 + HARMLESS * max(1, SAMPLE_SHARE * n / size) ** 0.25):
            break
        options = replace(options, batch_size=rows)
    step = min(step, trusted * (step / trusted) ** 0.25)
    # Vocabularies grow about as the rows to the power 0.7.
    features_used = sample.n_features * (n / size) ** 0.7
    step *= first_guess(problem, options, options.batch_size, features_used) / guess
    step /= options.epochs**EPOCH_EXPONENT
    return replace(options, step_size=_rounded(step))


def by_cross_validation(
    problem: Problem, asked: Request, options: Settings, start: Start
) -> Settings:
    """Find the best step for 2 epochs, then for 8, 32 and so on while that pays."""
    judge = Judge(problem, options, start)
    affordable = judge.affordable_epochs
    score_of = partial(judge.score, partial(Schedule, PaperPlan))
    step = asked.step_size or first_guess(problem, options, options.batch_size, judge.features_used)
    if asked.epochs:
        epochs = min(options.epochs, affordable)
        step, _ = climb(partial(score_of, epochs=epochs), step / epochs**EPOCH_EXPONENT)
        return replace(
            options, step_size=_rounded(step * (epochs / options.epochs) ** EPOCH_EXPONENT)
        )

    best, least = options, np.inf
    fewest = 2 if len(problem) > HELD_OUT_ROWS else 8
    for epochs in (e for e in EPOCH_LADDER if fewest <= e <= affordable):
        if asked.step_size:
            score = score_of(step, epochs)
        else:
            step /= 2  # four times the epochs want a shorter one
            step, score = climb(partial(score_of, epochs=epochs), step)
        if epochs > fewest and not score < least * (1 - WORTHWHILE):
            return best
        steep = epochs > fewest and score < least * (1 - STILL_STEEP)
        best, least = replace(options, epochs=epochs, step_size=step), score
    # The search can afford no more, but the one real training can.
    return replace(best, epochs=4 * epochs) if steep else best
