"""How many epochs the adaptive rule takes on large data, judged once it has seen the first."""

import numpy as np

from .._data.problem import Problem
from .._engine.engine import EpochResult
from .._engine.steps import Tuning
from .._method.options import Settings
from .schedule import CYCLES
from .start import first_intercept

NEARLY_SEPARABLE = 0.05  # the loss on new rows, over that of the best constant
OWN_FEATURES = 25  # for each row
RARE_SHARE = 0.25  # about the most of a row's entries that are in no other row
CONSTANT_ROWS = 2**13


def is_revisable(problem: Problem, settings: Settings) -> bool:
    """Only in the adaptive rule's own schedule is the first epoch the same whatever follows it."""
    has_other_end = settings.penalised or settings.patience
    return settings.schedule == CYCLES and problem.is_large and not has_other_end


def revised_epochs(problem: Problem, settings: Settings, first: EpochResult, tuning: Tuning) -> int:
    sample = problem.take(slice(None, None, 1 + len(problem) // CONSTANT_ROWS))
    margins = sample.offset(np.tile(first_intercept(sample, settings), (len(sample), 1)))
    constant = float(sample.row_losses(settings.loss_traits, margins).mean())
    late = slice(3 * len(first.curve.rows) // 4, None)
    if first.curve.losses[late].sum() < NEARLY_SEPARABLE * constant * first.curve.rows[late].sum():
        return 2 * settings.epochs  # a few hard rows remain, and there is little noise to overfit
    # With little damping, one step lets a row's own features take up its error. Where every row
    # has many of them, a second epoch finds little left to learn from.
    width = int(problem.group.sum(np.array(problem.rows.n_features)))
    own_features = min(width / len(problem), RARE_SHARE * problem.row_length)
    return 1 if tuning.damping < 1 and own_features >= OWN_FEATURES else settings.epochs
