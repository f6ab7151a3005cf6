"""Which rows a worker takes in an epoch, and in what order."""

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
