"""What the adaptive rule's kernel, kernels/train/adaptive.pxi, is told, and what it learns."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._engine.plan import Plan, Steps
from ..._kernels import loops
from ..._method.options import Request
from ..._parallel.memory import private_zeros

SMALLEST_BATCH, FEWEST_BATCHES = 4, 512

FEWEST_NOISY_BATCHES = 100  # of a table whose noise hides what more steps would gain
STRIPED_ROWS = 2**16  # so that each stripe jumps at least 16 times
STRIPED_TABLE_ROWS = 2**14  # a table's rows are so cheap that a full shuffle would show


@dataclass(frozen=True)
class AdaptiveSteps(Steps):
    # Each of these four makes the quantity beside it unitless.
    gain: float  # a feature's gradient
    slope_gain: float  # a row's derivative
    loss_gain: float  # a change of a row's loss
    weight_gain: float  # a weight
    intercept_rate: float  # the intercept's step over the features'
    tunes: bool  # the rows are new, so the scale and the damping can learn from them
    least_scale: float
    most_scale: float
    shrink: float  # multiplies the scale before the sweep
    rows_before: int  # that the model has been trained on; the batches grow with them


class Tuning(NamedTuple):
    """The fields of the array that the kernel updates, as they start."""

    scale: float = 1.0  # the model's weights over those in the working state
    scale_squares: float = 1.0
    damping: float = 0.1  # ε
    damping_squares: float = 1.0
    derivative_size: float = 0.0  # in the last batch
    mean_damping: float = 0.0  # over the rows that have tuned it
    rows: float = 0.0

    @property
    def boost(self) -> float:
        """As `boost_of` in the kernel."""
        return (1 + max(self.damping, self.mean_damping)) ** 0.5


class AdaptivePlan(Plan):
    tuned_numbers, equal_batches, ignores_barrier = len(Tuning()), False, True
    can_deal = True

    @staticmethod
    def field_widths(request: Request, outputs: int) -> dict[str, int]:
        """The kernel counts on the order of the first three."""
        rarity = request.penalised and request.penalty_weighting == "uniform"
        has_l1 = request.l1 > 0
        penalty = {"rarity": rarity, "allowance": has_l1, "slack": outputs * has_l1}
        return {"count": 1, "gradient": 1, "memory": 1} | penalty

    @property
    def linear_fields(self) -> dict[str, slice]:
        at = self.layout
        fields = {"weights": slice(0, at.outputs), "squares": slice(at.memory, at.memory + 1)}
        if at.allowance:
            fields["allowance"] = slice(at.allowance, at.allowance + 1)
            fields["slack"] = slice(at.slack, at.slack + at.outputs)
        return fields

    def scratch(self, n_features: int) -> np.ndarray | None:
        outputs = self.layout.outputs
        return private_zeros((n_features + 1, outputs), self.dtype) if outputs > 1 else None

    def sweep(
        self, prepared: loops.Prepared, steps: AdaptiveSteps, buffers: Any, data: Any
    ) -> None:
        buffers.tuning[0] *= steps.shrink
        loops.adaptive_sweep(prepared, vars(steps), buffers.tuning, buffers.sums, data.errors)

    def fill_order(self, out: np.ndarray, rows: int, first: int, epoch: int) -> None:
        if self.seed is None or rows < (STRIPED_TABLE_ROWS if self.has_columns else STRIPED_ROWS):
            return super().fill_order(out, rows, first, epoch)
        return loops.fill_striped_order(out, rows, first, self.seed, epoch)

    def batch_starts(self, rows: int, steps: AdaptiveSteps) -> np.ndarray:
        """Batches stay a small share of the rows so far, which matters as a stream begins.

        Any table may be noisy here. If it is not, its settings have a smaller size.
        """
        size = min(
            self.settings.batch_size, fitting_batch(steps.rows_before + rows, self.has_columns)
        )
        return np.append(np.arange(0, rows, size), rows)


def fitting_batch(rows: float, is_noisy: bool) -> int:
    fewest = FEWEST_NOISY_BATCHES if is_noisy else FEWEST_BATCHES
    return 2 ** int(math.log2(min(max(SMALLEST_BATCH, rows / fewest), 2**62)))
