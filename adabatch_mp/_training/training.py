"""What happens between a training's passes: history, validation, checkpoints and the model."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from .._data.conditioning import Conditioning
from .._data.parameters import FeatureArrays, Parameters
from .._data.problem import Problem, threads_for
from .._engine.engine import Engine, Store
from .._engine.placement import Placement
from .._errors import DivergenceError, advice, named
from .._method.options import Extras, Request
from .._model.model import Model, build_model
from .._parallel.memory import copy_into, private_zeros
from .._solvers.solver import Schedule, Solver
from .._solvers.state import OptimiserState
from .checkpoint import Checkpoint, Saved
from .progress import Progress
from .source import Source

DIVERGED = 100  # times the starting loss
LOSS_SAMPLE = 128  # rows
StoreType = TypeVar("StoreType", bound=Store)


class Monitor:
    """The clock, the progress bar, checkpoints and the callback."""

    def __init__(self, extras: Extras) -> None:
        if extras.callback is not None and not callable(extras.callback):
            raise TypeError(f"callback must be callable; got {extras.callback!r}")
        self.callback: Callable[[Model], object] | None = extras.callback
        self.origin, self.progress = time.perf_counter(), Progress(extras.progress)
        self.checkpoint_path = extras.checkpoint
        self.checkpoint: Checkpoint | None = None


class Pass(NamedTuple):
    """An epoch, or a chunk of a stream, that has been trained on."""

    epoch: int  # from 1
    rows: int  # since the training began
    loss: float
    is_last: bool = False
    parts: Sequence[tuple[float, int]] = ()  # the summed loss and the rows of each, for the curve


@dataclass(eq=False)
class Training(Generic[StoreType]):
    """One attempt at a model, with every choice made."""

    store: StoreType
    solver: Solver
    schedule: Schedule
    source: Source
    placement: Placement
    monitor: Monitor

    def __post_init__(self) -> None:
        self.n_features = self.store.plan.n_features  # of the model; a stream's store has more room
        self.history: list[dict[str, Any]] = []
        self.curve: list[list[float]] = []  # rows and loss, within the epochs
        self.finished = False
        self.best: FeatureArrays | None = None  # of least validation loss, under `patience`
        self.validation: Problem | None = None  # the source's, conditioned
        self.shift = 0.0  # of the final model's intercept
        self.cancelled = False  # set from another thread, to end a pass early
        self.failure: DivergenceError | None = None  # its own, and not one that a callback raised

    @property
    def conditioning(self) -> Conditioning:
        return self.schedule.start.state.conditioning

    def begin(self, problem: Problem) -> None:
        store, checkpoint, self.task = self.store, self.monitor.checkpoint, problem.task
        if self.schedule.settings.patience:
            self.best = FeatureArrays(best=np.zeros_like(store.state["weights"]))
            if "factors" in store.state:
                self.best["best_factors"] = np.zeros_like(store.state["factors"])
        if not (checkpoint and (saved := checkpoint.saved)):
            return self.schedule.start.load_into(store, problem)
        checkpoint.restore(*self._arrays())
        self.history, self.curve, self.finished = saved.history, saved.curve, saved.finished
        self.monitor.origin -= self.history[-1]["seconds"]
        store.tuning[:] = saved.state.tuning[: len(store.tuning)] if saved.state else 1
        store.load()

    @contextmanager
    def showing_progress(self, engine: Engine, rows_before: int) -> Iterator[None]:
        def show(fraction: float) -> None:
            if self.cancelled:
                raise InterruptedError
            self.monitor.progress.show(rows_before + fraction * engine.n_rows)

        engine.on_progress = show
        try:
            yield
        finally:
            engine.on_progress = None

    def diverged(self, where: str, loss: float | None = None) -> DivergenceError:
        symptom = "the weights overflowed" if loss is None else f"the loss rose to {loss:.3g}"
        remedy = "Look for extreme values"
        if self.solver.takes_step:
            remedy = (
                f"Pass a {named('step_size')} well below {self.schedule.settings.step_size:.3g}, "
                f"or {advice('None', command='leave it out')} to have it chosen, "
                "and scale any large columns"
            )
        self.failure = DivergenceError(f"training diverged in {where}: {symptom}. {remedy}")
        return self.failure

    def record(self, done: Pass) -> bool:
        """Add to the history, validate, checkpoint and call back. Say if the callback stops."""
        monitor, self.finished = self.monitor, done.is_last
        rows = self.history[-1]["rows"] if self.history else 0
        for loss, size in done.parts:
            rows += size
            self.curve += [[rows, loss / size]] if size else []
        seconds = time.perf_counter() - monitor.origin
        self.history.append(
            {"epoch": done.epoch, "rows": done.rows, "seconds": seconds, "loss": done.loss}
        )
        monitor.progress.show(done.rows, done.loss)
        self._constrain()
        if self.source.validation is not None:
            self._validate(self.source.validation)
        if monitor.checkpoint:
            self.publish()
            progress = self.history, self.curve, self.finished
            saved = Saved(self.schedule.settings, self._state(FeatureArrays()), *progress)
            monitor.checkpoint.save(saved, *self._arrays())
        stop, group = False, self.store.group
        if group.any(monitor.callback is not None):
            model = self._model(copies=True)
            with group.together():
                stop = monitor.callback is not None and bool(monitor.callback(model))
            stop = group.any(stop)
        monitor.origin = time.perf_counter() - seconds  # all this is no part of the training's time
        return stop

    def _constrain(self) -> None:
        if constrain := self.source.encoder.constraint(self.source.init is None):
            weights, group = self.publish().weights, self.store.group
            whole = group.join(weights) if group.size > 1 else weights
            constrain(whole)
            weights[:] = whole[group.first_feature :][: len(weights)]
            self.store.load()

    def _validate(self, validation: Problem) -> None:
        settings, parameters = self.schedule.settings, self.publish()
        threads = threads_for(settings)
        self.validation = self.validation or self.conditioning.apply(validation, threads)
        loss = self.validation.mean_loss(settings.loss_traits, parameters, threads)
        self.history[-1]["validation_loss"] = loss
        if self.best is not None and settings.patience:
            losses = [record["validation_loss"] for record in self.history]
            since_best = len(losses) - 1 - losses.index(min(losses))
            if since_best == 0:
                self.best.store(parameters, name="best")
            self.finished |= since_best >= settings.patience

    def _arrays(self) -> tuple[FeatureArrays, dict[str, np.ndarray]]:
        """All that a checkpoint holds, by feature and by row."""
        by_feature = FeatureArrays(self.store.state | (self.best or {}))
        return by_feature, self.store.by_row | self.schedule.by_row()

    def publish(self) -> Parameters:
        if not self.store.publish():
            raise self.diverged(f"epoch {self.history[-1]['epoch']}")
        return self.store.parameters

    def result(self) -> Model:
        """The final model. The store cannot be used afterwards."""
        return self._model(self.store.is_shared, self.best)

    def _model(self, copies: bool, best: FeatureArrays | None = None) -> Model:
        """Unless it `copies` them, the store's arrays are changed into the model's."""
        settings, store, scale = self.schedule.settings, self.store, self.publish().scale

        def copy(array: np.ndarray) -> np.ndarray:
            return copy_into(private_zeros(array.shape, array.dtype), array, threads_for(settings))

        kept = FeatureArrays({n: a for n, a in store.state.items() if n in self.solver.kept_fields})
        kept["weights"] = best["best"] if best else store.state["weights"]
        if settings.factors:
            kept["factors"] = best["best_factors"] if best else store.state["factors"]
        kept = kept.map(copy) if copies else kept
        group = store.group
        kept = kept.gathered(group) if group.size > 1 else kept.narrowed(self.n_features)
        weights, intercept, _, factors = kept.parameters()
        del kept["weights"]
        kept.pop("factors", None)
        if not best and scale != 1:
            weights *= scale
        intercept = intercept + intercept.dtype.type(self.shift)
        options = self.solver.reported(settings) | self.placement._asdict()
        if self.conditioning:
            weights, intercept, _, factors = self.conditioning.converted(
                Parameters(weights, intercept, 1.0, factors), Conditioning()
            )
            options["step_size"] = None  # no step for X as it is would do
        parts = weights, intercept, self.task, options, self.history, self.source.encoder
        return build_model(*parts, self._state(kept).to_arrays(), self.curve, factors)

    def _state(self, fields: FeatureArrays) -> OptimiserState:
        start, tuning = self.schedule.start, tuple(self.store.tuning.tolist())
        state = replace(start.state, tuning=tuning, fields=fields)
        if start.is_fresh:
            return replace(state, trusted_scale=state.scale, trusted_rows=state.moments.rows)
        return state


def starting_loss(problem: Problem, request: Request, start: Parameters | None) -> float:
    """The loss of the zero model, or of the given start if that is worse."""
    if problem.task.classes is not None:  # all rows then have the same loss at zero
        problem = problem.spaced(LOSS_SAMPLE)
        problem = problem.weighted(problem.sample_weight)
    loss = request.loss_traits
    margins = problem.offset(np.zeros((len(problem), problem.task.outputs)))
    zero = problem.row_losses(loss, margins).mean()
    return float(zero if start is None else max(zero, problem.mean_loss(loss, start)))
