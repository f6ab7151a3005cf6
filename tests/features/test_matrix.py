"""A model keeps track of which column is which, through every entry point and saved form."""

import io
import pickle
import pickletools
import tracemalloc

import numpy as np
import pytest

from adabatch_mp import load_model, load_svmlight, train, train_stream

pd = pytest.importorskip("pandas")

COLUMNS = {"a": [1.0, 0.0] * 8, "b": [0.0, 1.0] * 8}
Y = np.array(COLUMNS["a"])
FIXED = {"step_size": 0.5, "epochs": 3, "batch_size": 2}


@pytest.fixture(scope="module", params=["pandas", "sparse", "polars", "pyarrow"])
def frame(request):
    """Makes a frame with the columns named, in that order. Unknown ones hold 7."""
    make = {
        "pandas": lambda: pd.DataFrame,
        "sparse": lambda: lambda columns: pd.DataFrame(columns).astype(pd.SparseDtype(float, 0)),
        "polars": lambda: pytest.importorskip("polars").DataFrame,
        "pyarrow": lambda: pytest.importorskip("pyarrow").table,
    }[request.param]()
    if request.param == "polars":  # its first query opens descriptors that last for good
        make(COLUMNS).select(["b", "a"]).to_numpy()
    return lambda names: make({name: COLUMNS.get(name, [7.0] * 16) for name in names})


def test_columns_are_matched_by_name(frame, tmp_path):
    model = train(frame("ab"), Y, **FIXED)
    model.save(tmp_path / "model")
    for form in model, load_model(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        assert form.predict(frame("ba")).tolist() == form.predict(frame("bca")).tolist() == list(Y)
        with pytest.raises(ValueError, match="lacks the columns 'b'; it has 'a', 'c'"):
            form.predict(frame("ac"))
    assert model.predict(np.column_stack(list(COLUMNS.values()))).tolist() == list(Y)


def test_validation_init_and_chunks_are_matched_by_name(frame):
    def outcomes(names):
        other, first = frame(names), train(frame("ab"), Y, **FIXED)
        return (
            train(frame("ab"), Y, validation=(other, Y), **FIXED).history[-1]["validation_loss"],
            train(other, Y, init=first, **FIXED).coef_,
            train_stream([(frame("ab"), Y), (other, Y)], **FIXED).coef_,
            train_stream([(other, Y)], init=first, **FIXED).coef_,
        )

    np.testing.assert_equal(outcomes("ba"), outcomes("ab"))


def test_a_stream_gives_a_new_column_the_last_place(frame):
    model = train_stream([(frame("ab"), Y), (frame("cba"), Y)], **FIXED)
    expected = train_stream([(frame("ab"), Y), (frame("abc"), Y)], **FIXED)
    np.testing.assert_array_equal(model.coef_, expected.coef_)


def test_numbered_columns_are_names_only_beside_other_numbers():
    numbered = pd.DataFrame(np.column_stack(list(COLUMNS.values())))
    assert train(numbered, Y, **FIXED).predict(numbered[[1, 0]]).tolist() == list(Y)
    assert train(numbered, Y, **FIXED).predict(pd.DataFrame(COLUMNS)).tolist() == list(Y)
    assert train(pd.DataFrame(COLUMNS), Y, **FIXED).predict(numbered).tolist() == list(Y)


def test_a_checkpoint_refuses_columns_in_another_order(tmp_path):
    table = pd.DataFrame(COLUMNS)
    train(table, Y, checkpoint=tmp_path / "state", **FIXED)
    with pytest.raises(ValueError, match="other data"):
        train(table[["b", "a"]], Y, checkpoint=tmp_path / "state", **FIXED)


def test_dummies_beside_a_dense_column_stay_sparse():
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        {"id": random.integers(500, size=8000).astype(str), "x": random.random(8000)}
    )
    dummies, y = pd.get_dummies(table, sparse=True), table.x > 0.5
    tracemalloc.start()
    model = train(dummies, y, **FIXED)
    margins, peak = model.decision_function(dummies), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < dummies.size  # a dense copy would take 8 bytes for each
    np.testing.assert_allclose(
        margins, train(dummies.to_numpy(float), y, **FIXED).decision_function(dummies)
    )


LINES = b"".join(b"%d %d:1 9:1\n" % (row % 2, 3 + row % 2) for row in range(40))


@pytest.mark.parametrize(
    ("reading", "remedy"), [({"hash_bits": 8}, "hash_bits=8"), ({"zero_based": True}, "zero_based")]
)
def test_a_model_of_a_split_file_asks_how_it_was_read(reading, remedy):
    X, y = load_svmlight(io.BytesIO(LINES), **reading)
    model = train(X[:30], y[:30], **FIXED)
    with pytest.warns(UserWarning, match=remedy):
        load_svmlight(io.BytesIO(LINES), like=model)
    assert (model.predict(load_svmlight(io.BytesIO(LINES), like=model, **reading)[0]) == y).all()


def test_new_pickles_name_no_private_class():
    X, y = load_svmlight(io.BytesIO(LINES), hash_bits=8)
    things = [X, train(X, y), train(pd.DataFrame(COLUMNS), Y)]
    words = [word for _, word, _ in pickletools.genops(pickle.dumps(things))]
    assert [word for word in words if str(word).startswith("adabatch_mp")] == ["adabatch_mp"]
