"""Which rows a worker takes in an epoch, and in what order.

Each epoch shuffles the rows and forms new batches, with one exception. On large data with no
penalty, from 4 epochs on (6 in the lock-free modes), the first epoch's batches are *kept*. Later
epochs shuffle runs of them, of about 1,024 rows. `auto`, SVRG and SAGA never keep their batches.

From 65,536 rows on, or 16,384 of a table, `auto` shuffles in a way that takes a quarter less time
on short rows. It cuts the rows into 256 stripes, which give one row each in turn. A stripe gives 16
neighbouring rows, and then jumps to a random place. Any 256 rows thus come from all over the data,
so sorted data trains as well as mixed data.

Kept batches halve the time of an epoch. Their cost is that `adabatch` gives an entry the same
weight 1/c_k in every epoch, where new batches would even it out. On the three text sets that raises
the test loss by up to 0.7% after 4 epochs, and by 1 to 2% after 20.
"""

from typing import NamedTuple

import numpy as np

from .._kernels import loops
from .plan import Plan


class Batches(NamedTuple):
    order: np.ndarray  # this worker's rows
    starts: np.ndarray | None = None  # of its rows of each batch, unless those are all of one size
    runs: np.ndarray | None = None  # of kept batches, in the order to take them


def keeping(batches: Batches, chosen: np.ndarray) -> Batches:
    """The same batches, with only the chosen positions of their order. Some may then be empty."""
    assert batches.starts is not None
    places = np.flatnonzero(chosen)
    return Batches(batches.order[places], places.searchsorted(batches.starts))


def shuffle_runs(plan: Plan, kept: Batches, batches: int, epoch: int) -> Batches:
    """Kept batches come in a new order each epoch, run by run. A short last run stays last."""
    if not epoch:
        return kept
    whole = batches // plan.batches_per_run
    runs = np.full(whole + 1, whole)
    loops.fill_order(runs[:whole], whole, 0, plan.seed, epoch)
    return kept._replace(runs=runs)
