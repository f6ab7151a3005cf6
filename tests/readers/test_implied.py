"""Columns that a table has only because they are asked for: in a null object, or as an index."""

import io
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from adabatch_mp import train_table

pytestmark = pytest.mark.filterwarnings("ignore:.*gives the label away")

Y = np.arange(120) % 3 == 0


def json_lines(rows):
    return io.BytesIO("".join(json.dumps(row) + "\n" for row in rows).encode())


def test_a_null_object_is_a_gap_in_each_of_its_columns():
    users = [None, {"tier": "a", "home": {"city": "Oslo"}}, {"tier": "b", "home": None}]
    rows = [{"user": user, "page": "home"} for user in users]
    model = train_table(rows * 40, Y, workers=1)
    for row, margin in zip(rows, model.decision_function(rows), strict=True):
        for alone in row, [row], json_lines([row]):
            assert model.decision_function(alone) == pytest.approx([margin])
    for row in {"user": "ann", "page": "home"}, {"page": "home"}:
        with pytest.raises(ValueError, match=r"has no column 'user\."):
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
    with pytest.warns(UserWarning, match="left out 'shop', which pandas stored as the index"):
        assert list(train_table(io.BytesIO(file), Y, workers=1).columns) == ["x"]
    for table in frame, io.BytesIO(file), frame.reset_index():
        model = train_table(table, Y, columns={"shop": "category"}, workers=1)
        for same in frame, pa.table(frame), io.BytesIO(file):
            assert np.array_equal(model.predict(same), Y)


def test_the_label_of_multiindex_columns_is_no_feature():
    frame = pd.DataFrame({("n", "max"): np.arange(120) % 2, ("y", ""): Y})
    for label in frame["y", ""], frame["y"], "y":
        assert list(train_table(frame, label, workers=1).columns) == ["('n', 'max')"]
