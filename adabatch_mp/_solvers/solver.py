"""What the driver and the backends ask of a solver: to choose, to start, to step and to merge."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from .._data.problem import Problem
from .._engine.engine import Engine, EpochResult
from .._engine.plan import Plan, Steps
from .._method.options import Request, Settings
from .._model.model import Model
from .factors import factor_steps
from .state import OptimiserState, Start

FACTOR_FIELDS = "factor_rows", "factor_squares"  # which every solver keeps
LEAST_STEP = 0.01  # of a stream's first step, in case it is longer than it was said to be


@dataclass
class Pace:
    """What the calls of `partial_fit` so far have settled. Pickles hold these in their order."""

    rows_seen: int = 0
    heaviest: float = 0.0  # the largest mean weight of a batch
    # For a solver that chooses a step, of the batch on which it did so:
    rows: int = 0
    scale: float = 1.0  # its mean ‖x‖²
    step_size: float = 0.0
    batch_size: int = 1
    mean_weight: float = 0.0  # of all rows so far
    first_rows: tuple[Any, ...] = ()  # X, y and the weights, while the model has had too few


class Advice(NamedTuple):
    """What held-out rows have said of a problem."""

    epochs: int
    shrinkage: float  # multiplies what the trained model adds to the best constant
    is_noisy: bool = False  # it is a table that loses nothing by far larger batches
    factor_penalty: float = 0.0  # 0 without factors


class Supply(NamedTuple):
    """How the rows come. A solver chooses from one problem, which may hold only the first."""

    kind: Literal["whole", "chunks", "calls", "partitions"]
    rows: float  # in an epoch; infinite if that is not known
    pace: Pace | None = None  # for calls of `partial_fit`; the solver updates it
    advice: Advice | None = None  # if the features were fitted to these rows, only this is honest


class StreamPlace(NamedTuple):
    """Where a chunk lies. All count rows since the training began."""

    epoch: int
    rows_seen: int
    epoch_began: int
    decay_from: int  # when the length of an epoch became known
    rows_per_epoch: float  # infinite until then


class Schedule:
    """One training's settings, and its step at each point."""

    def __init__(self, plan_type: type[Plan], settings: Settings, start: Start) -> None:
        self.plan_type, self.settings = plan_type, settings
        self.start = start  # a stream keeps its state up to date

    def plan(self, problem: Problem) -> Plan:
        return self.plan_type.of(problem, self.settings)

    def steps(self, epoch: int, rows_done: int, span: tuple[float, float] = (0, 1)) -> Steps:
        """For a span of an epoch, once this training has been through `rows_done` rows."""
        first, last = (self.settings.step_size * self.height(epoch, epoch + at) for at in span)
        begin, end = (self.factor_height(epoch + at) for at in span)
        factors = factor_steps(self.settings, self.start.state, epoch, (begin, end))
        return Steps(first, last, factors=factors)

    def factor_height(self, epochs_done: float) -> float:
        is_constant = self.settings.schedule == "constant"
        return 1 if is_constant else 1 - epochs_done / self.settings.epochs

    def height(self, epoch: int, epochs_done: float) -> float:
        return 1 - epochs_done / self.settings.epochs if self.settings.schedule == "linear" else 1

    def chunk_steps(self, chunk: Problem, at: StreamPlace) -> Steps:
        """The step decays over the whole stream, from when its length is known."""
        epochs, ends = self.settings.epochs, np.array([0, len(chunk)]) + at.rows_seen
        done = (ends - at.decay_from) / (at.rows_per_epoch * epochs - at.decay_from)
        begin, end = (np.minimum(done, 1 - LEAST_STEP) * epochs - at.epoch).tolist()
        return self.steps(at.epoch, at.rows_seen, (begin, end))

    def run_epoch(self, engine: Engine, problem: Problem, epoch: int) -> EpochResult:
        """Over all the rows. This may revise the number of epochs."""
        return engine.epoch(epoch, self.steps(epoch, epoch * len(problem)))

    def by_row(self) -> dict[str, np.ndarray]:
        """What a checkpoint has to hold of each row."""
        return {}

    def round(self, epoch: int, rows_done: int, span: tuple[float, float]) -> Any:
        raise NotImplementedError("only a solver that `merges` has a `Round`")


class Solver(ABC):
    plan_type: ClassVar[type[Plan]]
    whitens: ClassVar[bool] = False  # it needs dense columns to be decorrelated
    merges: ClassVar[bool] = False  # it can train on partitions
    takes_advice: ClassVar[bool] = False  # it aims at the loss on new rows, unless penalised
    sweeps_tables: ClassVar[bool] = False  # it trains on `TableRows`, unless penalised
    takes_step: ClassVar[bool] = True  # otherwise its moves are bounded, and cannot blow up
    # Those of `Plan.saved_fields` that a model keeps.
    kept_fields: ClassVar[tuple[str, ...]] = FACTOR_FIELDS
    signed_fields: ClassVar[tuple[str, ...]] = ("weights",)  # those that swapped classes negate

    def __init__(self, request: Request) -> None:
        self.request = request

    def resume(self, model: Model | None) -> OptimiserState:
        """What this solver can use of the state that a model has kept."""
        state = OptimiserState.of_model(model)
        return replace(state, tuning=(1.0,), fields=state.only(*FACTOR_FIELDS))

    def weigh(self, batch: Problem, pace: Pace) -> Problem:
        """Weigh a batch against the earlier ones, unless the solver does so through its step."""
        return batch

    @abstractmethod
    def choose(self, problem: Problem, start: Start, supply: Supply) -> Settings:
        """Make every choice that shapes the model.

        All follows from the data, the options and the seed; never from the workers or a clock.
        """

    @abstractmethod
    def schedule(
        self, problem: Problem, settings: Settings, start: Start, supply: Supply
    ) -> Schedule: ...

    def reported(self, settings: Settings) -> dict[str, Any]:
        """The options that would repeat the training."""
        return {name: vars(settings)[name] for name in vars(self.request)}


def patient_epochs(request: Request) -> int | None:
    """The caller's epochs, or else the most that `patience` is allowed."""
    return request.epochs or (request.patience and max(30, 4 * request.patience))
