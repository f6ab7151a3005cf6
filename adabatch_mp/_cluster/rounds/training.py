"""The backend for partitions: sample, cut, and then epochs, each of the lead rows and of rounds.

Between epochs the state is on the client, where the driver validates and writes checkpoints.
"""

import hashlib
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from ..._data.conditioning import Conditioning
from ..._data.parameters import FeatureArrays
from ..._data.problem import Problem
from ..._engine.engine import Store
from ..._engine.placement import place
from ..._engine.plan import Plan
from ..._errors import named, warn
from ..._method.options import Extras, Request
from ..._model.archive import check_writable
from ..._model.model import Model
from ..._solvers import solver_for
from ..._solvers.adaptive.merging import Round
from ..._solvers.solver import Schedule, Supply
from ..._training.driver import Backend, fit
from ..._training.in_memory import InMemory
from ..._training.source import check_call
from ..._training.training import DIVERGED, Monitor, Pass, Training, starting_loss
from .blocks import ROUNDS, Block, Cutter, Summary, block, cut, summarise
from .merging import Totals, add, count_features, merge, train_block, train_here, weighted
from .runner import Handle, Runner
from .sampling import ClusterSample, take_sample
from .sources import Encoding, PartitionedData
from .state import Shard

TELLING_ROWS = 20  # fewer may be of one class by chance
OUTLYING = 100**2  # times the largest ‖x‖² of the lead rows


def check_round_arguments(options: dict[str, Any]) -> tuple[Request, Extras]:
    request, extras = check_call(options)
    if not solver_for(request).merges:
        name = "step_size" if request.step_size else "mode"
        raise ValueError(
            f"{named(name, getattr(request, name))} cannot be used on partitions: only the default "
            "mode's changes can be merged" + ", and it takes no step" * (name == "step_size")
        )
    reasons = {
        "shuffle": "the rows of a partition are dealt to the rounds at random",
        "workers": "the cluster's threads are the workers",
    }
    for name, reason in reasons.items():
        if (value := getattr(request, name)) != getattr(Request, name):
            raise ValueError(f"{named(name, value)} cannot be used on partitions: {reason}")
    if extras.checkpoint is not None:
        check_writable(extras.checkpoint)
    return replace(request, workers=1), extras


def fit_in_rounds(runner: Runner, data: PartitionedData, request: Request, extras: Extras) -> Model:
    monitor = Monitor(extras)
    # Under a penalty the optimum is wanted, whatever other rows would say of it.
    sample = take_sample(runner, data.opener, request.seed, judged=not request.penalised)
    encoding = data.plan(sample.pieces, sum(sample.sizes))
    whole = sample.taken == sample.sizes  # so few rows need no rounds
    source = data.source(encoding, sample.lead, request, extras.init, whole)
    backend = InMemory() if whole else Rounds(runner, data, encoding, sample, request, extras)
    return fit(source, request, backend, monitor)


