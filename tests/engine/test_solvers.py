"""The SVRG and SAGA modes against scikit-learn's exact solvers, and SGD against Table 1."""

import functools
import itertools

import numpy as np
import pytest
import scipy.sparse as sp

from adabatch_mp import theory, train
from adabatch_mp._engine import worker as _worker

from ..support import reference
from ..support.reference import VARIANCE_REDUCED, weights_of

linear_model = pytest.importorskip("sklearn.linear_model")
svm = pytest.importorskip("sklearn.svm")

ROWS, EPOCHS, L2, L1 = 200, 20_000, 0.01, 0.004
HEAVY = np.resize([1000.0, 1, 1, 1], ROWS)
CASES = {
    "ridge": ("values", {"loss": "squared", "l2": L2}),
    "lasso": ("values", {"loss": "squared", "l1": 5 * L1}),
    "elastic net": ("values", {"loss": "squared", "l2": L2, "l1": 5 * L1}),
    "logistic l2": ("binary", {"l2": L2}),
    "logistic l1": ("binary", {"l1": L1}),
    "logistic both": ("binary", {"l2": L2, "l1": L1}),
    "frequency": ("binary", {"l2": 5 * L2, "penalty_weighting": "frequency"}),
    "softmax": ("3 classes", {"l2": L2}),
    "one versus rest": ("3 classes", {"loss": "squared_hinge", "l2": L2, "fit_intercept": False}),
    "heavy rows": ("binary", {"l2": L2, "sample_weight": HEAVY}),
    "balanced": ("3 classes", {"l2": L2, "class_weight": "balanced"}),
}


def exact_solver(options):
    l2, l1, loss = options.get("l2", 0), options.get("l1", 0), options.get("loss")
    strength, share = l1 + l2, l1 / (l1 + l2)
    tight = {"tol": 1e-12, "max_iter": 100_000}
    if loss == "squared" and l1:
        return linear_model.ElasticNet(alpha=strength, l1_ratio=share, **tight)
    if loss == "squared":
        return linear_model.Ridge(alpha=ROWS * l2)
    C = 1 / (ROWS * strength)
    if loss == "squared_hinge":
        return svm.LinearSVC(C=C, fit_intercept=False, dual=False, tol=1e-10)
    solver = linear_model.LogisticRegression(C=C, class_weight=options.get("class_weight"), **tight)
    if not l1:
        return solver.set_params(solver="newton-cg", tol=1e-10)
    if solver.get_params().get("penalty") == "l2":  # before scikit-learn 1.8
        solver.set_params(penalty="elasticnet")
    return solver.set_params(solver="saga", l1_ratio=share, random_state=0)


def penalty_weights(X, options):
    frequency = options.get("penalty_weighting") == "frequency"
    return (X != 0).mean(axis=0).clip(min=1 / ROWS) if frequency else np.ones(X.shape[1])


@functools.cache
def optimum(case):
    task, options = CASES[case]
    X, y = reference.small_problem(task, rows=ROWS)
    weights = options.get("sample_weight", np.ones(ROWS))
    root = np.sqrt(penalty_weights(X, options))  # a weighted L2 is a plain one on scaled columns
    solver = exact_solver(options).fit(X / root, y, sample_weight=weights / weights.mean())
    coef = np.atleast_2d(solver.coef_) / root
    return X, y, np.vstack([coef.T, np.broadcast_to(solver.intercept_, len(coef))])


def objective(weights, X, y, options):
    targets, loss = reference.targets_of(y, options.get("loss", "logistic"))
    w, r = weights[:-1], penalty_weights(X, options)[:, None]
    losses, _ = reference.loss_and_slope(loss, X @ w + weights[-1], targets)
    s = reference.row_weights(y, options.get("sample_weight"), options.get("class_weight"))
    penalty = r * (options.get("l2", 0) / 2 * w**2 + options.get("l1", 0) * np.abs(w))
    return np.average(losses, weights=s) + penalty.sum()


