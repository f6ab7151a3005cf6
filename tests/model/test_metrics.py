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


def evaluated(loss, margins, truth, classes=None, weights=WEIGHTS, offsets=None, **options):
    outputs = margins.size // len(margins)
    model = Model(
        coef_=np.zeros((outputs, 1)),
        intercept_=np.zeros(outputs),
        classes_=classes,
        options={"loss": loss, **options},
    )
    evaluation = Evaluation(model)
    for rows in np.array_split(np.arange(len(truth)), 3):
        arrays = margins, truth, weights, offsets
        evaluation.add(Scored(*(None if each is None else each[rows] for each in arrays)))
    return evaluation


def assert_has(evaluation, **expected):
    results = evaluation.results()
    assert {name: results[name] for name in expected} == pytest.approx(expected)


def test_two_classes():
    truth = (np.random.default_rng(1).random(1000) < expit(2 * MARGINS - 1)).astype(int)
    rate = np.average(truth, weights=WEIGHTS)
    assert_has(
        evaluated("logistic", MARGINS, truth, np.arange(2)),
        log_loss=metrics.log_loss(truth, expit(MARGINS), **weighted),
        accuracy=metrics.accuracy_score(truth, MARGINS > 0, **weighted),
        auc=metrics.roc_auc_score(truth, MARGINS, **weighted),
        average_precision=metrics.average_precision_score(truth, MARGINS, **weighted),
        mean_prediction=np.average(expit(MARGINS), weights=WEIGHTS),
        mean_label=rate,
        constant_log_loss=metrics.log_loss(truth, np.full(1000, rate), **weighted),
        constant_accuracy=max(rate, 1 - rate),
    )


def test_calibration_is_that_of_ten_equal_bins():
    from sklearn.calibration import calibration_curve

    margins, chance = np.random.default_rng(2).normal(size=(2, 1000))
    truth = (margins > chance).astype(int)
    evaluation = evaluated("logistic", margins, truth, np.arange(2), weights=None)
    observed, predicted = calibration_curve(truth, expit(margins), n_bins=10, strategy="quantile")
    expected = np.transpose([np.full(10, 0.1), predicted, observed])
    np.testing.assert_allclose(evaluation.calibration(), expected)
    assert_has(evaluation, calibration_error=abs(observed - predicted).mean())


def test_a_constant_model_is_calibrated_however_the_rows_are_sorted():
    evaluation = evaluated("logistic", np.zeros(1000), np.arange(1000) // 500, np.arange(2), None)
    assert evaluation.calibration() == [(1, 0.5, 0.5)]


def test_many_classes():
    margins = np.random.default_rng(3).normal(size=(1000, 3))
    truth = (margins + MARGINS[:, None] * [0, 1, 2]).argmax(axis=1)
    chances, shares = softmax(margins, axis=1), np.bincount(truth, WEIGHTS) / WEIGHTS.sum()
    evaluation = evaluated("logistic", margins, truth, np.arange(3))
    assert_has(
        evaluation,
        log_loss=metrics.log_loss(truth, chances, **weighted),
        constant_log_loss=metrics.log_loss(truth, np.tile(shares, (1000, 1)), **weighted),
        constant_accuracy=shares.max(),
    )
    share, confidence, accuracy = np.transpose(evaluation.calibration())
    assert share @ confidence == pytest.approx(np.average(chances.max(axis=1), weights=WEIGHTS))
    assert_has(evaluation, accuracy=share @ accuracy)


def test_counts_with_exposure():
    exposure = np.linspace(0.1, 2, 1000)
    expected = np.exp(MARGINS) * exposure
    truth = np.random.default_rng(4).poisson(expected).astype(float)
    constant = exposure * (WEIGHTS @ truth) / (WEIGHTS @ exposure)
    assert_has(
        evaluated("poisson", np.log(expected), truth, offsets=np.log(exposure)),
        poisson_deviance=metrics.mean_poisson_deviance(truth, expected, **weighted),
        constant_poisson_deviance=metrics.mean_poisson_deviance(truth, constant, **weighted),
    )


def test_a_quantile():
    truth = (MARGINS + np.random.default_rng(5).normal(size=1000)).round(1)

    def pinball(predicted):
        return metrics.mean_pinball_loss(truth, predicted, alpha=0.9, **weighted)

    assert_has(
        evaluated("quantile", MARGINS, truth, quantile=0.9),
        pinball_loss=pinball(MARGINS),
        coverage=np.average(truth <= MARGINS, weights=WEIGHTS),
        constant_pinball_loss=min(pinball(np.full(1000, value)) for value in np.unique(truth)),
    )


def test_least_squares():
    truth = MARGINS**2
    mean = np.average(truth, weights=WEIGHTS)
    assert_has(
        evaluated("squared", MARGINS, truth),
        mean_squared_error=metrics.mean_squared_error(truth, MARGINS, **weighted),
        mean_absolute_error=metrics.mean_absolute_error(truth, MARGINS, **weighted),
        constant_mean_squared_error=np.average((truth - mean) ** 2, weights=WEIGHTS),
    )
