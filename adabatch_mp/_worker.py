"""What one worker does: it keeps its share of the training state and calls the kernels on it.

The same class serves the calling process, a worker process and an MPI rank.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ._kernels import loops
from ._modes import Estimate, Split
from ._parallel.memory import private_zeros
from ._parallel.team import Membership
from ._parallel.threads import LARGEST_BLOCK, share
from ._plan import Plan, Update
from ._rows import Rows

INTERCEPT_GAP = 32  # table rows that keep the intercept off the features' cache lines
ENTRIES_IN_FLIGHT = 96  # how far ahead of the sums the prefetches run
CACHE_BYTES = 2**21  # about what a core has to itself
MAX_STAMP = 2**32 - 1


class Seat(NamedTuple):
    rank: int
    size: int
    shares_derivatives: bool  # each takes a slice of a batch's derivatives, not all of them
    spin_nanoseconds: int


class Sweep(NamedTuple):
    batches: int
    step: float
    step_drop: float
    snapshot: bool


class Workspace(NamedTuple):
    """The shared arrays that last as long as the model's shape. kernels/job.pxi gives the races."""

    plan: Plan
    cuts: np.ndarray  # worker r looks after features cuts[r] to cuts[r + 1]
    weights: np.ndarray  # (features + 1, outputs), the intercept last; written by `publish`
    memory: np.ndarray | None  # likewise, for the layout's field of that name
    table: np.ndarray | None  # for the lock-free modes; an owner's is private
    margins: np.ndarray | None  # for owners
    derivatives: np.ndarray | None  # for owners that share them
    barrier: np.ndarray | None
    batches_done: np.ndarray
    spin_nanoseconds: int
    exchange: Callable[[int], object] | None  # sums margins over MPI ranks


class Data(NamedTuple):
    """The rows to train on, with the shared arrays whose size depends on them."""

    rows: Rows
    targets: np.ndarray
    sample_weight: np.ndarray | None
    bounds: np.ndarray | None  # where each row crosses each cut; filled by `take`, in row blocks
    packed: np.ndarray | None  # renumbered indices; filled by `take`, in feature ranges
    order: np.ndarray  # filled before each epoch, in slices
    stored_derivatives: np.ndarray | None


@dataclass
class Buffers:
    """The arrays that `run_sweep` reads by name."""

    table: np.ndarray
    intercept: np.ndarray
    margins: np.ndarray
    derivatives: np.ndarray
    reciprocals: np.ndarray
    touched: np.ndarray | None
    scratch: np.ndarray
    barrier: np.ndarray | None
    batches_done: np.ndarray
    targets: np.ndarray | None = None
    sample_weight: np.ndarray | None = None
    stored_derivatives: np.ndarray | None = None
    starts: np.ndarray | None = None
    lookahead: int = 1
    one_valued: bool = False
    refetches: bool = False


def table_shape(plan: Plan) -> tuple[int, int]:
    return plan.n_features + INTERCEPT_GAP, plan.layout.stride


