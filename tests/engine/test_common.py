"""Lock-free workers lose no update of a common feature, or of the intercept."""

import numpy as np
import pytest
import scipy.sparse as sp

from adabatch_mp import train, train_stream
from adabatch_mp._data.rows import Rows, spans_of
from adabatch_mp._engine import common as _common
from adabatch_mp._engine import storage as _storage
from adabatch_mp._engine.packing import Portion, count_features

from ..support.reference import weights_of

OPTIONS = {"batch_size": 32, "epochs": 3, "step_size": 0.05}


def race_free(classes=2, dtype=np.float64, one_valued=False, n=203):
    """Each feature is in most rows or in one, and the two kinds alternate. Some rows are empty."""
    rng = np.random.default_rng(0)
    held = np.hstack([rng.random((n, 70)) < 0.8, np.eye(n), np.eye(n)])
    held[::50] = 0
    values = rng.normal(size=(n, 1) if one_valued else held.shape) / 4
    X = (held * values)[:, rng.permutation(held.shape[1])]
    return sp.csr_matrix(X, dtype=dtype), rng.integers(classes, size=n)


def assert_alike(first, second, tolerance=1e-11):
    np.testing.assert_allclose(weights_of(first), weights_of(second), rtol=0, atol=tolerance)


@pytest.mark.parametrize("mode", ["wild_adabatch", "wild_minibatch"])
@pytest.mark.parametrize("storage", ["copied", "packed", "borrowed"])
@pytest.mark.parametrize(
    ("workers", "classes", "dtype", "one_valued"),
    [(2, 2, np.float32, True), (5, 2, np.float64, False), (3, 4, np.float32, False)],
)
def test_many_workers_compute_what_one_does(
    mode, storage, workers, classes, dtype, one_valued, instruction_set, request, monkeypatch
):
    if storage == "packed":
        request.getfixturevalue("as_if_large")
    elif storage == "borrowed":
        monkeypatch.setattr(_storage, "MOST_REDIRECTED", 0)
    X, y = race_free(classes, dtype, one_valued)
    if workers == 5:
        X.indices, X.indptr = X.indices.astype(np.int64), X.indptr.astype(np.int64)
    many, one = (train(X, y, mode=mode, workers=count, **OPTIONS) for count in (workers, 1))
    assert_alike(many, one, 1e-11 if dtype == np.float64 else 2e-6)


@pytest.mark.parametrize("penalty", [{"l2": 0.1}, {"l1": 0.02}, {"l2": 100, "l1": 5}], ids=str)
@pytest.mark.parametrize("classes", [2, 3])
def test_a_penalty_moves_a_common_feature_once_a_batch_as_an_owner_does(penalty, classes):
    X, y = race_free(classes)
    wild, owned = (
        train(X, y, mode=mode, workers=4, **OPTIONS, **penalty)
        for mode in ("wild_adabatch", "preconditioned")
    )
    assert_alike(wild, owned)


def test_a_stream_that_widens():
    X, y = race_free()
    chunks = [(X[:100, :300], y[:100]), (X[100:], y[100:])]
    options = OPTIONS | {"mode": "wild_adabatch", "epochs": 1}
    assert_alike(*(train_stream(chunks, workers=count, **options) for count in (3, 1)))


def test_if_there_are_too_many_the_commonest_are_taken(monkeypatch):
    found, choose = [], _common.CommonFeatures.__init__

    def record(self, plan, arrays, features, rank):
        found.append(features)
        choose(self, plan, arrays, features, rank)

    monkeypatch.setattr(_common.CommonFeatures, "__init__", record)
    monkeypatch.setattr(_common, "MOST_BYTES", 5 * 16)
    X = np.tri(40)[:, ::-1]
    train(X, np.arange(40) % 2, mode="wild_adabatch", workers=2, start_method="thread", **OPTIONS)
    np.testing.assert_array_equal(found, [np.arange(35, 40)] * 2)


def test_entries_are_redirected_to_their_places(instruction_set):
    from adabatch_mp._kernels import loops

    rng = np.random.default_rng(0)
    listed = np.flatnonzero(rng.random(1000) < np.linspace(0, 1.2, 1000)).astype(np.int32)
    spans = spans_of(np.cumsum([0, *range(40)]))
    indices = rng.integers(1000, size=spans[-1, 1], dtype=np.int32)
    expected = np.where(np.isin(indices, listed), 1000 + np.searchsorted(listed, indices), indices)
    loops.redirect_rows(indices, spans, loops.index_places(listed, 1000), 1000)
    np.testing.assert_array_equal(indices, expected)


@pytest.mark.parametrize("rows", [255, 256, 257, 1500])
def test_counts_go_past_a_byte(rows):
    X = sp.csr_matrix(np.random.default_rng(0).random((rows, 30)) < np.linspace(0, 1, 30))
    portion = Portion(Rows(X.indices, X.data, spans_of(X.indptr), 30), np.array([0, 30]), 0)
    counts = np.zeros(30, np.uint32)
    count_features(portion, np.zeros((1, 30), np.uint8), counts, lambda: None)
    np.testing.assert_array_equal(counts, X.getnnz(axis=0))
