"""Training in rounds, without Dask, against one machine and an exact solver."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp

from adabatch_mp import datasets, train
from adabatch_mp._cluster.rounds import merging, state
from adabatch_mp._cluster.rounds.judging import best_factors
from adabatch_mp._cluster.rounds.merging import Sums, add
from adabatch_mp._data.parameters import FeatureArrays, Parameters
from adabatch_mp._data.problem import check_problem
from adabatch_mp._method.options import check_arguments

pytest.importorskip("pandas")
pytest.importorskip("sklearn")

from sklearn.metrics import log_loss

from ..support.partitions import Here, train_here

N = 30_000
ALL_X, ALL_Y = datasets.make_sparse_classification(N + 10_000, 2000, 10, noise=0.3)
X, y, X_TEST, Y_TEST = ALL_X[:N], ALL_Y[:N], ALL_X[N:], ALL_Y[N:]


def loss_of(model, labels=Y_TEST):
    return log_loss(labels, model.predict_proba(X_TEST))


@pytest.mark.parametrize("cuts", [1, 16, [0, 0, 5, 28_000, 28_000]], ids=["1", "16", "uneven"])
def test_the_loss_is_near_one_machines(cuts):
    model = train_here(X, y, cuts)
    assert loss_of(model) < 1.03 * loss_of(train(X, y))
    assert [record["rows"] for record in model.history] == [N, 2 * N]


@pytest.mark.parametrize(
    ("cuts", "options"), [(3, {}), (70, {"epochs": 1}), (5, {"l1": 1e-4, "epochs": 2})]
)
def test_shards_change_no_bit(cuts, options, monkeypatch):
    labels = y if options else y + (np.arange(N) % 3 == 0) * (y > 0)
    whole = train_here(X, labels, cuts, **options)
    monkeypatch.setattr(state, "SHARD_WEIGHTS", 700)
    sharded = train_here(X, labels, cuts, **options)
    np.testing.assert_array_equal(sharded.coef_, whole.coef_)
    np.testing.assert_array_equal(sharded.intercept_, whole.intercept_)


def test_partitions_that_each_hold_one_class():
    order = y.argsort(kind="stable")
    with pytest.warns(UserWarning, match="largely split by class"):
        model = train_here(X[order], y[order], 8)
    assert loss_of(model) < 1.15 * loss_of(train(X, y))


def test_a_class_with_one_row_is_found():
    many = sp.vstack([X * (1 + n / 100) for n in range(4)], "csr")  # more than the sample holds
    labels = np.tile(np.where(y > 0, "yes", "no"), 4).astype("U5")
    labels[[70_001, 70_002, 70_003]] = "rare", "rarer", "odd"
    model = train_here(many, labels, 4, epochs=1)
    assert model.classes_.tolist() == ["no", "odd", "rare", "rarer", "yes"]


def test_weights_count_across_partitions():
    """Half of the partitions have the labels reversed, and a small weight."""
    wrong = np.arange(N) >= N // 2
    model = train_here(X, np.where(wrong, -y, y), 8, sample_weight=np.where(wrong, 1e-3, 7.0))
    assert loss_of(model) < 1.05 * loss_of(train(X[~wrong], y[~wrong]))


def test_balanced_weights_use_the_totals_of_all_partitions():
    rows = np.concatenate([np.flatnonzero(y < 0), np.flatnonzero(y > 0)[:1500]])
    rows[-3000:] = np.random.default_rng(0).permutation(rows[-3000:])  # all in the last partition
    model = train_here(X[rows], y[rows], 4, class_weight="balanced")
    alone = train(X[rows], y[rows], class_weight="balanced")
    assert loss_of(model) < 1.1 * loss_of(alone) < loss_of(train(X[rows], y[rows]))


@pytest.mark.parametrize("penalty", ["l2", "l1"])
def test_a_penalty_means_what_it_does_on_one_machine(penalty):
    strength = 1e-4
    exact = train(X, y, mode="saga", **{penalty: strength})
    model = train_here(X, y, 4, **{penalty: strength})

    def objective(model):
        size = np.abs(model.coef_).sum() if penalty == "l1" else (model.coef_**2).sum() / 2
        return log_loss(y, model.predict_proba(X)) + strength * size

    assert objective(model) < 1.003 * objective(exact)
    assert (model.coef_ == 0).mean() >= 0.8 * (exact.coef_ == 0).mean()


def test_columns_of_any_scale_and_several_targets():
    rng = np.random.default_rng(0)
    raw = rng.normal(size=(N, 3))
    targets = raw @ rng.normal(size=(3, 2)) * 100 + rng.normal(size=(N, 2))
    scaled = raw * [1e-3, 1, 1e4] + [0, 2000, 0]
    model = train_here(scaled, targets, 4, loss="squared")
    assert np.mean((model.predict(scaled) - targets) ** 2) < 1.2


def test_counts_with_an_exposure():
    rng = np.random.default_rng(0)
    groups, exposure, rates = rng.integers(0, 3, N), rng.uniform(0.1, 5, N), np.array([0.2, 1, 3])
    counts = rng.poisson(rates[groups] * exposure)
    model = train_here(np.eye(3)[groups], counts, 4, loss="poisson", exposure=exposure)
    np.testing.assert_allclose(model.predict(np.eye(3)), rates, rtol=0.05)


def test_a_model_goes_on_in_either_place():
    first = train(X[:15_000], y[:15_000])
    second = train_here(X[15_000:], y[15_000:], 4, init=first)
    assert loss_of(second) < 0.99 * loss_of(first)
    assert loss_of(train(X[:500], y[:500], init=second)) < 1.02 * loss_of(second)


def test_patience_returns_the_best_epoch():
    model = train_here(X, y, 2, validation=(X_TEST, Y_TEST), patience=1, epochs=6)
    losses = [record["validation_loss"] for record in model.history]
    assert loss_of(model) == pytest.approx(min(losses), rel=1e-4)


def test_a_checkpoint_resumes_with_the_same_bits_and_knows_its_data(tmp_path):
    options = {"epochs": 3, "checkpoint": tmp_path / "state"}
    assert len(train_here(X, y, 4, callback=lambda model: True, **options).history) == 1
    changed = y.copy()
    changed[-40:] *= -1
    for arguments in (X, changed, 4), (X, y, 5):
        with pytest.raises(ValueError, match="made with other data"):
            train_here(*arguments, **options)
    np.testing.assert_array_equal(
        train_here(X, y, 4, **options).coef_, train_here(X, y, 4, epochs=3).coef_
    )


def test_few_rows_give_the_model_of_one_machine():
    np.testing.assert_array_equal(
        train_here(X[:900], y[:900], 5).coef_, train(X[:900], y[:900], workers=1).coef_
    )


def test_bad_input_is_named():
    bad = X.copy()
    bad.data[bad.indptr[22_507]] = np.nan
    with pytest.raises(ValueError, match=r"^partition 3: X has NaN in row 7"):
        train_here(bad, y, 4)
    with pytest.raises(ValueError, match="only one class"):
        train_here(X, np.ones(N), 4)
    with pytest.raises(ValueError, match="no rows"):
        train_here(X[:0], y[:0], 2)
    for option in {"mode": "saga"}, {"step_size": 1}, {"workers": 4}, {"shuffle": False}:
        with pytest.raises(ValueError, match=f"^{next(iter(option))}=.* cannot be used on part"):
            train_here(X, y, 4, **option)


def test_a_large_value_that_the_sample_missed_is_reported():
    wider = sp.hstack([X, sp.csr_matrix(([1e6], ([12_345], [0])), (N, 1))], "csr")
    with pytest.warns(UserWarning, match="times as long as the typical row"):
        train_here(wider, y, 4, epochs=1)


def test_a_tree_of_sparse_sums_is_the_dense_sum():
    dense = np.random.default_rng(0).integers(-3, 3, (21, 2, 50)) * (np.arange(50) % 7 > 0)
    parts = []
    for numbers in dense:
        features = np.flatnonzero(numbers.any(axis=0))
        with_intercept = FeatureArrays(x=np.vstack([numbers.T[features], [1, 2]]))
        parts.append(Sums(features, with_intercept, {"n": np.array(1)}))
    total = Here([]).reduce(add, parts)
    np.testing.assert_array_equal(total.features, np.flatnonzero(dense.any(axis=(0, 1))))
    by_feature, intercept = total.by_feature.parts("x")
    np.testing.assert_array_equal(by_feature, dense.sum(axis=0).T[total.features])
    assert intercept.tolist() == [21, 42]
    assert total.overall == {"n": 21}
    assert sys.getsizeof(total) > total.by_feature["x"].nbytes


def test_a_weak_penalty_on_correlated_columns_gets_its_longer_step():
    rng = np.random.default_rng(0)
    raw, w = 5 * rng.normal(size=(12_000, 1)) + rng.normal(size=(12_000, 30)), rng.normal(size=30)
    targets = raw @ (w - w.mean())
    model = train_here(raw, targets, 2, loss="squared", l2=1e-6, epochs=8)
    assert np.var(model.predict(raw) - targets) < 0.002 * targets.var()


def test_judging_rows_halve_a_change_that_overshoots_and_drop_one_that_harms():
    rng = np.random.default_rng(0)
    raw, truth = rng.normal(size=(4000, 3)), np.array([[1.0], [-1], [2]])
    request = check_arguments({"loss": "squared"})[0]
    problem = check_problem(raw, raw @ truth[:, 0], None, request)
    round_ = SimpleNamespace(settings=request, steps=SimpleNamespace(loss_gain=1), n_groups=4)
    before = Parameters(0 * truth, np.zeros(1))
    change = Parameters(truth * [[2], [-1], [0.8]], np.zeros(1))
    factors = best_factors(problem, before, change, np.arange(3), round_)
    np.testing.assert_allclose(factors, [0.5, 0, 1.25, 1, 1], atol=0.05)


def test_every_row_is_trained_on_unless_the_judging_rows_refuse_the_change(monkeypatch):
    """Each row has a feature of its own, whose weight shows whether the row counted."""
    own = sp.identity(N, np.float32, "csr")
    model = train_here(own, y, 4, epochs=1)
    np.testing.assert_array_equal(np.sign(model.coef_[0]), y)
    monkeypatch.setattr(merging, "best_factors", lambda *given: 0 * best_factors(*given))
    assert 0.1 < np.mean(train_here(own, y, 4, epochs=1).coef_ != 0) < 0.5  # the client's rows


def test_blocks_that_agree_do_not_overshoot():
    """Under a penalty no judging rows would shorten the merged change."""
    rng = np.random.default_rng(0)
    copies = sp.hstack([X[:, :300]] * 20, "csr")
    targets = copies @ rng.normal(0, 0.3, 6000) + rng.normal(size=N)
    model = train_here(copies, targets, 32, loss="squared", l2=1e-4, epochs=1)
    assert np.mean((model.predict(copies) - targets) ** 2) < 2.5  # the noise alone gives 1
