"""A team at work on a model: it lays out the shared arrays and gives the workers their commands."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._data.problem import Problem
from .._data.rows import Rows
from .._errors import TooLargeError
from .._method.options import Request
from .._parallel import topology
from .._parallel.memory import copy_into
from .._parallel.team import Team
from .common import make_common_arrays
from .dealing import dealing_pays, make_hands
from .order import growing_batches
from .plan import Plan, make_layout
from .steps import Steps, Tuning
from .table import table_shape
from .worker import MAX_STAMP, Curve, Data, Workspace, margins_shape

SPIN_NANOSECONDS = 50_000  # after which a waiting worker offers its core to others
COLUMNS_OF_OWNER = 16  # with fewer, moving a cut to the end of a column would unbalance the owners
SHARED_DERIVATIVES = 64  # the fewest in a batch for which sharing them pays for a meeting


class EpochResult(NamedTuple):
    loss: float  # the mean, each row scored just before it was trained on; 0 for one passed over
    change: float  # under `tol`: max |change of a weight| / max |weight|
    curve: Curve


class Engine:
    """Write a starting point into `state`, then `load` it; `publish` brings `state` up to date."""

    def __init__(self, team: Team, plan: Plan, problem: Problem, barrier: str = "") -> None:
        self.team, self.plan, self.group, self.barrier = team, plan, problem.group, barrier
        self.on_progress: Callable[[float], object] | None = None
        self.batches, self.rows_counted = 1, 0
        layout, dtype, zeros = plan.layout, plan.dtype, team.zeros
        owners, native = plan.split == "features", team.size > 1 and barrier == "native"
        spins = team.size > 1 and team.size <= topology.usable_cpu_count()
        # Sharing out a batch's derivatives costs a second meeting, so it needs cheap meetings and
        # many derivatives. The adaptive rule ignores the barrier, so that it rounds alike with any.
        # Some always share: SVRG and SAGA, as each stored derivative has one writer; and dealers,
        # who need that meeting anyway.
        mode, self.may_deal = plan.settings.mode_traits, dealing_pays(plan, problem.rows, team.size)
        many = plan.settings.batch_size * layout.outputs >= SHARED_DERIVATIVES
        splits = many and ((native and spins) or mode.adapts)
        splits = splits or mode.variance_reduced or self.may_deal
        cuts = balanced_cuts(problem.rows, plan.n_features, team.size)
        derivatives = (plan.settings.batch_size, layout.outputs)
        self.state = {
            name: (team.weights if name == "weights" else zeros)(
                (plan.n_features + 1, columns.stop - columns.start), dtype
            )
            for name, columns in plan.saved_fields.items()
        }
        self.weights = self.state["weights"]
        self.tuning = zeros([len(Tuning())], np.float64)
        self.tuning[:] = Tuning()
        units = zeros((plan.n_features, 1), dtype) if layout.unit else None
        if units is not None and problem.units is not None:
            units[: len(problem.units), 0] = problem.units
        margins = zeros(margins_shape(plan, team.size), dtype) if owners else None
        counted = layout.needs_frequencies or plan.slices_among(team.size)
        self.workspace = Workspace(
            plan=plan,
            cuts=cuts,
            state=dict(self.state),
            tuning=self.tuning,
            units=units,
            counts=zeros([plan.n_features], np.uint32) if counted else None,
            table=None if owners else team.weights(table_shape(plan, team.size), dtype),
            common=make_common_arrays(team, plan) if plan.slices_among(team.size) else None,
            margins=margins,
            derivatives=zeros(derivatives, dtype) if owners and splits and team.size > 1 else None,
            barrier=team.native_barrier() if native else None,
            batches_done=zeros([1], np.int64),
            spin_nanoseconds=SPIN_NANOSECONDS if spins else 0,
            is_root=problem.group.is_root,
            exchange=None if margins is None else problem.group.margin_exchange(margins),
        )
        team.post("begin", self.workspace)

    def rebuilt(self, n_features: int, problem: Problem) -> "Engine":
        """A new engine on this team, for `n_features` and the units of the problem's columns.

        It has a copy of this engine's state: call `load` next.
        """
        self.publish()
        layout = make_layout(self.plan.settings, problem.task.outputs, problem.units is not None)
        plan = self.plan._replace(n_features=n_features, layout=layout)
        wider = Engine(self.team, plan, problem, self.barrier)
        wider.tuning[:] = self.tuning
        for name, array in self.state.items():
            wider.state[name][: len(array) - 1], wider.state[name][-1] = array[:-1], array[-1]
        if (counts := self.workspace.counts) is not None and wider.workspace.counts is not None:
            wider.workspace.counts[: len(counts)], wider.rows_counted = counts, self.rows_counted
        return wider

    def take(self, problem: Problem, notes_errors: bool = False) -> None:
        """Hand the workers the rows to train on. A plan that packs takes only one problem."""
        plan, n, zeros = self.plan, len(problem), self.team.zeros
        mode, stored = plan.settings.mode_traits, None
        if mode.variance_reduced:
            stored = zeros((n, plan.layout.outputs), plan.dtype)
            if mode.estimate == "saga":
                self.state["derivatives"] = stored
        while self.workspace.counts is not None and self.rows_counted + n > MAX_STAMP:
            self.workspace.counts[:] //= 2  # an endless stream's counts would overflow
            self.rows_counted //= 2
        self.rows_counted += n
        self.n_rows, self.batches = n, plan.batches(n, self.team.size)
        slices, cuts = plan.slices_among(self.team.size), self.workspace.cuts
        tallies = self.workspace.counts is not None and not plan.renumbers(self.team.size)
        self.data = Data(
            self._for_workers(problem.rows),
            problem.targets,
            problem.sample_weight,
            problem.offsets,
            order=self.team.empty([n], np.int64),
            takers=zeros([n], np.uint16) if slices else None,
            stored_derivatives=stored,
            errors=zeros([n], plan.dtype) if notes_errors else None,
            tallies=zeros((self.team.size, plan.n_features), np.uint8) if tallies else None,
            rows_counted=self.rows_counted,
            hands=make_hands(self.team, plan, problem.rows, cuts) if self.may_deal else None,
        )
        self.team.post("take", self.data, tick=self._tick)

    def _for_workers(self, given: Rows) -> Rows:
        team = self.team
        rows = given.compacted() if team.size > 1 else given
        if team.early and team.early.owner is given:
            indices, *values = team.early.finish()
            rows = replace(rows, indices=indices, values=values[0] if values else rows.values)
            team.early = None  # the workers may change the copy
        if self.plan.redirects and (rows.indices is given.indices or rows.indices.itemsize > 4):
            indices = copy_into(team.empty(rows.indices.shape, np.int32), rows.indices)
            rows = replace(rows, indices=indices)
        return rows

    @property
    def scale(self) -> float:
        """Published weights × scale = the model's weights. The intercept is not scaled."""
        return float(self.tuning[0])

    def load(self, intercept_only: bool = False) -> None:
        self.team.post("load", intercept_only)

    def publish(self) -> bool:
        """Say whether the state is finite."""
        return not self.group.any(not all(self.team.run("publish")))

    def epoch(self, number: int, steps: Steps, emphasis: np.ndarray | None = None) -> EpochResult:
        """Under the adaptive rule, `emphasis` may give each row a further weight, from 0 to 1."""
        starts, shared = None, None
        if emphasis is not None:
            shared = self.team.zeros(emphasis.shape, self.plan.dtype)
            shared[:] = emphasis
        if self.plan.settings.mode_traits.adapts:
            starts = growing_batches(self.n_rows, steps.rows_before, self.plan.settings.batch_size)
            self.batches = len(starts) - 1
        replies = self.team.run("epoch", number, steps, starts, shared, tick=self._tick)
        self.workspace.batches_done[0] = 0
        change, largest = 0.0, 0.0
        if self.plan.settings.tol:
            moves = np.array([reply[1:] for reply in replies])
            change, largest = self.group.join(moves).max(axis=0).tolist()
        parts = zip(*(reply[0] for reply in replies), strict=True)
        curve = Curve(*(sum(rest, first) for first, *rest in parts))
        if emphasis is not None and starts is not None:  # count the rows passed over too
            points = np.arange(self.batches) * len(curve.rows) // self.batches
            curve.rows[:] = np.bincount(points, np.diff(starts), len(curve.rows))
        return EpochResult(float(curve.losses.sum()) / self.n_rows, change / (largest or 1), curve)

    def note_errors(self, errors: np.ndarray, emphasis: np.ndarray | None) -> None:
        """Update `errors` for the rows that the last epoch trained on, with that emphasis.

        A row's error is the size of its largest derivative, just before it was trained on.
        """
        rows, noted = self.data.order, self.data.errors
        assert noted is not None
        if emphasis is None:
            errors[rows] = noted
        else:  # what was noted includes the emphasis, so old and new errors blend by it
            rows = rows[(emphasis > 0)[rows]]
            errors[rows] = (1 - emphasis[rows]) * errors[rows] + noted[: len(rows)]

    def _tick(self) -> None:
        if self.on_progress:
            self.on_progress(int(self.workspace.batches_done[0]) / self.batches)