@dataclass
class Rounds(Backend):
    runner: Runner
    data: PartitionedData
    encoding: Encoding
    sample: ClusterSample
    request: Request
    extras: Extras

    def prepare(self, conditioning: Conditioning) -> Supply:
        request, fingerprints = self.request, self.extras.checkpoint is not None
        if request.class_weight == "balanced":  # they need all partitions' totals, and come later
            request = replace(request, class_weight=None)
        self._cut(Cutter(self.data.opener, self.encoding, conditioning, request, fingerprints))
        self.data.review(self.encoding, [summary.diagnostics for summary in self.summaries])
        _review(self.summaries, self.problem, fresh=self.extras.init is None)
        self.rows = sum(summary.rows for summary in self.summaries)
        return Supply("partitions", self.rows)

    def _cut(self, cutter: Cutter) -> None:
        runner, sample = self.runner, self.sample
        shared = runner.put(cutter)
        sizes = enumerate(zip(sample.sizes, sample.taken, strict=True))
        arguments = {n: (shared, size, taken) for n, (size, taken) in sizes if size > taken}
        handles, reports = [], []
        for whole in runner.map_partitions(cut, arguments):
            handles.append([runner.submit(partial(block, place), whole) for place in range(ROUNDS)])
            reports.append(runner.submit(summarise, whole))
        del whole
        lead, summary = cutter.block_of(*cutter.encoding.problem(sample.lead, cutter.request))
        assert lead is not None
        self.lead, self.summaries = lead, [summary]
        self.judge: Block | None = None
        self.rounds: list[list[Handle]] = []  # none is empty
        self.sizes = [summary.rows]  # of the lead block, and then of each round
        if sample.judging:
            read = cutter.encoding.problem(sample.judging, cutter.request)
            self.judge, summary = cutter.block_of(*read)
            self.summaries.append(summary)
        by_partition = runner.fetch(reports)
        _warn_of_sorted_classes(by_partition)
        for at, summaries in enumerate(zip(*by_partition, strict=True)):
            self.summaries += summaries
            if own := [handles[n][at] for n, summary in enumerate(summaries) if summary.rows]:
                self.rounds.append(own)
                self.sizes.append(sum(summary.rows for summary in summaries))

    def _totals(self, plan: Plan) -> Totals:
        runner, rows, weights = self.runner, self.rows, _class_weights(self.summaries)
        factors = np.array([rows / weights.sum()])
        if plan.settings.class_weight == "balanced":
            factors = rows / np.count_nonzero(weights) / np.where(weights > 0, weights, np.inf)
        if not plan.layout.needs_frequencies:
            return Totals(rows, factors, None)
        counted = [runner.submit(count_features, each) for own in self.rounds for each in own]
        rest = runner.fetch([runner.reduce(add, counted)] if counted else [])
        counts = add(count_features(self.lead), *rest)
        frequencies = np.zeros(plan.n_features)
        frequencies[counts.features] = counts.by_feature.parts("counts")[0][:, 0] / rows
        return Totals(rows, factors, frequencies)

    def fingerprint(self, unconditioned: Problem) -> str:
        marks = [(each.fingerprint, each.weights.tolist()) for each in self.summaries]
        return hashlib.sha256(repr(marks).encode()).hexdigest()

    @contextmanager
    def open(self, schedule: Schedule) -> Iterator[Store]:
        self.placement = place(self.problem, schedule.settings, 1)
        yield Store(schedule.plan(self.problem), self.problem.group)

    def passes(self, training: Training) -> Generator[Pass, None, None]:
        store, epochs = training.store, training.schedule.settings.epochs
        self.totals = totals = self._totals(store.plan)
        training.monitor.progress.total = totals.rows * epochs
        start = training.schedule.start.parameters
        limit = DIVERGED * starting_loss(self.problem, store.plan.settings, start) or np.inf
        shared = [self.runner.put(totals)]
        if self.judge:
            judge = weighted(self.judge.problem, totals.weight_factors)
            shared.append(self.runner.put(replace(self.judge, problem=judge)))
        while not training.finished:
            done = len(training.history) + 1
            state = self._run_epoch(training, done - 1, done == epochs, *shared)
            store.state, store.tuning[:] = state.arrays, state.tuning
            parts = list(zip(state.losses, self.sizes, strict=False))
            loss = sum(loss for loss, _ in parts) / sum(self.sizes)
            if not (store.publish() and loss <= limit):
                raise training.diverged(f"epoch {done}", loss)
            yield Pass(done, done * totals.rows, loss, done == epochs, parts)

    def _run_epoch(
        self, training: Training, epoch: int, is_last: bool, shared_totals: Handle, *judge: Handle
    ) -> Shard:
        runner, store, before = self.runner, training.store, epoch * self.rows
        starts = list(accumulate(self.sizes, initial=0))

        def round_of(start: int, stop: int) -> Round:
            span = start / starts[-1], stop / starts[-1]
            return training.schedule.round(epoch, before + start, span)

        state = Shard(store.state, tuple(store.tuning.tolist()))
        shards = train_here(round_of(0, starts[1]), self.lead, self.totals, state).split()
        spans, handles = [shard.span for shard in shards], list(map(runner.put, shards))
        del shards
        # A whole epoch is submitted at once, so that no round waits for the client.
        runner.locate([each for own in self.rounds for each in own])
        ends = []
        for span, own in zip(pairwise(starts[1:]), self.rounds, strict=True):
            train = partial(train_block, round_ := round_of(*span))
            changes = [runner.submit(train, each, shared_totals, *handles) for each in own]
            handles = merge(runner, round_, changes, dict(zip(spans, handles, strict=True)), *judge)
            ends.append(runner.submit(losses_of, handles[0]))
        for end, rows in zip(ends, starts[2:], strict=True):
            training.monitor.progress.show(before + rows, sum(runner.fetch([end])[0]) / rows)
        shards = runner.fetch(handles)
        state = replace(shards[0], arrays=FeatureArrays.joined([shard.arrays for shard in shards]))
        if is_last and self.judge:  # its rows are needed no more, and are trained on
            last = round_of(starts[-1] // 2, starts[-1])
            state = train_here(last, self.judge, self.totals, state)
        return state


def _class_weights(summaries: Sequence[Summary]) -> np.ndarray:
    return np.sum([summary.weights for summary in summaries if summary.rows], axis=0)


def _review(summaries: Sequence[Summary], problem: Problem, fresh: bool) -> None:
    has_classes = problem.task.classes is not None and not problem.task.multilabel
    if fresh and has_classes and np.count_nonzero(_class_weights(summaries)) < 2:
        raise ValueError("the rows have only one class; classification needs at least 2")
    largest = max(summary.largest_norm for summary in summaries)
    if largest > OUTLYING * summaries[0].largest_norm:
        warn(
            f"some rows are {(largest / problem.scale) ** 0.5:.3g} times as long as the typical "
            "row of the sample that set the columns' units, and will be fitted badly; scale down "
            "the rare columns that hold large values"
        )


def _warn_of_sorted_classes(by_partition: Sequence[Sequence[Summary]]) -> None:
    """If knowing a row's partition halves the chance of guessing its class wrongly."""
    large = [own for own in by_partition if sum(each.rows for each in own) >= TELLING_ROWS]
    weights = np.array([_class_weights(own) for own in large])

    def impurity(totals: np.ndarray) -> float:
        return float(totals.sum() - totals @ totals / totals.sum())

    several = large and np.count_nonzero(weights.sum(axis=0)) > 1
    if several and 2 * sum(map(impurity, weights)) < impurity(weights.sum(axis=0)):
        warn(
            "the partitions are largely split by class, which gives a worse model; "
            "shuffle the rows between them"
        )


def losses_of(state: Shard) -> tuple[float, ...]:
    return state.losses
