"""What the adaptive rule decides on large data once it has seen the first epoch: how many more
epochs to take, and whether they need only the hard rows. docs/defaults.rst gives the reasons."""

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
EASY_SHARE = 0.05  # of the sum of all rows' errors


def is_revisable(problem: Problem, settings: Settings) -> bool:
    """Only under CYCLES does the first epoch not depend on the number of epochs."""
    has_other_end = settings.penalised or settings.patience
    return settings.schedule == CYCLES and problem.is_large and not has_other_end


def may_keep_to_hard_rows(problem: Problem, settings: Settings) -> bool:
    """Only the logistic loss has a derivative that says how easy a row is."""
    return is_revisable(problem, settings) and settings.loss_traits.gives_probabilities


def is_nearly_separable(problem: Problem, settings: Settings, first: EpochResult) -> bool:
    sample = problem.take(slice(None, None, 1 + len(problem) // CONSTANT_ROWS))
    margins = sample.offset(np.tile(first_intercept(sample, settings), (len(sample), 1)))
    constant = float(sample.row_losses(settings.loss_traits, margins).mean())
    losses, rows = (part[3 * len(part) // 4 :].sum() for part in first.curve)
    return bool(losses < NEARLY_SEPARABLE * constant * rows)


def revised_epochs(problem: Problem, settings: Settings, separable: bool, tuning: Tuning) -> int:
    if separable:
        return 2 * settings.epochs  # a few hard rows remain, and there is little noise to overfit
    # With little damping, the features that are unique to a row absorb its error in one step. If
    # rows have many such features, a second epoch gains little.
    width = int(problem.group.sum(np.array(problem.rows.n_features)))
    own_features = min(width / len(problem), RARE_SHARE * problem.row_length)
    return 1 if tuning.damping < 1 and own_features >= OWN_FEATURES else settings.epochs


def emphasis_on_hard_rows(errors: np.ndarray) -> np.ndarray:
    """A weight for each row: 1 for a hard one, and 0 for a very easy one.

    It changes gradually with the error. With a hard threshold, rounding could decide whether a row
    is trained on, and the model would depend on the number of workers.
    """
    rising = np.sort(errors)
    totals = rising.cumsum(dtype=np.float64)
    easy = float(np.interp(EASY_SHARE * totals[-1], totals, rising))
    return (2 * errors.clip(max=easy) / easy - 1).clip(min=0) if easy else np.ones_like(errors)
