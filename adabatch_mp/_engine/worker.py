"""What one worker does: it keeps its share of the training state, and calls the kernels on it.

The same class serves the calling process, a thread, a worker process and an MPI rank.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from .._data.parameters import FeatureArrays
from .._data.rows import Rows, spans_of
from .._data.table_rows import TableRows
from .._kernels import loops
from .._parallel.memory import private_zeros
from .._parallel.team import Membership
from .._parallel.threads import share
from .._parallel.topology import parked
from .common import CommonArrays, CommonFeatures, common_features
from .dealing import Hands
from .order import Batches, keeping, shuffle_runs
from .packing import Packed, Portion, count_features, pack, store_counts
from .plan import Plan, Steps, vector_width
from .states import FeatureStates

GATHERED_ENTRIES = 2**13  # of borrowed rows at a time, or one batch if that is more
SIGNALS = 4  # numbers that a sweep may pass on with a batch's margins
TOUCHED_PADDING = 32  # prefetches read this far past the list's end
CURVE_POINTS = 16  # in an epoch
MAX_STAMP = 2**32 - 1


class Workspace(NamedTuple):
    """The shared arrays that last as long as the model's shape. job.pxi says who writes each."""

    plan: Plan
    cuts: np.ndarray  # worker r looks after features cuts[r] to cuts[r + 1]
    state: FeatureArrays  # each of `plan.saved_fields`
    tuning: np.ndarray  # as the last epoch left it
    units: np.ndarray | None  # of the columns, where a penalty needs them
    counts: np.ndarray | None  # of the rows that hold each feature, by slot
    states: np.ndarray | None  # for the lock-free modes; an owner's is private
    common: CommonArrays | None  # if batches are sliced
    margins: np.ndarray | None  # for owners
    derivatives: np.ndarray | None  # for owners that share them
    barrier: np.ndarray | None
    batches_done: np.ndarray
    spin_nanoseconds: int
    is_root: bool  # among MPI ranks
    exchange: Callable[[int], object] | None  # sums margins over MPI ranks


class Data(NamedTuple):
    """The rows to train on, with the shared arrays whose size depends on them."""

    rows: Rows  # those of a table have only the entries of its text and lists
    table: TableRows | None
    targets: np.ndarray
    sample_weight: np.ndarray | None
    offsets: np.ndarray | None
    order: np.ndarray  # each worker fills a slice whenever batches are drawn
    takers: np.ndarray | None  # likewise: the worker for each row of `order`, if batches are sliced
    stored_derivatives: np.ndarray | None
    errors: np.ndarray | None  # of the rows that the last epoch trained on, in its order
    tallies: np.ndarray | None  # for each worker, if features are counted and not renumbered
    rows_counted: int  # how many rows `Workspace.counts` covers, these included
    hands: Hands | None


class Curve(NamedTuple):
    """The losses of consecutive parts of an epoch, summed, and the rows in each."""

    losses: np.ndarray
    rows: np.ndarray


