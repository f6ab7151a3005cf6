"""The compiled trainer against the dense reference. Needs only pytest, NumPy and SciPy."""

import itertools
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.stats import chisquare

from adabatch_mp import _kernels, train
from adabatch_mp._data import matrix as _matrix
from adabatch_mp._data import problem as _problem
from adabatch_mp._engine import worker as _worker
from adabatch_mp._kernels import portable, system
from adabatch_mp._method import losses
from adabatch_mp._method import modes as _modes
from adabatch_mp.datasets import make_sparse_classification

from ..conftest import use_loops
from ..support import reference
from ..support.reference import (
    LOCK_FREE,
    LOSSES,
    MODES,
    REPEATABLE,
    SETTINGS,
    check,
    small_problem,
    weights_of,
)

BARRIERS = ["multiprocessing"] + ["native"] * system.HAS_NATIVE_BARRIER
ELASTIC = {"l2": 0.05, "l1": 0.01}
PENALTIES = [{}, {"l2": 0.05}, {"l1": 0.01}, ELASTIC, ELASTIC | {"penalty_weighting": "frequency"}]

every_mode = pytest.mark.parametrize("mode", MODES)


def test_the_reference_knows_every_mode_and_loss():
    assert {*MODES, "auto"} == set(_modes.MODES)  # test_adaptive.py holds "auto" to its reference
    assert set(LOSSES) == set(losses.LOSSES)


@every_mode
def test_workers_barriers_and_instruction_sets(mode, instruction_set):
    X, y = small_problem()
    check(X, y, mode=mode)
    check(*small_problem("19 classes"), mode=mode, **ELASTIC)
    for workers in (2, 5) if mode in REPEATABLE else ():
        models = [check(X, y, mode=mode, workers=workers, barrier=kind) for kind in BARRIERS]
        assert models[0].options["workers"] == (1 if mode == "sgd" else workers)
        np.testing.assert_array_equal(weights_of(models[0]), weights_of(models[-1]))


@every_mode
@pytest.mark.parametrize("loss", LOSSES)
def test_losses_and_penalties(mode, loss):
    parameter = {"quantile": 0.8} if loss == "quantile" else {"huber_delta": 0.7}
    for penalty in PENALTIES:
        check(*reference.problem_for(loss), mode=mode, loss=loss, **parameter, **penalty)


@every_mode
def test_exposure(mode):
    X, y = small_problem("counts")
    exposure, weights = np.random.default_rng(0).uniform(0.1, 2, len(y)), np.arange(len(y)) % 3
    check(X, y, mode=mode, loss="poisson", exposure=exposure, sample_weight=weights, workers=2)


@every_mode
@pytest.mark.parametrize(
    ("task", "loss", "penalty", "workers"),
    [
        ("3 classes", "logistic", {}, 2),
        ("19 classes", "logistic", ELASTIC, 2),
        ("19 classes", "squared_hinge", {}, 1),
        ("3 classes", "hinge", ELASTIC, 1),
        ("multilabel", "logistic", {}, 1),
        ("multilabel", "hinge", ELASTIC, 1),
        ("3 values", "huber", {}, 1),
    ],
    ids=str,
)
def test_many_outputs(mode, task, loss, penalty, workers):
    check(*small_problem(task), mode=mode, loss=loss, workers=workers, **penalty)


@every_mode
def test_sample_and_class_weights(mode):
    X, y = small_problem("3 classes")
    weights = np.random.default_rng(0).integers(0, 4, len(y)) * 7.0
    check(X, y, mode=mode, sample_weight=weights, workers=2, **ELASTIC)
    check(X, y, mode=mode, class_weight={0: 3, 2: 0})
    for sample_weight in None, weights:
        check(X, y, mode=mode, class_weight="balanced", sample_weight=sample_weight)
    check(X, y > 0, mode=mode, class_weight={False: 0.2}, sample_weight=weights)


@every_mode
@pytest.mark.parametrize(
    "options",
    [
        {"schedule": "constant"},
        {"schedule": "linear"},
        {"shuffle": False},
        {"seed": 2**64 - 1},
        {"fit_intercept": False},
        {"batch_size": 1},
        {"batch_size": 1000},
    ],
    ids=str,
)
def test_options(mode, options):
    check(*small_problem(), mode=mode, **options)


@every_mode
def test_index_and_value_types(mode):
    X, y = small_problem()
    for dtype, tolerance in (np.float64, 1e-9), (np.float32, 2e-5):
        for index_type in np.int32, np.int64:
            matrix = sp.csr_matrix(X, dtype=dtype)
            matrix.indices = matrix.indices.astype(index_type)
            matrix.indptr = matrix.indptr.astype(index_type)
            model = check(X, y, matrix=matrix, tolerance=tolerance, mode=mode)
            assert model.coef_.dtype == dtype


@every_mode
def test_init(mode):
    X, y = small_problem("3 classes")
    check(X, y, mode=mode, init=train(X, y, **SETTINGS), **ELASTIC)


@pytest.mark.parametrize(
    ("mode", "barrier"), [("adabatch", "multiprocessing"), ("adabatch_saga", "auto")]
)
def test_spawned_workers(mode, barrier):
    X, y = small_problem("3 classes")
    options = {"mode": mode, "barrier": barrier, "sample_weight": np.arange(len(y)) % 3}
    check(X, y, workers=2, start_method="spawn", **options)


