"""The step at each point of a training. docs/defaults.rst gives the reasons."""

import math
from dataclasses import replace

from .._engine.steps import Steps
from .._method.options import Settings
from .experience import STEADY
from .origin import Origin

# The adaptive rule's own schedule: one epoch at a constant step, then cycles of 1, 2, 4... epochs,
# in each of which the step falls to 0.
CYCLES = "cycles"
# Each cycle starts by multiplying the weights by this. That removes some of the noise that early
# steps left.
SHRINK = 0.8
GROWTH = 1.5  # of the first step of each cycle, about as √A_k grows

# Rows that were trained on before look easy, and would raise the scale without end. With `init` or
# partial_fit, rows may be repeats. The scale is then limited to this, or to what the first
# training learnt if that is more.
CAUTIOUS_CEILING = 1.25
CEILING = 16
LEAST_INTERCEPT_MOVE = 0.2

BRIEF_EPOCHS = 2
STEADY_STEP = 0.5  # in the cycles, under heavy damping


def for_small_data(origin: Origin, epochs: int) -> Origin:
    """Little damping learns the most from one sight of a row. But given many epochs, which small
    data can afford, heavy damping often ends at a better model. It is then not tuned."""
    if epochs <= BRIEF_EPOCHS or origin.weights is not None:
        return origin
    return origin._replace(experience=replace(origin.experience, tuning=STEADY))


def steps_of(
    settings: Settings,
    origin: Origin,
    epoch: int,
    rows_done: int,
    span: tuple[float, float] = (0, 1),
) -> Steps:
    """For a span of an epoch, once this training has been through `rows_done` rows."""
    first, last = (settings.step_size * _height(settings, epoch, epoch + at) for at in span)
    if not settings.mode_traits.adapts:
        return Steps(first, last)
    experience, fresh = origin.experience, origin.weights is None
    moments, shrink, ceiling = experience.moments, 1.0, 0.0
    move, slope = settings.loss_traits.units(moments.spread or abs(moments.centre) or 1.0)
    norm, root_length = math.sqrt(moments.squared_norm), math.sqrt(moments.length)
    step = move / norm
    # With a penalty the goal is the objective's minimum, not the loss on new rows, so nothing is
    # tuned.
    if not settings.penalised and not epoch:
        ceiling = CEILING if fresh else max(CAUTIOUS_CEILING, experience.trusted_scale)
    elif not settings.penalised and fresh and settings.schedule == CYCLES:
        shrink = SHRINK if epoch.bit_count() == 1 and span[0] == 0 else 1.0
        step /= SHRINK ** epoch.bit_length()
        step *= STEADY_STEP if experience.tuning.damping == STEADY.damping else 1
    return Steps(
        first * step,
        last * step,
        gain=root_length / norm / slope,
        slope_gain=1 / slope,
        loss_gain=1 / slope / move,
        weight_gain=norm / move,
        intercept_rate=norm * max(1 / root_length, LEAST_INTERCEPT_MOVE),
        ceiling=ceiling,
        floor=0 if fresh else _floor(origin),
        shrink=shrink,
        rows_before=origin.rows_before + rows_done,
    )


def _floor(origin: Origin) -> float:
    """Lowering the scale also shrinks the weights of features that the new rows lack.

    So it has two floors: the first training's scale × its share of all rows, and the present scale
    × (1 − √(this call's share)). A tighter one would clip random falls but not rises, and so push
    the scale up.
    """
    experience, rows = origin.experience, origin.experience.moments.rows
    in_all = experience.trusted_scale * experience.trusted_rows / rows
    return max(in_all, experience.tuning.scale * (1 - math.sqrt(1 - origin.rows_before / rows)))


def _height(settings: Settings, epoch: int, epochs_done: float) -> float:
    if settings.schedule == "linear":
        return 1 - epochs_done / settings.epochs
    if settings.schedule == "constant" or not epoch:
        return 1
    cycle = epoch.bit_length() - 1
    begin, end = 2**cycle, min(2 * 2**cycle, settings.epochs)
    growth = 1 if settings.penalised else GROWTH ** (cycle + 1)
    return growth * (end - epochs_done) / (end - begin)
