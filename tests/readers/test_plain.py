"""Arrow's and pandas' many types are read for what they mean."""

import datetime as dt
import io
import json
import subprocess
import sys
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

from adabatch_mp import train_table
from adabatch_mp._readers.tables import TableSource, memory
from adabatch_mp._readers.tables.plain import leaves_of
from tests.support.table_reading import chunks_of, columns_of

ID = uuid.UUID(int=2**127 + 5)
NOON = dt.datetime(2024, 3, 4, 12)
TAGS = [["a", "b"], None, [], ["c"]]


def amounts(**entries):
    return [{"name": name, "amount": amount} for name, amount in entries.items()]


def parquet(table, **options):
    pq.write_table(table, file := io.BytesIO(), **options)
    return file.getvalue()


def json_lines(rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


def coded(values, kind):
    return pa.DictionaryArray.from_arrays(pa.array([1, None, 0], "uint8"), pa.array(values, kind))


def decimals(texts, kind):
    return pa.array([text and Decimal(text) for text in texts], kind)


ARRAYS = {
    "map of numbers": (
        pa.array([[("tea", 2), ("jam", 1)], None, [("egg", 6)]], pa.map_(pa.string(), pa.int8())),
        [amounts(tea=2, jam=1), None, amounts(egg=6)],
    ),
    "map of strings": (
        pa.array([[("c", "red"), ("d", None)], [("zip", "7")]], pa.map_(pa.string(), pa.string())),
        [["c=red"], ["zip=7"]],
    ),
    "map of lists": (
        pa.array([[("c", ["r", "g"])], []], pa.map_(pa.string(), pa.list_(pa.string()))),
        [["c=r", "c=g"], []],
    ),
    "run ends": (pc.run_end_encode(pa.array([*"aab", None, *"cc"])), [*"aab", None, *"cc"]),
    "list view": (pa.array(TAGS, pa.list_view(pa.string())), TAGS),
    "large list of views": (pa.array(TAGS, pa.large_list(pa.string_view())), TAGS),
    "list of categories": (pa.array(TAGS, pa.list_(pa.dictionary(pa.int8(), pa.string()))), TAGS),
    "fixed list": (pa.array([[1.0, 0.5], None], pa.list_(pa.float32(), 2)), [[1.0, 0.5], None]),
    "list of lists": (pa.array([[["a"], None, ["b", "c"]], [["d"]]]), [[*"abc"], ["d"]]),
    "amount first": (pa.array([[{"n": 2, "sku": "a"}], None]), [amounts(a=2), None]),
    "id and name": (pa.array([[{"id": 28, "name": "Action"}], []]), [["id=28", "name=Action"], []]),
    "key and value": (pa.array([[{"value": "red", "key": "c"}], []]), [["c=red"], []]),
    "objects": (
        pa.array([[{"a": 1.0, "b": {"c": "x"}, "d": None}, None], [{"a": 0.5, "d": True}]]),
        [["a=1", "b.c=x"], ["a=0.5", "d=true"]],
    ),
    "binary view": (pa.array([b"\xff", None], pa.binary_view()), [b"\xff", None]),
    "coded views": (coded(["a", "b"], pa.string_view()), ["b", None, "a"]),
    "coded numbers": (coded([5, 7], pa.int16()), [7, None, 5]),
    "uuid": (pa.array([None, ID.bytes], pa.uuid()), [None, str(ID)]),
    "bool8": (pa.array([0, 2, None], pa.bool8()), [False, True, None]),
    "float16": (pa.array(np.array([0.5, 2], "f2")), [0.5, 2]),
    "prices": (decimals(["0.35", None, "19.99"], pa.decimal128(9, 2)), [0.35, None, 19.99]),
    "long prices": (decimals(["0.35", "19.99"], pa.decimal128(38, 18)), [0.35, 19.99]),
    "decimal ids": (decimals([None, 10**18 + 1], pa.decimal128(38, 0)), [None, 10**18 + 1]),
    "ids with a scale": (decimals([None, 10**18 + 1], pa.decimal128(38, 10)), [None, 10**18 + 1]),
    "longer ids": (decimals([None, 10**40 + 1], pa.decimal256(50, 0)), [None, str(10**40 + 1)]),
    "seconds": (pa.array([90, None], pa.duration("s")), [90, None]),
    "nanoseconds": (pa.array([1_500_000_000, None], pa.duration("ns")), [1.5, None]),
    "interval": (pa.array([(0, 1, 10**9), None], pa.month_day_nano_interval()), [86401, None]),
    "time": (pa.array([None, NOON.time()], pa.time32("s")), [None, NOON.time()]),
    "union": (
        pa.UnionArray.from_sparse(pa.array([0, 1], "int8"), [pa.array([1, 2]), pa.array([*"ab"])]),
        ["1", "b"],
    ),
}


@pytest.mark.parametrize("kind", ARRAYS)
def test_an_arrow_type_gives_its_meaning_whole_sliced_and_in_pieces(kind):
    array, meaning = ARRAYS[kind]
    ((_, plain),) = leaves_of(pa.field("x", array.type), pa.chunked_array([array]))
    assert plain.to_pylist() == meaning
    assert columns_of(pa.table({"x": array[1:]})) == {"x": meaning[1:]}
    assert columns_of(pa.table({"x": pa.chunked_array([array, array])})) == {"x": meaning * 2}
    inside = pa.StructArray.from_arrays([array], ["x"])
    assert columns_of(pa.table({"in": inside})) == {"in.x": meaning}


@pytest.mark.parametrize("kind", ARRAYS)
def test_a_model_learns_from_an_arrow_type(kind):
    array, meaning = ARRAYS[kind]
    y = np.array([value == meaning[-1] for value in meaning] * 50)
    table = pa.table({"x": pa.chunked_array([array] * 50)})
    assert np.array_equal(train_table(table, y, workers=1).predict(table), y)


def test_files_with_different_units_give_one_type():
    def types(unit):
        table = pa.table({"a": pa.array([1], pa.duration(unit))})
        table = table.append_column("b", pa.array([1], pa.timestamp(unit, "Asia/Tokyo")))
        return [array.type for array in chunks_of(parquet(table))[0].columns.values()]

    assert types("ns") == types("ms") == [pa.float64(), pa.timestamp("us", "Asia/Tokyo")]


def test_int96_times_reach_the_year_9999():
    ends = {"end": [dt.datetime(9999, 12, 31), dt.datetime(1500, 1, 1), NOON]}
    file = parquet(pa.table(ends), use_deprecated_int96_timestamps=True, store_schema=False)
    assert columns_of(file) == ends


@pytest.mark.parametrize("unit", ["Y", "Q", "Q-MAR", "M", "2M", "W", "W-WED", "D", "h", "min", "s"])
def test_periods_are_spelt_as_pandas_does(unit):
    frame = pd.DataFrame({"x": pd.PeriodIndex(["1969-02-03", None, NOON], freq=unit)})
    spelt = {"x": [str(frame.x[0]), None, str(frame.x[2])]}
    assert columns_of(frame) == columns_of(frame.to_parquet()) == spelt


def test_intervals_are_spelt_as_pandas_does():
    frame = pd.DataFrame({"x": pd.cut([1, 70, 99], [0, 18, 90])})
    frame["z"] = pd.arrays.IntervalArray.from_tuples([(0.5, 1), None, (1, 2)], closed="left")
    spelt = {"x": ["(0, 18]", "(18, 90]", None], "z": ["[0.5, 1.0)", None, "[1.0, 2.0)"]}
    assert columns_of(frame) == columns_of(pa.table(frame)) == spelt
    assert columns_of(frame.astype({"x": "interval[float]"}).to_parquet())["z"] == spelt["z"]


def test_a_process_without_pandas_reads_its_types(tmp_path):
    frame = pd.DataFrame({"p": pd.PeriodIndex(["2024-01"], freq="M"), "i": [pd.Interval(0, 5)]})
    frame.to_parquet(path := tmp_path / "x.parquet")
    code = (
        "import sys; from adabatch_mp._readers.tables import TableSource\n"
        "print(*(a[0] for a in next(TableSource(sys.argv[1]).chunks()).columns.values()))"
    )
    printed = subprocess.check_output([sys.executable, "-c", code, path], text=True)
    assert printed == "2024-01 (0, 5]\n"


def test_polars_types(monkeypatch):
    pl = pytest.importorskip("polars")
    monkeypatch.setattr(memory, "CHUNK_ROWS", 3)
    frame = pl.DataFrame(
        {
            "tags": TAGS,
            "coded": pl.Series(TAGS, dtype=pl.List(pl.Categorical)),
            "user": [{"city": "Oslo"}, None] * 2,
            "id": pl.Series([ID] * 4, dtype=pl.Object),
            "wide": pl.Series([2**100] * 4, dtype=pl.Int128),
        }
    )
    assert columns_of(frame) == {
        "tags": TAGS,
        "coded": TAGS,
        "user.city": ["Oslo", None] * 2,
        "id": [str(ID)] * 4,
        "wide": [str(2**100)] * 4,
    }


@pytest.mark.parametrize(
    ("values", "meaning"),
    [
        ([np.timedelta64(2, "h"), np.timedelta64("NaT")], [7200, None]),
        ([np.datetime64("2024-03-04T12"), None], [NOON, None]),
        ([NOON.date(), NOON], ["2024-03-04", "2024-03-04 12:00:00"]),
        (
            [NOON.replace(tzinfo=dt.timezone(dt.timedelta(hours=hours))) for hours in (1, 2)],
            ["2024-03-04 12:00:00+01:00", "2024-03-04 12:00:00+02:00"],
        ),
        ([[("tea", 2.0), ("c", "red")], None], [amounts(tea=2, **{"c=red": 1}), None]),
        ([[("c", "red")], []], [amounts(**{"c=red": 1}), []]),
        ([["a", 1], "b", float("nan")], [["a", "1"], ["b"], None]),
        ([ID, None], [str(ID), None]),
    ],
)
def test_python_values_that_arrow_refuses_or_would_change(values, meaning):
    assert columns_of([{"x": value} for value in values]) == {"x": meaning}


@pytest.mark.parametrize(
    ("values", "meaning"),
    [
        ([2**62 + 1, 2**63 + 1], {"x": [str(2**62 + 1), str(2**63 + 1)]}),
        ([{"id": [2**64 + 1, 7]}], {"x.id": [[str(2**64 + 1), "7"]]}),
        ([1e300, 2], {"x": [1e300, 2]}),
        ([[None, "a"], ["b"]], {"x": [[None, "a"], ["b"]]}),
        ([[None, None], [1]], {"x": [[None, None], [1]]}),
        ([{"a": 1}, "none", None], {"x.a": [1, None, None], "x": [None, "none", None]}),
        ([{}, None], {"x": [None, None]}),
    ],
)
def test_json_lines_and_dicts_agree(values, meaning):
    rows = [{"x": value} for value in values]
    assert columns_of(json_lines(rows)) == columns_of(rows) == meaning


def test_deep_nesting_is_refused_with_its_cause():
    with pytest.raises(ValueError, match="nested too deeply"):
        columns_of('{"a": ' + '[1, {"a": ' * 400 + "1" + "}]" * 400 + "}")


def test_an_index_is_no_column_in_a_frame_or_in_its_file():
    for index in [5, 3], pd.Index([5, 3], name="row"), pd.Index(["a", "b"], name="x"):
        frame = pd.DataFrame({"x": [1, 2]}, index=index)
        for table in frame, pa.table(frame), frame.to_parquet():
            assert columns_of(table) == {"x": [1, 2]}


def test_multiindex_columns_have_one_name_in_a_frame_and_its_file():
    frame = pd.DataFrame({("sales", 2024): [1], ("sales", 2025): [2]})
    assert columns_of(frame) == columns_of(frame.to_parquet())


def test_a_dask_frame_is_refused_with_calls_that_work():
    dd = pytest.importorskip("dask.dataframe")
    frame = pd.DataFrame({"x": np.arange(40) % 4})
    model, lazy = train_table(frame, np.arange(40) % 2, workers=1), dd.from_pandas(frame, 2)
    with pytest.raises(TypeError, match=r"map_partitions\(model.predict\)"):
        model.predict(lazy)
    scores = lazy.map_partitions(model.predict).compute(scheduler="synchronous")
    assert np.array_equal(scores, model.predict(frame))


def test_a_column_that_cannot_be_read_is_named_and_may_be_left_out():
    field = pa.field("odd", pa.int64(), metadata={"ARROW:extension:name": "pandas.period"})
    table = pa.table([[1], [2]], schema=pa.schema([field, ("n", pa.int64())]))
    with pytest.raises(ValueError, match="the column 'odd', of type 'int64', cannot be read"):
        columns_of(table)
    assert columns_of(table, ["n"]) == {"n": [2]}
    with pytest.raises(ValueError, match="did not give a table of named columns"):
        TableSource(pa.chunked_array([[1]]))
