"""The client's part: sample, cut, and then the epochs, each a pass over the lead rows and rounds.

Between epochs the state is on the client, in the same `Training` as on one machine. That keeps
the history, validates, writes checkpoints and builds the model.
"""

import hashlib
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from ..._data.problem import Problem, check_some_weight
from ..._engine.engine import Engine, check_memory
from ..._engine.placement import place
from ..._engine.plan import make_layout, make_plan
from ..._engine.steps import Tuning
from ..._engine.worker import Worker
from ..._errors import named, warn
from ..._method.options import Extras, Request, Settings, check_arguments
from ..._model.archive import check_writable
from ..._model.model import Model
from ..._parallel.team import Team
from ..._training.checkpoint import Checkpoint
from ..._training.choosing import ADAPTIVE_EPOCHS, PENALISED_EPOCHS, adaptive_settings
from ..._training.choosing.columns import condition
from ..._training.epochs import Training
from ..._training.experience import Experience
from ..._training.fit import fit
from ..._training.origin import Origin
from ..._training.schedule import steps_of
from ..._training.start import check_init, weights_of_init
from ..._training.watch import Watch, check_patience
from .blocks import ROUNDS, Block, Cutter, Summary, block, cut, summarise
from .merging import (
    Round,
    Totals,
    add,
    apply,
    count_features,
    evidence,
    part_for,
    propose,
    train_block,
    verdict,
    weighted,
)
from .runner import FAN_IN, Handle, Runner
from .sampling import Sample, take_sample
from .sources import Source
from .state import State, joined, shards_of

WHOLE_LEVELS = 2  # of the tree of sums, before it is split by shard
TELLING_ROWS = 20  # fewer may be of one class by chance
OUTLYING = 100**2  # times the largest ‖x‖² of the lead rows


def check_round_arguments(options: dict[str, Any]) -> tuple[Request, Extras]:
    request, extras = check_arguments(options)
    check_init(extras.init, request, options)
    check_patience(extras.validation, request)
    reasons = {
        "step_size": "only the default mode's changes can be merged, and it takes no step",
        "mode": "only the default mode's changes can be merged",
        "shuffle": "the rows of a partition are dealt to the rounds at random",
        "workers": "the cluster's threads are the workers",
    }
    for name, reason in reasons.items():
        if (value := getattr(request, name)) != getattr(Request, name):
            raise ValueError(f"{named(name, value)} cannot be used on partitions: {reason}")
    if extras.checkpoint is not None:
        check_writable(extras.checkpoint)
    return replace(request, workers=1), extras


@dataclass
class Blocks:
    """The whole data set, ready for the rounds."""

    lead: Block
    judge: Block | None
    rounds: list[list[Handle]]  # none is empty
    sizes: list[int]  # the rows of the lead block, and of each round
    summaries: list[Summary]  # the lead block's first

    @property
    def rows(self) -> int:
        return sum(summary.rows for summary in self.summaries)


def fit_in_rounds(runner: Runner, source: Source, request: Request, extras: Extras) -> Model:
    watch = Watch(extras)
    # Under a penalty the optimum is wanted, whatever other rows would say of it.
    sample = take_sample(runner, source.opener, request.seed, judged=not request.penalised)
    encoding = source.plan(sample.pieces, sum(sample.sizes))
    lead, remarks = encoding.problem(sample.lead, request)
    watch.validation = source.validation(encoding, lead)
    if sample.taken == sample.sizes:  # so few rows need no rounds
        source.review(encoding, [remarks])
        return fit(lead, encoding.encoder, request, extras, watch)

    check_some_weight(lead)
    check_memory(lead.rows.n_features, lead, request)
    start = None if extras.init is None else weights_of_init(extras.init, lead)
    known = Experience.of_model(extras.init, request)
    problem, experience = condition(lead, request, known, encoding.encoder)
    # Balanced weights need the totals of all partitions, so they are applied later.
    reading = replace(request, class_weight=None) if request.class_weight == "balanced" else request
    fingerprints = extras.checkpoint is not None
    cutter = Cutter(source.opener, encoding, experience.conditioning, reading, fingerprints)
    blocks = _cut(runner, cutter, sample)
    source.review(encoding, [summary.remarks for summary in blocks.summaries])
    _review(blocks.summaries, problem, fresh=start is None)

    if fingerprints:
        data = hashlib.sha256(repr(_marks(blocks.summaries)).encode()).hexdigest()
        watch.checkpoint = Checkpoint(
            extras.checkpoint, lead, watch.validation, start, request, data
        )
    saved, rows = watch.checkpoint and watch.checkpoint.saved, blocks.rows
    moments = experience.moments._replace(rows=known.moments.rows + rows)
    experience = (saved and saved.experience) or replace(experience, moments=moments)
    origin = Origin.of(start, experience, problem)._replace(rows_before=known.moments.rows)
    settings = saved.settings if saved else _choose(problem, request, rows)

    engine = Engine(Team(Worker), make_plan(problem, settings), problem)
    placement, width = place(problem, settings, 1), problem.rows.n_features
    training = Training(engine, origin, problem.task, encoding.encoder, placement, watch, width)
    training.begin(problem)
    training.published = True  # the rounds change the published state, and never the engine's table
    totals = _totals(runner, blocks, settings, problem)
    with closing(watch.progress):
        _run_epochs(runner, training, blocks, totals)
    return training.result()


