"""The adaptive rule's step at each point of a training.

With a penalty the goal is the objective's minimum, not the loss on new rows. So s stays at 0.6 and
ε at 50, no row is left out, every cycle starts at the same step, and the weights are not multiplied
by 0.8. There are 8 to 64 epochs, fewer on larger data. The step is multiplied by 4, 16 or 64 while
that lowers the objective on a sample by 3%.

L1's zeros are exact. A weight at 0 cannot shrink further, so the unused shrinkage is saved, and
cancels later gradients. Otherwise each batch's noise would move the weight off 0 again. The result
is near the minimum. For the minimum itself, use `mode="saga"`.
"""

import math
from dataclasses import replace
from enum import Enum, auto

import numpy as np

from ..._data.problem import Problem
from ..._engine.engine import Engine, EpochResult
from ..._engine.plan import Steps
from ..._method.options import Settings
from ..solver import LEAST_STEP, Schedule, StreamPlace
from ..state import Start
from .merging import Round
from .plan import AdaptivePlan, AdaptiveSteps, Tuning

# The rule's own schedule: one epoch at a constant step, then cycles of 1, 2, 4... epochs, in each
# of which the step falls to 0.
CYCLES = "cycles"
BRIEF_EPOCHS = 2  # the most that are tuned, on data that can afford more
SHRINK = 0.8  # multiplies the weights before each cycle, to remove some noise of the early steps
GROWTH = 1.5  # of the first step of each cycle, about as √A_k grows
MOST_SCALE, CAUTIOUS_SCALE = 16, 1.25
# Heavy damping that is never tuned. The rule is then much like plain SGD.
STEADY, STEADY_STEP = Tuning(scale=0.6, damping=50, damping_squares=math.inf), 0.5


class Regime(Enum):
    # The first epoch tunes the scale and the damping, and each cycle shrinks the weights.
    TUNED = auto()
    # The same with steady damping, and shorter steps in the cycles. Low damping suits a single
    # epoch; but given many, which small data can afford, heavy damping often does better.
    DAMPED = auto()
    # After `init` or in `partial_fit`. Repeated rows would look easy, so the scale is bounded.
    CONTINUED = auto()
    # The goal is the objective's minimum, not the loss on new rows, so nothing is tuned.
    PENALISED = auto()

    @classmethod
    def of(cls, settings: Settings, start: Start, many_epochs: bool = False) -> "Regime":
        if settings.penalised:
            return cls.PENALISED
        if not start.is_fresh:
            return cls.CONTINUED
        return cls.DAMPED if many_epochs else cls.TUNED


class AdaptiveSchedule(Schedule):
    def __init__(self, settings: Settings, start: Start, many_epochs: bool = False) -> None:
        self.regime = Regime.of(settings, start, many_epochs)
        if self.regime is Regime.DAMPED:
            start = start._replace(state=replace(start.state, tuning=STEADY))
        super().__init__(AdaptivePlan, settings, start)

    def height(self, epoch: int, epochs_done: float) -> float:
        if self.settings.schedule != CYCLES or not epoch:
            return super().height(epoch, epochs_done)
        cycle = epoch.bit_length() - 1
        begin, end = 2**cycle, min(2 * 2**cycle, self.settings.epochs)
        growth = 1 if self.regime is Regime.PENALISED else GROWTH ** (cycle + 1)
        return growth * (end - epochs_done) / (end - begin)

    def steps(
        self, epoch: int, rows_done: int, span: tuple[float, float] = (0, 1)
    ) -> AdaptiveSteps:
        heights, moments = super().steps(epoch, rows_done, span), self.start.state.moments
        move, slope = moments.units(self.settings)
        norm, root_length = math.sqrt(moments.squared_norm), math.sqrt(moments.length)
        step, shrink = move / norm, 1.0
        in_cycle = epoch and self.settings.schedule == CYCLES
        if in_cycle and self.regime in (Regime.TUNED, Regime.DAMPED):
            shrink = SHRINK if epoch.bit_count() == 1 and span[0] == 0 else 1.0
            step /= SHRINK ** epoch.bit_length()
            step *= STEADY_STEP if self.regime is Regime.DAMPED else 1
        least_scale, most_scale = self._range_of_scale()
        return AdaptiveSteps(
            heights.first * step,
            heights.last * step,
            gain=root_length / norm / slope,
            slope_gain=1 / slope,
            loss_gain=1 / slope / move,
            weight_gain=norm / move,
            intercept_rate=norm / root_length,
            tunes=not epoch and self.regime is not Regime.PENALISED,
            least_scale=least_scale,
            most_scale=most_scale,
            shrink=shrink,
            rows_before=self.start.rows_before + rows_done,
            factors=heights.factors,
        )

    def _range_of_scale(self) -> tuple[float, float]:
        """Lowering the scale also shrinks the weights of features that the new rows lack.

        So a model that goes on has two floors: the first training's scale × its share of all rows,
        and the present scale × (1 − √(this call's share)). A tighter one would clip random falls
        but not rises, and so push the scale up.
        """
        if self.regime is not Regime.CONTINUED:
            return 0, MOST_SCALE
        state, rows = self.start.state, self.start.state.moments.rows
        in_all = state.trusted_scale * state.trusted_rows / rows
        present = state.scale * (1 - math.sqrt(1 - self.start.rows_before / rows))
        return max(in_all, present), max(CAUTIOUS_SCALE, state.trusted_scale)

    def run_epoch(self, engine: Engine, problem: Problem, epoch: int) -> EpochResult:
        result, shrinkage = super().run_epoch(engine, problem, epoch), self.settings.shrinkage
        if shrinkage != 1 and epoch + 1 == self.settings.epochs and engine.publish():
            weights, intercept, *_ = engine.parameters
            weights *= shrinkage
            intercept += (1 - shrinkage) * (problem.best_intercept(self.settings) - intercept)
            engine.load()
        return result

    def chunk_steps(self, chunk: Problem, at: StreamPlace) -> Steps:
        if self.settings.schedule != CYCLES:
            return super().chunk_steps(chunk, at)
        span = (np.array([0, len(chunk)]) + at.rows_seen - at.epoch_began) / at.rows_per_epoch
        begin, end = np.minimum(span, 1 - LEAST_STEP).tolist()
        return self.steps(at.epoch, at.rows_seen, (begin, end))

    def round(self, epoch: int, rows_done: int, span: tuple[float, float]) -> Round:
        """Only an epoch's first round, of one block, tunes the rule. A block among several would
        tune it to make up for the others' moves."""
        steps = self.steps(epoch, rows_done, span)
        return Round(self.settings, epoch, replace(steps, tunes=steps.tunes and not span[0]))


class FactorSchedule(AdaptiveSchedule):
    """Factors need many epochs, in which the weights would overfit. So the weights' first cycle is
    stretched over all the later epochs, with steps that are as much shorter."""

    def steps(
        self, epoch: int, rows_done: int, span: tuple[float, float] = (0, 1)
    ) -> AdaptiveSteps:
        own, later = super().steps(epoch, rows_done, span), self.settings.epochs - 1
        if not epoch:
            return own
        brief = AdaptiveSchedule(replace(self.settings, epochs=2), self.start)
        cycle = brief.steps(
            1, rows_done, ((epoch - 1 + span[0]) / later, (epoch - 1 + span[1]) / later)
        )
        return replace(
            cycle, first=cycle.first / later, last=cycle.last / later, factors=own.factors
        )
