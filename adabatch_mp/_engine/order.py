"""Which rows a worker takes in an epoch, and in what order."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._kernels import loops
from .._parallel.memory import private_zeros
from .._parallel.threads import share
from .plan import Plan

FIRST_BATCH, BATCHES_OF_A_SIZE = 4, 256


class Batches(NamedTuple):
    order: np.ndarray  # this worker's rows
    starts: np.ndarray | None = None  # of its rows of each batch, unless those are all of one size
    runs: np.ndarray | None = None  # of kept batches, in the order to take them


def draw_batches(
    plan: Plan,
    spans: np.ndarray,
    order: np.ndarray,
    epoch: int,
    rank: int,
    size: int,
    meet: Callable[[], None],
) -> Batches:
    """All workers fill the shared `order` together, and then each takes its part."""
    n, block = len(spans), share(len(spans), rank, size)
    loops.fill_order(order[block], n, block.start, plan.seed, epoch)
    meet()
    if plan.split == "epoch":
        return Batches(order[block])
    if plan.split == "features" or size == 1:
        return Batches(order)
    own, starts = private_zeros([n], np.int64), np.empty(plan.batches(n, size) + 1, np.int64)
    loops.deal_rows(order, spans, plan.settings.batch_size, rank, size, own, starts)
    return Batches(own[: starts[-1]], starts)


def growing_batches(rows: int, rows_before: int, largest: int) -> np.ndarray:
    """Where the adaptive rule's batches start, and the last one ends.

    A young model learns much from each row, so its batches are small. They double whenever that
    leaves them a small share of the rows so far.
    """
    parts, at, size = [], 0, FIRST_BATCH
    while at < rows:
        size = min(size, largest)
        end = rows if size == largest else min(rows, 2 * size * BATCHES_OF_A_SIZE - rows_before)
        if at < end:
            parts.append(np.arange(at, end, size))
            at += size * len(parts[-1])
        size *= 2
    return np.concatenate([*parts, [rows]])


def shuffle_runs(plan: Plan, kept: Batches, batches: int, epoch: int) -> Batches:
    """Kept batches come in a new order each epoch, run by run. A short last run stays last."""
    if not epoch:
        return kept
    whole = batches // plan.batches_per_run
    runs = np.full(whole + 1, whole)
    loops.fill_order(runs[:whole], whole, 0, plan.seed, epoch)
    return kept._replace(runs=runs)
