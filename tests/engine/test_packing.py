"""Kept batches against the dense reference, and packed rows against the caller's own."""

import numpy as np
import pytest
import scipy.sparse as sp

from adabatch_mp import train
from adabatch_mp._data.rows import Rows, spans_of
from adabatch_mp._engine import dealing as _dealing
from adabatch_mp._engine import engine as _engine
from adabatch_mp._engine import storage as _storage
from adabatch_mp._kernels import loops
from adabatch_mp.datasets import make_sparse_classification

from ..support import reference
from ..support.reference import (
    LOCK_FREE,
    MODES,
    SETTINGS,
    VARIANCE_REDUCED,
    check,
    small_problem,
    weights_of,
)


@pytest.fixture
def plans(monkeypatch):
    """The plan of every engine made so far."""
    made, make = [], _engine.Engine.__init__

    def record(engine, team, plan, *rest):
        made.append(plan)
        make(engine, team, plan, *rest)

    monkeypatch.setattr(_engine.Engine, "__init__", record)
    return made


@pytest.fixture
def both_ways(plans, monkeypatch):
    """Fit with packing and without, which must give the same bits. Returns the packed plan."""
    monkeypatch.setattr(_dealing, "FEW_ENTRIES", 0)  # dealers do not pack

    def compare(fit):
        packed, plan = fit(), plans[-1]
        with monkeypatch.context() as patch:
            patch.setattr(_storage, "_has_room", lambda *_: False)
            np.testing.assert_array_equal(weights_of(packed), weights_of(fit()))
        assert plan.packs
        assert not plans[-1].packs
        return plan

    return compare


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    "options",
    [{}, {"workers": 3}, {"l2": 0.05, "l1": 0.01, "workers": 2}, {"l2": 0.05, "shuffle": False}],
    ids=str,
)
def test_every_mode(mode, options, as_if_large, both_ways):
    X, y = small_problem(features=900 if mode == "adabatch" else 37)
    start = train(X + (X == 0), y, **SETTINGS)  # has a weight for the feature that X lacks
    fresh = "l2" in options or mode in VARIANCE_REDUCED
    options = options | {"mode": mode, "init": start, "run_rows": None if fresh else as_if_large}
    both_ways(lambda: check(X, y, sample_weight=np.arange(len(y)) % 5, **options))


@pytest.mark.parametrize("mode", ["adabatch", "preconditioned", "sgd", "adagrad"])
@pytest.mark.parametrize(("task", "workers"), [("binary", 1), ("binary", 5), ("3 classes", 2)])
@pytest.mark.parametrize("one_valued", [False, True])
def test_float32(mode, task, workers, one_valued, instruction_set, as_if_large, both_ways):
    """Five workers have parts of every length from 0 up, and neighbours that share features."""
    X, y = small_problem(task, features=60)
    X = ((X != 0) * np.linspace(-0.2, 0.3, len(y))[:, None] if one_valued else X).astype("f4")
    matrix = sp.csr_matrix(X)
    if workers == 5:
        matrix.indices, matrix.indptr = matrix.indices.astype("i8"), matrix.indptr.astype("i8")
    options = {"mode": mode, "workers": workers, "tolerance": 5e-5, "run_rows": as_if_large}
    both_ways(lambda: check(X.astype(float), y, matrix=matrix, **options))


@pytest.mark.parametrize(("workers", "batch_size"), [(1, 1), (1, 8), (2, 13), (3, 64)])
@pytest.mark.parametrize("one_valued", [False, True])
def test_long_runs_keep_counts_in_entries(workers, batch_size, one_valued, as_if_large, both_ways):
    X, y = small_problem(features=60)
    X = (X != 0) * np.linspace(-0.2, 0.3, len(y))[:, None] if one_valued else X
    options = {"workers": workers, "batch_size": batch_size, "epochs": 12, "run_rows": as_if_large}
    assert both_ways(lambda: check(X, y, mode="adabatch", **options)).layout.slot_bits


