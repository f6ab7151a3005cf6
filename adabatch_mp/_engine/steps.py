"""How far one sweep over the rows steps, and what the adaptive rule has learnt about that."""

from typing import NamedTuple


class Steps(NamedTuple):
    """The step falls linearly from the first to the last. The rest is for the adaptive rule."""

    first: float
    last: float
    # Each of these four makes the quantity beside it unitless.
    gain: float = 1.0  # a feature's gradient
    slope_gain: float = 1.0  # a row's derivative
    loss_gain: float = 1.0  # a change of a row's loss
    weight_gain: float = 1.0  # a weight
    intercept_rate: float = 1.0  # the intercept's step over the features'
    ceiling: float = 0.0  # on the scale; 0 if the rows are not new, so that nothing is tuned
    floor: float = 0.0  # tuning does not take the scale below this
    shrink: float = 1.0  # multiplies the scale before the sweep
    rows_before: int = 0  # that the model has been trained on; the batches grow with them


class Tuning(NamedTuple):
    """The fields of the array that kernels/train/adaptive.pxi updates, as they start."""

    scale: float = 1.0  # the model's weights over those in the table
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
