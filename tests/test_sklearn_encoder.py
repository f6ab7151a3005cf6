"""`TableEncoder` follows scikit-learn's conventions."""

import pickle

import numpy as np
import pytest

pytest.importorskip("sklearn")
pd = pytest.importorskip("pandas")

from sklearn.impute import SimpleImputer  # noqa: E402
from sklearn.pipeline import make_pipeline  # noqa: E402
from sklearn.utils import estimator_checks as checks  # noqa: E402

from adabatch_mp.sklearn import TableEncoder  # noqa: E402

from .cluster.table_cases import planted  # noqa: E402

X = np.random.default_rng(0).normal(size=(200, 2)) * [1, 100]
y = X[:, 0] > 0
FRAME = pd.DataFrame(X, columns=["age", "pay"])


def same(one, other):
    return one.shape == other.shape and (one != other).nnz == 0


@checks.parametrize_with_checks([TableEncoder()])
@pytest.mark.filterwarnings("ignore::UserWarning")  # as in scikit-learn's own runs of these
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_checks_of_names():
    checks.check_transformer_get_feature_names_out("TableEncoder", TableEncoder())
    checks.check_transformer_get_feature_names_out_pandas("TableEncoder", TableEncoder())
    checks.check_get_feature_names_out_error("TableEncoder", TableEncoder())


@pytest.mark.parametrize("fitted", [X, FRAME])
@pytest.mark.parametrize("width", [1, 3])
def test_an_array_must_have_the_width_of_fit(fitted, width):
    with pytest.raises(
        ValueError, match=f"X has {width} features, but TableEncoder is expecting 2"
    ):
        TableEncoder().fit(fitted, y).transform(np.ones((5, width)))


def test_a_vector_is_refused():
    polars = pytest.importorskip("polars")
    for vector in (FRAME["age"], X[:, 0], polars.Series(X[:, 0])):
        with pytest.raises(ValueError, match="Reshape your data"):
            TableEncoder().fit(vector)
        with pytest.raises(ValueError, match="Reshape your data"):
            TableEncoder().fit(FRAME[["age"]]).transform(vector)


def test_names_on_one_side_only_go_by_position():
    polars = pytest.importorskip("polars")
    named, bare = TableEncoder().fit(FRAME, y), TableEncoder().fit(X, y)
    expected = named.transform(FRAME)
    assert not hasattr(bare, "feature_names_in_")
    assert same(named.transform(FRAME.assign(more=1)[["more", "pay", "age"]]), expected)
    assert same(bare.transform(X.tolist()), expected)
    assert same(bare.transform(pd.DataFrame(X)), expected)
    assert same(TableEncoder().fit(pd.DataFrame(X), y).transform(X), expected)
    with pytest.warns(UserWarning, match="X does not have valid feature names"):
        assert same(named.transform(X), expected)
    for frame in (FRAME, polars.from_pandas(FRAME), polars.from_pandas(FRAME).to_arrow()):
        with pytest.warns(UserWarning, match="X has feature names"):
            assert same(bare.transform(frame), expected)
    assert not hasattr(named.fit(X, y), "feature_names_in_")


def test_a_pipeline_hands_on_its_names():
    pipeline = make_pipeline(SimpleImputer(), TableEncoder()).fit(FRAME, y)
    names = pickle.loads(pickle.dumps(pipeline)).get_feature_names_out()
    assert list(names) == list(TableEncoder().fit(FRAME, y).get_feature_names_out())
    assert names[0].startswith("age")


def test_rows_unlike_those_of_fit_get_a_warning():
    encoder = TableEncoder().fit(pd.DataFrame({"city": ["Oslo", "Bern"] * 100}))
    with pytest.warns(UserWarning, match="do not look like the training rows") as caught:
        encoder.transform(pd.DataFrame({"city": ["Rome", "Nice"] * 100}))
    assert len(caught) == 1


def test_an_index_that_pandas_wrote_is_no_feature(tmp_path):
    FRAME.to_csv(path := tmp_path / "a.csv")
    frame, expected = pd.read_csv(path), TableEncoder().fit_transform(FRAME, y)
    for table in path, frame:
        assert same(TableEncoder().fit_transform(table, y), expected)
    assert TableEncoder().fit(frame).n_features_in_ == 3
    assert TableEncoder({"Unnamed: 0": "number"}).fit(frame).columns_["Unnamed: 0"] == "number"


def test_pairs_cross_no_more_than_two_columns():
    frame = planted(2000)
    encoder = TableEncoder(crosses="pairs").fit(frame[list("abcd")], frame.y)
    assert max(name.count("×") for name in encoder.get_feature_names_out()) == 1
