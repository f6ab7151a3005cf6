"""`train_stream`: training on chunks, while a thread reads and checks the next."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from .._data.matrix import MAX_FEATURES
from .._data.problem import Problem, check_magnitude
from .._engine.engine import Engine, check_memory
from .._engine.placement import place, start_team
from .._engine.plan import make_plan
from .._method.options import Options, check_incremental, check_integer, check_options
from .._model.model import Model, widened
from .._parallel.team import Team
from .choosing import choose_for_stream, step_ceiling
from .chunks import Chunk, ChunkChecker, ChunkSource, OrderWatch, lacks_a_class, read_ahead
from .epochs import Clock, Run, Watch, step_at
from .fit import check_validation
from .progress import Progress
from .start import DIVERGED, check_init, divergence, starting_loss, weights_of_init

HISTORY_LIMIT = 1000  # records; an endless stream must not fill memory with them
CHUNKS_EXPECTED = 20  # when the length is unknown, for `workers=None`
LEAST_STEP = 0.01  # of the first, in case `rows` was too low


def train_stream(
    chunks: ChunkSource,
    *,
    classes: Any = None,
    rows: int | None = None,
    mode: str = "adabatch",
    workers: int | None = None,
    loss: str = "logistic",
    epochs: int | None = None,
    batch_size: int | None = None,
    step_size: float | None = None,
    schedule: str | None = None,
    l2: float = 0.0,
    l1: float = 0.0,
    penalty_weighting: str = "uniform",
    fit_intercept: bool = True,
    class_weight: Mapping[Any, float] | None = None,
    huber_delta: float = 1.0,
    shuffle: bool = True,
    seed: int = 0,
    validation: tuple[Any, Any] | None = None,
    init: Model | None = None,
    barrier: str = "auto",
    start_method: str | None = None,
    pin: str | None = "node",
    progress: bool | None = None,
    callback: Callable[[Model], object] | None = None,
) -> Model:
    """Fit a linear model to data that comes in chunks, of which a few are in memory at a time.

    chunks
        An iterable of (X, y), endless if `callback` stops it. For several `epochs`, one that can
        be iterated again, or a function that returns a new one. Later chunks may be wider.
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
    requested = check_options({**locals(), "patience": None, "tol": None})
    watch = Watch(Clock(), Progress(progress), callback)
    check_incremental(requested, "train")
    rows = None if rows is None else check_integer("rows", rows, 1, 2**63 - 1)
    check_init(init, requested)
    checker = ChunkChecker(requested, classes, init)
    rest = checker.read(chunks)
    _, problem = next(rest)
    watch.column_map = checker.column_map
    watch.validation = check_validation(validation, problem, requested, watch.column_map, False)
    start = None
    if init is not None:
        width = max(init.coef_.shape[-1], problem.rows.n_features)
        problem = replace(problem, rows=replace(problem.rows, n_features=width))
        start = weights_of_init(widened(init, width), problem, watch.column_map)
    check_magnitude(problem, requested)
    check_memory(problem.rows.n_features, problem, requested)
    chunks_expected = (requested.epochs or 1) * (rows / len(problem) if rows else CHUNKS_EXPECTED)
    options = place(problem, choose_for_stream(problem, requested, start, rows), chunks_expected)

    # The workers are forked before the reading thread starts.
    with closing(watch.progress), closing(start_team(options, inherited=[])) as team:
        stream = StreamRun(team, problem, options, watch, start, rows, not requested.step_size)
        with closing(read_ahead((0, problem), rest, team)) as checked:
            del problem
            stream.train(checked)
        if lacks_a_class(stream.run.task):
            raise ValueError("the stream has only one class; classification needs at least 2")
        return stream.run.result()


class StreamRun:
    """Drives a `Run` whose rows change, and whose features and classes may turn out to be more."""

    def __init__(
        self,
        team: Team,
        problem: Problem,
        options: Options,
        watch: Watch,
        start: np.ndarray | None,
        rows_per_epoch: int | None,
        automatic_step: bool,
    ) -> None:
        engine = Engine(team, make_plan(problem, options), problem, options)
        self.run = Run(engine, problem.task, options, watch, n_features=problem.rows.n_features)
        self.run.begin(problem, start)
        self.rows_per_epoch, self.automatic_step = rows_per_epoch, automatic_step
        self.rows_seen = self.decay_from = 0
        self.baseline = starting_loss(problem, options, start)
        if watch.validation is not None:
            self._widen(problem, watch.validation.rows.n_features)

    def train(self, chunks: Iterable[Chunk]) -> None:
        run, order = self.run, OrderWatch(self.run.task)
        for number, (epoch, problem) in enumerate(chunks):
            if epoch and self.rows_per_epoch is None:
                self.rows_per_epoch = self.decay_from = self.rows_seen
            self._widen(problem, problem.rows.n_features)
            if lacks_a_class(run.task) and not lacks_a_class(problem.task):
                self._name_second_class(problem, order)
            order.see(problem)
            loss = self._train_chunk(number, problem)
            self.rows_seen += len(problem)
            if len(run.history) >= HISTORY_LIMIT:
                del run.history[-2::-2]
            if run.record(epoch + 1, self.rows_seen, loss):
                return

    def _train_chunk(self, number: int, problem: Problem) -> float:
        run = self.run
        assert run.options.epochs
        total = self.rows_per_epoch and self.rows_per_epoch * run.options.epochs
        run.watch.progress.total = total
        ceiling = step_ceiling(problem, run.options) if self.automatic_step else np.inf

        def step(rows: int) -> float:
            done = (rows - self.decay_from) / (total - self.decay_from) if total else 0
            return min(ceiling, step_at(run.options, min(done, 1 - LEAST_STEP)))

        run.engine.take(problem)
        first, last = step(self.rows_seen), step(self.rows_seen + len(problem))
        loss = run.advance(number, first, last, self.rows_seen).loss
        self.baseline = max(self.baseline, starting_loss(problem, run.options, None))
        # Under the ceiling a large loss is no divergence, but rows unlike those before them.
        if not loss <= (np.finfo(float).max if self.automatic_step else DIVERGED * self.baseline):
            raise divergence(f"chunk {number + 1}", run.options, loss)
        return loss

    def _widen(self, problem: Problem, n_features: int) -> None:
        """Make room for this many features, and some more, so that it is seldom needed."""
        run, old = self.run, self.run.engine
        run.n_features = max(run.n_features or 0, n_features)
        if n_features > old.plan.n_features:
            capacity = min(n_features + n_features // 4, MAX_FEATURES)
            check_memory(capacity, problem, run.options)
            old.publish()
            run.engine = Engine(
                old.team, old.plan._replace(n_features=capacity), problem, run.options
            )
            for name, array in old.state.items():
                run.engine.state[name][: len(array) - 1] = array[:-1]
                run.engine.state[name][-1] = array[-1]
            run.engine.load()

    def _name_second_class(self, problem: Problem, order: OrderWatch) -> None:
        """The first class was trained as the negative one. If it sorts last, mirror the model."""
        run = self.run
        assert run.task.classes is not None
        assert problem.task.classes is not None
        if run.task.classes[0] != problem.task.classes[0]:
            run.publish()[:] *= -1
            run.engine.load()
            order.counts = order.counts[::-1]
        run.task = problem.task
