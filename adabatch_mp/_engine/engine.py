"""A team at work on a model: it lays out the shared arrays and gives the workers their commands."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._data.problem import Problem
from .._data.rows import Rows
from .._errors import TooLargeError
from .._kernels.system import BARRIER_BYTES
from .._method.modes import Estimate, Rule, Split
from .._method.options import Options
from .._parallel import topology
from .._parallel.team import Team
from .plan import Plan, make_layout
from .worker import Data, Workspace, margins_shape, table_shape

SPIN_NANOSECONDS = 50_000  # after which a waiting worker offers its core to others


class EpochResult(NamedTuple):
    loss: float  # the mean over the rows, each taken just before it was trained on
    change: float  # the largest change of a weight over the largest weight, if asked for


class Engine:
    """Write a starting point into `state`, then `load` it; `publish` brings `state` up to date."""

    def __init__(self, team: Team, plan: Plan, problem: Problem, options: Options) -> None:
        self.team, self.plan, self.group = team, plan, problem.group
        self.on_progress: Callable[[float], object] | None = None
        self.batches = 1
        method, layout, zeros = plan.method, plan.layout, team.zeros
        owners, parallel = method.split == Split.FEATURES, team.size > 1
        native = parallel and options.barrier == "native"
        roomy = parallel and team.size <= topology.usable_cpu_count()
        # Sharing a batch's derivatives takes a second meeting. Stored ones leave no choice.
        shares = owners and parallel and ((native and roomy) or method.estimate != Estimate.PLAIN)
        # SVRG's memory is rebuilt at each epoch, so it is no part of the state.
        saves_memory = method.rule == Rule.ADAGRAD or method.estimate == Estimate.SAGA
        shape = (plan.n_features + 1, layout.outputs)
        margins = zeros(margins_shape(plan, team.size), plan.dtype) if owners else None
        self.workspace = Workspace(
            plan=plan,
            cuts=balanced_cuts(problem.rows, plan.n_features, team.size),
            weights=team.weights(shape, plan.dtype),
            memory=zeros(shape, plan.dtype) if saves_memory else None,
            table=None if owners else team.weights(table_shape(plan), plan.dtype),
            margins=margins,
            derivatives=zeros((method.batch_size, layout.outputs), plan.dtype) if shares else None,
            barrier=zeros([BARRIER_BYTES], np.uint8) if native else None,
            batches_done=zeros([1], np.int64),
            spin_nanoseconds=SPIN_NANOSECONDS if roomy else 0,
            exchange=None if margins is None else problem.group.margin_exchange(margins),
        )
        self.weights = self.workspace.weights
        self.state = {"weights": self.weights}
        if self.workspace.memory is not None:
            self.state["memory"] = self.workspace.memory
        self._run("begin", self.workspace)

    def restart(self) -> None:
        """Forget all that was learnt and taken."""
        for array in (self.workspace.table, self.workspace.memory):
            if array is not None:
                array[:] = 0
        self._run("begin", self.workspace)

    def take(self, problem: Problem) -> None:
        """Hand the workers the rows to train on. A plan that packs takes only one problem."""
        rows, method, layout = problem.rows, self.plan.method, self.plan.layout
        n, owners, zeros = len(problem), method.split == Split.FEATURES, self.team.zeros
        parallel, packs = self.team.size > 1, self.plan.packs
        cuts_rows = parallel and not packs and (owners or layout.needs_frequencies)
        stored = None
        if method.estimate != Estimate.PLAIN:
            stored = zeros((n, layout.outputs), self.plan.dtype)
            if method.estimate == Estimate.SAGA:
                self.state["derivatives"] = stored
        self.n_rows, self.batches = n, self.plan.batches(n, self.team.size)
        data = Data(
            rows,
            problem.targets,
            problem.sample_weight,
            bounds=zeros((n, self.team.size + 1), np.int64) if cuts_rows else None,
            slots=zeros([rows.n_features, 1], np.int32)
            if parallel and packs and not owners
            else None,
            order=zeros([n], np.int64),
            stored_derivatives=stored,
        )
        self._run("take", data)

    def load(self, intercept_only: bool = False) -> None:
        self._run("load", intercept_only)

    def publish(self) -> bool:
        """Say whether the state is finite."""
        return not self.group.any(not all(self._run("publish")))

    def epoch(
        self, number: int, first_step: float, last_step: float, measure_change: bool = False
    ) -> EpochResult:
        replies = np.array(self._run("epoch", number, first_step, last_step, measure_change))
        self.workspace.batches_done[0] = 0
        change, largest = 0.0, 0.0
        if measure_change:
            change, largest = self.group.join(replies[:, 1:]).max(axis=0).tolist()
        return EpochResult(sum(replies[:, 0].tolist()) / self.n_rows, change / (largest or 1))

    def _run(self, command: str, *arguments: Any) -> list[Any]:
        def tick() -> None:
            if self.on_progress:
                self.on_progress(int(self.workspace.batches_done[0]) / self.batches)

        return self.team.run(command, *arguments, tick=tick)


def balanced_cuts(rows: Rows, n_features: int, parts: int) -> np.ndarray:
    """Split the features into ranges of about equal work, judged from a sample of the rows."""
    cuts = np.linspace(0, n_features, parts + 1).astype(np.int64)
    if parts > 1 and rows.nonzeros:
        features, counts = np.unique(rows.sample(2**13 * parts).indices, return_counts=True)
        if len(features):
            work = np.cumsum(counts + 1)  # a rare feature's entries miss the cache, and cost double
            cuts[1:-1] = features[np.searchsorted(work, work[-1] * np.arange(1, parts) / parts)]
    return cuts


def model_bytes(n_features: int, problem: Problem, options: Options) -> int:
    outputs = problem.task.outputs
    # The table, the published weights and the returned ones; a slot and a count.
    per_feature = (make_layout(options, outputs).stride + 2 * outputs) * problem.dtype.itemsize + 8
    per_row = outputs * problem.dtype.itemsize * options.mode_traits.variance_reduced
    # Two sets of margins and the derivatives, for each worker.
    batch = min(options.batch_size or 1, len(problem)) * max(1, options.workers or 1)
    needed = n_features * per_feature + len(problem) * per_row
    return needed + 3 * batch * outputs * problem.dtype.itemsize


def check_memory(n_features: int, problem: Problem, options: Options) -> None:
    """Refuse a model that cannot fit, rather than have the system kill something."""
    needed, outputs = model_bytes(n_features, problem, options), problem.task.outputs
    if needed > 2**27 and needed > (available := topology.available_memory()):
        raise TooLargeError(
            f"training {n_features:,} features × {outputs:,} outputs in {problem.dtype} needs "
            f"{needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB is available; "
            "hash the features to fewer columns"
        )
