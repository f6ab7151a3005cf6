"""The epochs around the engine: the step's schedule, history, stopping and checkpoints."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._data.labels import Task
from .._data.problem import Problem, threads_for
from .._engine.engine import Engine, EpochResult
from .._engine.placement import Placement
from .._errors import DivergenceError, named, warn
from .._features.encoder import Encoder
from .._method.options import Settings
from .._model.model import Model, build_model
from .._parallel.memory import copy_into, private_zeros
from .start import DIVERGED, divergence, first_intercept, spaced_rows, starting_loss
from .watch import Watch


@dataclass
class Training:
    """One attempt at a model, with every choice made."""

    engine: Engine
    task: Task
    encoder: Encoder
    placement: Placement
    watch: Watch
    n_features: int  # of the model; a stream's engine has room for more
    history: list[dict[str, Any]] = field(default_factory=list)
    finished: bool = False
    best: np.ndarray | None = None  # the weights of least validation loss, under `patience`
    published: bool = False  # the engine's state is up to date
    cancelled: bool = False  # set from another thread, to end an epoch early
    failure: DivergenceError | None = None  # its own, as opposed to one that a callback raised

    @property
    def settings(self) -> Settings:
        return self.engine.plan.settings

    def begin(self, problem: Problem, start: np.ndarray | None) -> None:
        engine, checkpoint = self.engine, self.watch.checkpoint
        if self.settings.patience:
            self.best = np.zeros_like(engine.weights)
        if checkpoint and checkpoint.saved:
            checkpoint.restore(self._state())
            self.history, self.finished = checkpoint.saved.history, checkpoint.saved.finished
            self.watch.clock.origin -= self.history[-1]["seconds"]
        elif start is not None:
            engine.weights[:] = start
        else:
            engine.weights[-1] = first_intercept(problem, self.settings)
        engine.load(intercept_only=start is None and not self.history)

    def run_epochs(
        self, problem: Problem, start: np.ndarray | None, loss_limit: float, must_converge: bool
    ) -> None:
        """Run those that remain. The last one's loss may be `loss_limit` times the start's."""
        settings, n = self.settings, len(problem)
        baseline = starting_loss(problem, settings, start)
        self.watch.progress.total = n * settings.epochs
        while not self.finished:
            epoch = len(self.history)
            result = self.advance(epoch, *steps_of_epoch(settings, epoch), epoch * n)
            self.finished = epoch + 1 == settings.epochs
            if not result.loss <= baseline * (loss_limit if self.finished else DIVERGED):
                raise self.diverged(f"epoch {epoch + 1}", result.loss)
            if settings.tol and result.change <= settings.tol:
                self.finished = True
            elif settings.tol and self.finished and must_converge and problem.group.is_root:
                warn(
                    f"the weights still moved by {result.change:.2g} in the last of {epoch + 1} "
                    f"epochs, more than {named('tol', settings.tol)}; scale the columns, or raise "
                    f"the penalty, {named('tol')} or {named('epochs')}"
                )
            if self.record(epoch + 1, (epoch + 1) * n, result.loss):
                break
        if self.best is None:
            # An epoch's loss is taken before each update, so nothing has judged the last update.
            # A small sample's loss is noisy, so its limit is looser.
            sample = spaced_rows(problem)
            loss = sample.mean_loss(settings.loss_traits, self.publish(), threads=1)
            if not loss <= DIVERGED**2 * max(baseline, starting_loss(sample, settings, start)):
                raise self.diverged(f"epoch {len(self.history)}", loss)

    def diverged(self, where: str, loss: float | None = None) -> DivergenceError:
        self.failure = divergence(where, self.settings, loss)
        return self.failure

    def advance(
        self, number: int, first_step: float, last_step: float, rows_before: int
    ) -> EpochResult:
        def show(fraction: float) -> None:
            if self.cancelled:
                raise InterruptedError
            self.watch.progress.show(rows_before + fraction * engine.n_rows)

        engine, self.published = self.engine, False
        engine.on_progress = show
        try:
            return engine.epoch(number, first_step, last_step)
        finally:
            engine.on_progress = None

    def record(self, epoch: int, rows: int, loss: float) -> bool:
        """Add to the history, validate, checkpoint and call back. Say if the callback stops."""
        watch, group = self.watch, self.engine.group
        self.history.append(
            {"epoch": epoch, "rows": rows, "seconds": watch.clock.read(), "loss": loss}
        )
        watch.progress.show(rows, loss)
        with watch.clock.paused():
            if watch.validation is not None:
                self._validate(watch.validation)
            if watch.checkpoint:
                self.publish()
                watch.checkpoint.save(self.settings, self.history, self.finished, self._state())
            if not group.any(watch.callback is not None):
                return False
            model = self._model(self.publish(), own=False)
            with group.together():
                stop = watch.callback is not None and bool(watch.callback(model))
            return group.any(stop)

    def _validate(self, validation: Problem) -> None:
        settings, weights = self.settings, self.publish()
        loss = validation.mean_loss(settings.loss_traits, weights, threads_for(settings))
        self.history[-1]["validation_loss"] = loss
        if self.best is not None and settings.patience:
            losses = [record["validation_loss"] for record in self.history]
            since_best = len(losses) - 1 - losses.index(min(losses))
            if since_best == 0:
                copy_into(self.best, weights, threads_for(settings))
            self.finished |= since_best >= settings.patience

    def _state(self) -> dict[str, np.ndarray]:
        return self.engine.state | ({} if self.best is None else {"best": self.best})

    def publish(self) -> np.ndarray:
        if not self.published and not self.engine.publish():
            raise self.diverged(f"epoch {self.history[-1]['epoch']}")
        self.published = True
        return self.engine.weights

    def mirror(self) -> None:
        """Swap the two classes."""
        self.publish()[:] *= -1
        self.engine.load()

    def result(self) -> Model:
        """The final model. The team is dismissed."""
        weights = self.publish() if self.best is None else self.best
        self.engine.team.dismiss()
        own = self.best is not None or not self.engine.team.uses_shared_memory
        return self._model(weights, own)

    def _model(self, weights: np.ndarray, own: bool) -> Model:
        if not own:
            copy = private_zeros(weights.shape, weights.dtype)
            weights = copy_into(copy, weights, threads_for(self.settings))
        features = self.engine.group.join(weights[: self.n_features])
        options = vars(self.settings) | self.placement._asdict()
        return build_model(features, weights[-1], self.task, options, self.history, self.encoder)


def step_at(settings: Settings, fraction_done: float) -> float:
    return settings.step_size * (1 - fraction_done if settings.schedule == "linear" else 1)


def steps_of_epoch(settings: Settings, epoch: int) -> tuple[float, float]:
    epochs = settings.epochs
    return step_at(settings, epoch / epochs), step_at(settings, (epoch + 1) / epochs)
