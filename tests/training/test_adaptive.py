"""mode="auto" against the dense reference, and what must hold on conditioned columns."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import minimize
from scipy.special import expit

from adabatch_mp import load_model, train
from adabatch_mp._solvers.adaptive import choosing
from adabatch_mp._solvers.adaptive.plan import Tuning
from adabatch_mp._solvers.state import OptimiserState

from ..support import reference
from ..support.reference import LOSSES, problem_for, small_problem, weights_of
from ..support.unscaled import unscaled_table

ELASTIC = {"l2": 0.05, "l1": 0.01}
PENALTIES = [
    penalty | {"penalty_weighting": weighting}
    for penalty in ({"l2": 0.05}, {"l1": 0.01}, ELASTIC)
    for weighting in ("uniform", "frequency")
]
TEAMS = [{"workers": 1}, {"workers": 3}, {"workers": 3, "start_method": "thread"}]


@pytest.fixture
def check(monkeypatch):
    """Under a penalty the step is a multiple that a search finds. Here it is always 4. Nor does
    the reference hold out rows to shrink its model."""
    monkeypatch.setattr(choosing, "_judged", lambda problem, settings, *_: settings)
    monkeypatch.setattr(choosing, "penalised_step", lambda *_: 4.0)

    def run(X, y, sample_weight=None, dtype=np.float64, tolerance=1e-9, **options):
        X = X * (np.random.default_rng(0).random(X.shape) < 0.4)  # no column is dense
        options = {"epochs": 2, "batch_size": 16, "workers": 1} | options
        model = train(sp.csr_matrix(X, dtype=dtype), y, sample_weight=sample_weight, **options)
        assert "units" not in model._optimiser_state
        step = 4 if options.keys() & ELASTIC.keys() else 1
        expected = reference.fit_adaptive(X, y, model.options, sample_weight, step)
        assert np.abs(expected.weights[:-1]).max() > 100 * tolerance
        close = {"rtol": 0, "atol": tolerance, "err_msg": str(options)}
        np.testing.assert_allclose(weights_of(model), expected.weights, **close)
        np.testing.assert_allclose([e["loss"] for e in model.history], expected.losses, **close)

    return run


@pytest.mark.parametrize("loss", LOSSES)
def test_losses_cycles_and_penalties(check, loss):
    parameter = {"quantile": 0.8} if loss == "quantile" else {"huber_delta": 0.7}
    for options in [{}, {"epochs": 1}, {"epochs": 7}, {"fit_intercept": False}]:
        check(*problem_for(loss), loss=loss, **parameter, **options)
    for penalty in PENALTIES:
        check(*problem_for(loss), loss=loss, epochs=4, **parameter, **penalty)


@pytest.mark.parametrize("team", TEAMS, ids=["alone", "processes", "threads"])
@pytest.mark.parametrize(
    ("task", "loss"),
    [
        ("binary", "logistic"),
        ("3 classes", "hinge"),
        ("19 classes", "logistic"),
        ("multilabel", "logistic"),
        ("3 values", "squared"),
    ],
)
def test_outputs_weights_and_workers(check, task, loss, team):
    X, y = small_problem(task, rows=150)
    check(X, y, loss=loss, sample_weight=np.arange(150) % 7, **team)
    check(X, y, loss=loss, l2=0.05, l1=0.002, **team)


def test_class_weights(check):
    check(*small_problem("3 classes"), class_weight="balanced")


@pytest.mark.parametrize("team", TEAMS[::2], ids=["alone", "threads"])
def test_growing_batches_in_both_precisions(check, team):
    X, y = small_problem(rows=3000)
    check(X, y, **team)
    check(X, y, dtype=np.float32, tolerance=2e-3, **team)


@pytest.mark.parametrize("options", [{}, {"l1": 1e-3}, {"epochs": 2}], ids=str)
def test_resuming_gives_the_same_bits(tmp_path, options):
    X, y = unscaled_table(500)
    options = {"epochs": 4} | options
    saving = options | {"checkpoint": tmp_path / "state"}
    assert len(train(X, y, callback=lambda _: True, **saving).history) == 1
    resumed, unbroken = train(X, y, **saving), train(X, y, **options)
    np.testing.assert_array_equal(weights_of(resumed), weights_of(unbroken))
    later = [train(X, y, init=model, **options) for model in (resumed, unbroken)]
    np.testing.assert_array_equal(*map(weights_of, later))


@pytest.mark.parametrize("options", [{}, {"l1": 1e-3}], ids=str)
def test_a_saved_model_goes_on_with_the_same_bits(tmp_path, options):
    model, today = train(*unscaled_table(500), **options), unscaled_table(200, seed=1)
    model.save(tmp_path / "model")
    later = [train(*today, init=m, **options) for m in (model, load_model(tmp_path / "model"))]
    np.testing.assert_array_equal(*map(weights_of, later))
    assert not np.array_equal(later[0].coef_, model.coef_)


@pytest.mark.parametrize(("mode", "gap"), [("auto", 2e-3), ("saga", 1e-6), ("wild_adabatch", 5e-3)])
@pytest.mark.parametrize("penalty", [{"l2": 0.1}, {"l1": 0.05}], ids=str)
def test_a_penalty_is_on_the_callers_weights(mode, gap, penalty):
    X, y = unscaled_table(1000)
    l1, l2 = penalty.get("l1", 0), penalty.get("l2", 0)
    centre, spread = X.mean(axis=0), X.std(axis=0)

    def objective(w, b):
        loss = np.logaddexp(0, (1 - 2 * y) * (X @ w + b)).mean()
        return loss + l2 / 2 * w @ w + l1 * np.abs(w).sum()

    def split(v):  # standardised weights as a positive less a negative part, then the intercept
        w = (v[:4] - v[4:8]) / spread
        return w, v[8] - centre @ w

    def smooth(v):
        w, b = split(v)
        errors = (expit(X @ w + b) - y) / len(y)
        slope = ((X - centre).T @ errors + l2 * w) / spread
        value = objective(w, b) + l1 * ((v[:4] + v[4:8]) / spread - np.abs(w)).sum()
        return value, np.r_[slope + l1 / spread, l1 / spread - slope, errors.sum()]

    bounds = [(0, None)] * 8 + [(None, None)]
    exact = minimize(smooth, np.zeros(9), jac=True, bounds=bounds, tol=1e-14)
    model = train(X, y, mode=mode, workers=1, **penalty)
    assert objective(model.coef_[0], model.intercept_[0]) == pytest.approx(exact.fun, abs=gap)
    if l1 and mode != "wild_adabatch":
        assert (model.coef_[0] == 0).tolist() == [False, False, True, False]


def test_a_weak_penalty_on_correlated_columns():
    rng = np.random.default_rng(0)
    X, w = 5 * rng.normal(size=(5000, 1)) + rng.normal(size=(5000, 30)), rng.normal(size=30)
    y = X @ (w - w.mean())
    assert np.var(train(X, y, loss="squared", l2=1e-6).predict(X) - y) < 0.01 * y.var()


@pytest.mark.parametrize("mode", ["auto", "adabatch", "saga"])
def test_the_options_repeat_a_training_on_conditioned_columns(mode):
    X, y = unscaled_table(1000)
    model = train(X, y, mode=mode)
    assert model.options["step_size"] is None
    np.testing.assert_array_equal(train(X, y, **model.options).coef_, model.coef_)


def test_steps_stay_long_after_the_damping_has_fallen():
    """A new feature's first move is one whole step, which is boosted by √(1 + mean damping)."""
    X, y = sp.csr_matrix(np.eye(40, 41)), np.arange(40) % 2
    row, moves = sp.csr_matrix(np.eye(41)[-1:]), []
    for mean_damping in (0, 99):
        model = train(X, y, epochs=1)
        optimiser_state = OptimiserState.from_arrays(model._optimiser_state)
        tuning = Tuning(*optimiser_state.tuning)._replace(damping=1e-5, mean_damping=mean_damping)
        model._optimiser_state.update(replace(optimiser_state, tuning=tuning).to_arrays())
        moves.append(train(row, [1], init=model, epochs=1).coef_[0, -1])
    assert moves[1] == pytest.approx(10 * moves[0], rel=1e-3)
    assert moves[0] > 0
