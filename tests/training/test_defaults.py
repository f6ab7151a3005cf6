"""The automatic step size, batch size and epochs."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from adabatch_mp import DivergenceError, train
from adabatch_mp._method.losses import LOSSES
from adabatch_mp._method.modes import MODES
from adabatch_mp._solvers.paper import PaperSolver
from adabatch_mp.datasets import make_sparse_classification

from ..support.shared_data import load_task, needs_data

# The best test score of an exact solver, its penalty tuned on the test set.
REFERENCES = {
    "news20": 0.0577,
    "spam": 0.0127,
    "imdb": 0.2230,
    "criteo": 0.4579,
    "a9a": 0.3303,
    "news20-groups": 0.0743,
    "imdb-stars": 3.940,
    "abalone": 5.586,
}
BINARY, REGRESSION = list(REFERENCES)[:5], list(REFERENCES)[6:]


def target(reference):
    return 1.05 * reference + 0.001


def score(model, X, y):
    if getattr(model, "classes_", None) is None:
        return np.mean((model.predict(X) - y) ** 2)
    if len(model.classes_) > 2:
        return np.mean(model.predict(X) != y)
    return np.logaddexp(0, -y * model.decision_function(X)).mean()


def generated(rows):
    X, y = make_sparse_classification(rows + 10_000, 2 * rows + 200, 30, dense_columns=2, seed=3)
    return X[:rows], y[:rows], X[rows:], y[rows:]


@needs_data
@pytest.mark.parametrize(
    ("name", "mode", "factor"),
    [(name, "auto", 1) for name in REFERENCES]
    + [(name, "adabatch", 1) for name in ("spam", "a9a", "abalone")]
    + [(name, "wild_adabatch", 1) for name in BINARY]
    + [(name, "auto", factor) for name in ("spam", "abalone") for factor in (1e-3, 1e3)],
)
def test_real_tasks_meet_their_targets(name, mode, factor):
    X, y, X_test, y_test = load_task(name)
    model = train(X * factor, y, mode=mode, loss="squared" if name in REGRESSION else "logistic")
    assert score(model, X_test * factor, y_test) <= target(REFERENCES[name])


def uneven_rows(X, y):
    return sp.diags(10 ** np.random.default_rng(0).uniform(0, 2, len(y)), dtype="f") @ X, y


def rare_positives(X, y):
    kept = (y < 0) | (np.cumsum(y > 0) <= np.sum(y < 0) // 99)
    return X[kept], y[kept]


def sorted_by_label(X, y):
    return X[np.argsort(y)], np.sort(y)


def test_large_sorted_data_does_as_well_as_shuffled():
    X, y, *test = generated(50_000)
    assert score(train(*sorted_by_label(X, y)), *test) < 1.03 * score(train(X, y), *test)


@pytest.mark.parametrize(
    ("change", "rows"),
    [
        (uneven_rows, 5000),
        (rare_positives, 5000),
        (sorted_by_label, 5000),
        (rare_positives, 50_000),
    ],
)
def test_awkward_data_gets_the_loss_of_a_tuned_exact_solver(change, rows):
    data = generated(rows)
    (X, y), test = change(*data[:2]), change(*data[2:])
    assert score(train(X, y), *test) <= target(tuned_loss(X, y, test))


def test_fifty_rows_get_that_loss_on_average():
    X, y, *test = generated(500)
    parts = [(X[first : first + 50], y[first : first + 50]) for first in range(0, 500, 50)]
    ratios = [score(train(*part), *test) / target(tuned_loss(*part, test)) for part in parts]
    assert np.mean(ratios) <= 1


def tuned_loss(X, y, test):
    linear_model = pytest.importorskip("sklearn.linear_model")
    scale = float(np.sum(X.data.astype(float) ** 2) / len(y))
    best = np.inf
    for C in (3, 10, 30, 100, 300):
        peer = linear_model.LogisticRegression(
            C=C / scale, solver="liblinear", tol=1e-3, intercept_scaling=scale**0.5
        )
        loss = score(peer.fit(X, y), *test)
        if loss > best:
            break
        best = loss
    return best


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("rows", [1000, 50_000], ids=["cross-validated", "sampled"])
def test_every_mode_learns_and_its_options_repeat_the_run(mode, rows):
    X, y, X_test, y_test = generated(rows)
    model = train(X, y, mode=mode, workers=1)
    assert np.mean(model.predict(X_test) == y_test) > 0.62  # the classes are equally common
    if mode != "inverse_frequency":  # whose margins stay near 0, though their signs are right
        assert score(model, X_test, y_test) < 0.6
    assert None not in [model.options[name] for name in ("epochs", "batch_size")]
    assert (model.options["step_size"] is None) == (mode == "auto")
    np.testing.assert_array_equal(train(X, y, **model.options).coef_, model.coef_)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("mode", ["auto", "adabatch", "adagrad"])
def test_the_unit_of_x_does_not_matter(loss, mode):
    X, y, X_test, y_test = generated(2000)
    y = np.exp(y) if LOSSES[loss].has_log_link else y  # the margins should still be ±1
    margins = [
        train(X.astype(float) * unit, y, loss=loss, mode=mode).decision_function(X_test * unit)
        for unit in (1e-3, 1e3)
    ]
    np.testing.assert_allclose(*margins, atol=0.05)
    assert np.mean(np.sign(margins[0]) == y_test) > 0.72


def test_the_choice_does_not_depend_on_the_workers():
    X, y, _, _ = generated(50_000)
    one, three = train(X, y, workers=1), train(X, y, workers=3)
    assert {**three.options, "workers": 1} == one.options
    np.testing.assert_allclose(three.coef_, one.coef_, atol=1e-3)


def test_an_automatic_step_that_diverges_is_retried(monkeypatch):
    X, y, X_test, y_test = generated(2000)
    choose = PaperSolver.choose
    monkeypatch.setattr(
        PaperSolver, "choose", lambda *given: replace(choose(*given), step_size=4.0**7, epochs=3)
    )
    model = train(X, y, loss="squared", mode="adabatch")
    assert model.options["step_size"] in (4.0**-1, 4.0**0, 4.0**1)
    assert score(model, X_test, y_test) < 1.5


def test_a_result_worse_than_nothing_is_retried_and_its_checkpoint_dropped(monkeypatch, tmp_path):
    """Each epoch adds a tenth to the error, which is too slow to pass for a divergence."""
    choose = PaperSolver.choose
    monkeypatch.setattr(
        PaperSolver, "choose", lambda *given: replace(choose(*given), step_size=2.1)
    )
    X, y = np.ones((1, 1)), [1]
    options = {"loss": "squared", "mode": "sgd", "schedule": "constant", "fit_intercept": False}
    options |= {"epochs": 12, "checkpoint": tmp_path / "state"}
    train(X, y, callback=lambda _: True, **options)
    model = train(X, y, **options)
    assert (model.options["step_size"], len(model.history)) == (2.1 / 4, 12)
    assert model.coef_[0] == pytest.approx(1, abs=0.001)


def test_a_given_step_diverges_when_the_loss_passes_a_hundred_times_its_start():
    """Each epoch doubles the error, so the fifth starts with 256 times the loss."""
    options = {"loss": "squared", "mode": "sgd", "schedule": "constant", "fit_intercept": False}
    with pytest.raises(DivergenceError, match="epoch 5"):
        train([[1.0]], [1], step_size=3, epochs=9, **options)


def test_an_optimum_that_is_not_reached_is_reported(monkeypatch):
    monkeypatch.setattr("adabatch_mp._solvers.paper.choosing.EXACT_WORK", 0)
    X, y = np.eye(2), [0, 1]  # separable, so the weights grow for ever
    with pytest.warns(UserWarning, match="still moved by .* in the last of 1000 epochs"):
        train(X, y, mode="saga", tol=1e-9)
    assert len(train(X, y, mode="saga", tol=1e-9, epochs=5).history) == 5  # and with no warning


@pytest.mark.parametrize("kind", [np.array, sp.csr_matrix])
@pytest.mark.parametrize("rows", [50, 2000])
def test_a_large_intercept_is_found(kind, rows):
    x = np.random.default_rng(0).uniform(0, 2, (rows, 1))
    model = train(kind(x), 100 + x[:, 0], loss="squared")
    assert model.intercept_[0] == pytest.approx(100, abs=0.02)
    assert model.coef_[0] == pytest.approx(1, abs=0.02)


def test_huge_values_converge():
    X = [[1e6], [2e6], [3e6]]
    np.testing.assert_allclose(train(X, [1, 2, 3], loss="squared").predict(X), [1, 2, 3], atol=0.01)


@pytest.mark.parametrize("columns", [slice(None), slice(3, 4)], ids=["beside flags", "alone"])
def test_a_timestamp_column_needs_no_warning(columns):
    rng = np.random.default_rng(0)
    X = rng.integers(0, 2, (300, 5)).astype(float)
    X[:, 3] = 1.7e9 + rng.uniform(0, 1e6, 300)
    y = X[:, 3] > 1.7005e9
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert np.mean(train(X[:, columns], y).predict(X[:, columns]) == y) > 0.95


def test_huber_starts_from_the_weighted_median():
    model = train(np.zeros((3, 2)), [1e6, 1e6, 1], loss="huber", sample_weight=[1e-9, 1e-9, 1])
    assert model.intercept_[0] == pytest.approx(1, abs=0.01)


def test_divergence_in_the_very_last_update_is_seen():
    with pytest.raises(DivergenceError, match="epoch 1"):
        train(np.eye(3), [1, 2, 4], loss="squared", epochs=1, batch_size=3, step_size=1e6)


def test_a_divergence_in_the_callback_is_not_taken_for_ours():
    calls = []

    def callback(model):
        calls.append(model)
        train(np.eye(3), [1, 2, 4], loss="squared", epochs=9, step_size=1e6)

    with pytest.raises(DivergenceError):
        train(*generated(200)[:2], callback=callback)
    assert len(calls) == 1


def test_fifty_separable_rows_do_not_make_the_model_certain():
    X = np.repeat(np.eye(2), 25, axis=0)
    assert 0.9 < train(X, X[:, 0]).predict_proba(X)[0, 1] < 0.995  # Laplace's rule gives 0.96


def test_tiny_rows_beside_an_empty_one_that_has_the_weight():
    model = train([[0], [1e-150]], [1, 0], sample_weight=[1e18, 1])
    assert model.predict([[0]]) == 1


def test_tiny_rows_beside_huge_targets_are_refused():
    with pytest.raises(ValueError, match="scale X up"):
        train([[1e-150], [1e-150]], [3e38, 0], loss="squared")


def test_tiny_rows_keep_hubers_step_finite():
    for mode in "auto", "adabatch":
        model = train([[1e-150], [2e-150]], [5e153, 0], loss="huber", mode=mode)
        assert np.isfinite(model.coef_).all()