def margins_shape(plan: Plan, parts: int) -> tuple[int, int, int]:
    """Two sets for each part, padded to whole pairs of cache lines."""
    return parts, 2, -(-plan.method.batch_size * plan.layout.outputs // 32) * 32


class Worker:
    def __init__(self, member: Membership) -> None:
        self.rank, self.size, self.barrier = member
        self.tick: Callable[[], object] | None = None

    def answer(self) -> None:
        """Nothing but a sign of life."""

    def adopt(self, barrier: Any) -> None:
        self.barrier = barrier

    def begin(self, workspace: Workspace) -> None:
        """Start from zero weights. A stream begins again when it widens."""
        plan = self.plan = workspace.plan
        self.workspace = workspace
        self.first, self.last = map(int, workspace.cuts[self.rank : self.rank + 2])
        shares = workspace.derivatives is not None
        self.seat = Seat(self.rank, self.size, shares, workspace.spin_nanoseconds)

        def own(shared: np.ndarray | None, shape: tuple[int, ...]) -> np.ndarray:
            return private_zeros(shape, plan.dtype) if shared is None else shared

        table = own(workspace.table, table_shape(plan))
        batch_size, layout = plan.method.batch_size, plan.layout
        accumulates = layout.update == Update.ACCUMULATED
        self.buffers = Buffers(
            table=table,
            intercept=table[-1:],
            margins=own(workspace.margins, margins_shape(plan, 1)),
            derivatives=own(workspace.derivatives, (batch_size, layout.outputs)),
            reciprocals=(1 / np.arange(batch_size + 1).clip(min=1)).astype(plan.dtype),
            touched=private_zeros([plan.n_features + 1], np.int32) if accumulates else None,
            scratch=np.zeros(layout.outputs, plan.dtype),
            barrier=workspace.barrier,
            batches_done=workspace.batches_done,
        )
        self.slots: np.ndarray | None = None
        self.used = slice(self.first, self.last)  # the table rows that this worker looks after
        self.stamp = self.rows_counted = 0
        self.counts: np.ndarray | None = None
        if layout.needs_frequencies:
            self.counts = private_zeros([plan.n_features], np.uint32)
            self._set_frequencies(np.ones(1, np.uint32), 1, self.buffers.intercept)

    def take(self, data: Data) -> None:
        """Get ready to train on these rows."""
        self.data, self.indices = data, data.rows.indices
        spans = own_spans = data.rows.spans
        if data.bounds is not None:
            block = share(len(spans), self.rank, self.size)
            loops.cut_rows(self.indices, spans[block], self.workspace.cuts, data.bounds[block])
            self._meet()
            own_spans = data.bounds[:, self.rank : self.rank + 2]
        if data.packed is not None:
            self.slots, free = private_zeros([self.plan.n_features], np.int32), self.first
            for part in self._blocks(own_spans):
                free = loops.pack_rows(self.indices, part, self.slots, free, data.packed)
            self.indices, self.used = data.packed, slice(self.first, free)
        if self.counts is not None:
            self._count(own_spans, self.counts)
            self.rows_counted += len(spans)
            table = self.buffers.table[self.used]
            self._set_frequencies(self.counts[self.used], self.rows_counted, table)

        owner = self.plan.method.split == Split.FEATURES
        self.spans = own_spans if owner else spans
        row_length, parts = data.rows.nonzeros / len(spans), self.size if owner else 1
        batch_bytes = 64 * row_length * self.plan.method.batch_size / self.size  # a line an entry
        table_bytes = self.buffers.table.nbytes / parts / 2  # about half of it is seldom used
        self.buffers.refetches = min(batch_bytes, table_bytes) > CACHE_BYTES
        self.buffers.lookahead = 1 + int(ENTRIES_IN_FLIGHT // (row_length / parts + 8))
        self.buffers.one_valued = data.rows.one_valued
        self.buffers.targets, self.buffers.sample_weight = data.targets, data.sample_weight
        self.buffers.stored_derivatives = data.stored_derivatives

    def _blocks(self, spans: np.ndarray) -> Iterator[np.ndarray]:
        """Split a long pass, so that Ctrl-C is heard between its parts."""
        blocks = 1 + len(self.indices) // LARGEST_BLOCK
        return (spans[share(len(spans), block, blocks)] for block in range(blocks))

    def _count(self, spans: np.ndarray, counts: np.ndarray) -> None:
        """In a stream the counts go on from chunk to chunk."""
        while self.rows_counted + len(spans) > MAX_STAMP:
            counts[self.used] //= 2
            self.rows_counted //= 2
        for block_spans in self._blocks(spans):
            loops.count_features(self.indices, block_spans, counts)

    def _set_frequencies(self, counts: np.ndarray, rows: int, table: np.ndarray) -> None:
        method, layout = self.plan.method._asdict(), self.plan.layout._asdict()
        loops.set_frequencies(method, layout, counts, rows, table)

    def load(self, intercept_only: bool) -> None:
        """Take the published state into the table."""
        self._copy_state(0 if intercept_only else self.last, to_table=True)

    def publish(self) -> bool:
        """Copy this worker's features to the shared arrays, and say if all are finite."""
        return self._copy_state(self.last, to_table=False)

    def _copy_state(self, last: int, to_table: bool) -> bool:
        table, intercept, finite = self.buffers.table, self.buffers.intercept, True
        fields = {self.plan.layout.memory: self.workspace.memory, 0: self.workspace.weights}
        for field, array in fields.items():
            if array is not None:
                finite &= loops.copy_field(
                    table, field, self.slots, self.first, last, array, to_table
                )
                if to_table or self.rank == 0:
                    finite &= loops.copy_field(intercept, field, None, 0, 1, array[-1:], to_table)
        return finite

    def epoch(
        self, number: int, first_step: float, last_step: float, measure_change: bool
    ) -> tuple[float, float, float]:
        """Train on every row once, the step going from the first to the last.

        Return this worker's part of the summed loss and, if asked, its largest change of a
        weight and its largest weight.
        """
        order, batches = self._order(number)
        before = [weights.copy() for weights in self._weights()] if measure_change else []
        sweep = Sweep(batches, first_step, (first_step - last_step) / batches, False)
        if self.plan.method.estimate == Estimate.SVRG:
            for state in (self.buffers.table[self.used], self.buffers.intercept):
                state[:, self.plan.layout.memory :] = 0
            self._sweep(order, sweep._replace(snapshot=True))
            self._meet()
        loss = self._sweep(order, sweep)
        if self.rank and self.plan.method.split == Split.FEATURES:
            loss *= self.seat.shares_derivatives  # otherwise worker 0 has taken the same losses
        change = largest = 0.0
        with np.errstate(all="ignore"):
            for old, new in zip(before, self._weights(), strict=False):
                change = max(change, np.abs(new - old).max(initial=0))
                largest = max(largest, np.abs(new).max(initial=0))
        return loss, float(change), float(largest)

    def _weights(self) -> list[np.ndarray]:
        """The features' weights, and the intercept in the same units."""
        outputs, rate = self.plan.layout.outputs, self.plan.method.intercept_rate
        intercept = self.buffers.intercept[:, :outputs] / np.sqrt(rate or np.inf)
        return [self.buffers.table[self.used, :outputs], intercept]

    def _order(self, epoch: int) -> tuple[np.ndarray, int]:
        """Meet the others; return this worker's rows in order, and the number of batches."""
        n, method, order = len(self.spans), self.plan.method, self.data.order
        block = share(n, self.rank, self.size)
        loops.fill_order(order[block], n, block.start, self.plan.seed, epoch)
        self._meet()
        batches = self.plan.batches(n, self.size)
        if method.split == Split.EPOCH:
            return order[block], batches
        if method.split == Split.FEATURES or self.size == 1:
            return order, batches
        own, starts = private_zeros([n], np.int64), np.empty(batches + 1, np.int64)
        loops.deal_rows(order, self.spans, method.batch_size, self.rank, self.size, own, starts)
        self.buffers.starts = starts
        return own[: starts[-1]], batches

    def _sweep(self, order: np.ndarray, sweep: Sweep) -> float:
        layout = self.plan.layout
        if self.stamp + len(order) > MAX_STAMP:
            if layout.count:
                self.buffers.table[self.used, layout.count] = 0
            self.stamp = 0
        loss = loops.run_sweep(
            self.indices,
            self.data.rows.values,
            self.spans,
            order,
            self.plan.method._asdict(),
            layout._asdict(),
            sweep._asdict(),
            self.seat._asdict(),
            self.buffers,
            self.stamp,
            self._meet if self.size > 1 else self.workspace.exchange,
            self.tick,
        )
        self.stamp += len(order)
        return loss

    def _meet(self, _batch: int = 0) -> None:
        if self.barrier is not None:
            self.barrier.wait()
        elif self.size > 1:  # the system has no semaphores to spare
            assert self.workspace.barrier is not None
            loops.wait_at_barrier(self.workspace.barrier, self.size)
