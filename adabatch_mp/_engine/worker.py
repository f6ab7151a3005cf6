"""What one worker does: it keeps its share of the training state and calls the kernels on it.

The same class serves the calling process, a worker process and an MPI rank.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._data.rows import Rows
from .._kernels import loops
from .._method.modes import Estimate, Split
from .._parallel.memory import private_zeros
from .._parallel.team import Membership
from .._parallel.threads import LARGEST_BLOCK, share
from .order import Batches, draw_batches, order_of_runs
from .packing import Packed, Packer
from .plan import Plan, Update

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
    batches_per_run: int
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
    slots: np.ndarray | None  # for lock-free workers that pack; filled by `take`, in feature ranges
    order: np.ndarray  # filled whenever batches are drawn, in slices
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
    runs: np.ndarray | None = None
    indptr: np.ndarray | None = None
    lookahead: int = 1
    one_valued: bool = False
    packed_in_order: bool = False
    value_per_row: bool = False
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
        plan, buffers, self.data = self.plan, self.buffers, data
        self.kept = self._draw_batches(0) if plan.batches_per_run else None
        rows = data.rows
        if plan.packs:
            self.spans, (self.indices, self.values, buffers.indptr) = rows.spans, self._pack(data)
        else:
            self.spans, self.indices, self.values = self._cut(data), rows.indices, rows.values

        parts = self.size if plan.method.split == Split.FEATURES else 1
        row_length = data.rows.nonzeros / len(data.rows)
        batch_bytes = 64 * row_length * plan.method.batch_size / self.size  # a line an entry
        table_bytes = buffers.table.nbytes / parts / 2  # about half of it is seldom used
        buffers.refetches = min(batch_bytes, table_bytes) > CACHE_BYTES
        buffers.lookahead = 1 + int(ENTRIES_IN_FLIGHT // (row_length / parts + 8))
        buffers.one_valued = data.rows.one_valued
        buffers.targets, buffers.sample_weight = data.targets, data.sample_weight
        buffers.stored_derivatives = data.stored_derivatives

    def _cut(self, data: Data) -> np.ndarray:
        """This worker's spans of the caller's arrays."""
        indices, spans, own = data.rows.indices, data.rows.spans, data.rows.spans
        if data.bounds is not None:
            block = share(len(spans), self.rank, self.size)
            loops.cut_rows(indices, spans[block], self.workspace.cuts, data.bounds[block])
            self._meet()
            own = data.bounds[:, self.rank : self.rank + 2]
        self._count(indices, own)
        return own if self.plan.method.split == Split.FEATURES else spans

    def _pack(self, data: Data) -> Packed:
        """Copy this worker's entries: an owner's features of all rows, or else its rows whole."""
        layout, cuts = self.plan.layout, self.workspace.cuts
        order = self.kept.order if self.kept else None
        simple = layout.outputs == 1 and layout.update == Update.DIRECT and not layout.count
        per_row = data.rows.one_valued and simple and order is not None
        self.buffers.packed_in_order, self.buffers.value_per_row = order is not None, per_row
        packer = Packer(data.rows, self.plan, data.slots, self.first)
        if data.slots is None:
            packed = packer.pack(order, cuts, self.rank, per_row)
        else:  # first each numbers and counts a range of the features, which needs no values
            packed = packer.pack(None, cuts, self.rank, value_per_row=True)
        self.slots, self.used = packer.slots, slice(self.first, packer.free)
        if self.counts is not None:
            self._count(packed.entries, packed.pieces())
        if data.slots is None:
            return packed
        del packed
        self._meet()
        return packer.pack(order, cuts[[0, -1]], 0, per_row)

    def _count(self, indices: np.ndarray, spans: np.ndarray) -> None:
        """Bring the frequencies up to date. In a stream the counts go on from chunk to chunk."""
        if self.counts is None:
            return
        while self.rows_counted + len(self.data.rows) > MAX_STAMP:
            self.counts[self.used] //= 2
            self.rows_counted //= 2
        blocks = 1 + len(indices) // LARGEST_BLOCK  # Ctrl-C is heard between them
        for block in range(blocks):
            loops.count_features(indices, spans[share(len(spans), block, blocks)], self.counts)
        self.rows_counted += len(self.data.rows)
        table = self.buffers.table[self.used]
        self._set_frequencies(self.counts[self.used], self.rows_counted, table)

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
        plan, batches = self.plan, self.plan.batches(len(self.data.rows), self.size)
        if self.kept:
            self._meet()  # as in drawing: early workers sleep here rather than spin
        order, self.buffers.starts = self.kept or self._draw_batches(number)
        self.buffers.runs = order_of_runs(plan, batches, number)
        before = self._weights() if measure_change else []
        step_drop = (first_step - last_step) / batches
        sweep = Sweep(batches, plan.batches_per_run, first_step, step_drop, False)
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
            for old, new in zip(before, before and self._weights(), strict=True):
                change = max(change, np.abs(new - old).max(initial=0))
                largest = max(largest, np.abs(new).max(initial=0))
        return loss, float(change), float(largest)

    def _weights(self) -> list[np.ndarray]:
        """Copies of the features' weights, and of the intercept in the same units.

        Those of features in no row read as 0, since a packed table lacks them.
        """
        assert self.counts is not None
        outputs, rate = self.plan.layout.outputs, self.plan.method.intercept_rate
        intercept = self.buffers.intercept[:, :outputs] / np.sqrt(rate or np.inf)
        present = self.counts[self.used, None] > 0
        return [self.buffers.table[self.used, :outputs] * present, intercept]

    def _draw_batches(self, epoch: int) -> Batches:
        data, member = self.data, Membership(self.rank, self.size)
        return draw_batches(self.plan, data.rows.spans, data.order, epoch, member, self._meet)

    def _sweep(self, order: np.ndarray, sweep: Sweep) -> float:
        layout = self.plan.layout
        if self.stamp + len(order) > MAX_STAMP:
            if layout.count:
                self.buffers.table[self.used, layout.count] = 0
            self.stamp = 0
        loss = loops.run_sweep(
            self.indices,
            self.values,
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
