"""The step size, batch size and epochs.

Steps are searched by doubling and halving, from a first guess of about 1/(curvature · ‖x‖²). On
large data, threads try several at once, and find the same step:

- Each trial is one pass over a twentieth of the rows, or a million entries if that is less. It is
  scored on rows not yet trained on. A rare class is topped up to an eighth of the sample.
- The best step of such a pass hardly depends on the number of rows. It is trusted less the further
  it goes past the first guess, and divided by epochs^0.4 to allow for overfitting.
- There are 4 epochs; up to eight times as many if a few long or heavy rows dominate; and twice as
  many under a penalty, or with the plain mean.

Small data can afford cross-validation. It finds the best step for 2 epochs, then for 8, 32 and so
on, while the held-out loss falls by 0.5%. Under a penalty the score is the objective itself. The
search takes up to about a second, which is far longer than the training.
"""

import math
from dataclasses import replace

from ..._data.problem import Problem
from ..._method.options import Request, Settings
from ..factors import factor_epochs
from ..solver import Pace, patient_epochs
from ..state import Start
from .batches import cautious_batch_size, wider_batch_sizes
from .search import EPOCH_EXPONENT, by_cross_validation, by_one_pass
from .steps import first_guess, step_ceiling, step_of_theory, unevenness

EPOCHS = 4
EXACT_WORK = 2**30  # bounds the epochs of a small problem that is solved exactly
TOLERANCE = {"float32": 1e-4, "float64": 1e-7}
OUTGROWN = 4  # a batch this many times larger is a better guide to the step
SEARCH_ROWS = 500  # on fewer, a search for the step finds mostly noise
CAUTION = 8  # the first guess suits a step that decays; a constant one must be shorter


def choose(problem: Problem, request: Request, start: Start) -> Settings:
    if not _seeks_optimum(request):
        request = replace(request, epochs=patient_epochs(request))
    if request.factors:
        request = replace(request, epochs=request.epochs or factor_epochs(len(problem)))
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
            epochs = by_cross_validation(problem, request, settings, start).epochs
        return choose(problem, replace(request, epochs=epochs), start)
    if not problem.is_large:
        return by_cross_validation(problem, request, settings, start)
    if not request.step_size:
        wider = wider_batch_sizes(problem, request, settings)
        settings = by_one_pass(problem, settings, start, wider)
        if request.factors:  # in all their epochs, the weights are to move as far as in two
            step = settings.step_size * min(1, 2 / settings.epochs) ** (1 - EPOCH_EXPONENT)
            settings = replace(settings, step_size=float(f"{step:.3g}"))
    # Extra epochs make up for a short step, so they are added after the step has been chosen.
    return replace(settings, epochs=request.epochs or _epochs_for_large(problem, request))


def choose_for_stream(first: Problem, request: Request, start: Start, rows: float) -> Settings:
    has_end = rows < math.inf or (request.epochs or 1) > 1
    request = replace(request, schedule=request.schedule or ("linear" if has_end else "constant"))
    guess = int(rows) if rows < math.inf else 16 * len(first)
    settings = _before_search(first, request, guess, epochs=1)
    return settings if request.step_size else by_one_pass(first, settings, start)


def choose_for_call(batch: Problem, request: Request, start: Start, pace: Pace) -> Settings:
    """A batch of `partial_fit` that weighs less than the heaviest gets a shorter step."""
    n, share = len(batch), batch.mean_weight / pace.heaviest
    if request.step_size:
        return choose(batch, replace(request, step_size=request.step_size * share), start)
    if n >= OUTGROWN * pace.rows:
        pace.rows, pace.scale = n, batch.scale
        if n < SEARCH_ROWS:
            pace.batch_size = min(request.batch_size or 1, n)
            guess = first_guess(batch, request, pace.batch_size, batch.rows.n_features)
            pace.step_size = guess / CAUTION
        else:
            chosen = choose(batch, request, start)
            pace.step_size, pace.batch_size = chosen.step_size, chosen.batch_size
    # Shorten the step for rows that are longer than those it was chosen on, or are too few.
    step = pace.step_size * min(1, pace.scale / batch.scale) * min(1, n / pace.batch_size)
    batch_size = request.batch_size or pace.batch_size
    step = min(step * share, step_ceiling(batch, request, batch_size))
    return choose(batch, replace(request, batch_size=batch_size, step_size=step), start)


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
