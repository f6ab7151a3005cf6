"""The matrices, labels and weights that users bring."""

import numpy as np
import pytest
import scipy.sparse as sp

from adabatch_mp import train
from adabatch_mp.datasets import make_sparse_classification

from ..support.reference import MODES, mean_loss, small_problem, weights_of

X, y = small_problem(rows=30, features=8)
FAMILIES = ["adabatch", "wild_adabatch", "hogwild", "adagrad", "adabatch_svrg", "adabatch_saga"]
each_family = pytest.mark.parametrize("mode", FAMILIES)


def fit(X, y, **options):
    return train(X, y, **{"epochs": 2, "step_size": 0.1, "workers": 1} | options)


def assert_same(found, expected):
    np.testing.assert_array_equal(weights_of(found), weights_of(expected))


def altered(matrix, **arrays):
    """Replace arrays behind SciPy's back, as its constructors would tidy or refuse them."""
    for name, array in arrays.items():
        setattr(matrix, name, np.asarray(array))
    return matrix


def with_index_type(dtype):
    matrix = sp.csr_matrix(X)
    return altered(matrix, indices=matrix.indices.astype(dtype), indptr=matrix.indptr.astype(dtype))


def frame(sparse):
    pd = pytest.importorskip("pandas")
    return pd.DataFrame(X).astype(pd.SparseDtype(float, 0) if sparse else float)


FORMS = {
    **{name: lambda name=name: sp.csr_matrix(X).asformat(name) for name in ("csc", "coo", "lil")},
    "dok": lambda: sp.dok_matrix(X),
    "dia": lambda: sp.dia_matrix(X),
    "bsr": lambda: sp.bsr_matrix(X, blocksize=(3, 2)),
    "csr_array": lambda: sp.csr_array(X),
    "coo_array": lambda: sp.coo_array(X),
    "int64 indices": lambda: with_index_type(np.int64),
    "uint16 indices": lambda: with_index_type(np.uint16),
    "strided data": lambda: altered(sp.csr_matrix(X), data=X[X != 0].repeat(2)[::2]),
    "dense": lambda: X,
    "column-major": lambda: np.asfortranarray(X),
    "big-endian": lambda: X.astype(">f8"),
    "objects": lambda: X.astype(object),
    "lists": X.tolist,
    "DataFrame": lambda: frame(sparse=False),
    "sparse DataFrame": lambda: frame(sparse=True),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_matrix_gives_the_same_model(form):
    expected = fit(sp.csr_matrix(X), y)
    assert_same(fit(FORMS[form](), y), expected)
    margins = X @ expected.coef_[0] + expected.intercept_
    np.testing.assert_allclose(expected.decision_function(FORMS[form]()), margins)


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int64, np.float16])
def test_other_numbers_train_in_float32(dtype):
    model = fit((X > 0).astype(dtype), y)
    assert model.coef_.dtype == np.float32
    assert_same(model, fit((X > 0).astype(np.float32), y))


@pytest.mark.parametrize("form", [np.asarray, sp.csr_matrix, sp.coo_matrix, sp.lil_matrix])
@pytest.mark.parametrize("origin", [1_800_000_000, -1_800_000_000])
def test_large_integers_keep_their_digits(form, origin):
    seconds = np.arange(0, 600, 3)
    stamps = form(origin + seconds[:, None])
    assert np.abs(train(stamps, seconds, loss="squared").predict(stamps) - seconds).max() < 5


@each_family
@pytest.mark.parametrize("workers", [1, 2])
def test_unsorted_repeated_and_zero_entries_in_read_only_files(mode, workers, tmp_path):
    arrays = {
        "data": np.array([4.0, 5, 1, 2, 0, 6, 7, -7]),
        "indices": np.array([2, 0, 1, 1, 1, 2, 0, 0], np.int32),
        "indptr": np.array([0, 2, 4, 6, 8], np.int32),
        "y": np.array([0, 1, 1, 0]),
        "weights": np.array([1.0, 2, 3, 4]),
    }
    for name, array in arrays.items():
        np.save(tmp_path / name, array)
    mapped = {name: np.load(tmp_path / f"{name}.npy", mmap_mode="r") for name in arrays}
    matrix = altered(sp.csr_matrix((4, 3)), **{name: mapped[name] for name in list(arrays)[:3]})
    options = {"mode": mode, "step_size": 0.01, "sample_weight": mapped["weights"]}
    model = fit(matrix, mapped["y"], workers=workers, **options)
    tidy = fit([[5.0, 0, 4], [0, 3, 0], [0, 0, 6], [0, 0, 0]], arrays["y"], **options)
    races = workers > 1 and mode in ("wild_adabatch", "hogwild")
    np.testing.assert_allclose(weights_of(model), weights_of(tidy), atol=0.1 if races else 1e-12)
    for name, array in arrays.items():
        np.testing.assert_array_equal(getattr(matrix, name, mapped[name]), array)