@pytest.mark.parametrize("lengths", [np.arange(300) ** 2 // 99, np.arange(300)[::-1] ** 2 // 99])
def test_the_first_rows_need_not_be_like_the_rest(lengths, as_if_large, both_ways):
    X = np.tri(lengths.max() + 1, k=-1)[lengths] / 30
    both_ways(lambda: check(X, lengths % 2, mode="adabatch", shuffle=False, workers=2))


@pytest.mark.parametrize("index_type", [np.int32, np.int64])
@pytest.mark.parametrize("cuts", [[0, 400], [0, 200, 400], [0, 0, 3, 90, 91, 350, 400, 400]])
def test_rows_are_cut_where_numpy_cuts_them(cuts, index_type):
    """Rows of every length, many bunched far from where a cut is first looked for."""
    random, cuts = np.random.default_rng(0), np.array(cuts)
    rows = [
        np.sort(random.choice(width, size, replace=False)) + random.integers(401 - width)
        for size in range(130)
        for width in (size, 2 * size, 400)
    ]
    indices = np.concatenate(rows).astype(index_type)
    spans = spans_of(np.cumsum([0, *map(len, rows)]))
    expected = np.array([np.searchsorted(row, cuts) for row in rows]) + spans[:, :1]
    bounds = np.column_stack([loops.cut_rows(indices, spans, cut) for cut in cuts])
    np.testing.assert_array_equal(bounds, expected)

    values, order = random.random(len(indices)), random.permutation(len(rows))
    for part in range(len(cuts) - 1):
        places = [np.arange(*expected[row, part : part + 2]) for row in order]
        chosen = np.concatenate(places)
        out = loops.Gatherer(Rows(indices, values, spans, 400), cuts, part, False).gather(order)
        wanted = indices[chosen], values[chosen], np.cumsum([0, *map(len, places)])
        np.testing.assert_equal(out, wanted)


@pytest.mark.parametrize("mode", ["adabatch", *LOCK_FREE])
def test_spawned_workers_pack(mode, as_if_large, plans):
    X = sp.csr_matrix(np.repeat(np.diag(np.arange(1.0, 51)), 3, axis=1) / 50)  # no races
    options = {"mode": mode, "epochs": 3, "step_size": 0.1, "batch_size": 4}
    options |= {"fit_intercept": False, "schedule": "constant"}
    alone = train(X, np.arange(50) % 2, workers=1, **options)
    team = train(X, np.arange(50) % 2, workers=2, start_method="spawn", **options)
    assert plans[-1].packs
    np.testing.assert_allclose(team.coef_, alone.coef_, rtol=1e-12)


def test_a_checkpoint_resumes_whether_or_not_there_is_room_to_pack(
    as_if_large, tmp_path, monkeypatch
):
    X, y = small_problem()
    options = SETTINGS | {"epochs": 5, "checkpoint": tmp_path / "state"}
    train(X, y, callback=lambda model: len(model.history) == 2, **options)
    whole = train(X, y, **options | {"checkpoint": None})
    monkeypatch.setattr(_storage, "_has_room", lambda *_: False)
    np.testing.assert_array_equal(weights_of(train(X, y, **options)), weights_of(whole))


def test_a_weight_that_no_row_holds_does_not_end_the_search_early(as_if_large, both_ways):
    X, y = small_problem()
    start = train(X + 50 * (y[:, None] - 0.5) * ~X.any(axis=0), y, **SETTINGS | {"step_size": 20})
    start.coef_[:, X.any(axis=0)] = 0
    assert start.coef_.max() > 100
    both_ways(lambda: train(X, y, mode="saga", l2=0.01, tol=1e-4, init=start, workers=1))


@pytest.mark.parametrize(
    ("megabytes", "options", "packs"),
    [
        (200, {}, True),
        (130, {}, False),
        (200, {"workers": 2, "start_method": "spawn"}, False),
        (200, {"mode": "adagrad"}, False),
    ],
)
def test_the_copy_leaves_room_for_all_else(megabytes, options, packs, plans, monkeypatch):
    """X and its copy take 70 MB each, and the model 48 MB, or with Adagrad's sums 64 MB."""
    n, length = 8500, 1024
    columns = np.tile(np.arange(length, dtype=np.int32), n)
    matrix = np.ones(n * length, np.float32), columns, length * np.arange(n + 1)
    monkeypatch.setattr(_storage.topology, "available_memory", lambda: megabytes * 1e6)
    options = SETTINGS | {"epochs": 4, "batch_size": 64, "step_size": 1e-4} | options
    train(sp.csr_matrix(matrix, (n, 2_000_000)), np.arange(n) % 2, **options)
    assert plans[-1].packs == packs


def test_large_data_keeps_its_batches_for_any_workers_and_loses_little(plans, monkeypatch):
    X, y = make_sparse_classification(25_000, 50_000, 100, dtype=np.float64)
    held_out, rows = (X[20_000:], y[20_000:]), (X[:20_000], y[:20_000])
    one, three = (train(*rows, mode="adabatch", workers=workers) for workers in (1, 3))
    assert plans[-1].batches_per_run
    assert plans[-1].packs
    np.testing.assert_allclose(three.coef_, one.coef_, rtol=0, atol=1e-9)

    monkeypatch.setattr(_storage, "PACKING_PASSES", np.inf)
    fresh = train(*rows, mode="adabatch", workers=1)
    assert not plans[-1].batches_per_run
    assert reference.mean_loss(one, *held_out) < 1.015 * reference.mean_loss(fresh, *held_out)