@pytest.mark.parametrize("mode", ["adabatch", "preconditioned", "sgd", "adabatch_svrg"])
@pytest.mark.parametrize(("task", "workers"), [("binary", 1), ("binary", 2), ("3 classes", 1)])
def test_float32_shortcuts_change_no_bit(mode, task, workers, instruction_set, monkeypatch):
    """Paired loads, rows of one value and long blocks, against the portable loops without them."""
    X, y = small_problem(task, features=150)
    X = (X != 0) * np.linspace(-0.2, 0.3, len(y), dtype=np.float32)[:, None]
    options = {"mode": mode, "workers": workers, "tolerance": 2e-5}
    quick = check(X.astype(float), y, matrix=sp.csr_matrix(X), **options)

    def check_rows(*given):
        rows, norms = _matrix.check_rows(*given)
        assert rows.one_valued
        return replace(rows, one_valued=False), norms

    monkeypatch.setattr(_problem, "check_rows", check_rows)
    monkeypatch.setattr(_worker, "GATHERED_ENTRIES", 1)
    use_loops(portable, monkeypatch)
    plain = check(X.astype(float), y, matrix=sp.csr_matrix(X), **options)
    np.testing.assert_array_equal(weights_of(quick), weights_of(plain))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_scan_sees_one_odd_entry_anywhere_in_a_row(dtype, instruction_set):
    def scan(indices, values):
        norms, spans = np.empty(1), np.int64([[0, len(values)]])
        found = _kernels.loops.scan_rows(indices, values, spans, 100, norms)
        assert found[0] == 0 or norms[0] == values @ values
        return found

    for size in (2, 16, 17, 18, 33, 40):
        indices, ones, places = np.arange(size, dtype=np.int32), np.ones(size, dtype), np.eye(size)
        assert scan(indices, ones) == (-1, True, True)
        for here in places.astype(bool):
            assert scan(indices, ones + here) == (-1, True, False)
            assert scan(indices, ones - here) == (-1, False, False)
            assert scan(np.where(here, (indices + 1) % size, indices), ones) == (-1, False, True)
            assert scan(np.where(here, 100, indices), ones)[0] == 0


@pytest.mark.parametrize("mode", ["adabatch", "adagrad", "adabatch_svrg", "adabatch_saga"])
def test_thousands_of_barriers_lose_no_write(mode):
    X, y = make_sparse_classification(3000, 500, 12, dense_columns=1, dtype=np.float64)
    options = SETTINGS | {"mode": mode, "batch_size": 3 if system.HAS_NATIVE_BARRIER else 50}
    alone = weights_of(train(X, y, **options))
    first, again = (weights_of(train(X, y, **options | {"workers": 2})) for _ in range(2))
    np.testing.assert_array_equal(first, again)
    np.testing.assert_allclose(first, alone, rtol=0, atol=1e-9)


@pytest.mark.parametrize("mode", LOCK_FREE)
@pytest.mark.parametrize("l2", [0, 1e-4])
def test_lock_free_workers_reach_the_same_loss(mode, l2):
    X, y = make_sparse_classification(8000, 3000, 20, noise=0.5)
    options = {"mode": mode, "epochs": 3, "l2": l2, "step_size": 0.5}
    if mode != "hogwild":
        options |= {"batch_size": 250, "step_size": 20 if mode == "wild_minibatch" else 2}
    alone, *teams = (
        reference.mean_loss(train(X, y, workers=workers, **options), X, y) for workers in (1, 2, 12)
    )
    assert alone < 0.9 * np.log(2)
    assert teams == pytest.approx([alone, alone], rel=0.05)


@pytest.mark.parametrize("mode", LOCK_FREE)
@pytest.mark.parametrize(
    ("workers", "batch_size", "barrier"),
    [(2, 16, "auto"), (12, 50, "auto"), *((5, 3, kind) for kind in BARRIERS)],
)
@pytest.mark.parametrize("packs", [False, True])
def test_lock_free_workers_apply_each_entry_once(
    mode, workers, batch_size, barrier, packs, request
):
    """Rows that share no feature cannot race, however uneven they are. Some workers idle."""
    if packs:
        request.getfixturevalue("as_if_large")
    rng = np.random.default_rng(0)
    indptr = np.append(0, np.cumsum(rng.integers(0, 7, 101) ** 3))
    X = sp.csr_matrix((rng.normal(size=indptr[-1]), np.arange(indptr[-1]), indptr))
    y = rng.integers(2, size=101)
    options = {"mode": mode, "batch_size": batch_size, "epochs": 2, "step_size": 0.01}
    options |= {"schedule": "constant", "fit_intercept": False, "barrier": barrier}
    many, one = (train(X, y, workers=count, **options) for count in (workers, 1))
    np.testing.assert_array_equal(many.coef_, one.coef_)
    np.testing.assert_allclose(*([epoch["loss"] for epoch in run.history] for run in (many, one)))


@pytest.mark.parametrize("n", [1, 2, 3, 255, 256, 257, 4097, 100_003])
def test_the_row_order_is_a_permutation(n):
    np.testing.assert_array_equal(np.sort(reference.row_order(n, 5, 2)), np.arange(n))


def test_the_row_order_differs_by_seed_and_epoch():
    orders = {reference.row_order(50, *key).tobytes() for key in np.ndindex(20, 20)}
    assert len(orders) == 400


def test_every_order_of_four_rows_is_equally_likely():
    seen = Counter(tuple(reference.row_order(4, *key)) for key in np.ndindex(60, 80))
    assert chisquare([seen[order] for order in itertools.permutations(range(4))]).pvalue > 1e-3


@pytest.mark.parametrize("n", [1000, 65_536, 70_000])
def test_a_row_says_nothing_of_its_place_or_of_the_next_row(n):
    for seed in range(3):
        tenth = reference.row_order(n, seed, 0) * 10 // n
        for other in np.arange(n) * 10 // n, np.roll(tenth, 1):
            assert chisquare(np.bincount(10 * tenth + other), ddof=18).pvalue > 1e-4
