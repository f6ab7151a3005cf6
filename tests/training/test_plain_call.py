"""Data as people have it, with no preparation and no options."""

import runpy

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.stats import rankdata

from adabatch_mp import train, train_stream

from ..support.shared_data import DATA, load_task, needs_data
from ..support.unscaled import draw_labels, in_chunks, log_loss, r_squared

automatic_steps = pytest.mark.parametrize("mode", ["auto", "adabatch", "wild_adabatch"])


def one_hot(rows, fields, levels, rng):
    """X, and margins of variance 1 that follow from it."""
    indices = rng.integers(levels, size=(rows, fields)) + levels * np.arange(fields)
    parts = np.ones(indices.size, np.float32), indices.ravel(), fields * np.arange(rows + 1)
    X = sp.csr_matrix(parts, (rows, fields * levels))
    margins = X @ rng.normal(size=fields * levels)
    return X, (margins - margins.mean()) / margins.std()


@automatic_steps
def test_ages_beside_ones(mode):
    rng = np.random.default_rng(0)
    X, margins = one_hot(110_000, 24, 100, rng)
    ages = rng.integers(18, 81, (110_000, 1))
    y = draw_labels(1.5 * margins + (ages[:, 0] - 49) / 20, rng)

    def loss_with(column):
        Z = sp.hstack([X, column], "csr", np.float32)
        return log_loss(train(Z[:100_000], y[:100_000], mode=mode), Z[100_000:], y[100_000:])

    assert loss_with(ages) < min(0.52, 1.01 * loss_with((ages - 18) / 62))


@automatic_steps
def test_a_year_beside_two_informative_columns(mode):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.integers(1990, 2025, 2000), rng.normal(size=(2000, 2))])
    y = X[:, 1] + X[:, 2] > 0
    assert np.mean(train(X, y, mode=mode).predict(X) == y) > 0.99


@automatic_steps
def test_columns_far_from_zero(mode):
    x = 1.8e9 + np.linspace(0, 3600, 200)[:, None]
    y = (x[:, 0] - 1.8e9) / 60
    assert r_squared(train(x, y, loss="squared", mode=mode), x, y) > 0.999

    Z = np.random.default_rng(0).normal(size=(500, 3))
    X, y = Z[:, :2] * [0.7, 0.05] + [37, 7.4], Z @ [2, 1, 0.3]
    least = np.linalg.lstsq(np.column_stack([X, np.ones(500)]), y, rcond=None)[1][0]
    best = 1 - least / 500 / y.var()
    assert r_squared(train(X, y, loss="squared", mode=mode), X, y) > best - 0.002


@automatic_steps
def test_the_small_difference_of_two_large_columns(mode):
    common, difference = np.random.default_rng(0).normal(size=(2, 5000))
    X = np.column_stack([1000 * common, 1000 * common + 20 * difference])
    model = train(X, difference, loss="squared", mode=mode)
    assert r_squared(model, X, difference) > 0.99


def test_three_years():
    X = [[2001], [2002], [2003]]
    np.testing.assert_allclose(train(X, [1, 2, 3], loss="squared").predict(X), [1, 2, 3], atol=0.01)


@needs_data
def test_credit_as_plain_numbers():
    pytest.importorskip("pandas")
    pytest.importorskip("sklearn")
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    task = runpy.run_path(str(DATA / "tables.py"))["load"]("credit")
    (X, y), test = (
        (part.drop(columns=task.label).fillna(0).to_numpy(float), part[task.label].to_numpy())
        for part in (task.train, task.test)
    )
    peer = make_pipeline(StandardScaler(), LogisticRegression()).fit(X, y)
    assert log_loss(train(X, y), *test) <= 1.001 * log_loss(peer, *test)  # both near the optimum


@pytest.mark.parametrize("seed", range(5))
def test_huber_ignores_an_outlier(seed):
    x = np.linspace(-1, 1, 100)
    y = 2 * x
    y[30] = 999_999
    assert train(x[:, None], y, loss="huber", seed=seed).coef_[0] == pytest.approx(2, abs=0.05)


@needs_data
def test_a_small_partial_fit_after_fit():
    estimators = pytest.importorskip("adabatch_mp.sklearn")
    X, y, *test = load_task("a9a")
    model = estimators.AdaBatchClassifier().fit(X[:-50], y[:-50])
    before = log_loss(model, *test)
    assert log_loss(model.partial_fit(X[-50:], y[-50:]), *test) < 1.01 * before


def test_a_first_chunk_without_positives():
    rng = np.random.default_rng(0)
    X, margins = one_hot(50_000, 10, 50, rng)
    y = draw_labels(2.5 * margins - 4.1, rng)
    chunks, test = in_chunks(X[:40_000], y[:40_000], 2000), (X[40_000:], y[40_000:])
    negatives = np.flatnonzero(y == 0)[:2000]
    odd = train_stream([(X[negatives], y[negatives]), *chunks[1:]])
    assert log_loss(odd, *test) < min(0.22, 1.05 * log_loss(train_stream(chunks), *test))


def test_l1_leaves_about_the_true_features():
    rng = np.random.default_rng(0)
    X = sp.csr_matrix(rng.normal(size=(5000, 1000)) * (rng.random((5000, 1000)) < 0.05))
    y = draw_labels(X[:, :20] @ rng.choice([-2, 2], 20), rng)
    found = np.flatnonzero(train(X, y, l1=0.005).coef_)
    assert found[:20].tolist() == list(range(20))
    assert len(found) <= 25


def test_hinge_with_rare_positives():
    linear_model = pytest.importorskip("sklearn.linear_model")
    rng = np.random.default_rng(0)
    X, margins = one_hot(140_000, 10, 20, rng)
    y = draw_labels(1.5 * margins - 6.9, rng)

    def auc(model):
        ranks = rankdata(model.decision_function(X[40_000:]))
        return (ranks[y[40_000:] == 1].mean() - ranks.mean()) / np.sum(y[40_000:] == 0) + 0.5

    peer = linear_model.SGDClassifier(random_state=0).fit(X[:40_000], y[:40_000])
    assert auc(train(X[:40_000], y[:40_000], loss="hinge")) >= auc(peer)
