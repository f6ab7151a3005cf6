"""Later rows, by partial_fit, a stream or `init`, must neither undo a model nor be ignored."""

import pickle
import warnings

import numpy as np
import pytest
import scipy.sparse as sp

from adabatch_mp import train, train_stream
from adabatch_mp.datasets import make_sparse_classification

from ..support.unscaled import in_chunks, log_loss, r_squared, unscaled_table

estimators = pytest.importorskip("adabatch_mp.sklearn")
TEST = unscaled_table(4000, seed=9)


def beside(X, place):
    """The same rows, in one of two sets of features."""
    return sp.hstack([X * (place == 0), X * (place == 1)], "csr")


@pytest.mark.parametrize("rows", [1, 50])
def test_one_wild_cell(rows):
    model = estimators.AdaBatchClassifier().fit(*unscaled_table(5000))
    before, (X, y) = log_loss(model, *TEST), unscaled_table(rows, seed=1)
    X[0, 3] = 999_999
    assert log_loss(model.partial_fit(X, y), *TEST) < 1.01 * before
    assert log_loss(model.partial_fit(*unscaled_table(1000, seed=2)), *TEST) < 1.01 * before


def test_a_column_can_still_be_learnt_after_a_wild_cell():
    X, y = unscaled_table(6000)
    X[:1000, 3] = np.random.default_rng(0).permutation(X[:1000, 3])  # at first it says nothing
    clean = log_loss(train_stream(in_chunks(X, y, 200)), *TEST)
    X[900, 3] = 999_999
    assert log_loss(train_stream(in_chunks(X, y, 200)), *TEST) < 1.005 * clean


def test_a_column_that_comes_late_is_not_taken_for_wild_cells():
    X, y = unscaled_table(8000)
    X[:4000, 1] = 0
    assert log_loss(train_stream(in_chunks(X, y, 200)), *TEST) < 0.48


def test_a_column_that_drifts():
    X, y = unscaled_table(8000)
    order = X[:, 0].argsort()
    assert log_loss(train_stream(in_chunks(X[order], y[order], 200)), *TEST) < 0.48


@pytest.mark.parametrize("loss", ["huber", "quantile"])
def test_one_wild_target(loss):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 5))
    y = X @ [1, 2, 3, 4, 5] + rng.normal(size=2000)
    model = estimators.AdaBatchRegressor(loss).fit(X, y).partial_fit(X[:2], [999_999, y[1]])
    assert r_squared(model.partial_fit(X[:200], y[:200]), X, y) > 0.97


def test_features_that_the_new_rows_lack_keep_most_of_their_weight():
    X, y = make_sparse_classification(10_000, 500, 20)
    old, new = beside(X, 0), beside(X, 1)
    model = train(old, y)
    later = train(new[:2500], np.random.default_rng(0).permutation(y[:2500]), init=model)
    assert later.coef_[0, :500].std() > 0.79 * model.coef_[0, :500].std()


def test_a_smaller_l1_frees_the_weights():
    X, y = make_sparse_classification(3000, 300, 20)
    warm = train(X, y, l1=1e-4, init=train(X, y, l1=1e-2))
    assert log_loss(warm, X, y) < 1.1 * log_loss(train(X, y, l1=1e-4), X, y)


def test_a_stream_may_be_wider_than_init():
    X, y = make_sparse_classification(2000, 500, 10)
    narrow = train(X[:, :300], y)
    wide = train_stream(in_chunks(X, y, 500), init=narrow)
    assert log_loss(wide, X, y) < log_loss(narrow, X[:, :300], y)


@pytest.mark.parametrize("rows", [1, 3])
@pytest.mark.parametrize("first_label", [0, 1])
def test_a_stream_of_tiny_chunks(rows, first_label):
    X, y = unscaled_table(400)
    y[:2] = first_label
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # it is not sorted by label
        model = train_stream(in_chunks(X, y, rows))
    assert log_loss(model, *TEST) < 0.52
    assert model.history[-1]["rows"] == 400


@pytest.mark.parametrize("first_label", [0, 1])
def test_joined_chunks_train_as_one(first_label):
    X, y = unscaled_table(16)
    y[:2] = first_label
    joined, whole = train_stream(in_chunks(X, y, 1)), train_stream([(X, y)])
    np.testing.assert_array_equal(joined.coef_, whole.coef_)


def test_partial_fit_row_by_row():
    X, y = unscaled_table(300)
    model = estimators.AdaBatchClassifier()
    for number, row in enumerate(in_chunks(X, y, 1)):
        model.partial_fit(*row, classes=[0, 1])
        model = pickle.loads(pickle.dumps(model)) if number == 5 else model
    assert log_loss(model, *TEST) < 0.53


def test_a_small_first_training_does_not_leave_later_weights_unprotected():
    X, y = make_sparse_classification(10_000, 500, 20)
    model = train(beside(X, 0) + beside(X, 1), y, init=train(beside(X[:50], 0), y[:50]), epochs=1)
    later = train(beside(X[:400], 1), -y[:400], init=model, epochs=1)
    kept = later.coef_[0, :500].std() / model.coef_[0, :500].std()
    assert kept == pytest.approx(0.8, abs=0.01)  # a 25th of the rows may take a fifth


def test_repeated_rows_do_not_inflate_the_weights_of_other_features():
    X, y = make_sparse_classification(3000, 500, 20, noise=0)
    model, again = train(beside(X, 0), y, epochs=2), np.tile(np.arange(50), 100)
    later = train(beside(X[again], 1), y[again], init=model, epochs=1)
    assert later.coef_[0, :500].std() < 1.01 * model.coef_[0, :500].std()


def test_weights_from_another_mode_are_moved_gently():
    X, y = make_sparse_classification(8000, 500, 20)
    model, test = train(X[:5000], y[:5000], mode="adabatch"), (X[5100:], y[5100:])
    later = train(X[5000:5100], y[5000:5100], init=model, epochs=1)
    assert log_loss(later, *test) < 1.02 * log_loss(model, *test)


def test_partial_fit_on_its_own_columns_is_an_epoch_on_all():
    X, y = make_sparse_classification(1100, 500, 5)
    estimator = estimators.AdaBatchClassifier(shuffle=False, batch_size=4).fit(X[:1000], y[:1000])
    options = {"epochs": 1, "shuffle": False, "batch_size": 4}
    expected = train(X[1000:], -y[1000:], init=estimator.model_, **options)
    estimator.partial_fit(X[1000:], -y[1000:])
    np.testing.assert_allclose(estimator.coef_, expected.coef_, atol=1e-4)


def test_a_penalty_that_is_added_later_is_on_the_callers_weights():
    rng = np.random.default_rng(0)
    X = 100 * (2 * rng.normal(size=(2000, 1)) + rng.normal(size=(2000, 3)))
    y = X @ [1, -1, 0.5] / 100
    later = train(X[:500], y[:500], loss="squared", l2=1e4, init=train(X, y, loss="squared"))
    covariance = np.cov(X[:500].T, y[:500], bias=True)
    ridge = np.linalg.solve(covariance[:3, :3] + 1e4 * np.eye(3), covariance[:3, 3])
    np.testing.assert_allclose(later.coef_, ridge, atol=2e-4)