@pytest.mark.parametrize("mode", VARIANCE_REDUCED)
@pytest.mark.parametrize("case", CASES)
def test_the_automatic_step_reaches_the_optimum_and_stops(mode, case):
    (X, y, exact), options = optimum(case), CASES[case][1]
    model = train(sp.csr_matrix(X), y, mode=mode, tol=1e-8, epochs=EPOCHS, workers=1, **options)
    found = weights_of(model)
    assert len(model.history) < EPOCHS
    assert model.options["schedule"] == "constant"
    assert objective(found, X, y, options) == pytest.approx(
        objective(exact, X, y, options), abs=1e-8, rel=0
    )
    if "l1" in options:
        assert 5 < np.count_nonzero(exact == 0) < len(exact) - 5
        np.testing.assert_array_equal(found == 0, exact == 0)


@pytest.mark.parametrize("mode", VARIANCE_REDUCED)
def test_a_heavy_row_gives_the_optimum_of_the_repeated_rows(mode):
    X = np.array([[1.0, 0], [0, 1], [1, 1], [-1, 2]])
    y, weights = np.array([1, 0, 0, 1]), np.array([1000, 1, 1, 1])
    exact = linear_model.LogisticRegression(C=1 / (1003 * 0.2), solver="newton-cg", tol=1e-12)
    exact.set_params(fit_intercept=False).fit(X.repeat(weights, axis=0), y.repeat(weights))
    model = train(X, y, mode=mode, sample_weight=weights, l2=0.2, tol=1e-10, fit_intercept=False)
    np.testing.assert_allclose(model.coef_, exact.coef_, atol=1e-8)


@pytest.mark.parametrize("mode", VARIANCE_REDUCED)
def test_workers_stop_at_the_same_epoch_and_a_tighter_tol_later(mode):
    X, y, _ = optimum("logistic l2")
    alone, team, tight = (
        train(X, y, mode=mode, l2=L2, tol=tol, epochs=EPOCHS, workers=workers)
        for tol, workers in [(1e-2, 1), (1e-2, 2), (1e-5, 1)]
    )
    assert len(alone.history) == len(team.history) < len(tight.history)


@pytest.mark.parametrize("mode", ["minibatch", "adabatch", "inverse_frequency"])
@pytest.mark.parametrize("noise", [0, 0.3])
def test_table_1_bounds_the_error_of_least_squares(mode, noise, monkeypatch):
    """x_k is ±1 with probability p_k, else 0, so F″ = diag(p), μ = L = 1 and R² = features.

    The bound is on a weighted average of the iterates. Each step is an epoch of one independent
    batch, so that the callback sees them all: the order of the rows is replaced by fresh draws.
    """
    p, best, B, T = np.array([0.5, 0.25]), np.array([1.0, -2.0]), 4, 150
    constants = {"smoothness": 1, "row_smoothness": len(p)}
    step = theory.step_limit(mode, p, B, **constants)
    low = {"minibatch": p.min(), "adabatch": 1 - (1 - p.min()) ** B, "inverse_frequency": 1}[mode]
    average = (1 - step * low / 2) ** -np.arange(T)
    # Every sign and pattern, in its exact share: drawing rows from these meets the assumptions.
    X = np.array(list(itertools.product([-1.0, 1, 0, 0], [-1, 1, 0, 0, 0, 0, 0, 0], [-1, 1])))
    X, y = X[:, :2], X[:, :2] @ best + noise * X[:, 2]
    rng = np.random.default_rng(0)

    def one_drawn_batch(worker, epoch):
        return _worker.Batches(rng.integers(len(X), size=B))

    monkeypatch.setattr(_worker.Worker, "_draw_batches", one_drawn_batch)
    monkeypatch.setattr(_worker.Plan, "batches", lambda *_: 1)
    options = {"mode": mode, "loss": "squared", "fit_intercept": False, "schedule": "constant"}
    options |= {"batch_size": B, "step_size": step, "epochs": T - 1, "workers": 1}

    def error():
        iterates = [np.zeros(2)]
        train(X, y, callback=lambda model: iterates.append(model.coef_), **options)
        return p @ (np.average(iterates, axis=0, weights=average) - best) ** 2 / 2

    given = {"initial_error": -best, "gradient_variance": noise**2 * p.sum(), "convexity": 1}
    bound = theory.convergence_bound(mode, p, B, steps=T, step_size=step, **given, **constants)
    assert np.mean([error() for _ in range(10)]) <= bound < 0.25 * (p @ best**2 / 2)
