"""Ordinary matrices that could mislead the default: noise, copies, and a few rows after many."""

import runpy

import numpy as np
import pytest
import scipy.sparse as sp

from adabatch_mp import train, train_stream, train_table
from adabatch_mp._data.problem import check_problem
from adabatch_mp._method.options import Request
from adabatch_mp._training import copies

from ..support.shared_data import DATA, load_task, needs_data


def one_hot(n, fields=20, levels=6, seed=0):
    """About a quarter of the labels are true."""
    rng, weights = np.random.default_rng(seed), np.random.default_rng(9).normal(size=(3, levels))
    cells = rng.integers(levels, size=(n, fields))
    margins = (weights - weights.mean(axis=1, keepdims=True))[[0, 1, 2], cells[:, :3]].sum(axis=1)
    indices = (cells + levels * np.arange(fields)).ravel()
    parts = np.ones(cells.size), indices, fields * np.arange(n + 1)
    return sp.csr_matrix(parts, (n, fields * levels)), margins + rng.logistic(size=n) > 1.3


def log_loss(model, X, y):
    chances = model.predict_proba(X)[np.arange(len(y)), np.searchsorted(model.classes_, y)]
    return -np.log(chances).mean()


def noise(n, seed):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n, 500)), rng.random(n) < 0.3


@pytest.mark.parametrize("seed", range(3))
def test_noise_scores_about_the_constant(seed):
    assert log_loss(train(*noise(800, seed)), *noise(2000, 9)) < 0.63


def test_the_options_repeat_a_shrunken_model():
    X, y = noise(300, 0)
    model = train(X, y)
    assert model.predict_proba(X)[:, 1].std() < 0.1
    np.testing.assert_array_equal(train(X, y, **model.options).coef_, model.coef_)


@pytest.mark.parametrize("n", [300, 5000])
@pytest.mark.parametrize("kind", ["minority twice", "balanced", "three times"])
def test_copies_count_as_weight(kind, n):
    X, y = one_hot(n)
    more = {
        "minority twice": np.flatnonzero(y),
        "balanced": np.random.default_rng(0).choice(np.flatnonzero(y), n - 2 * y.sum()),
        "three times": np.tile(np.arange(n), 2),
    }[kind]
    rows = np.append(np.arange(n), more)
    weighted = train(X, y, sample_weight=np.bincount(rows))
    np.testing.assert_allclose(train(X[rows], y[rows]).coef_, weighted.coef_, atol=1e-9)


@pytest.mark.parametrize("options", [{"l2": 0.01}, {"mode": "adabatch"}])
def test_other_objectives_and_modes_keep_their_copies(options):
    X, y = one_hot(200)
    assert train(sp.vstack([X, X]), np.tile(y, 2), epochs=1, **options).history[0]["rows"] == 400


@pytest.mark.parametrize("fields", [3, 6, 8])
def test_rows_that_repeat_by_chance_all_count(fields):
    X, y = one_hot(6000, fields, levels=4)
    assert train(X, y, epochs=1).history[0]["rows"] == train_stream([(X, y)]).history[0]["rows"]


@needs_data
def test_the_repeats_of_a9a_are_no_copies():
    X, y, *_ = load_task("a9a")
    assert train(X, y, epochs=1).history[0]["rows"] == train_stream([(X, y)]).history[0]["rows"]


def test_only_a_sample_is_looked_at_if_there_are_no_copies(monkeypatch):
    looks, glance = [], copies._glance
    monkeypatch.setattr(copies, "_glance", lambda p, rows: looks.append(rows) or glance(p, rows))
    problem = check_problem(*one_hot(40_000), None, Request())
    assert copies.with_copies_merged(problem) is problem
    assert max(map(len, looks)) == 4000


def test_a_checkpoint_resumes_on_merged_rows(tmp_path):
    X, y = one_hot(300)
    X, y, options = sp.vstack([X, X]), np.tile(y, 2), {"epochs": 4}
    train(X, y, checkpoint=tmp_path / "c", callback=lambda _: True, **options)
    resumed = train(X, y, checkpoint=tmp_path / "c", **options)
    np.testing.assert_array_equal(resumed.coef_, train(X, y, **options).coef_)


@pytest.mark.parametrize("n", [300, 5000])
def test_a_stream_warns_once_of_copies_in_other_chunks(n):
    X, y = one_hot(n)
    chunks = [(X[at : at + 100], y[at : at + 100]) for at in range(0, n, 100)]
    train_stream(chunks, epochs=2)
    with pytest.warns(UserWarning, match="copies") as caught:
        train_stream(3 * chunks, epochs=2)
    assert len(caught) == 1


@pytest.mark.parametrize("rows", [slice(3000, 3011), slice(3000)], ids=["few", "seen"])
def test_init_takes_one_epoch_of_rows_that_do_not_outnumber_the_earlier(rows):
    X, y = one_hot(3011)
    first, test = train(X[:3000], y[:3000]), one_hot(5000, seed=1)
    later = train(X[rows], y[rows] | (len(y[rows]) < 20), init=first)
    assert later.options["epochs"] == 1
    assert log_loss(later, *test) < 1.02 * log_loss(first, *test)


@needs_data
def test_a_stormy_day_does_not_spoil_the_next_week():
    pd = pytest.importorskip("pandas")
    table = pd.concat(runpy.run_path(str(DATA / "tables.py"))["load"]("bike_hourly")[:2])
    days, options = table["dteday"].astype(str), {"label": "cnt", "loss": "poisson", "workers": 1}
    first = train_table(table[days < "2012-10-29"], **options)
    later = train_table(table[days == "2012-10-30"], init=first, **options)
    week = table[(days > "2012-10-30") & (days <= "2012-11-06")]
    before, after = (np.abs(model.predict(week) - week["cnt"]).mean() for model in (first, later))
    assert after < 1.1 * before


def test_counts_on_dummies_and_logarithms_get_their_weights():
    rng, (X, _) = np.random.default_rng(0), one_hot(100_000, fields=6, levels=8)
    logs = np.log(50 + rng.exponential(12, (X.shape[0], 2)))
    exposure = rng.uniform(0.05, 1, X.shape[0])
    y = rng.poisson(exposure * np.exp(1.7 * logs[:, 0] - 9))
    model = train(sp.hstack([X, logs]), y, exposure=exposure, loss="poisson")
    np.testing.assert_allclose(model.coef_[-2:], [1.7, 0], atol=0.15)


@pytest.mark.parametrize(("name", "exact"), [("breast_cancer", 0.0841), ("wine", 0.0546)])
def test_few_rows_of_correlated_columns(name, exact):
    """`exact` is the loss of LogisticRegressionCV on standardised columns, on the same splits."""
    X, y = getattr(pytest.importorskip("sklearn.datasets"), f"load_{name}")(return_X_y=True)
    split = pytest.importorskip("sklearn.model_selection").train_test_split
    splits = [split(X, y, test_size=0.3, random_state=seed, stratify=y) for seed in range(8)]
    assert np.mean([log_loss(train(a, c), b, d) for a, b, c, d in splits]) < 1.2 * exact


def test_rounds_warn_of_copies():
    pytest.importorskip("pandas")
    from ..support.partitions import train_here

    X, y = one_hot(6000)
    with pytest.warns(UserWarning, match="copies"):
        train_here(sp.vstack([X, X], "csr"), np.tile(y, 2), 2, epochs=1)
