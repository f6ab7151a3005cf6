"""`train_stream`: training on data that comes in chunks."""

import math
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._data.conditioning import Conditioning
from .._data.matrix import MAX_FEATURES
from .._data.problem import Problem
from .._engine.engine import Engine, check_memory
from .._engine.placement import place, team_for
from .._errors import named
from .._method.checks import check_integer
from .._method.options import Extras, Request, check_incremental, lists_arguments
from .._model.model import Model, widened
from .._parallel.memory import copy_into
from .._parallel.team import Team
from .._solvers import merges_copies
from .._solvers.solver import Advice, Schedule, StreamPlace, Supply
from .background import Background
from .chunks import (
    ChunkChecker,
    ChunkSource,
    OrderWatch,
    StreamChunk,
    watched_for_copies,
    with_first_joined,
)
from .conditioning import condition
from .driver import Backend, fit
from .source import Source, check_call, check_validation
from .training import DIVERGED, Monitor, Pass, Training, starting_loss

NOT_FOR_STREAMS = ("sample_weight", "exposure", "patience", "tol", "checkpoint")
HISTORY_LIMIT = 1000  # records; an endless stream must not fill memory with them
CHUNKS_EXPECTED = 20  # when the length is unknown, for `workers=None`


@lists_arguments(without=NOT_FOR_STREAMS)
def train_stream(
    chunks: ChunkSource, *, classes: Any = None, rows: int | None = None, **options: Any
) -> Model:
    """Fit a linear model to data that comes in chunks, of which a few are in memory at a time.

    chunks
        An iterable of (X, y), endless if `callback` stops it. For several `epochs`, one that can
        be iterated again, or a function that returns a new one. Later chunks may be wider.
        For the Poisson loss a chunk may be (X, y, exposure).
    classes
        All labels. Needed only if there are more than two and the first chunk lacks some.
    rows
        About how many rows an epoch has, for the progress bar and the batch size. In the paper's
        modes it lets the step decay from the start. The first epoch corrects it.

    The other options are those of `train`, with these differences. There is one epoch by default.
    The paper's modes choose their step on the first chunk. `shuffle` acts within a chunk.
    `history`, `validation` and `callback` go by chunks; in the first epoch, "loss" is that of rows
    not yet trained on. Unless a step is given, tiny first chunks are joined until they hold 16
    rows. SVRG and SAGA need the whole set, and are refused.
    """
    request, extras = check_call(options, without=NOT_FOR_STREAMS)
    check_incremental(request)
    rows = None if rows is None else check_integer("rows", rows)
    return fit_stream(
        ChunkChecker(request, classes, extras.init).read(chunks), rows, request, extras
    )


def fit_stream(
    chunks: Iterator[StreamChunk],
    rows: int | None,
    request: Request,
    extras: Extras,
    advice: Advice | None = None,
) -> Model:
    monitor, init = Monitor(extras), extras.init
    if request.schedule == "linear" and not rows and (request.epochs or 1) == 1:
        linear = named("schedule", "linear")
        raise ValueError(f"{linear} needs the stream's length: pass {named('rows')}")
    if not (request.step_size or init):
        chunks = with_first_joined(chunks)
    if merges_copies(request):
        chunks = watched_for_copies(chunks)
    _, problem, encoder = next(chunks)
    validation = check_validation(extras.validation, problem, request, encoder)
    if init is not None:
        width = max(init.coef_.shape[-1], problem.rows.n_features)
        init = widened(init, width)
        wide = replace(problem.rows.sparse, n_features=width)
        problem = replace(problem, rows=problem.rows.with_sparse(wide))
    source = Source(problem, encoder, validation, init, advice)
    del problem
    return fit(source, request, Streamed(chunks, rows), monitor)


