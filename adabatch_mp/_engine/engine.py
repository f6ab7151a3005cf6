"""A team at work on a model: it lays out the shared arrays and gives the workers their commands."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._data.parameters import FeatureArrays, Parameters
from .._data.problem import Problem
from .._data.rows import Rows
from .._data.table_rows import TableRows
from .._errors import TooLargeError
from .._method.options import Request
from .._parallel import topology
from .._parallel.group import Group
from .._parallel.memory import copy_into
from .._parallel.team import Team
from .common import make_common_arrays
from .dealing import dealing_pays, make_hands
from .plan import FeatureLayout, Plan, Steps
from .states import states_shape
from .worker import MAX_STAMP, Curve, Data, Workspace, margins_shape

SPIN_NANOSECONDS = 50_000  # after which a waiting worker offers its core to others
COLUMNS_OF_OWNER = 16  # with fewer, moving a cut to the end of a column would unbalance the owners
SHARED_DERIVATIVES = 64  # the fewest in a batch for which sharing them pays for a barrier


class EpochResult(NamedTuple):
    loss: float  # the mean, each row scored just before it was trained on; 0 for one passed over
    change: float  # under `tol`: max |change of a weight| / max |weight|
    curve: Curve


class Store:
    """A training's state, where the caller can see it. This one has no workers behind it.

    Call `load` after writing to the state, and `publish` before reading it.
    """

    is_shared = False  # with other processes, so that a model has to copy it

    def __init__(self, plan: Plan, group: Group, team: Team | type[Team] = Team) -> None:
        self.plan, self.group = plan, group
        self.state = FeatureArrays()
        for name, columns in plan.saved_fields.items():
            shape = plan.n_features + 1, columns.stop - columns.start
            self.state[name] = (team.weights if name == "weights" else team.zeros)(
                shape, plan.dtype
            )
        self.by_row: dict[str, np.ndarray] = {}
        self.tuning = team.zeros([plan.tuned_numbers], np.float64)

    @property
    def parameters(self) -> Parameters:
        return self.state.parameters(float(self.tuning[0]))

    def load(self, intercept_only: bool = False) -> None:
        pass

    def publish(self) -> bool:
        """Say whether the state is finite."""
        return all(np.isfinite(array).all() for array in self.state.values())


class Engine(Store):
    def __init__(self, team: Team, plan: Plan, problem: Problem, barrier: str = "") -> None:
        super().__init__(plan, problem.group, team)
        self.team, self.barrier, self.is_shared = team, barrier, team.uses_shared_memory
        self.is_published = False
        self.on_progress: Callable[[float], object] | None = None
        self.batches, self.rows_counted = 1, 0
        layout, dtype, zeros = plan.layout, plan.dtype, team.zeros
        owners, native = plan.split == "features", team.size > 1 and barrier == "native"
        spins = team.size > 1 and team.size <= topology.usable_cpu_count()
        # Sharing out a batch's derivatives costs a second barrier, so it needs cheap barriers and
        # many derivatives. Some always share: SVRG and SAGA, as each stored derivative has one
        # writer; and dealers, who need that barrier anyway.
        mode, self.may_deal = plan.settings.mode_traits, dealing_pays(plan, problem.rows, team.size)
        many = plan.settings.batch_size * layout.outputs >= SHARED_DERIVATIVES
        splits = many and ((native and spins) or plan.ignores_barrier)
        splits = splits or mode.variance_reduced or self.may_deal
        cuts = balanced_cuts(problem.rows, plan.n_features, team.size, plan.settings.batch_size)
        derivatives = [plan.batch_room]
        units = zeros((plan.n_features, 1), dtype) if layout.unit else None
        if units is not None and problem.units is not None:
            units[: len(problem.units), 0] = problem.units
        margins = zeros(margins_shape(plan, team.size), dtype) if owners else None
        counted = layout.needs_frequencies or plan.slices_among(team.size)
        self.workspace = Workspace(
            plan=plan,
            cuts=cuts,
            state=self.state,
            tuning=self.tuning,
            units=units,
            counts=zeros([plan.n_features], np.uint32) if counted else None,
            states=None if owners else team.weights(states_shape(plan, team.size), dtype),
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
        layout = self.plan.layout_for(self.plan.settings, problem)
        plan = replace(self.plan, n_features=n_features, layout=layout)
        wider = Engine(self.team, plan, problem, self.barrier)
        wider.tuning[:] = self.tuning
        wider.state.put(slice(self.plan.n_features), self.state)
        if (counts := self.workspace.counts) is not None and wider.workspace.counts is not None:
            wider.workspace.counts[: len(counts)], wider.rows_counted = counts, self.rows_counted
        return wider

    def take(self, problem: Problem) -> None:
        """Hand the workers the rows to train on. A plan that packs takes only one problem."""
        plan, n, zeros = self.plan, len(problem), self.team.zeros
        mode, stored = plan.settings.mode_traits, None
        if mode.variance_reduced:
            stored = zeros((n, plan.layout.outputs), plan.dtype)
            if mode.estimate == "saga":
                self.by_row["derivatives"] = stored
        while self.workspace.counts is not None and self.rows_counted + n > MAX_STAMP:
            self.workspace.counts[:] //= 2  # an endless stream's counts would overflow
            self.rows_counted //= 2
        self.rows_counted += n
        self.n_rows, self.batches = n, plan.batches(n, self.team.size)
        slices, cuts = plan.slices_among(self.team.size), self.workspace.cuts
        tallies = self.workspace.counts is not None and not plan.renumbers(self.team.size)
        self.data = Data(
            self._for_workers(problem.rows.sparse),
            problem.rows if isinstance(problem.rows, TableRows) else None,
            problem.targets,
            problem.sample_weight,
            problem.offsets,
            order=self.team.empty([n], np.int64),
            takers=zeros([n], np.uint16) if slices else None,
            stored_derivatives=stored,
            errors=zeros([n], plan.dtype) if plan.notes_errors else None,
            tallies=zeros((self.team.size, plan.n_features), np.uint8) if tallies else None,
            rows_counted=self.rows_counted,
            hands=make_hands(self.team, plan, problem.matrix, cuts) if self.may_deal else None,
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

    def load(self, intercept_only: bool = False) -> None:
        self.team.post("load", intercept_only)

    def publish(self) -> bool:
        self.is_published = self.is_published or not self.group.any(
            not all(self.team.run("publish"))
        )
        return self.is_published

    def epoch(self, number: int, steps: Steps, emphasis: np.ndarray | None = None) -> EpochResult:
        """If the plan gives batch starts, `emphasis` may give each row a further weight up to 1."""
        starts, shared, self.is_published = self.plan.batch_starts(self.n_rows, steps), None, False
        if emphasis is not None:
            shared = self.team.zeros(emphasis.shape, self.plan.dtype)
            shared[:] = emphasis
        if starts is not None:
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

    def _tick(self) -> None:
        if self.on_progress:
            self.on_progress(int(self.workspace.batches_done[0]) / self.batches)


def balanced_cuts(
    rows: Rows | TableRows, n_features: int, parts: int, batch_size: int = 1
) -> np.ndarray:
    """Split the features into ranges of about equal work, judged from a sample of the rows."""
    cuts = np.arange(parts + 1, dtype=np.int64) * n_features // parts
    if isinstance(rows, TableRows):
        cuts[1:-1] = _between_lookups(rows, parts, batch_size) if parts > 1 else ()
    elif parts > 1 and rows.nonzeros:
        sample = rows.sample(2**13 * parts)
        features, counts = np.unique(sample.indices, return_counts=True)
        if len(features):
            work = np.cumsum(counts + 1)  # a rare feature's entries miss the cache, and cost double
            cuts[1:-1] = features[np.searchsorted(work, work[-1] * np.arange(1, parts) / parts)]
            cuts[1:-1] = _between_columns(cuts[1:-1], sample)
    return cuts


def _between_lookups(rows: TableRows, parts: int, batch_size: int) -> np.ndarray:
    """Each owner has whole lookups, so a cut is a lookup's first feature, or one of a bag."""
    features, costs = rows.lookups.costs(batch_size)
    if rows.sparse.nonzeros:
        sample = rows.sparse.sample(2**13 * parts)
        held, counts = np.unique(sample.indices, return_counts=True)
        features, costs = np.append(features, held), np.append(costs, (counts + 1) / len(sample))
    order = features.argsort()
    middles = costs[order].cumsum() - costs[order] / 2
    places = middles.searchsorted(costs.sum() * np.arange(1, parts) / parts)
    return np.append(features[order], rows.n_features)[places]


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


