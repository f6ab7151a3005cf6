"""Columns that a table has only because they are asked for: in a null object, or as an index."""

import io
import json
from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from adabatch_mp import train_table
from adabatch_mp._readers.tables import TableSource

pytestmark = pytest.mark.filterwarnings("ignore:.*gives the label away")

Y = np.arange(120) % 3 == 0


def json_lines(rows):
    return io.BytesIO("".join(json.dumps(row) + "\n" for row in rows).encode())


def test_a_null_object_is_missing_in_each_of_its_columns():
    users = [None, {"tier": "a", "home": {"city": "Oslo"}}, {"tier": "b", "home": None}]
    rows = [{"user": user, "page": "home"} for user in users]
    model = train_table(rows * 40, Y, workers=1)
    for row, margin in zip(rows, model.decision_function(rows), strict=True):
        for alone in row, [row], json_lines([row]):
            assert model.decision_function(alone) == pytest.approx([margin])
    assert model.decision_function({"page": "home"}) == model.decision_function(rows[0])
    for row in {"user": "ann", "page": "home"}, {"user": users[1]}:
        with pytest.raises(ValueError, match=r"has no column '(user\.|page)"):
            model.predict(row)


def test_a_part_whose_objects_are_all_null_is_read_with_the_others(tmp_path):
    rows = [{"user": {"tier": "ab"[i % 2]}, "y": i % 3 == 0} for i in range(60)]
    (tmp_path / "0.jsonl").write_bytes(json_lines([{"user": None, "y": True}] * 3).read())
    (tmp_path / "1.jsonl").write_bytes(json_lines(rows).read())
    model = train_table(tmp_path, "y", workers=1)
    same = [{"user": None}] * 3 + rows
    assert model.decision_function(tmp_path) == pytest.approx(model.decision_function(same))
    assert model.decision_function(rows[0]) != model.decision_function(rows[1])


@pytest.mark.parametrize(("one", "other"), [(2.0, 0.5), ("red", "blue"), ("10115", "7")])
def test_objects_are_scored_as_the_maps_of_training(one, other):
    maps = [{"a": one}, {"a": other, "b": one}, {"b": other}]
    table = pa.table({"x": pa.array(maps * 40, pa.map_(pa.string(), pa.scalar(one).type))})
    model, rows = train_table(table, Y, workers=1), [{"x": each} for each in maps]
    margins = pytest.approx(model.decision_function(table[:3]), abs=1e-5)
    for same in rows, json_lines(rows), table[:3].to_pandas():
        assert model.decision_function(same) == margins
    assert [model.decision_function(row)[0] for row in rows] == margins


def test_a_named_index_is_a_column_when_it_is_asked_for():
    frame = pd.DataFrame({"x": np.arange(120) % 2}, pd.Index([*"abc"] * 40, name="shop"))
    file = frame.to_parquet()
    for table in frame, io.BytesIO(file):
        with pytest.warns(UserWarning, match="left out 'shop', which pandas stored as the index"):
            assert list(train_table(table, Y, workers=1).columns) == ["x"]
    for table in frame, io.BytesIO(file), frame.reset_index():
        model = train_table(table, Y, columns={"shop": "category"}, workers=1)
        for same in frame, pa.table(frame), io.BytesIO(file):
            assert np.array_equal(model.predict(same), Y)


def test_the_label_of_multiindex_columns_is_no_feature():
    frame = pd.DataFrame({("n", "max"): np.arange(120) % 2, ("y", ""): Y})
    for label in frame["y", ""], frame["y"], "y":
        assert list(train_table(frame, label, workers=1).columns) == ["('n', 'max')"]


def test_only_an_index_that_may_be_missed_is_warned_of():
    count = np.arange(120)
    frame = pd.DataFrame({"x": count % 2, "age": count % 7, "visit": count * 3})
    frame["user_id"] = [f"u{n}" for n in count]
    quiet = frame.set_index("visit"), frame.set_index("user_id"), frame.set_index("age", drop=False)
    for table in *quiet, frame.set_axis(count / 7):
        train_table(table[["x", "age"]], Y, workers=1)
    with pytest.warns(UserWarning, match="left out 'age'"):
        train_table(frame.set_index(["user_id", "age"]), Y, workers=1)


