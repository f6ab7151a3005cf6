"""The losses. Each one's formula is the function of its name in kernels/train/losses.pxi."""

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from numpy import ndarray


class Loss:
    """All that Python needs to know of a loss. The defaults suit a smooth regression loss."""

    name: str
    alias: str | None = None  # scikit-learn's name for it
    classifies = False  # the targets are then ±1
    gives_probabilities = False
    has_log_link = False  # the targets are then 0 or more, and rows may have an exposure
    refuses_zero = False
    option: str | None = None  # the option that holds its parameter
    curvature = 1.0  # the largest second derivative, or a stand-in for a loss that has none
    reach = 1.0  # how far a typical margin has to move, in units of the targets' spread
    metrics: tuple[str, ...] = (
        "mean_squared_error",
        "mean_absolute_error",
    )  # for `adabatch evaluate`

    def __init__(self, parameter: float = 0.0) -> None:
        self.parameter = parameter

    @property
    def largest_slope(self) -> float:
        """Where this is finite, a step that is too long overshoots but cannot blow up."""
        return math.inf

    def outside(self, targets: "ndarray") -> tuple["ndarray", str]:
        """Under a log link: which targets it cannot take, and what it needs."""
        return (
            (targets <= 0, "values above 0")
            if self.refuses_zero
            else (targets < 0, "values of 0 or more")
        )

    def units(self, spread: float, centre: float) -> tuple[float, float]:
        """For the adaptive rule, given the targets' spread and centre: a modest move of a margin,
        and twice a typical derivative before training. Only their sizes matter."""
        return spread / 6, 2 * spread

    def predict(self, margins: "ndarray") -> "ndarray":
        """The link from margins to predicted values."""
        return margins

    def best_constant(self, targets: "ndarray", weights: "ndarray | None") -> "ndarray":
        """The margin, for each column of targets, that fits best if X is ignored."""
        weighted = targets if weights is None else targets * weights[:, None]
        return self.margin_of_mean(weighted.mean(axis=0, dtype=float), len(targets))

    def margin_of_mean(self, mean: "ndarray", rows: int, softmax: bool = False) -> "ndarray":
        return mean

    def typical_offset(self, offsets: "ndarray", weights: "ndarray | None") -> float:
        """By about how much the rows' offsets lower the best constant."""
        return float((offsets if weights is None else offsets * weights).mean(dtype=float))


class Logistic(Loss):
    name, alias = "logistic", "log_loss"
    classifies = gives_probabilities = True
    curvature, reach, largest_slope = 0.25, 4.0, 1.0
    metrics = ("log_loss", "accuracy")

    def units(self, spread: float, centre: float) -> tuple[float, float]:
        return 1, 1

    def margin_of_mean(self, mean: "ndarray", rows: int, softmax: bool = False) -> "ndarray":
        import numpy as np

        share = (rows * (1 + mean.clip(-1, 1)) + 1) / (2 * rows + 2)  # above 0 for an absent class
        return np.log(share) if softmax else np.log(share / (1 - share))


class SquaredHinge(Loss):
    name, classifies, curvature = "squared_hinge", True, 2.0
    metrics = ("accuracy",)

    def units(self, spread: float, centre: float) -> tuple[float, float]:
        return 0.25, 4


class Hinge(SquaredHinge):
    name, largest_slope = "hinge", 1.0

    def units(self, spread: float, centre: float) -> tuple[float, float]:
        return 0.4, 2


class Squared(Loss):
    name, alias = "squared", "squared_error"


class Huber(Loss):
    name, option = "huber", "huber_delta"

    @property
    def largest_slope(self) -> float:
        return self.parameter

    def units(self, spread: float, centre: float) -> tuple[float, float]:
        return spread / 4, 2 * min(spread, self.parameter)

    def best_constant(self, targets: "ndarray", weights: "ndarray | None") -> "ndarray":
        import numpy as np

        return np.median(targets, axis=0) if weights is None else _quantile(targets, weights, 0.5)


class Quantile(Loss):
    name, option = "quantile", "quantile"
    metrics = ("pinball_loss", "coverage", "mean_absolute_error")

    @property
    def largest_slope(self) -> float:
        return max(self.parameter, 1 - self.parameter)

    def units(self, spread: float, centre: float) -> tuple[float, float]:
        return spread / 4, 1

    def best_constant(self, targets: "ndarray", weights: "ndarray | None") -> "ndarray":
        return _quantile(targets, weights, self.parameter)


class Poisson(Loss):
    name, has_log_link = "poisson", True
    metrics = ("poisson_deviance", "mean_squared_error", "mean_absolute_error")

    @property
    def power(self) -> float:
        """Of the mean, to which the variance is proportional."""
        return 1.0

    def units(self, spread: float, centre: float) -> tuple[float, float]:
        return 0.25, 2 * spread * (centre or 1) ** (1 - self.power)

    def predict(self, margins: "ndarray") -> "ndarray":
        import numpy as np

        return np.exp(margins)

    def margin_of_mean(self, mean: "ndarray", rows: int, softmax: bool = False) -> "ndarray":
        import numpy as np

        return np.log(np.where(mean > 0, mean, 0.5 / rows))  # as if half an event had been seen

    def typical_offset(self, offsets: "ndarray", weights: "ndarray | None") -> float:
        import numpy as np

        top = float(offsets.max())
        rates = np.exp(np.subtract(offsets, top, dtype=float))
        return top + math.log((rates if weights is None else rates * weights).mean())


class Gamma(Poisson):
    name, refuses_zero, power = "gamma", True, 2.0
    metrics = ("gamma_deviance", "mean_squared_error", "mean_absolute_error")


class Tweedie(Poisson):
    name, option = "tweedie", "tweedie_power"
    metrics = ("tweedie_deviance", "mean_squared_error", "mean_absolute_error")

    @property
    def power(self) -> float:
        return self.parameter


def _quantile(targets: "ndarray", weights: "ndarray | None", level: float) -> "ndarray":
    """For each column, the least target with this share of the weight at or below it."""
    import numpy as np

    if weights is None:
        return np.quantile(targets, level, axis=0, method="inverted_cdf")
    order = targets.argsort(axis=0)
    totals = weights[order].cumsum(axis=0, dtype=float)
    below = totals < level * totals[-1]
    return np.take_along_axis(targets, order, 0)[below.sum(0), np.arange(targets.shape[1])]


LOSSES = {
    loss.name: loss
    for loss in (Logistic, Hinge, SquaredHinge, Squared, Huber, Quantile, Poisson, Gamma, Tweedie)
}


def loss_named(name: object) -> type[Loss] | None:
    """By our name or by scikit-learn's."""
    names = LOSSES | {loss.alias: loss for loss in LOSSES.values() if loss.alias}
    return names.get(name) if isinstance(name, str) else None


def loss_of(options: dict) -> Loss:
    kind = LOSSES[options["loss"]]
    return kind(options[kind.option] if kind.option else 0.0)