def _choose(problem: Problem, request: Request, rows: int) -> Settings:
    epochs = 2 * PENALISED_EPOCHS[0] if request.penalised else ADAPTIVE_EPOCHS
    if request.patience:
        epochs = max(30, 4 * request.patience)
    return adaptive_settings(problem, request, rows, epochs)


def _cut(runner: Runner, cutter: Cutter, sample: Sample) -> Blocks:
    shared = runner.put(cutter)
    sizes = enumerate(zip(sample.sizes, sample.taken, strict=True))
    arguments = {number: (shared, size, taken) for number, (size, taken) in sizes if size > taken}
    handles, reports = [], []
    for whole in runner.map_partitions(cut, arguments):
        handles.append([runner.submit(partial(block, place), whole) for place in range(ROUNDS)])
        reports.append(runner.submit(summarise, whole))
    del whole
    lead, summary = cutter.block_of(*cutter.encoding.problem(sample.lead, cutter.request))
    assert lead is not None
    blocks = Blocks(lead, None, [], [summary.rows], [summary])
    if sample.judging:
        read = cutter.encoding.problem(sample.judging, cutter.request)
        blocks.judge, summary = cutter.block_of(*read)
        blocks.summaries.append(summary)
    by_partition = runner.fetch(reports)
    _warn_of_sorted_classes(by_partition)
    for own, summaries in zip(
        zip(*handles, strict=True), zip(*by_partition, strict=True), strict=True
    ):
        blocks.summaries += summaries
        if rows := sum(summary.rows for summary in summaries):
            blocks.rounds.append([h for h, s in zip(own, summaries, strict=True) if s.rows])
            blocks.sizes.append(rows)
    return blocks


def _marks(summaries: Sequence[Summary]) -> list[tuple[str, list[float]]]:
    return [(summary.fingerprint, summary.weights.tolist()) for summary in summaries]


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


def _totals(runner: Runner, blocks: Blocks, settings: Settings, problem: Problem) -> Totals:
    rows, weights = blocks.rows, _class_weights(blocks.summaries)
    factors = np.array([rows / weights.sum()])
    if settings.class_weight == "balanced":
        factors = rows / np.count_nonzero(weights) / np.where(weights > 0, weights, np.inf)
    if not make_layout(settings, problem.task.outputs).needs_frequencies:
        return Totals(rows, factors, None)
    counted = [runner.submit(count_features, each) for own in blocks.rounds for each in own]
    counts = add(
        count_features(blocks.lead), *runner.fetch([runner.reduce(add, counted)] if counted else [])
    )
    frequencies = np.zeros(problem.rows.n_features + 1)
    frequencies[counts.features] = counts.by_feature["counts"][0] / rows
    return Totals(rows, factors, frequencies)


