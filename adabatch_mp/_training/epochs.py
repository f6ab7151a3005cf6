"""The epochs around the engine: history, stopping, checkpoints and the model."""

import sys
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._data.conditioning import Conditioning
from .._data.labels import Task
from .._data.problem import Problem, threads_for
from .._engine.engine import Engine, EpochResult
from .._engine.placement import Placement
from .._engine.steps import Steps, Tuning
from .._errors import DivergenceError, named, warn
from .._features.encoder import Encoder
from .._method.options import Settings
from .._model.model import Model, build_model
from .._parallel.memory import copy_into, private_zeros
from .checkpoint import Saved
from .experience import BY_FEATURE, Experience
from .origin import Origin, recondition
from .revision import (
    emphasis_on_hard_rows,
    is_nearly_separable,
    is_revisable,
    revised_epochs,
)
from .schedule import CYCLES, steps_of
from .start import DIVERGED, divergence, spaced_rows, starting_loss
from .watch import Watch

CURVE_EPOCHS = 8  # after these, a point for each epoch is enough


@dataclass
class Training:
    """One attempt at a model, with every choice made."""

    engine: Engine
    origin: Origin  # a stream keeps its experience up to date
    task: Task
    encoder: Encoder
    placement: Placement
    watch: Watch
    n_features: int  # of the model; a stream's engine has room for more
    history: list[dict[str, Any]] = field(default_factory=list)
    curve: list[list[float]] = field(default_factory=list)  # rows and loss, within the epochs
    finished: bool = False
    best: np.ndarray | None = None  # the weights of least validation loss, under `patience`
    errors: np.ndarray | None = None  # each row's last |derivative|; all 0 unless separable
    validation: Problem | None = None  # the watch's, conditioned
    published: bool = False  # the engine's state is up to date
    cancelled: bool = False  # set from another thread, to end an epoch early
    failure: DivergenceError | None = None  # its own, as opposed to one that a callback raised

    @property
    def settings(self) -> Settings:
        return self.engine.plan.settings

    @property
    def conditioning(self) -> Conditioning:
        return self.origin.experience.conditioning

    def begin(self, problem: Problem) -> None:
        engine, checkpoint = self.engine, self.watch.checkpoint
        if self.settings.patience:
            self.best = np.zeros_like(engine.weights)
        if not (checkpoint and (saved := checkpoint.saved)):
            return self.origin.load_into(engine, problem)
        checkpoint.restore(self._state())
        self.history, self.curve, self.finished = saved.history, saved.curve, saved.finished
        self.watch.clock.origin -= self.history[-1]["seconds"]
        engine.tuning[:] = self.origin.experience.tuning
        engine.load()

    def run_epochs(self, problem: Problem, loss_limit: float, open_ended: bool) -> None:
        """Run those that remain. The last one's loss may be `loss_limit` times the start's.

        A training is open-ended if the caller has left its number of epochs to us.
        """
        settings, n, start, group = self.settings, len(problem), self.origin.weights, problem.group
        # One pass of bounded steps cannot diverge. A large loss then only means unfamiliar rows.
        bounded = settings.mode_traits.adapts and settings.epochs == 1
        baseline = (
            sys.float_info.max / DIVERGED if bounded else starting_loss(problem, settings, start)
        )
        self.watch.progress.total = n * settings.epochs
        while not self.finished:
            epoch = len(self.history)
            steps = steps_of(settings, self.origin, epoch, epoch * n)
            emphasis = None
            if epoch and self.errors is not None and self.errors.any():
                # All ranks must pass over the very same rows, so they take the root's word for it.
                emphasis = group.sum(emphasis_on_hard_rows(self.errors) * group.is_root)
            result = self.advance(epoch, steps, epoch * n, emphasis)
            self._extend_curve(epoch * n, result)
            separable = emphasis is not None
            if not epoch and is_revisable(problem, settings):
                # After `init` the rows may have been trained on before, and would look easy.
                separable = start is None and group.any(
                    is_nearly_separable(problem, settings, result)
                )
                settings = self._revise(problem, separable) if open_ended else settings
            self.finished = epoch + 1 == settings.epochs
            if separable and self.errors is not None and not self.finished:
                self.engine.note_errors(self.errors, emphasis)
            if not result.loss <= baseline * (loss_limit if self.finished else DIVERGED):
                raise self.diverged(f"epoch {epoch + 1}", result.loss)
            if settings.tol and result.change <= settings.tol:
                self.finished = True
            elif settings.tol and self.finished and open_ended and group.is_root:
                warn(
                    f"the weights still moved by {result.change:.2g} in the last of {epoch + 1} "
                    f"epochs, more than {named('tol', settings.tol)}; scale the columns, or raise "
                    f"the penalty, {named('tol')} or {named('epochs')}"
                )
            if self.record(epoch + 1, (epoch + 1) * n, result.loss):
                break
        # The adaptive rule's steps are bounded, so it needs no such check.
        if self.best is None and not settings.mode_traits.adapts:
            # An epoch's loss is taken before each update, so nothing has judged the last update.
            # A small sample's loss is noisy, so its limit is looser.
            sample = spaced_rows(problem)
            loss = sample.mean_loss(settings.loss_traits, self.publish(), threads=1)
            if not loss <= DIVERGED**2 * max(baseline, starting_loss(sample, settings, start)):
                raise self.diverged(f"epoch {len(self.history)}", loss)

    def _revise(self, problem: Problem, separable: bool) -> Settings:
        epochs = revised_epochs(problem, self.settings, separable, Tuning(*self.engine.tuning))
        self.engine.plan = self.engine.plan._replace(settings=replace(self.settings, epochs=epochs))
        self.watch.progress.total = len(problem) * epochs
        return self.settings

    def diverged(self, where: str, loss: float | None = None) -> DivergenceError:
        self.failure = divergence(where, self.settings, loss)
        return self.failure

    def advance(
        self, number: int, steps: Steps, rows_before: int, emphasis: np.ndarray | None = None
    ) -> EpochResult:
        def show(fraction: float) -> None:
            if self.cancelled:
                raise InterruptedError
            self.watch.progress.show(rows_before + fraction * engine.n_rows)

        engine, self.published = self.engine, False
        engine.on_progress = show
        try:
            return engine.epoch(number, steps, emphasis)
        finally:
            engine.on_progress = None

    def _extend_curve(self, rows: int, result: EpochResult) -> None:
        if len(self.history) < CURVE_EPOCHS:
            for loss, size in zip(*(part.tolist() for part in result.curve), strict=True):
                rows += size
                self.curve += [[rows, loss / size]] if size else []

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
                progress = self.history, self.curve, self.finished
                saved = Saved(self.settings, self._experience({}), *progress)
                watch.checkpoint.save(saved, self._state())
            if not group.any(watch.callback is not None):
                return False
            self.publish()
            model = self._model(own=False)
            with group.together():
                stop = watch.callback is not None and bool(watch.callback(model))
            return group.any(stop)

    def _validate(self, validation: Problem) -> None:
        settings, weights = self.settings, self.publish()
        threads = threads_for(settings)
        self.validation = self.validation or self.conditioning.apply(validation, threads)
        loss = self.validation.mean_loss(settings.loss_traits, weights, threads, self.engine.scale)
        self.history[-1]["validation_loss"] = loss
        if self.best is not None and settings.patience:
            losses = [record["validation_loss"] for record in self.history]
            since_best = len(losses) - 1 - losses.index(min(losses))
            if since_best == 0:
                copy_into(self.best, weights, threads)[:-1] *= self.engine.scale
            self.finished |= since_best >= settings.patience

    def _state(self) -> dict[str, np.ndarray]:
        own = {"best": self.best, "errors": self.errors}
        return self.engine.state | {name: array for name, array in own.items() if array is not None}

    def publish(self) -> np.ndarray:
        if not self.published and not self.engine.publish():
            raise self.diverged(f"epoch {self.history[-1]['epoch']}")
        self.published = True
        return self.engine.weights

    def mirror(self) -> None:
        """Swap the two classes."""
        self.publish()[:] *= -1
        self.engine.state.get("slack", np.zeros(0))[:] *= -1
        self.engine.load()

    def rebuild(self, n_features: int, problem: Problem, experience: Experience) -> None:
        """Go on with the same model, with room for more features or under a new conditioning."""
        engine = self.engine = self.engine.rebuilt(n_features, problem)
        if experience.conditioning is not self.conditioning:
            # `recondition` needs the intercept and the weights on one scale.
            engine.weights[-1] /= engine.scale
            engine.weights[:] = recondition(
                engine.weights, self.conditioning, experience.conditioning
            )
            engine.weights[-1] *= engine.scale
            self.validation = None
        engine.load()

    def result(self) -> Model:
        """The final model. The engine cannot be used afterwards."""
        self.publish()
        return self._model(own=not self.engine.team.uses_shared_memory, best=self.best)

    def _model(self, own: bool, best: np.ndarray | None = None) -> Model:
        """If the engine's arrays are the model's own, they are changed and not copied."""
        settings, engine = self.settings, self.engine

        def whole(array: np.ndarray) -> np.ndarray:
            if not own:
                copy = private_zeros(array.shape, array.dtype)
                array = copy_into(copy, array, threads_for(settings))
            if engine.group.size > 1:
                return np.concatenate([engine.group.join(array[:-1]), array[-1:]])
            array[self.n_features] = array[-1]
            return array[: self.n_features + 1]

        weights = whole(engine.weights if best is None else best)
        if best is None and engine.scale != 1:
            weights[:-1] *= engine.scale
        if self.conditioning:
            weights = recondition(weights, self.conditioning, Conditioning())
        fields = {name: whole(array) for name, array in engine.state.items() if name in BY_FEATURE}
        options = vars(settings) | self.placement._asdict()
        if settings.mode_traits.adapts or self.conditioning:  # no step for X as it is would do
            options["step_size"] = None
        if settings.schedule == CYCLES:
            options["schedule"] = None
        parts = weights[:-1], weights[-1], self.task, options, self.history, self.encoder
        return build_model(*parts, self._experience(fields).to_arrays(), self.curve)

    def _experience(self, fields: dict[str, np.ndarray]) -> Experience:
        experience, tuning = self.origin.experience, Tuning(*self.engine.tuning.tolist())
        if self.origin.weights is None:
            rows = experience.moments.rows
            experience = replace(experience, trusted_scale=tuning.scale, trusted_rows=rows)
        return replace(experience, tuning=tuning, fields=fields)
