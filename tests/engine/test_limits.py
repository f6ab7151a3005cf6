"""No count, offset or step number wraps, and what cannot fit is refused."""

import sys
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from adabatch_mp import train
from adabatch_mp._data.rows import Rows
from adabatch_mp._engine import worker as _worker
from adabatch_mp._kernels import loops
from adabatch_mp._training import train as _training

from ..support import reference
from ..support.reference import small_problem, weights_of

SETTINGS = {"epochs": 4, "batch_size": 8, "step_size": 0.1, "workers": 1}
FAR = 2**32 + 5  # past what either kind of 32-bit number holds

maps_lazily = pytest.mark.skipif(sys.platform != "linux", reason="needs sparse files")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("stamp", [2**31 - 100, 0x7F800000 - 100, 2**32 - 123, 2**32 - 100])
def test_counts_survive_billions_of_rows_seen(stamp, dtype, monkeypatch):
    """The stamp passes 2³¹, the bits of a float32 NaN, and 2³², exactly and not."""
    X, y = small_problem()
    expected = train(X.astype(dtype), y, **SETTINGS)
    begin, stamps = _worker.Worker.begin, []

    def begin_late(worker, workspace):
        begin(worker, workspace)
        worker.stamp = stamp
        stamps.append(worker)

    monkeypatch.setattr(_worker.Worker, "begin", begin_late)
    found = train(X.astype(dtype), y, **SETTINGS)
    np.testing.assert_array_equal(weights_of(found), weights_of(expected))
    assert stamps.pop().stamp not in (stamp, 4 * len(y))


@pytest.mark.parametrize(
    ("mode", "workers"), [("adabatch", 1), ("adabatch", 2), ("adabatch_saga", 1)]
)
def test_a_batch_may_hold_a_feature_more_than_65536_times(mode, workers):
    rng = np.random.default_rng(0)
    X = rng.random((70_000, 3)) * (rng.random((70_000, 3)) < [1, 0.97, 0.1])
    y = X @ [1, -2, 3]
    options = SETTINGS | {"mode": mode, "workers": workers, "batch_size": 69_000, "epochs": 2}
    model = train(X, y, loss="squared", **options)
    expected = reference.fit(X, y, model.options).weights
    assert model.options["batch_size"] == 69_000
    np.testing.assert_allclose(weights_of(model), expected, rtol=0, atol=1e-9)


def far_copy(array, path):
    """The array, at offset FAR of a file that is otherwise a hole."""
    mapped = np.memmap(path, array.dtype, "w+", shape=FAR + len(array))
    path.unlink()
    mapped[FAR:] = array
    return np.asarray(mapped)


@maps_lazily
@pytest.mark.parametrize("mode", ["adabatch", "wild_adabatch", "adabatch_svrg"])
def test_entries_may_lie_past_four_billion(mode, tmp_path, monkeypatch):
    X, y = small_problem()
    options = SETTINGS | {"mode": mode, "l2": 0.01, "workers": 1 if "wild" in mode else 2}
    expected = train(X, y, **options)
    matrix, check_problem = sp.csr_matrix(X), _training.check_problem
    spans = np.column_stack([matrix.indptr[:-1], matrix.indptr[1:]]).astype(np.int64) + FAR
    indices = far_copy(matrix.indices.astype(np.int64), tmp_path / "indices")
    far = Rows(indices, far_copy(matrix.data, tmp_path / "data"), spans, X.shape[1])

    norms = np.empty(len(X))
    assert loops.scan_rows(far.indices, far.values, spans, X.shape[1], norms) == (-1, True, False)
    np.testing.assert_allclose(norms, (X**2).sum(axis=1))
    np.testing.assert_allclose(far.margins(expected.coef_.T, 1), X @ expected.coef_.T)
    np.testing.assert_array_equal(far.copy().values, matrix.data)
    monkeypatch.setattr(
        _training, "check_problem", lambda *a, **k: replace(check_problem(*a, **k), rows=far)
    )
    np.testing.assert_array_equal(weights_of(train(X, y, **options)), weights_of(expected))


@maps_lazily
def test_a_weight_may_lie_past_four_billion(tmp_path):
    features, outputs = 2**31 - 1, 3
    weights = np.memmap(tmp_path / "weights", np.float32, "w+", shape=(features, outputs))
    (tmp_path / "weights").unlink()
    weights[-1] = [1, 2, 3]
    row = Rows(np.int32([features - 1]), np.float32([2]), np.int64([[0, 1]]), features)
    assert row.margins(weights).tolist() == [[2, 4, 6]]


def test_the_order_of_four_billion_rows():
    n, order = 2**32 - 1, np.empty(10_000, np.int64)
    loops.fill_order(order, n, n - len(order), 0, 2**40)
    assert len(set(order)) == len(order)
    assert 0 <= order.min() < 0.01 * n
    assert 0.99 * n < order.max() < n


def test_a_model_too_large_for_memory_is_refused_with_its_size():
    rows = np.arange(2000)
    X = sp.csr_matrix((np.ones(2000), (rows, rows)), shape=(2000, 2**31 - 1))
    with pytest.raises(MemoryError, match=r"2,147,483,647 features.*needs [\d,.]+ GB"):
        train(X, rows)


def test_more_features_than_the_kernels_can_number_are_refused():
    with pytest.raises(ValueError, match=r"2147483647 features.*Hash"):
        train(sp.csr_matrix((2, 2**31)), [0, 1])