class Streamed(Backend):
    """The backend for rows that change, and whose features and classes may grow."""

    def __init__(self, later_chunks: Iterator[StreamChunk], rows: int | None) -> None:
        self.chunks, self.chunks_seen = later_chunks, 0
        self.at = StreamPlace(0, 0, 0, 0, rows or math.inf)

    def prepare(self, conditioning: Conditioning) -> Supply:
        return Supply("chunks", self.at.rows_per_epoch)

    @contextmanager
    def open(self, schedule: Schedule) -> Iterator[Engine]:
        settings, rows = schedule.settings, self.at.rows_per_epoch
        chunks = rows / len(self.problem) if rows < math.inf else CHUNKS_EXPECTED
        self.placement = place(self.problem, settings, settings.epochs * chunks)
        self.baseline = starting_loss(self.problem, settings, schedule.start.parameters)
        # The workers are forked before the background thread starts.
        with team_for(self.placement, None) as team:
            yield Engine(team, schedule.plan(self.problem), self.problem, self.placement.barrier)

    def passes(self, training: Training[Engine]) -> Generator[Pass, None, None]:
        team, self.order = training.store.team, OrderWatch(training.task)
        self.state = training.schedule.start.state  # as of the last chunk that was read
        waiting: StreamChunk | None
        waiting = StreamChunk(0, detached(self.problem, team), training.source.encoder)
        del self.problem

        def read() -> StreamChunk | None:
            with background.watching():
                chunk = next(self.chunks, None)
            if chunk is None:
                return None
            problem, self.state = condition(
                chunk.problem, training.solver, self.state, chunk.encoder
            )
            return chunk._replace(problem=detached(problem, team))

        with closing(Background(team)) as background, ExitStack() as stack:
            stack.callback(setattr, training, "cancelled", True)  # so that Ctrl-C need not wait
            # A callback must not wait for the next chunk, which may be hours away.
            reads_ahead = training.monitor.callback is None
            while waiting:
                self._adapt_to(waiting, training)
                background.submit(partial(self._train_chunk, waiting.problem, training))
                waiting = read() if reads_ahead else None
                loss = background.result()
                if len(training.history) >= HISTORY_LIMIT:
                    del training.history[-2::-2]
                yield Pass(self.at.epoch + 1, self.at.rows_seen, loss)
                waiting = waiting if reads_ahead else read()

    def check_result(self, training: Training[Engine]) -> None:
        if training.task.lacks_a_class:
            raise ValueError("the stream has only one class; classification needs at least 2")

    def _adapt_to(self, chunk: StreamChunk, training: Training[Engine]) -> None:
        problem, validation, seen = chunk.problem, training.source.validation, self.at.rows_seen
        if chunk.epoch and not self.at.epoch and abs(self.at.rows_per_epoch - seen) > seen / 10:
            self.at = self.at._replace(rows_per_epoch=seen, decay_from=seen)
        if chunk.epoch > self.at.epoch:
            self.at = self.at._replace(epoch=chunk.epoch, epoch_began=seen)
        width = max(problem.rows.n_features, validation.rows.n_features if validation else 0)
        self._rebuild(width, problem, training)
        training.schedule.start = training.schedule.start._replace(state=self.state)
        training.n_features = max(training.n_features, width)
        training.source.encoder = chunk.encoder
        if training.task.lacks_a_class and not problem.task.lacks_a_class:
            # The only class so far was trained as the negative one. It may turn out to sort last.
            if np.asarray(training.task.classes)[0] != np.asarray(problem.task.classes)[0]:
                training.publish()
                if "factors" in training.store.state:  # they have no sign, and have learnt nothing
                    training.store.state["factors"][:] = 0
                for name in training.store.state.keys() & training.solver.signed_fields:
                    training.store.state[name] *= -1
                training.store.load()
                self.order.mirror()
            training.task = problem.task
        self.order.see(problem)

    def _rebuild(self, width: int, problem: Problem, training: Training[Engine]) -> None:
        """If need be, go on with room for more features, or under a new conditioning."""
        room = training.store.plan.n_features
        old, new = training.conditioning, self.state.conditioning
        if width > room:
            room = min(width + width // 4, MAX_FEATURES)  # some to spare, so that this is rare
            check_memory(room, problem, training.schedule.settings, training.solver.plan_type)
        elif new is old:
            return
        training.store = engine = training.store.rebuilt(room, problem)
        if new is not old:
            engine.state.store(old.converted(engine.parameters, new)._replace(scale=1.0))
            training.validation = None
        engine.load()

    def _train_chunk(self, problem: Problem, training: Training[Engine]) -> float:
        engine, schedule, at = training.store, training.schedule, self.at
        total = at.rows_per_epoch * schedule.settings.epochs
        training.monitor.progress.total = int(total) if total < math.inf else None
        engine.take(problem)
        with training.showing_progress(engine, at.rows_seen):
            loss = engine.epoch(self.chunks_seen, schedule.chunk_steps(problem, at)).loss
        self.at = at._replace(rows_seen=at.rows_seen + len(problem))
        self.chunks_seen += 1
        # An automatic step cannot diverge. A large loss then only means unfamiliar rows.
        limit = float(np.finfo(float).max)
        if training.solver.request.step_size:
            self.baseline = max(self.baseline, starting_loss(problem, schedule.settings, None))
            limit = DIVERGED * self.baseline
        if not loss <= limit:
            raise training.diverged(f"chunk {self.chunks_seen}", loss)
        return loss


def detached(problem: Problem, team: Team) -> Problem:
    """A copy where the workers can see it. The source may then reuse its buffers."""

    def copy(array: np.ndarray) -> np.ndarray:
        return copy_into(team.zeros(array.shape, array.dtype), array, threads=1)

    rows = problem.rows.sparse
    indices, values = copy(rows.indices), copy(rows.values)
    rows = replace(rows, indices=indices, values=values, spans=rows.spans.copy())
    return replace(problem, rows=problem.rows.with_sparse(rows), targets=problem.targets.copy())