def model_bytes(n_features: int, problem: Problem, options: Request, layout: FeatureLayout) -> int:
    outputs = problem.task.outputs
    # A feature has its row of the working state, published and returned weights, a slot and a
    # count.
    per_feature = (
        layout.stride + 2 * outputs + 2 * (options.factors or 0)
    ) * problem.dtype.itemsize + 8
    per_feature += options.mode_traits.lock_free * max(1, options.workers or 1)  # its tallies
    per_row = outputs * problem.dtype.itemsize * options.mode_traits.variance_reduced
    # Each worker has two sets of margins, and the derivatives.
    batch = min(options.batch_size or 1, len(problem)) * max(1, options.workers or 1)
    needed = n_features * per_feature + len(problem) * per_row
    return needed + 3 * batch * outputs * problem.dtype.itemsize


def check_memory(n_features: int, problem: Problem, options: Request, plan: type[Plan]) -> None:
    """Refuse a model that cannot fit, rather than have the system kill something."""
    outputs = problem.task.outputs
    needed = model_bytes(n_features, problem, options, plan.layout_for(options, problem))
    if needed > 2**27 and needed > (available := topology.available_memory()):
        raise TooLargeError(
            f"training {n_features:,} features × {outputs:,} outputs in {problem.dtype} needs "
            f"{needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB is available; "
            "hash the features to fewer columns"
        )
