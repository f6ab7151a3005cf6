"""The metrics against scikit-learn's, with ties and weights, given in several chunks."""

import numpy as np
import pytest
from scipy.special import expit, softmax

from adabatch_mp import Model
from adabatch_mp._model.metrics import Evaluation, Scored

metrics = pytest.importorskip("sklearn.metrics")
random = np.random.default_rng(0)
MARGINS = random.normal(size=1000).round(1)
WEIGHTS = random.integers(0, 4, 1000).astype(float)
weighted = {"sample_weight": WEIGHTS}


def evaluated(loss, margins, targets, classes=None, weights=WEIGHTS, offsets=None, **options):
    outputs = margins.size // len(margins)
    model = Model(
        coef_=np.zeros((outputs, 1)),
        intercept_=np.zeros(outputs),
        classes_=classes,
        options={"loss": loss, **options},
    )
    evaluation = Evaluation(model)
    for rows in np.array_split(np.arange(len(targets)), 3):
        arrays = margins, targets, weights, offsets
        evaluation.add(Scored(*(None if each is None else each[rows] for each in arrays)))
    return evaluation


def assert_has(evaluation, **expected):
    results = evaluation.results()
    assert {name: results[name] for name in expected} == pytest.approx(expected)


def test_two_classes():
    targets = (np.random.default_rng(1).random(1000) < expit(2 * MARGINS - 1)).astype(int)
    rate = np.average(targets, weights=WEIGHTS)
    assert_has(
        evaluated("logistic", MARGINS, targets, np.arange(2)),
        log_loss=metrics.log_loss(targets, expit(MARGINS), **weighted),
        accuracy=metrics.accuracy_score(targets, MARGINS > 0, **weighted),
        auc=metrics.roc_auc_score(targets, MARGINS, **weighted),
        average_precision=metrics.average_precision_score(targets, MARGINS, **weighted),
        mean_prediction=np.average(expit(MARGINS), weights=WEIGHTS),
        mean_label=rate,
        constant_log_loss=metrics.log_loss(targets, np.full(1000, rate), **weighted),
        constant_accuracy=max(rate, 1 - rate),
    )


def test_calibration_is_that_of_ten_equal_bins():
    from sklearn.calibration import calibration_curve

    margins, chance = np.random.default_rng(2).normal(size=(2, 1000))
    targets = (margins > chance).astype(int)
    evaluation = evaluated("logistic", margins, targets, np.arange(2), weights=None)
    observed, predicted = calibration_curve(targets, expit(margins), n_bins=10, strategy="quantile")
    expected = np.transpose([np.full(10, 0.1), predicted, observed])
    np.testing.assert_allclose(evaluation.calibration(), expected)
    assert_has(evaluation, calibration_error=abs(observed - predicted).mean())


def test_a_constant_model_is_calibrated_however_the_rows_are_sorted():
    evaluation = evaluated("logistic", np.zeros(1000), np.arange(1000) // 500, np.arange(2), None)
    assert evaluation.calibration() == [(1, 0.5, 0.5)]


def test_many_classes():
    margins = np.random.default_rng(3).normal(size=(1000, 3))
    targets = (margins + MARGINS[:, None] * [0, 1, 2]).argmax(axis=1)
    chances, shares = softmax(margins, axis=1), np.bincount(targets, WEIGHTS) / WEIGHTS.sum()
    evaluation = evaluated("logistic", margins, targets, np.arange(3))
    assert_has(
        evaluation,
        log_loss=metrics.log_loss(targets, chances, **weighted),
        constant_log_loss=metrics.log_loss(targets, np.tile(shares, (1000, 1)), **weighted),
        constant_accuracy=shares.max(),
    )
    share, confidence, accuracy = np.transpose(evaluation.calibration())
    assert share @ confidence == pytest.approx(np.average(chances.max(axis=1), weights=WEIGHTS))
    assert_has(evaluation, accuracy=share @ accuracy)


def test_counts_with_exposure():
    exposure = np.linspace(0.1, 2, 1000)
    expected = np.exp(MARGINS) * exposure
    targets = np.random.default_rng(4).poisson(expected).astype(float)
    constant = exposure * (WEIGHTS @ targets) / (WEIGHTS @ exposure)
    assert_has(
        evaluated("poisson", np.log(expected), targets, offsets=np.log(exposure)),
        poisson_deviance=metrics.mean_poisson_deviance(targets, expected, **weighted),
        constant_poisson_deviance=metrics.mean_poisson_deviance(targets, constant, **weighted),
    )


def test_a_quantile():
    targets = (MARGINS + np.random.default_rng(5).normal(size=1000)).round(1)

    def pinball(predicted):
        return metrics.mean_pinball_loss(targets, predicted, alpha=0.9, **weighted)

    assert_has(
        evaluated("quantile", MARGINS, targets, quantile=0.9),
        pinball_loss=pinball(MARGINS),
        coverage=np.average(targets <= MARGINS, weights=WEIGHTS),
        constant_pinball_loss=min(pinball(np.full(1000, value)) for value in np.unique(targets)),
    )


def test_least_squares():
    targets = MARGINS**2
    mean = np.average(targets, weights=WEIGHTS)
    assert_has(
        evaluated("squared", MARGINS, targets),
        mean_squared_error=metrics.mean_squared_error(targets, MARGINS, **weighted),
        mean_absolute_error=metrics.mean_absolute_error(targets, MARGINS, **weighted),
        constant_mean_squared_error=np.average((targets - mean) ** 2, weights=WEIGHTS),
    )