@pytest.mark.parametrize("form", ["csr", "csc", "coo"])
def test_repeated_small_integers_are_summed_without_wrapping(form):
    data, places = np.array([100, 100, 1], np.int8), np.array([0, 0, 1])
    structure = ((places, places),) if form == "coo" else (places, [0, 2, 3])
    matrix = getattr(sp, f"{form}_matrix")((data, *structure), shape=(2, 2))
    assert_same(*(fit(each, [0, 1], step_size=1e-5) for each in (matrix, [[200, 0], [0, 1]])))


@pytest.mark.parametrize("mode", MODES)
def test_degenerate_shapes_train(mode):
    """One row a class, empty columns, and more workers and a larger batch than rows or features."""
    batch = {} if mode in ("sgd", "hogwild") else {"batch_size": 100}
    matrix = np.array([[1.0, 0, 0], [0, 0, 1], [0, 0, 0]])
    model = fit(matrix, ["a", "b", "c"], mode=mode, workers=4, **batch)
    assert model.predict(matrix[:2]).tolist() == ["a", "b"]
    assert not model.coef_[:, 1].any()
    nothing = train(sp.csr_matrix((4, 2)), [0, 1, 1, 1], mode=mode, workers=2)
    assert not nothing.coef_.any()
    assert nothing.predict([[0, 0]]) == 1


def eye(form):
    return sp.identity(3, format=form)


def lil_with(row):
    matrix = eye("lil")
    matrix.rows[1] = row
    return matrix


BROKEN = [
    (lambda: altered(eye("csr"), indices=[0, 3, 2]), "column index 3 in row 1"),
    (lambda: altered(eye("csr"), indices=[0, 1, -1]), "column index -1 in row 2"),
    (lambda: altered(eye("csr"), indices=[0, 2**32 + 1, 2]), "index 4294967297 in row 1"),
    (lambda: altered(eye("csr"), indices=[0.0, 1, 2]), "indices must be integers"),
    (lambda: altered(eye("csr"), indptr=[0, 2, 1, 3]), "indptr falls at row 1"),
    (lambda: altered(eye("csr"), indptr=[0, 1, 2, 9]), "indptr ends at 9"),
    (lambda: altered(eye("csr"), indptr=[-1, 1, 2, 3]), "indptr must be"),
    (lambda: altered(eye("csr"), indptr=[0, 1, 3]), "indptr must be 4"),
    (lambda: altered(eye("csr"), data=[1.0]), "indices and data"),
    (lambda: altered(eye("csr"), data=np.ones((3, 0))), "indices and data"),
    (lambda: altered(eye("csc"), indices=[0, 10**9, 2]), "row index 1000000000"),
    (lambda: altered(eye("csc"), indptr=[0, 10**9, 2, 3]), "indptr falls at column 1"),
    (lambda: altered(eye("coo"), row=[0, -5, 2]), "row index -5"),
    (lambda: altered(eye("coo"), col=[0, 1]), "col and data"),
    (lambda: altered(eye("bsr"), data=np.ones((3, 2, 2))), "do not tile"),
    (lambda: altered(eye("dia"), offsets=[0, 1, 2]), "offsets and data"),
    (lambda: lil_with([2**70]), "column index"),
    (lambda: lil_with([0, 1]), "rows and data"),
    (lambda: np.diag([1, np.nan, 1]), "NaN in row 1, column 1"),
    (lambda: np.diag([1, 1, -np.inf]), "infinity in row 2, column 2"),
    (lambda: np.ma.masked_equal(np.eye(3), 1), "masked"),
    (lambda: np.eye(3) * 1j, "real numbers"),
    (lambda: [["a"] * 3] * 3, "real numbers"),
    (lambda: [[1], [1, 2], [3]], "must hold numbers"),
    (lambda: [[10**400] * 3] * 3, "must hold numbers"),
    (lambda: np.ones(3), "2 dimensions"),
]


