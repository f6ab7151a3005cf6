"""The step and the penalty of a factorisation machine's factors, in any mode.

Each constant is unitless. docs/internals/defaults.rst gives the formulas and their reasons.
"""

import math

from .._engine.plan import FactorSteps
from .._method.options import Settings
from .._method.rules import MEAN
from .state import OptimiserState

USUAL_RANK = 16
USUAL_PENALTY = 0.08
SPREAD = 0.3  # of a new vector, over one that matters
EPOCHS, VISITS = (8, 32), 2**19  # the fewest and the most, and the rows that they visit between


def factor_epochs(rows: float) -> int:
    return min(EPOCHS[1], 2 ** int(math.log2(max(EPOCHS[0], VISITS / rows))))


def factor_steps(
    settings: Settings, state: OptimiserState, epoch: int, heights: tuple[float, float]
) -> FactorSteps | None:
    """`heights` are the shares of the first step, at the two ends of a sweep."""
    if not settings.factors:
        return None
    moments = state.moments
    move, slope = moments.units(settings)
    squared_norm, length = state.factored or (moments.squared_norm, moments.length)
    size = math.sqrt(move / squared_norm)  # of a vector that matters
    gradient = slope * math.sqrt(move * squared_norm / length)  # and of a row's gradient in it
    # The plain mean makes a rare feature's gradient smaller by the batch size.
    rows = settings.batch_size if settings.mode_traits.rule is MEAN else 1
    return FactorSteps(
        first=size * heights[0],
        last=size * heights[1],
        gain=rows / gradient,
        penalty=(state.factor_penalty or USUAL_PENALTY) * gradient / size,
        spread=SPREAD * size / math.sqrt(settings.factors),
        counts=not epoch,
        seed=settings.seed,
    )
