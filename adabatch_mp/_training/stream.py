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
from .._engine.placement import place, team_for
from .._engine.plan import make_plan
from .._engine.steps import Steps
from .._method.checks import check_integer
from .._method.options import Extras, Request, check_arguments, check_incremental, lists_arguments
from .._model.model import Model, widened
from .._parallel.memory import copy_into
from .._parallel.team import Team
from .background import Background
from .choosing import choose_for_stream
from .choosing.columns import condition
from .choosing.steps import step_ceiling
from .chunks import Chunk, ChunkChecker, ChunkSource, OrderWatch, with_first_joined
from .epochs import Training
from .experience import Experience
from .origin import Origin
from .schedule import CYCLES, steps_of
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
        About how many rows an epoch has, for the progress bar. In the paper's modes it also lets
        the step decay from the start, and not only from the second epoch on.

    The other options are those of `train`, with these differences. There is one epoch by default.
    The paper's modes choose their step on the first chunk. `shuffle` acts within a chunk.
    `history`, `validation` and `callback` go by chunks; in the first epoch, "loss" is that of rows
    not yet trained on. Unless a step is given, tiny first chunks are joined until they hold 16
    rows. SVRG and SAGA need the whole set, and are refused.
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
    watch, start, init = Watch(extras), None, extras.init
    if not (request.step_size or init):
        chunks = with_first_joined(chunks)
    first = next(chunks)
    problem, encoder = first.problem, first.encoder
    watch.validation = check_validation(extras.validation, problem, request, encoder)
    if init is not None:
        width = max(init.coef_.shape[-1], problem.rows.n_features)
        init = widened(init, width)
        problem = replace(problem, rows=replace(problem.rows, n_features=width))
        start = weights_of_init(init, problem)
    check_magnitude(problem, request)
    check_memory(problem.rows.n_features, problem, request)
    experience = Experience.of_model(init, request)
    problem, experience = condition(problem, request, experience, encoder)
    origin = Origin.of(start, experience, problem)
    settings = choose_for_stream(problem, request, origin, rows)
    passes = settings.epochs * (rows / len(problem) if rows else CHUNKS_EXPECTED)
    placement = place(problem, settings, passes)

    # The workers are forked before the background thread starts.
    with closing(watch.progress), team_for(placement, None) as team:
        engine = Engine(team, make_plan(problem, settings), problem, placement.barrier)
        training = Training(
            engine, origin, problem.task, encoder, placement, watch, problem.rows.n_features
        )
        training.begin(problem)
        stream = Stream(training, request, rows, starting_loss(problem, settings, origin.weights))
        stream.waiting = Chunk(0, detached(problem, team), encoder)
        del first, problem, engine
        stream.train(chunks)
        if training.task.lacks_a_class:
            raise ValueError("the stream has only one class; classification needs at least 2")
        return training.result()


class Stream:
    """Drives a `Training` whose rows change, and whose features and classes may grow."""

    def __init__(
        self, training: Training, request: Request, rows_per_epoch: int | None, baseline: float
    ) -> None:
        self.training, self.request, self.rows_per_epoch = training, request, rows_per_epoch
        self.baseline, self.epoch, self.epoch_began = baseline, 0, 0
        self.experience = training.origin.experience  # as of the last chunk that was read
        self.order = OrderWatch(training.task)
        self.waiting: Chunk | None = None
        self.rows_seen = self.chunks_seen = self.decay_from = 0

    def train(self, chunks: Iterator[Chunk]) -> None:
        training, team = self.training, self.training.engine.team

        def read() -> Chunk | None:
            with background.watching():
                chunk = next(chunks, None)
            if chunk is None:
                return None
            problem, self.experience = condition(
                chunk.problem, self.request, self.experience, chunk.encoder
            )
            return chunk._replace(problem=detached(problem, team))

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
        if chunk.epoch > self.epoch:
            self.epoch, self.epoch_began = chunk.epoch, self.rows_seen
        room = training.engine.plan.n_features
        width = max(problem.rows.n_features, validation.rows.n_features if validation else 0)
        if width > room or self.experience.conditioning is not training.conditioning:
            if width > room:
                room = min(width + width // 4, MAX_FEATURES)  # some to spare, so that this is rare
                check_memory(room, problem, training.settings)
            training.rebuild(room, problem, self.experience)
        training.origin = training.origin._replace(experience=self.experience)
        training.n_features, training.encoder = max(training.n_features, width), chunk.encoder
        if training.task.lacks_a_class and not problem.task.lacks_a_class:
            # The only class so far was trained as the negative one. It may turn out to sort last.
            if np.asarray(training.task.classes)[0] != np.asarray(problem.task.classes)[0]:
                training.mirror()
                self.order.mirror()
            training.task = problem.task
        self.order.see(problem)

    def _train_chunk(self, problem: Problem) -> float:
        training, settings = self.training, self.training.settings
        total = self.rows_per_epoch and self.rows_per_epoch * settings.epochs
        training.watch.progress.total = total
        training.engine.take(problem)
        loss = training.advance(self.chunks_seen, self._steps(problem), self.rows_seen).loss
        self.rows_seen, self.chunks_seen = self.rows_seen + len(problem), self.chunks_seen + 1
        # An automatic step cannot diverge. A large loss then only means unfamiliar rows.
        limit = float(np.finfo(float).max)
        if self.request.step_size:
            self.baseline = max(self.baseline, starting_loss(problem, settings, None))
            limit = DIVERGED * self.baseline
        if not loss <= limit:
            raise training.diverged(f"chunk {self.chunks_seen}", loss)
        return loss

    def _steps(self, problem: Problem) -> Steps:
        settings, origin, per_epoch = (
            self.training.settings,
            self.training.origin,
            self.rows_per_epoch,
        )
        ends = np.array([self.rows_seen, self.rows_seen + len(problem)])
        if settings.schedule == CYCLES:
            span = (ends - self.epoch_began) / (per_epoch or np.inf)
            begin, end = np.minimum(span, 1 - LEAST_STEP).tolist()
            return steps_of(settings, origin, self.epoch, self.rows_seen, (begin, end))
        # The step decays over the whole stream, from when its length is known.
        total = (per_epoch or np.inf) * settings.epochs
        done = np.minimum((ends - self.decay_from) / (total - self.decay_from), 1 - LEAST_STEP)
        begin, end = (done * settings.epochs - self.epoch).tolist()
        steps = steps_of(settings, origin, self.epoch, self.rows_seen, (begin, end))
        if self.request.step_size or settings.mode_traits.adapts:
            return steps
        ceiling = step_ceiling(problem, settings, settings.batch_size)
        return Steps(min(steps.first, ceiling), min(steps.last, ceiling))


def detached(problem: Problem, team: Team) -> Problem:
    """A copy where the workers can see it. The source may then reuse its buffers."""

    def copy(array: np.ndarray) -> np.ndarray:
        return copy_into(team.zeros(array.shape, array.dtype), array, threads=1)

    rows = problem.rows
    indices, values = copy(rows.indices), copy(rows.values)
    rows = replace(rows, indices=indices, values=values, spans=rows.spans.copy())
    return replace(problem, rows=rows, targets=problem.targets.copy())