def _run_epochs(runner: Runner, training: Training, blocks: Blocks, totals: Totals) -> None:
    engine, n = training.engine, totals.rows
    training.watch.progress.total = n * training.settings.epochs
    shared = [runner.put(totals)]
    if blocks.judge:
        judge = weighted(blocks.judge.problem, totals.weight_factors)
        shared.append(runner.put(replace(blocks.judge, problem=judge)))
    while not training.finished:
        epoch = len(training.history)
        training.finished = epoch + 1 == training.settings.epochs
        state = _run_epoch(runner, training, blocks, totals, *shared)
        if not all(np.isfinite(array).all() for array in state.fields.values()):
            raise training.diverged(f"epoch {epoch + 1}")
        for name, array in state.fields.items():
            engine.state[name][:] = array
        engine.tuning[:] = state.tuning
        ends = accumulate(blocks.sizes, initial=epoch * n)
        points = zip(list(ends)[1:], state.losses, blocks.sizes, strict=False)
        training.curve += [[end, loss / rows] for end, loss, rows in points]
        loss = sum(state.losses[: len(blocks.sizes)]) / sum(blocks.sizes)
        if training.record(epoch + 1, (epoch + 1) * n, loss):
            return


def _run_epoch(
    runner: Runner,
    training: Training,
    blocks: Blocks,
    totals: Totals,
    shared_totals: Handle,
    *judge: Handle,
) -> State:
    settings, engine, epoch = training.settings, training.engine, len(training.history)
    starts, before = list(accumulate(blocks.sizes, initial=0)), epoch * totals.rows

    def round_of(start: int, stop: int, tunes: bool = False) -> Round:
        span = start / starts[-1], stop / starts[-1]
        steps = steps_of(settings, training.origin, epoch, before + start, span)
        # Only the lead rows tune the rule. A block would tune it to make up for the others' moves.
        return Round(settings, epoch, steps if tunes else steps._replace(ceiling=0))

    def train_here(round_: Round, block: Block, state: State) -> State:
        return apply(propose(round_, train_block(round_, block, totals, state), state), state)

    state = State(engine.state, Tuning(*engine.tuning.tolist()))
    shards = shards_of(train_here(round_of(0, starts[1], tunes=True), blocks.lead, state))
    spans, handles = [shard.span for shard in shards], list(map(runner.put, shards))
    del shards
    # A whole epoch is submitted at once, so that no round waits for the client.
    runner.locate([each for own in blocks.rounds for each in own])
    ends = []
    for span, own in zip(pairwise(starts[1:]), blocks.rounds, strict=True):
        train = partial(train_block, round_ := round_of(*span))
        changes = [runner.submit(train, each, shared_totals, *handles) for each in own]
        handles = _merge(runner, round_, changes, dict(zip(spans, handles, strict=True)), *judge)
        ends.append(runner.submit(losses_of, handles[0]))
    for end, rows in zip(ends, starts[2:], strict=True):
        training.watch.progress.show(before + rows, sum(runner.fetch([end])[0]) / rows)
    shards = runner.fetch(handles)
    state = replace(shards[0], fields=joined([shard.fields for shard in shards]))
    if training.finished and blocks.judge:  # its rows are needed no more, and are trained on
        state = train_here(round_of(starts[-1] // 2, starts[-1]), blocks.judge, state)
    return state


def _merge(
    runner: Runner,
    round_: Round,
    changes: list[Handle],
    shards: dict[tuple[int, int], Handle],
    judge: Handle | None = None,
) -> list[Handle]:
    """Return the new shards. Sums grow as they go up the tree, and fewer tasks share the work. So
    from the third level on, and at the root, each shard has a tree of its own."""
    for _ in range(WHOLE_LEVELS):
        changes = runner.reduce_once(add, changes) if len(changes) > FAN_IN else changes
    moves = []
    for span, shard in shards.items():
        total = runner.reduce(add, [runner.submit(partial(part_for, span), c) for c in changes])
        moves.append((runner.submit(partial(propose, round_), total, shard), shard))
    factors = []
    if judge is not None:
        parts = [runner.submit(evidence, *move, judge) for move in moves]
        factors.append(runner.submit(partial(verdict, round_), judge, *parts))
    return [runner.submit(apply, *move, *factors) for move in moves]


def losses_of(state: State) -> tuple[float, ...]:
    return state.losses
