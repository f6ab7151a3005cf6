"""What the adaptive rule decides on large data once it has seen the first epoch: how many more
epochs to take, and whether they need only the hard rows.

Large data, from 8,000 rows and about two million entries, gets 2 epochs, unless the first one shows
one of these:

- *The classes are nearly separable*: in its last quarter, the loss is under 5% of the best
  constant's. There is then little noise to overfit, and there are 4 epochs. Under the logistic
  loss, later epochs take only the hard rows. A row's error is the size of its last derivative. The
  easiest rows that together hold 5% of all error set a threshold. A row's weight falls from 1 there
  to 0 at half of it.
- *One epoch is enough*: ε has fallen below 1, and there are at least 25 features for each row and
  100 entries in it. A row's own features then take up its error in one step, and a second epoch
  finds little left to learn from.
"""

from dataclasses import replace

import numpy as np

from ..._data.problem import Problem
from ..._engine.engine import Engine, EpochResult
from ..._engine.plan import Plan
from ..._method.options import Settings
from ..._parallel.memory import private_zeros
from ..state import Start
from .plan import Tuning
from .schedule import AdaptiveSchedule

NEARLY_SEPARABLE = 0.05  # the loss on new rows, over that of the best constant
OWN_FEATURES = 25  # for each row
RARE_SHARE = 0.25  # about the most of a row's entries that are in no other row
CONSTANT_ROWS = 2**13
EASY_SHARE = 0.05  # of the sum of all rows' errors


class RevisingSchedule(AdaptiveSchedule):
    def __init__(
        self, problem: Problem, settings: Settings, start: Start, open_ended: bool
    ) -> None:
        """A training is open-ended if the caller has left its number of epochs to us."""
        super().__init__(settings, start)
        self.open_ended = open_ended
        # The size of each row's last derivative; all 0 unless the classes are nearly separable.
        # Only under the logistic loss does that say how easy a row is.
        notes = settings.loss_traits.gives_probabilities
        self.errors = private_zeros([len(problem)], problem.dtype) if notes else None

    def plan(self, problem: Problem) -> Plan:
        return replace(super().plan(problem), notes_errors=self.errors is not None)

    def by_row(self) -> dict[str, np.ndarray]:
        return {} if self.errors is None else {"errors": self.errors}

    def run_epoch(self, engine: Engine, problem: Problem, epoch: int) -> EpochResult:
        group, errors, emphasis = problem.group, self.errors, None
        if epoch and errors is not None and errors.any():
            emphasis = group.sum(emphasis_on_hard_rows(errors) * group.is_root)  # rank 0's, on all
        result = engine.epoch(epoch, self.steps(epoch, epoch * len(problem)), emphasis)
        separable = emphasis is not None
        if not epoch:
            # After `init` the rows may have been trained on before, and would look easy.
            separable = self.start.is_fresh and group.any(
                is_nearly_separable(problem, self.settings, result)
            )
            if self.open_ended:
                epochs = revised_epochs(problem, self.settings, separable, Tuning(*engine.tuning))
                self.settings = replace(self.settings, epochs=epochs)
        if separable and errors is not None and epoch + 1 < self.settings.epochs:
            rows, noted = engine.data.order, np.asarray(engine.data.errors)
            if emphasis is None:
                errors[rows] = noted
            else:  # what was noted includes the emphasis, so old and new errors blend by it
                rows = rows[(emphasis > 0)[rows]]
                errors[rows] = (1 - emphasis[rows]) * errors[rows] + noted[: len(rows)]
        return result


def is_nearly_separable(problem: Problem, settings: Settings, first: EpochResult) -> bool:
    sample = problem.spaced(CONSTANT_ROWS)
    margins = sample.offset(np.tile(sample.best_intercept(settings), (len(sample), 1)))
    constant = float(sample.row_losses(settings.loss_traits, margins).mean())
    losses, rows = (part[3 * len(part) // 4 :].sum() for part in first.curve)
    return bool(losses < NEARLY_SEPARABLE * constant * rows)


def revised_epochs(problem: Problem, settings: Settings, separable: bool, tuning: Tuning) -> int:
    if separable:
        return 2 * settings.epochs  # a few hard rows remain, and there is little noise to overfit
    # With little damping, the features that are unique to a row absorb its error in one step. If
    # rows have many such features, a second epoch gains little.
    own_features = min(problem.n_features / len(problem), RARE_SHARE * problem.row_length)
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
