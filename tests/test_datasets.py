import os

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_matrix

from adabatch_mp.datasets import make_paper_shape, make_sparse_classification


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("n_rows", "n_features", "nonzeros", "dense"),
    [
        (5000, 3000, 30, 0),
        (500, 3000, 30, 4),
        (3000, 1_000_000, 3, 0),  # rows times features overflows int32
        (200, 20, 18, 1),
        (200, 20, 20, 0),
        (200, 20, 5, 5),
        (200, 5, 5, 5),
        (200, 20, 1, 0),
        (1, 1, 1, 0),
    ],
)
def test_matrix_is_canonical_with_the_shape_asked_for(n_rows, n_features, nonzeros, dense, dtype):
    X, y = make_sparse_classification(
        n_rows, n_features, nonzeros, dense_columns=dense, dtype=dtype
    )
    assert isinstance(X, csr_matrix)
    X.check_format(full_check=True)
    assert X.has_canonical_format
    assert (X.shape, y.shape, X.nnz) == ((n_rows, n_features), (n_rows,), n_rows * nonzeros)
    assert (X.dtype, X.indices.dtype, X.indptr.dtype) == (dtype, np.int32, np.int32)
    assert X.data.min() > 0
    assert X[:, :dense].nnz == n_rows * dense
    assert_allclose(X.multiply(X).sum(axis=1), 1, 10 * np.finfo(dtype).eps)


def test_frequencies_follow_a_scattered_power_law_and_lengths_vary():
    X, _ = make_sparse_classification(10_000, 10_000, 30)
    counts = X.getnnz(axis=0)
    popular = np.argsort(-counts)
    assert counts[popular[94]] / counts[popular[994]] == pytest.approx(10, rel=0.15)
    assert counts.max() < 8000
    assert np.histogram(popular[:200], bins=4, range=(0, 10_000))[0].min() > 30
    assert 10 < X.getnnz(axis=1).std() < 20


@pytest.mark.parametrize("share", [0.03, 0.5, 0.9])
def test_positive_share(share):
    _, y = make_sparse_classification(1000, 500, 10, positive_share=share)
    assert set(y) == {-1, 1}
    assert np.mean(y == 1) == pytest.approx(share, abs=0.002)


def test_labels_can_be_learnt_and_need_the_rare_features():
    def held_out_loss(X, y):
        signed = csr_matrix(X.multiply(y[:, None]))
        train, w = signed[:8000], np.zeros(X.shape[1])
        for _ in range(100):  # gradient descent with an L2 penalty, scaled by frequency
            gradient = 0.1 * w - train.T @ (1 / (1 + np.exp(train @ w)))
            w -= 10 * gradient / (train.getnnz(axis=0) + 1)
        return np.logaddexp(0, -signed[8000:] @ w).mean()

    X, y = make_sparse_classification(10_000, 20_000, 20)
    loss = held_out_loss(X, y)
    assert loss < 0.5 * np.log(2)
    assert held_out_loss(X[:, X.getnnz(axis=0) > 200], y) > loss + 0.1
    assert held_out_loss(*make_sparse_classification(10_000, 20_000, 20, noise=1)) > loss + 0.2


def test_data_depend_on_the_seed_and_not_on_the_threads(monkeypatch):
    def generate(cpus, seed):
        monkeypatch.setattr(os, "cpu_count", lambda: cpus)
        return make_sparse_classification(5000, 1000, 50, seed=seed)

    (X, y), (same_X, same_y), (other_X, _) = generate(1, 7), generate(4, 7), generate(1, 8)
    assert (same_X != X).nnz == 0
    assert_array_equal(same_y, y)
    assert (other_X != X).nnz > X.nnz


@pytest.mark.parametrize(
    ("name", "shape", "nonzeros", "dense"),
    [
        ("spam", (461, 823_470), 155, 0),
        ("news20", (100, 1_355_191), 455, 0),
        ("url", (11_981, 3_231_961), 115, 10),
    ],
)
def test_paper_shapes_scale_only_the_rows(name, shape, nonzeros, dense):
    X, _ = make_paper_shape(name, scale=0.005)
    assert (X.shape, X.nnz) == (shape, shape[0] * nonzeros)
    assert np.sum(X.getnnz(axis=0) == shape[0]) == dense


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("n_rows", 0),
        ("n_features", 20.0),
        ("nonzeros_per_row", 21),
        ("dense_columns", 6),
        ("dense_columns", -1),
        ("positive_share", 1),
        ("noise", np.nan),
        ("dtype", np.int32),
        ("seed", None),
    ],
)
def test_bad_options_are_named(name, value):
    good = {"n_rows": 10, "n_features": 20, "nonzeros_per_row": 5}
    with pytest.raises(ValueError, match=f"^{name} must"):
        make_sparse_classification(**good | {name: value})


@pytest.mark.parametrize(("name", "scale", "message"), [("imdb", 1, "news20"), ("url", 0, "scale")])
def test_bad_paper_shapes_are_refused(name, scale, message):
    with pytest.raises(ValueError, match=message):
        make_paper_shape(name, scale=scale)
