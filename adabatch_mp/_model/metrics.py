"""How well a model predicts labelled rows, beside the best constant for the same rows."""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import entr, expit, xlogy

from .._method.losses import Gamma, Loss, Poisson, Quantile, Squared, Tweedie, loss_of
from .model import Model

CALIBRATION_BINS = 10


class Scored(NamedTuple):
    """Some rows. `targets` holds values, class numbers, or a 0/1 matrix for multilabel data."""

    margins: np.ndarray
    targets: np.ndarray
    weights: np.ndarray | None = None
    offsets: np.ndarray | None = None  # the part of the margins that was given with the rows


class Bin(NamedTuple):
    """Rows with similar predictions: their share of all, and what was predicted and seen."""

    share: float
    predicted: float
    observed: float


class _ValueMetric(NamedTuple):
    terms: Callable[[np.ndarray, np.ndarray, float], np.ndarray]  # of prediction, targets and level
    loss: Callable[[float], Loss] | None  # whose best constant is the best for this metric too


def _tweedie_deviance(predicted: np.ndarray, y: np.ndarray, power: float) -> np.ndarray:
    a, b = 1 - power, 2 - power
    return 2 * (y**b / (a * b) - y * predicted**a / a + predicted**b / b)


_VALUE_METRICS = {
    "mean_squared_error": _ValueMetric(lambda p, y, _: (p - y) ** 2, Squared),
    "mean_absolute_error": _ValueMetric(lambda p, y, _: abs(p - y), lambda _: Quantile(0.5)),
    "poisson_deviance": _ValueMetric(
        lambda p, y, _: 2 * (xlogy(y, y) - xlogy(y, p) - y + p), Poisson
    ),
    "gamma_deviance": _ValueMetric(lambda p, y, _: 2 * (np.log(p / y) + y / p - 1), Gamma),
    "tweedie_deviance": _ValueMetric(_tweedie_deviance, Tweedie),
    "pinball_loss": _ValueMetric(lambda p, y, level: (y - p) * (level - (y < p)), Quantile),
    "coverage": _ValueMetric(lambda p, y, _: y <= p, None),
}