@pytest.mark.parametrize("keys", [(3, 7), (b"a", b"b"), (date(2024, 1, 1), date(2024, 1, 2))])
@pytest.mark.parametrize(("one", "other"), [(2, 5), (2.5, 0.5), ("red", "blue")])
def test_a_map_has_one_meaning_whatever_its_keys(keys, one, other):
    a, b = keys
    maps = [[(a, one)], [(a, other), (b, one)], [(b, other)]]
    kind = pa.map_(pa.scalar(a).type, pa.scalar(one).type)
    table = pa.table({"x": pa.array(maps * 40, kind), "n": [1] * 120})
    model = train_table(table, Y, workers=1)
    margins = pytest.approx(model.decision_function(table), abs=1e-5)
    for same in table.to_pandas(), table.to_pylist():
        assert model.decision_function(same) == margins
        assert train_table(same, Y, workers=1).decision_function(table) == margins
    assert [model.decision_function(row)[0] for row in table.to_pylist()] == margins


def test_a_key_that_one_object_lacks_is_missing():
    rows = [{"u": user, "n": 1} for user in ({"a": 1}, {"b": {"c": 2}}, {"b": {"d": "x"}})]
    model = train_table(rows * 40, Y, workers=1)
    margins = pytest.approx(model.decision_function(rows))
    assert [model.decision_function(row)[0] for row in rows] == margins
    assert [model.decision_function([row])[0] for row in rows] == margins
    with pytest.raises(ValueError, match="has no column 'n'"):
        model.predict({"u": {"a": 1}})
    with pytest.raises(ValueError, match=r"has no column 'u\.aa'; the nearest"):
        train_table(rows * 40, "u.aa", workers=1)


def test_the_index_that_read_csv_makes_a_column_is_no_feature():
    frame = pd.DataFrame({"x": np.arange(120) % 6})
    read = pd.read_csv(io.StringIO(frame.to_csv()))
    margins = train_table(frame, Y, workers=1).decision_function(frame)
    for table in read, io.BytesIO(read.to_csv().encode()):
        model = train_table(table, Y, workers=1)
        assert all(np.array_equal(model.decision_function(t), margins) for t in (frame, read))
    for wish in {"columns": {"Unnamed: 0": "number"}}, {"crosses": [("Unnamed: 0", "x")]}:
        model = train_table(read, Y, workers=1, **wish)
        assert "Unnamed: 0" in train_table(read, Y, workers=1, init=model).columns
    read["Unnamed: 0"] %= 2
    assert "Unnamed: 0" in train_table(read, Y, workers=1).columns


@pytest.mark.parametrize("depth", [2, 3])
@pytest.mark.parametrize("index", [False, True, "visit"])
def test_multiindex_columns_and_their_csv_file_give_one_model(tmp_path, depth, index):
    names = [name[:depth] for name in [("n", "max", "p"), ("n", "min", "q"), ("y", "", "")]]
    frame = pd.DataFrame(dict(zip(names, [np.arange(120) % 6, np.arange(120) / 8, Y], strict=True)))
    frame.index.name = index if index == "visit" else None
    frame.to_csv(path := tmp_path / "x.csv", index=bool(index))
    columns = {"visit": "number"} if index == "visit" else None
    of_file, of_frame = (train_table(t, "y", columns=columns, workers=1) for t in (path, frame))
    assert dict(of_file.columns) == dict(of_frame.columns)
    for model in of_file, of_frame:
        assert model.decision_function(path) == pytest.approx(model.decision_function(frame))


def test_a_model_of_the_first_header_row_keeps_its_columns():
    file = b"a,a,y\nv,k,\n1,2,0\n3,4,1\n"
    with TableSource(io.BytesIO(file), expected=["a", "a.2"]) as source:
        assert source.columns == ["a", "a.2", "y"]


