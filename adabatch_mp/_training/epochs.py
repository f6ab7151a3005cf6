"""The epoch loop around the engine: the schedule, history, stopping and checkpoints."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._data.labels import Task
from .._data.problem import Problem, threads_for
from .._engine.engine import Engine, EpochResult
from .._errors import warn
from .._method.options import Options
from .._model.model import Model, build_model
from .._parallel.memory import copy_into, private_zeros
from .._readers.columns import ColumnMap
from .checkpoint import Checkpoint
from .progress import Progress
from .start import DIVERGED, divergence, first_intercept, spaced_rows, starting_loss


class Clock:
    """Seconds since the call began, less those spent on watching it."""

    def __init__(self) -> None:
        self.origin = time.perf_counter()

    def read(self) -> float:
        return time.perf_counter() - self.origin

    @contextmanager
    def paused(self) -> Iterator[None]:
        reading = self.read()
        yield
        self.origin = time.perf_counter() - reading


@dataclass
class Watch:
    """All that looks on while a model trains."""

    clock: Clock
    progress: Progress
    callback: Callable[[Model], object] | None
    column_map: ColumnMap | None = None
    validation: Problem | None = None
    checkpoint: Checkpoint | None = None

    def __post_init__(self) -> None:
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable; got {self.callback!r}")


@dataclass
class Run:
    """One attempt at training, with every option resolved."""

    engine: Engine
    task: Task
    options: Options
    watch: Watch
    history: list[dict[str, Any]] = field(default_factory=list)
    finished: bool = False
    best: np.ndarray | None = None  # the weights of least validation loss, under `patience`
    must_converge: bool = False  # the caller set no number of epochs
    published: bool = False
    n_features: int | None = None  # of the model, where the engine has room for more

    def begin(self, problem: Problem, start: np.ndarray | None) -> None:
        engine, checkpoint = self.engine, self.watch.checkpoint
        if self.options.patience:
            self.best = np.zeros_like(engine.weights)
        if checkpoint and checkpoint.saved:
            checkpoint.restore(self._state())
            self.history, self.finished = checkpoint.saved["history"], checkpoint.saved["finished"]
            self.watch.clock.origin -= self.history[-1]["seconds"]
        elif start is not None:
            engine.weights[:] = start
        else:
            engine.weights[-1] = first_intercept(problem, self.options)
        engine.load(intercept_only=start is None and not self.history)

    def train(self, problem: Problem, start: np.ndarray | None, loss_limit: float) -> None:
        """Run the remaining epochs. The last one's loss may be `loss_limit` times the start's."""
        options, n = self.options, len(problem)
        assert options.epochs
        baseline = starting_loss(problem, options, start)
        self.watch.progress.total = n * options.epochs
        while not self.finished:
            epoch = len(self.history)
            result = self.advance(epoch, *steps_of_epoch(options, epoch, options.epochs), epoch * n)
            self.finished = epoch + 1 == options.epochs
            if not result.loss <= baseline * (loss_limit if self.finished else DIVERGED):
                raise divergence(f"epoch {epoch + 1}", options, result.loss)
            if options.tol and result.change <= options.tol:
                self.finished = True
            elif options.tol and self.finished and self.must_converge and problem.group.is_root:
                warn(
                    f"the weights still moved by {result.change:.2g} in the last of {epoch + 1} "
                    f"epochs, more than tol={options.tol:g}; scale the columns, or raise the "
                    "penalty, tol or epochs"
                )
            if self.record(epoch + 1, (epoch + 1) * n, result.loss):
                break
        if self.best is None:  # losses are taken before each update, so none has seen the last
            sample = spaced_rows(problem)  # a few rows are a noisy witness, so allow them more
            loss = sample.loss(options, self.publish(), threads=1)
            if not loss <= DIVERGED**2 * max(baseline, starting_loss(sample, options, start)):
                raise divergence(f"epoch {len(self.history)}", options, loss)

    def advance(
        self, number: int, first_step: float, last_step: float, rows_before: int
    ) -> EpochResult:
        engine, show = self.engine, self.watch.progress.show
        engine.on_progress = lambda fraction: show(rows_before + fraction * engine.n_rows)
        self.published = False
        try:
            return engine.epoch(number, first_step, last_step, bool(self.options.tol))
        finally:
            engine.on_progress = None

    def record(self, epoch: int, rows: int, loss: float) -> bool:
        """Add to the history and let all who watch have their turn. Say if the callback stops."""
        watch = self.watch
        self.history.append(
            {"epoch": epoch, "rows": rows, "seconds": watch.clock.read(), "loss": loss}
        )
        watch.progress.show(rows, loss)
        with watch.clock.paused():
            if watch.validation is not None:
                self._validate(watch.validation)
            if watch.checkpoint:
                self.publish()
                progress = {"history": self.history, "finished": self.finished}
                watch.checkpoint.save(self.options, progress, self._state())
            group, stop = self.engine.group, False
            if group.any(watch.callback is not None):
                model = self._model(self.publish(), own=False)
                with group.together():
                    stop = watch.callback is not None and bool(watch.callback(model))
                return group.any(stop)
        return False

    def _validate(self, validation: Problem) -> None:
        weights = self.publish()
        loss = validation.loss(self.options, weights, threads_for(self.options))
        self.history[-1]["validation_loss"] = loss
        if self.best is not None and self.options.patience:
            losses = [record["validation_loss"] for record in self.history]
            since_best = len(losses) - 1 - losses.index(min(losses))
            if since_best == 0:
                copy_into(self.best, weights, threads_for(self.options))
            self.finished |= since_best >= self.options.patience

    def _state(self) -> dict[str, np.ndarray]:
        return self.engine.state | ({} if self.best is None else {"best": self.best})

    def publish(self) -> np.ndarray:
        if not self.published and not self.engine.publish():
            raise divergence(f"epoch {self.history[-1]['epoch']}", self.options)
        self.published = True
        return self.engine.weights

    def result(self) -> Model:
        """The final model. The team is dismissed."""
        weights = self.publish() if self.best is None else self.best
        self.engine.team.dismiss()
        return self._model(weights, own=self.best is not None or self.engine.team.size == 1)

    def _model(self, weights: np.ndarray, own: bool) -> Model:
        if not own:
            weights = copy_into(
                private_zeros(weights.shape, weights.dtype), weights, threads_for(self.options)
            )
        return build_model(
            self.engine.group.join(weights[:-1][: self.n_features]),
            weights[-1],
            self.task,
            self.options.as_dict(),
            self.history,
            self.watch.column_map,
        )


def step_at(options: Options, fraction_done: float) -> float:
    assert options.step_size
    return options.step_size * (1 - fraction_done if options.schedule == "linear" else 1)


def steps_of_epoch(options: Options, epoch: int, epochs: int) -> tuple[float, float]:
    return step_at(options, epoch / epochs), step_at(options, (epoch + 1) / epochs)