class Evaluation:
    """Takes rows a chunk at a time, and keeps four numbers a row for any number of classes."""

    def __init__(self, model: Model) -> None:
        self._model, self._loss = model, loss_of(model.options)
        has_scale = self._loss.gives_probabilities or not self._loss.classifies
        self.has_calibration = has_scale and not model.multilabel
        self.rows, self._weight = 0, 0.0
        self._totals = defaultdict[str, float](float)
        self._class_weights = np.zeros(0 if model.classes_ is None else len(model.classes_))
        self._kept: list[tuple[np.ndarray, ...]] = []

    def add(self, rows: Scored) -> None:
        margins, targets = rows.margins.astype(np.float64), rows.targets
        weights = np.ones(len(targets)) if rows.weights is None else rows.weights.astype(np.float64)
        if self._loss.has_log_link and self._loss.outside(targets)[0].any():
            lowest = targets.min()
            kind = "amounts above 0" if self._loss.refuses_zero else "counts"
            raise ValueError(f"the model predicts {kind}, and a row has the label {lowest:g}")
        self.rows += len(targets)
        self._weight += weights.sum()
        for name, terms in row_scores(self._model, margins, targets).items():
            self._totals[name] += float(weights @ terms)
        if self._model.multilabel:
            self._class_weights += weights @ targets
            return
        if self._model.classes_ is not None:
            self._class_weights += np.bincount(targets, weights, len(self._class_weights))
        if margins.ndim > 1:  # keep the log-probability of the likeliest class, and if it was right
            targets = margins.argmax(axis=1) == targets
            margins = margins.max(axis=1) - _log_sum_exp(margins)
        offsets = np.zeros(len(targets)) if rows.offsets is None else rows.offsets
        self._kept.append(tuple(each[weights > 0] for each in (margins, targets, weights, offsets)))

    def results(self) -> dict[str, float | None]:
        """None stands for a metric that these rows leave undefined."""
        if not self._weight:
            raise ValueError("every row has the weight 0")
        results: dict[str, float | None] = {
            name: total / self._weight for name, total in self._totals.items()
        }
        if self._model.classes_ is not None and len(self._model.intercept_) == 1:
            margins, targets, weights, _ = self._all_rows()
            results["auc"], results["average_precision"] = ranking(margins, targets > 0, weights)
        if self.has_calibration:
            shares, predicted, observed = np.transpose(self.calibration())
            results["calibration_error"] = float(shares @ abs(predicted - observed))
            if len(self._model.intercept_) == 1 and not isinstance(self._loss, Quantile):
                results["mean_prediction"] = float(shares @ predicted)
                results["mean_label"] = float(shares @ observed)
        constant = (
            self._constant_value() if self._model.classes_ is None else self._constant_class()
        )
        return results | {f"constant_{name}": score for name, score in constant.items()}

    def calibration(self) -> list[Bin]:
        """Bins of about equal weight, in rising order of prediction."""
        model, loss = self._model, self._loss
        margins, observed, weights, _ = self._all_rows()
        if isinstance(loss, Quantile):
            predicted, observed = np.full(len(margins), loss.parameter), observed <= margins
        elif loss.classifies:
            predicted = expit(margins) if len(model.intercept_) == 1 else np.exp(margins)
        else:
            predicted = loss.predict(margins)
        # Rows with one prediction stay in one bin, so the order of the rows does not matter.
        tie = np.unique(margins, return_inverse=True)[1]
        tied = np.bincount(tie, weights)
        bins = ((tied.cumsum() - tied / 2) * CALIBRATION_BINS // self._weight).astype(int)[tie]
        sums = (np.bincount(bins, weights * each).tolist() for each in (1, predicted, observed))
        return [Bin(w / self._weight, p / w, o / w) for w, p, o in zip(*sums, strict=True) if w]

    def _all_rows(self) -> tuple[np.ndarray, ...]:
        if len(self._kept) > 1:
            self._kept = [tuple(map(np.concatenate, zip(*self._kept, strict=True)))]
        return self._kept[0]

    def _constant_class(self) -> dict[str, float]:
        shares = (self._class_weights / self._weight).clip(0, 1)
        if self._model.multilabel:
            scores = {"log_loss": (entr(shares) + entr(1 - shares)).mean()}
        else:
            scores = {"log_loss": entr(shares).sum(), "accuracy": shares.max()}
        return {name: float(scores[name]) for name in self._loss.metrics if name in scores}

    def _constant_value(self) -> dict[str, float]:
        _, targets, weights, offsets = self._all_rows()
        weights, level, scores = weights / weights.mean(), self._loss.parameter, {}
        for name in self._loss.metrics:
            terms, make_loss = _VALUE_METRICS[name]
            if make_loss:
                loss = make_loss(level)
                margin = loss.best_constant(targets[:, None], weights)
                if loss.has_log_link:  # a constant rate, times each row's exposure
                    margin = margin - loss.typical_offset(offsets, weights) + offsets
                scores[name] = float((weights * terms(loss.predict(margin), targets, level)).mean())
        return scores


def row_scores(model: Model, margins: np.ndarray, targets: np.ndarray) -> dict[str, np.ndarray]:
    """Each row's term of each metric that is a mean."""
    loss = loss_of(model.options)
    if model.classes_ is None:
        arguments = loss.predict(margins), targets, loss.parameter
        return {name: _VALUE_METRICS[name].terms(*arguments) for name in loss.metrics}
    if margins.ndim == 1 or model.multilabel:
        cells = np.logaddexp(0, np.where(targets, -margins, margins))
        losses = cells.reshape(len(targets), -1).mean(axis=1)
        right = ((margins > 0) == targets).reshape(len(targets), -1).all(axis=1)
    else:
        losses = _log_sum_exp(margins) - margins[np.arange(len(targets)), targets]
        right = margins.argmax(axis=1) == targets
    return {name: {"log_loss": losses, "accuracy": right}[name] for name in loss.metrics}


def _log_sum_exp(margins: np.ndarray) -> np.ndarray:
    """Of each row. SciPy's takes several times as long, which tells with many classes."""
    top = margins.max(axis=1)
    shifted = margins - top[:, None]
    return top + np.log(np.exp(shifted, out=shifted).sum(axis=1))


def ranking(
    scores: np.ndarray, positive: np.ndarray, weights: np.ndarray
) -> tuple[float | None, float | None]:
    """The area under the ROC curve, in which a tie counts half, and the average precision."""
    tie = np.unique(-scores, return_inverse=True)[1]
    hits, misses = (np.bincount(tie, weights * side) for side in (positive, ~positive))
    if not (hits.any() and misses.any()):
        return None, None
    area = misses @ (hits.cumsum() - hits / 2) / hits.sum() / misses.sum()
    precision = hits @ (hits.cumsum() / (hits + misses).cumsum()) / hits.sum()
    return float(area), float(precision)
