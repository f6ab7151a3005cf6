"""Held-out rows choose the factors' penalty. Whatever the mode, the default solver judges."""

from dataclasses import replace

import numpy as np

from .._data.copies import mixed
from .._data.problem import Problem, threads_for
from .._data.rows import Rows
from .._method.options import Request
from .._parallel.threads import thread_count
from .adaptive import AdaptiveSolver
from .adaptive.schedule import BRIEF_EPOCHS
from .factors import USUAL_PENALTY, factor_epochs
from .paper.search import climb
from .solver import Advice, Supply
from .state import Moments, Start
from .trials import Trial

SAMPLE_ROWS, SAMPLE_ENTRIES = 2**17, 2**21
FEWEST_ROWS = 100  # that can judge a penalty
FOLDS, LONG_EPOCHS = 5, 8


class FactorJudge:
    """Scores trials on the rows that `is_held` marks, and trains them on the others."""

    def __init__(self, problem: Problem, is_held: np.ndarray, request: Request) -> None:
        self.request = replace(request.for_trials(), seed=request.seed)
        self.threads = thread_count(8 * problem.work, threads_for(request))
        sides = (problem.take(np.flatnonzero(side)) for side in (~is_held, is_held))
        self.train, self.test = (side.weighted(side.sample_weight) for side in sides)
        self.moments = Moments.of(self.train, self.request)

    @np.errstate(all="ignore")  # diverged weights give NaN, which never wins
    def losses(self, rank: int | None, epochs: int, penalty: float = USUAL_PENALTY) -> np.ndarray:
        """Of each held-out row."""
        train, solver = (
            self.train,
            AdaptiveSolver(replace(self.request, factors=rank, epochs=epochs)),
        )
        state = replace(solver.resume(None), moments=self.moments, factor_penalty=penalty)
        start = Start(None, replace(state, factored=train.factored and train.factored[1:]))
        supply = Supply("whole", len(train), advice=Advice(epochs, 1, is_noisy=True))
        trial = Trial(
            train, solver.schedule(train, solver.choose(train, start, supply), start, supply)
        )
        trial.advance(epochs)
        trial.engine.publish()
        margins = self.test.margins(trial.engine.parameters, threads=1)
        return np.nan_to_num(self.test.row_losses(self.request.loss_traits, margins), nan=np.inf)

    def linear_losses(self) -> np.ndarray:
        """Of a brief or a long training. Factors could otherwise gain by making up for either."""
        return min((self.losses(None, n) for n in (BRIEF_EPOCHS, LONG_EPOCHS)), key=np.mean)

    def best_penalty(self, rank: int, epochs: int) -> float:
        def score(penalty: float) -> float:
            return float(self.losses(rank, epochs, penalty).mean())

        return climb(score, USUAL_PENALTY, threads=self.threads)[0]


def choose_penalty(problem: Problem, request: Request, rows: float) -> float:
    """For a training on `rows`, of which the problem may have only the first."""
    assert request.factors
    most = int(min(SAMPLE_ROWS, SAMPLE_ENTRIES / problem.row_length))
    chosen = np.arange(len(problem))
    if len(problem) > most:
        chosen = dense_sample(_rarest_features(problem.matrix), most)
    if len(chosen) < FEWEST_ROWS:
        return USUAL_PENALTY
    is_held = mixed(chosen.astype(np.uint64)) % np.uint64(FOLDS) == 0
    judge = FactorJudge(problem.take(chosen).without_empty_columns()[0], is_held, request)
    penalty = judge.best_penalty(request.factors, min(request.epochs or 99, factor_epochs(rows)))
    return trusted(penalty, len(chosen) / rows)


def trusted(penalty: float, share: float) -> float:
    """A small share of the rows may show no use for factors, and must not rule them out."""
    return penalty if share > 1 / 2 else min(penalty, 1.5 * USUAL_PENALTY)


def dense_sample(owners: np.ndarray, most: int) -> np.ndarray:
    """At most so many rows: all those of some owners, such as users.

    Random rows would leave each owner too few to learn its factors from.
    """
    marks = mixed(owners.astype(np.uint64) + np.uint64(1))
    if len(marks) <= most:
        return np.arange(len(marks))
    chosen = np.flatnonzero(marks <= np.partition(marks, most)[most])
    return chosen[np.linspace(0, len(chosen) - 1, most).astype(np.intp)]


def _rarest_features(rows: Rows) -> np.ndarray:
    """Of each row. An empty row stands for itself."""
    rows, n = rows.copy(), len(rows)
    filled = np.flatnonzero(rows.spans[:, 1] > rows.spans[:, 0])
    keys = np.bincount(rows.indices).take(rows.indices) << 32 | rows.indices
    rarest = rows.n_features + np.arange(n)
    rarest[filled] = np.minimum.reduceat(keys, rows.spans[filled, 0]) & 2**32 - 1
    return rarest
