"""`train_stream`: training on data that comes in chunks."""

from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._data.matrix import MAX_FEATURES
from .._data.problem import Problem, check_magnitude
from .._engine.engine import Engine, check_memory
from .._engine.placement import place, start_team
from .._engine.plan import make_plan
from .._method.checks import check_integer
from .._method.options import Extras, Request, check_arguments, check_incremental, lists_arguments
from .._model.model import Model, widened
from .._parallel.memory import copy_into
from .._parallel.team import Team
from .background import Background
from .choosing import choose_for_stream
from .choosing.steps import step_ceiling
from .chunks import Chunk, ChunkChecker, ChunkSource, OrderWatch
from .epochs import Training, step_at
from .start import DIVERGED, check_init, starting_loss, weights_of_init
from .watch import Watch, check_validation

NOT_FOR_STREAMS = ("sample_weight", "exposure", "patience", "tol", "checkpoint")
HISTORY_LIMIT = 1000  # records; an endless stream must not fill memory with them
CHUNKS_EXPECTED = 20  # when the length is unknown, for `workers=None`
LEAST_STEP = 0.01  # of the first step, in case `rows` was too low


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
        About how many rows an epoch has. With it the step can decay from the start, which gives a
        better model; without it, only from the second epoch on.

    The other options are those of `train`, with these differences. There is one epoch by default.
    The step and batch size are chosen on the first chunk. `shuffle` acts within a chunk.
    `history`, `validation` and `callback` go by chunks; in the first epoch, "loss" is that of rows
    not yet trained on. SVRG and SAGA need the whole set, and are refused.
    """
    request, extras = check_arguments(options, without=NOT_FOR_STREAMS)
    check_incremental(request)
    rows = None if rows is None else check_integer("rows", rows)
    check_init(extras.init, request, options)
    return fit_stream(
        ChunkChecker(request, classes, extras.init).read(chunks), rows, request, extras
    )


def fit_stream(
    chunks: Iterator[Chunk], rows: int | None, request: Request, extras: Extras
) -> Model:
    watch, start = Watch(extras), None
    _, problem, encoder = next(chunks)
    watch.validation = check_validation(extras.validation, problem, request, encoder)
    if extras.init is not None:
        width = max(extras.init.coef_.shape[-1], problem.rows.n_features)
        problem = replace(problem, rows=replace(problem.rows, n_features=width))
        start = weights_of_init(widened(extras.init, width), problem)
    check_magnitude(problem, request)
    check_memory(problem.rows.n_features, problem, request)
    settings = choose_for_stream(problem, request, start, rows)
    passes = settings.epochs * (rows / len(problem) if rows else CHUNKS_EXPECTED)
    placement = place(problem, settings, passes)

    # The workers are forked before the background thread starts.
    with closing(watch.progress), closing(start_team(placement, None)) as team:
        engine = Engine(team, make_plan(problem, settings), problem, placement.barrier)
        training = Training(
            engine, problem.task, encoder, placement, watch, problem.rows.n_features
        )
        training.begin(problem, start)
        baseline = starting_loss(problem, settings, start)
        stream = Stream(training, rows, baseline, automatic_step=not request.step_size)
        stream.waiting = Chunk(0, detached(problem, team), encoder)
        del problem, engine
        stream.train(chunks)
        if training.task.lacks_a_class:
            raise ValueError("the stream has only one class; classification needs at least 2")
        return training.result()


class Stream:
    """Drives a `Training` whose rows change, and whose features and classes may grow."""

    def __init__(
        self, training: Training, rows_per_epoch: int | None, baseline: float, automatic_step: bool
    ) -> None:
        self.training, self.rows_per_epoch = training, rows_per_epoch
        self.baseline, self.automatic_step = baseline, automatic_step
        self.order = OrderWatch(training.task)
        self.waiting: Chunk | None = None
        self.rows_seen = self.chunks_seen = self.decay_from = 0

    def train(self, chunks: Iterator[Chunk]) -> None:
        training, team = self.training, self.training.engine.team

        def read() -> Chunk | None:
            with background.watching():
                chunk = next(chunks, None)
            return chunk and chunk._replace(problem=detached(chunk.problem, team))

        with closing(Background(team)) as background, ExitStack() as stack:
            stack.callback(setattr, training, "cancelled", True)  # so that Ctrl-C need not wait
            # A callback must not wait for the next chunk, which may be hours away.
            reads_ahead = training.watch.callback is None
            while self.waiting:
                epoch = self.waiting.epoch
                self._adapt_to(self.waiting)
                background.submit(partial(self._train_chunk, self.waiting.problem))
                self.waiting = read() if reads_ahead else None
                loss = background.result()
                if len(training.history) >= HISTORY_LIMIT:
                    del training.history[-2::-2]
                if training.record(epoch + 1, self.rows_seen, loss):
                    return
                self.waiting = self.waiting if reads_ahead else read()

    def _adapt_to(self, chunk: Chunk) -> None:
        training, problem, validation = self.training, chunk.problem, self.training.watch.validation
        if chunk.epoch and self.rows_per_epoch is None:
            self.rows_per_epoch = self.decay_from = self.rows_seen
        width = max(problem.rows.n_features, validation.rows.n_features if validation else 0)
        if width > training.engine.plan.n_features:
            room = min(width + width // 4, MAX_FEATURES)  # some to spare, so that this is rare
            check_memory(room, problem, training.settings)
            training.engine = training.engine.widened(room, problem)
        training.n_features, training.encoder = max(training.n_features, width), chunk.encoder
        if training.task.lacks_a_class and not problem.task.lacks_a_class:
            # The only class so far was trained as the negative one. It may turn out to sort last.
            if np.asarray(training.task.classes)[0] != np.asarray(problem.task.classes)[0]:
                training.mirror()
                self.order.counts = self.order.counts[::-1]
            training.task = problem.task
        self.order.see(problem)

    def _train_chunk(self, problem: Problem) -> float:
        training, settings = self.training, self.training.settings
        total = self.rows_per_epoch and self.rows_per_epoch * settings.epochs
        training.watch.progress.total = total
        ceiling = np.inf
        if self.automatic_step:
            ceiling = step_ceiling(problem, settings, settings.batch_size)

        def step(rows: int) -> float:
            done = (rows - self.decay_from) / (total - self.decay_from) if total else 0
            return min(ceiling, step_at(settings, min(done, 1 - LEAST_STEP)))

        training.engine.take(problem)
        first, last = step(self.rows_seen), step(self.rows_seen + len(problem))
        loss = training.advance(self.chunks_seen, first, last, self.rows_seen).loss
        self.rows_seen, self.chunks_seen = self.rows_seen + len(problem), self.chunks_seen + 1
        self.baseline = max(self.baseline, starting_loss(problem, settings, None))
        # A step under the ceiling cannot diverge. A large loss then only means unfamiliar rows.
        if not loss <= (np.finfo(float).max if self.automatic_step else DIVERGED * self.baseline):
            raise training.diverged(f"chunk {self.chunks_seen}", loss)
        return loss


def detached(problem: Problem, team: Team) -> Problem:
    """A copy where the workers can see it. The source may then reuse its buffers."""

    def copy(array: np.ndarray) -> np.ndarray:
        return copy_into(team.zeros(array.shape, array.dtype), array, threads=1)

    rows = problem.rows
    indices, values = copy(rows.indices), copy(rows.values)
    rows = replace(rows, indices=indices, values=values, spans=rows.spans.copy())
    return replace(problem, rows=rows, targets=problem.targets.copy())