@pytest.mark.parametrize(("make", "message"), BROKEN, ids=[message for _, message in BROKEN])
def test_a_broken_matrix_is_refused_by_training_and_prediction(make, message):
    with pytest.raises(ValueError, match=message):
        train(make(), [0, 1, 1])
    with pytest.raises(ValueError, match=message):
        fit(np.eye(3), [0, 1, 1]).predict(make())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"X": np.ones((0, 3)), "y": []}, "no rows"),
        ({"X": np.ones((3, 0))}, "no features"),
        ({"X": np.diag(np.float32([1, 1e30, 1]))}, "row 1, column 1, too large for float32"),
        ({"X": np.eye(3) * 1e-158}, "too small to square in float64"),
        ({"X": np.diag([1, 1, 1e154])}, "too large for float64 in row 2"),
        ({"X": np.eye(3, dtype=np.float32) * 1e19, "mode": "adagrad"}, "too large for Adagrad"),
        ({"y": None}, "y is None"),
        ({"y": [0, 1]}, "3 rows but y has 2"),
        ({"y": [0, np.nan, 1]}, "NaN in row 1"),
        ({"y": [0, 1, np.inf], "loss": "squared"}, "infinity in row 2"),
        ({"y": [0, 1e200, 1], "loss": "squared"}, "row 1, too large"),
        ({"y": ["a", "b", "c"], "loss": "squared"}, "real numbers"),
        ({"y": ["a", np.nan, "b"]}, "nan in row 1"),
        ({"y": [np.nan, "a", "b"]}, "nan in row 0"),
        ({"y": [["a"], ["b"], [np.nan]]}, "nan in row 2"),
        ({"y": ["a", b"a", "b"]}, "b'a' in row 1"),
        ({"y": [-1, 2**63, 2**63 + 1]}, "row 1, too large to name a class"),
        ({"y": [0, None, 1]}, "None in row 1"),
        ({"y": [7, 7, 7]}, "only one class, 7"),
        ({"y": [0, 0.5, 1]}, "row 1.*loss='squared'"),
        ({"y": [[0], [0, 1], [1]]}, "ragged"),
        ({"y": [[0, 1], [2, 0], [1, 1]]}, "0/1; row 1 has 2"),
        ({"y": [["a", "b"]] * 3}, "0/1; row 0 has 'a'"),
        ({"sample_weight": [1, np.nan, 1]}, "NaN in row 1"),
        ({"sample_weight": [np.inf, 1, 1]}, "infinity in row 0"),
        ({"sample_weight": [1, 1, -1]}, "negative in row 2"),
        ({"sample_weight": [1, 1]}, "3 rows but sample_weight"),
        ({"sample_weight": [0, 0, 0]}, "weight of zero"),
        ({"sample_weight": [0, 1, 1]}, "one class of non-zero weight"),
        ({"class_weight": "balanced", "loss": "squared"}, "needs a classification loss"),
        ({"class_weight": "balanced", "y": np.eye(3)}, "one class a row"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_data_is_refused_with_its_cause(changes, message):
    with pytest.raises(ValueError, match=message):
        train(**{"X": np.eye(3), "y": [0, 1, 1]} | changes)


@pytest.mark.parametrize(
    "labels",
    [[0, 1], [-1, 1], [1, 2], [False, True], [-1.0, 3.0], ["ham", "spam"], [2**62, 2**62 + 1]],
    ids=str,
)
def test_predictions_are_in_the_callers_labels(labels):
    expected, named = fit(X, y, epochs=20), np.array(labels)[y]
    for form in named, named[:, None], named.tolist(), named.astype(object):
        model = fit(X, form, epochs=20)
        assert_same(model, expected)
        assert model.predict(X).dtype == named.dtype
        np.testing.assert_array_equal(model.predict(X), np.array(labels)[expected.predict(X)])


@pytest.mark.parametrize("dtype", ["category", "string", object])
def test_labels_in_a_series(dtype):
    series = pytest.importorskip("pandas").Series(np.array(["a", "b"])[y], dtype=dtype)
    assert_same(fit(X, series), fit(X, y))


@pytest.mark.parametrize("late", [0, 2, 9])
def test_a_class_that_first_appears_late_is_found(late):
    labels = np.append(np.resize([1, 3], 5000), late)
    assert fit(np.ones((5001, 1)), labels).classes_.tolist() == sorted([1, 3, late])


def test_sparse_multilabel_indicators():
    matrix, labels = small_problem("multilabel")
    model = fit(matrix, sp.csr_matrix(labels))
    assert_same(model, fit(matrix, labels))
    assert model.predict(matrix).shape == labels.shape


@each_family
def test_rows_of_weight_zero_are_as_if_absent(mode):
    kept = np.arange(len(y)) % 3 > 0
    found = fit(X, y, sample_weight=kept * 1e300, mode=mode, l2=0.1)
    expected = fit(X[kept], y[kept], mode=mode, l2=0.1)
    np.testing.assert_allclose(weights_of(found), weights_of(expected), atol=1e-12)


@each_family
def test_rows_sorted_by_label_give_as_good_a_model(mode):
    matrix, labels = make_sparse_classification(5000, 500, 10, noise=0.5)
    mixed, by_label = (
        mean_loss(fit(matrix[order], labels[order], mode=mode, step_size=0.3), matrix, labels)
        for order in (np.arange(5000), labels.argsort(kind="stable"))
    )
    assert by_label == pytest.approx(mixed, rel=0.02)