def margins_shape(plan: Plan, parts: int) -> tuple[int, int, int]:
    """Two sets for each part, padded to whole pairs of cache lines."""
    return parts, 2, -(-(plan.batch_room + SIGNALS) // 32) * 32


def factor_buffers(plan: Plan) -> SimpleNamespace:
    """For the struct `Factors`. Only the pages that a batch needs are ever touched."""
    n, width = min(plan.n_features, plan.factored), vector_width(plan.settings)
    return SimpleNamespace(
        rank=plan.settings.factors,
        width=width,
        features=n,
        room=plan.factor_room,
        places=private_zeros([n], np.int32),
        touched=private_zeros([n + TOUCHED_PADDING], np.int32),
        sums=private_zeros((n, width + 2), plan.dtype),
    )


class Worker:
    def __init__(self, member: Membership) -> None:
        self.rank, self.size, self.barrier, self.cpus = member
        self.tick: Callable[[], object] | None = None

    def answer(self) -> None:
        """Show that this worker is alive."""

    def forget(self) -> None:
        """Let go of the last training's arrays."""
        member = Membership(self.rank, self.size, self.barrier, self.cpus)
        vars(self).clear()
        Worker.__init__(self, member)

    def adopt(self, barrier: Any) -> None:
        self.barrier = barrier

    def begin(self, workspace: Workspace) -> None:
        """Start from zero weights. A stream begins again when it widens."""
        self.workspace, self.plan = workspace, workspace.plan
        plan, layout, batch_size = self.plan, self.plan.layout, self.plan.settings.batch_size
        features = slice(*workspace.cuts[self.rank : self.rank + 2].tolist())
        self.states = FeatureStates(plan, features, workspace.states)
        self.method, self.stamp = plan.method(), 0
        shares = workspace.derivatives is not None
        n_own = features.stop - features.start
        self.seat = {"rank": self.rank, "size": self.size, "shares_derivatives": shares}
        self.seat["reports_rows"] = workspace.is_root and (shares or self.rank == 0)
        self.seat["spin_nanoseconds"] = workspace.spin_nanoseconds

        def own(shared: np.ndarray | None, shape: tuple[int, ...]) -> np.ndarray:
            return private_zeros(shape, plan.dtype) if shared is None else shared

        self.buffers = SimpleNamespace(  # for kernels/train/sweep.pxi
            states=self.states.array,
            intercept=self.states.intercept,
            margins=own(workspace.margins, margins_shape(plan, 1)),
            derivatives=own(workspace.derivatives, (plan.batch_room,)),
            by_count=np.zeros(batch_size + 1, plan.dtype),
            touched=private_zeros([n_own + TOUCHED_PADDING], np.int32) if layout.gradient else None,
            sums=plan.scratch(n_own),
            factors=factor_buffers(plan) if plan.settings.factors else None,
            tuning=workspace.tuning.copy(),
            by_row=np.empty((batch_size, 2), plan.dtype),
            scratch=np.zeros(2 * layout.outputs, plan.dtype),
            barrier=workspace.barrier,
            batches_done=workspace.batches_done,
        )
        loops.tabulate_rule(self.method["rule"], self.buffers.by_count)
        self._meet_asleep()  # some may still be starting

    def take(self, data: Data) -> None:
        """Get ready to train on these rows: borrow them from the caller, or pack a copy."""
        plan, self.data, cuts = self.plan, data, self.workspace.cuts
        self.kept = self._draw_batches(0) if plan.batches_per_run else None
        counts, self.common = self.workspace.counts, None
        looked_after = Portion(data.rows, cuts, self.rank, self.tick)
        if counts is not None and data.tallies is not None:
            count_features(looked_after, data.tallies, counts, self._meet)
        if counts is not None and self.workspace.common:
            features = common_features(plan, counts, data.rows_counted, self.size)
            self.common = CommonFeatures(plan, self.workspace.common, features, self.rank)
            if plan.redirects:
                own = data.rows.take(share(len(data.rows), self.rank, self.size))
                self.common.redirect(own, plan.n_features)
        whole_rows = looked_after._replace(cuts=cuts[[0, -1]], part=0, common=self.common)
        trained = looked_after if plan.split == "features" else whole_rows
        per_block = 1 + int(GATHERED_ENTRIES / (trained.row_length + 8) / plan.settings.batch_size)
        self.grouping = {"batches_per_run": plan.batches_per_run, "batches_per_block": per_block}
        self.rows: loops.Gatherer | Packed | None
        self.table = None
        if data.table is not None:
            features, size = cuts[self.rank : self.rank + 2], plan.settings.batch_size
            self.table = loops.TableBatch(data.table, features, size, plan.layout.outputs)
        if self.table and not data.rows.nonzeros:
            self.rows = None
        elif data.hands:
            self.rows = whole_rows.gatherer(one_valued=False)
        elif plan.packs:
            self.rows = self._pack(trained)
        else:
            self.rows = trained.gatherer(data.rows.one_valued)
        if counts is not None and plan.layout.needs_frequencies:
            self.states.set_frequencies(counts, data.rows_counted)

    def _pack(self, own: Portion) -> loops.Gatherer | Packed:
        rows, order = own.rows, self.kept.order if self.kept else None
        if self.plan.renumbers(self.size):
            self.states.assign_slots()
        packed = pack(own, order, rows.one_valued and order is not None, self.states)
        if self.workspace.counts is not None and self.data.tallies is None:  # count by slot
            loops.count_entries(packed.entries[: packed.indptr[-1]], self.workspace.counts)
        if self.plan.layout.slot_bits:
            store_counts(packed, self.plan, self.tick)
        if self.kept:
            return packed
        # New batches each epoch are gathered from the copy, as if it were the caller's matrix.
        copy = Rows(packed.entries, packed.values, spans_of(packed.indptr), rows.n_features)
        return loops.Gatherer(copy, (0, rows.n_features), 0, rows.one_valued)

    def load(self, intercept_only: bool) -> None:
        """Take the published state into the working state."""
        self.states.copy_intercept(self.workspace.state, to_states=True)
        self.buffers.tuning[:] = self.workspace.tuning
        if self.workspace.units is not None:
            self.states.set_units(self.workspace.units)
        if not intercept_only:
            self.states.copy_features(self.workspace.state, to_states=True)

    def publish(self) -> bool:
        """Copy this worker's features to the shared arrays, and say if all are finite."""
        finite = self.states.copy_features(self.workspace.state, to_states=False)
        if self.rank == 0:
            finite &= self.states.copy_intercept(self.workspace.state, to_states=False)
        return finite

    def epoch(
        self, number: int, steps: Steps, starts: np.ndarray | None, emphasis: np.ndarray | None
    ) -> tuple[Curve, float, float]:
        """Train on each row at most once, in batches that begin at `starts` if that is given.

        `emphasis` multiplies the rows' weights, and rows where it is 0 are passed over.
        Return the losses that this worker took. Under `tol`, also return its largest change of a
        weight, and its largest weight.
        """
        plan, count = self.plan, self.plan.batches(len(self.data.rows), self.size)
        if self.common or self.kept:
            self._meet()  # the others have finished writing their features to the working state
        if self.common:
            self.common.load(self.states.array)
        if self.kept:
            batches = shuffle_runs(plan, self.kept, count, number)
        else:
            batches = self._draw_batches(number)
        if starts is not None:
            batches, count = batches._replace(starts=starts), len(starts) - 1
        data = self.data
        if emphasis is not None:
            batches = keeping(batches, (emphasis > 0)[batches.order])
            weights = emphasis if data.sample_weight is None else emphasis * data.sample_weight
            data = data._replace(sample_weight=weights)
        before = self._weights() if plan.settings.tol else None
        if self.method["takes_snapshots"]:
            self.states.clear(plan.layout.memory, plan.layout.outputs)
            self._sweep(data, batches, count, steps, True)  # the snapshot
            self._meet()
        curve = self._sweep(data, batches, count, steps, False)
        if self.common:
            self.common.store(self.states.array)
        if self.rank == 0:
            self.workspace.tuning[:] = self.buffers.tuning
        elif plan.split == "features":  # worker 0 has counted the same rows
            curve.rows[:] = 0
            curve.losses[:] = curve.losses if self.seat["shares_derivatives"] else 0
        if before is None:
            return curve, 0.0, 0.0
        after = self._weights()
        with np.errstate(all="ignore"):
            return curve, float(np.abs(after - before).max()), float(np.abs(after).max())

    def _weights(self) -> np.ndarray:
        """Those of the features that some row holds, and the intercept in the same unit."""
        states, counts, outputs = self.states, self.workspace.counts, self.plan.layout.outputs
        assert counts is not None
        intercept = states.intercept[:, :outputs] / np.sqrt(self.plan.intercept_rate or np.inf)
        held = states.array[states.used, :outputs] * (counts[states.used, None] > 0)
        return np.concatenate([held, intercept], dtype=held.dtype)

    def _draw_batches(self, epoch: int) -> Batches:
        """All workers fill the shared `order` together, and then each takes its part."""
        plan, order, takers = self.plan, self.data.order, self.data.takers
        n, unit = len(order), 1 if takers is None else plan.settings.batch_size
        units = share(-(-n // unit), self.rank, self.size)
        block = slice(units.start * unit, units.stop * unit)
        plan.fill_order(order[block], n, block.start, epoch)
        if takers is not None:
            loops.slice_batches(order[block], self.data.rows.spans, unit, self.size, takers[block])
        self._meet()
        if takers is None:
            return Batches(order[block] if plan.split == "epoch" else order)
        return keeping(Batches(order, np.arange(0, n + unit, unit)), takers == self.rank)

    def _sweep(self, data: Data, batches: Batches, n: int, steps: Steps, snapshot: bool) -> Curve:
        layout = self.plan.layout
        if self.stamp + len(batches.order) > MAX_STAMP:
            self.states.clear(layout.count, bool(layout.count))
            self.stamp = 0
        sweep = {"batches": n, "stamp": self.stamp, "snapshot": snapshot} | self.grouping
        self.stamp += len(batches.order)
        meet = self._meet if self.size > 1 else self.workspace.exchange
        structs = self.method, layout._asdict(), sweep, vars(steps), self.seat
        curve = Curve(np.zeros(CURVE_POINTS), np.zeros(CURVE_POINTS, np.int64))
        arrays = (
            self.rows,
            self.table,
            batches,
            data,
            self.buffers,
            self.common,
            steps.factors,
            curve,
        )
        prepared = loops.Prepared(*structs, *arrays, meet, self.tick)
        self.plan.sweep(prepared, steps, self.buffers, data)
        return curve

    def _meet(self, _batch: int = 0) -> None:
        if self.workspace.barrier is None:
            self._meet_asleep()
        else:
            loops.wait_at_barrier(
                self.workspace.barrier, self.size, self.workspace.spin_nanoseconds
            )

    def _meet_asleep(self) -> None:
        if self.barrier is not None:
            with parked(self.cpus):
                self.barrier.wait()
        elif self.size > 1:  # threads, or a system with no semaphores for a multiprocessing.Barrier
            assert self.workspace.barrier is not None
            loops.wait_at_barrier(self.workspace.barrier, self.size, 0)