def two_levels(names, index):
    columns = [np.arange(120) % 6 + 0.5, np.arange(120) / 8, Y.astype(int)]
    frame = pd.DataFrame(dict(zip(names, columns, strict=True)))
    frame.index.name = index if index == "visit" else None
    return frame, frame.to_csv(index=bool(index)).encode()


@pytest.mark.parametrize("index", [False, True, "visit"])
@pytest.mark.parametrize(
    "names",
    [
        [("a", "mean"), ("b", "mean"), ("y", "")],
        [("a", 2023), ("a", 2024), ("y", "")],
        [("a", 0.25), ("a", 0.75), ("y", "")],
        [("a", 0), ("b", 1), ("y", 2)],
        [("a", "x"), ("b", "z"), ("y", "t")],
    ],
)
def test_no_level_of_the_header_becomes_a_row(names, index):
    frame, text = two_levels(names, index)
    label = str(names[2]) if names[2][1] else "y"
    model = train_table(io.BytesIO(text), label, columns={1: "number"}, workers=1)
    scored = frame.reset_index(names=["visit" if index == "visit" else "unnamed 1"])
    assert model.decision_function(io.BytesIO(text)) == pytest.approx(
        model.decision_function(scored)
    )


@pytest.mark.parametrize("index", [False, True, "visit"])
def test_the_first_level_may_be_enough_to_name_the_columns(index):
    _, text = two_levels([("time", "s"), ("heat", "K"), ("y", "class")], index)
    model = train_table(io.BytesIO(text), "y", workers=1)
    assert list(model.columns)[-2:] == ["time", "heat"]
    assert len(model.predict(io.BytesIO(text))) == 120


@pytest.mark.parametrize("levels", [(1, 2, ""), ("x", "x", "")])
def test_a_row_that_may_be_a_level_is_kept_with_a_warning(levels):
    _, text = two_levels(list(zip("aby", levels, strict=True)), False)
    with TableSource(io.BytesIO(text)) as source, pytest.warns(UserWarning, match="line 2.*header"):
        assert sum(chunk.n_rows for chunk in source.chunks()) == 121


@pytest.mark.parametrize("row", [",,", "0,0,0", "#N/A,#DIV/0!,", "NA,null,", "unknown,2.5,1"])
def test_an_odd_first_row_is_data(row):
    with TableSource(io.BytesIO(f"a,b,y\n{row}\n1.5,2.5,0\n3.5,4.5,1\n".encode())) as source:
        assert sum(chunk.n_rows for chunk in source.chunks()) == 3


def test_a_row_that_equals_a_level_is_data():
    with TableSource(io.BytesIO(b"a,a\n0,1\n0,1\n1,1\n"), expected=["('a', 0)"]) as source:
        assert sum(chunk.n_rows for chunk in source.chunks()) == 2


@pytest.mark.parametrize(
    ("other", "value"),
    [("31.12.2024", 1), ("1.234.567", 1), ("2,5 %", 1), ("2.5", 1000), ("1,234,567", 1000)],
)
def test_other_cells_tell_what_a_comma_before_three_digits_is(other, value):
    rows = [f"{1 + n // 20},{n * 8:03};{other};{int(n > 60)}\n" for n in range(120)]
    text = "".join(["x;other;y\n", *rows]).encode()
    model = train_table(io.BytesIO(text), "y", columns={"other": "ignore"}, workers=1)
    assert model.predict({"x": [1.1 * value, 6.9 * value]}).tolist() == [0, 1]
    # So slight a sign does not overrule a model that has read such numbers in the other way.
    unclear = io.BytesIO(text.replace(other.encode(), b""))
    with pytest.warns(UserWarning, match="two ways"):
        model = train_table(unclear, "y", columns={"other": "ignore"}, workers=1)
    assert model.predict(io.BytesIO(text))[[0, -1]].tolist() == [0, 1]