def balanced_cuts(rows: Rows, n_features: int, parts: int) -> np.ndarray:
    """Split the features into ranges of about equal work, judged from a sample of the rows."""
    cuts = np.arange(parts + 1, dtype=np.int64) * n_features // parts
    if parts > 1 and rows.nonzeros:
        sample = rows.sample(2**13 * parts)
        features, counts = np.unique(sample.indices, return_counts=True)
        if len(features):
            work = np.cumsum(counts + 1)  # a rare feature's entries miss the cache, and cost double
            cuts[1:-1] = features[np.searchsorted(work, work[-1] * np.arange(1, parts) / parts)]
            cuts[1:-1] = _between_columns(cuts[1:-1], sample)
    return cuts


def _between_columns(cuts: np.ndarray, sample: Rows) -> np.ndarray:
    """In a one-hot table, a cut within a column gives rows of varying length, and the loops then
    mispredict their ends. So if each owner has many columns, the cuts move to a column's end."""
    lengths = sample.spans[:, 1] - sample.spans[:, 0]
    if np.ptp(lengths) or lengths[0] < COLUMNS_OF_OWNER * (len(cuts) + 1):
        return cuts
    cells = sample.indices.reshape(len(sample), -1)
    firsts, lasts = cells.min(axis=0), cells.max(axis=0)
    if not (lasts[:-1] < firsts[1:]).all():
        return cuts
    return np.append(firsts, sample.n_features)[np.searchsorted(firsts, cuts)]


def model_bytes(n_features: int, problem: Problem, options: Request) -> int:
    outputs = problem.task.outputs
    # A feature has its row of the table, published and returned weights, a slot and a count.
    per_feature = (make_layout(options, outputs).stride + 2 * outputs) * problem.dtype.itemsize + 8
    per_feature += options.mode_traits.lock_free * max(1, options.workers or 1)  # its tallies
    per_row = outputs * problem.dtype.itemsize * options.mode_traits.variance_reduced
    # Each worker has two sets of margins, and the derivatives.
    batch = min(options.batch_size or 1, len(problem)) * max(1, options.workers or 1)
    needed = n_features * per_feature + len(problem) * per_row
    return needed + 3 * batch * outputs * problem.dtype.itemsize


def check_memory(n_features: int, problem: Problem, options: Request) -> None:
    """Refuse a model that cannot fit, rather than have the system kill something."""
    needed, outputs = model_bytes(n_features, problem, options), problem.task.outputs
    if needed > 2**27 and needed > (available := topology.available_memory()):
        raise TooLargeError(
            f"training {n_features:,} features × {outputs:,} outputs in {problem.dtype} needs "
            f"{needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB is available; "
            "hash the features to fewer columns"
        )
