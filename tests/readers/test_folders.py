"""Tables in several files: folders, their keys, split files and lake tables."""

import datetime as dt
import gzip
import io
import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from adabatch_mp import train_table
from adabatch_mp._readers.dialect import CsvOptions
from adabatch_mp._readers.tables import TableSource, survey

from ..support.table_reading import columns_of


def fill(folder, files):
    """A dict of columns is written as Parquet, and a list as JSON Lines."""
    for name, content in files.items():
        (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, dict | pa.Table):
            pq.write_table(pa.table(content), path)
        elif isinstance(content, list):
            path.write_text("".join(json.dumps(row) + "\n" for row in content))
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
    return folder


def numbered(*names):
    return {name: {"n": [number]} for number, name in enumerate(names)}


@pytest.mark.parametrize(
    ("written", "values"),
    [
        (["07", "8"], [7, 8]),
        (["-1", "__HIVE_DEFAULT_PARTITION__"], [-1, None]),
        (["07", "x"], ["07", "x"]),
        (["1", "3000000000"], ["1", "3000000000"]),
        (["1.5", "2024-01-02", "a%3Db%2Fc"], ["1.5", "2024-01-02", "a=b/c"]),
    ],
)
def test_keys_are_typed_as_by_pyarrow(tmp_path, written, values):
    fill(tmp_path, numbered(*(f"k={value}/p.parquet" for value in written)))
    assert columns_of(tmp_path)["k"] == values == pq.read_table(tmp_path)["k"].to_pylist()


def test_keys_stay_as_written_for_an_older_model(tmp_path):
    assert columns_of(fill(tmp_path, numbered("k=07/p")), verbatim=True)["k"] == ["07"]


def test_a_label_in_the_folders_names_has_whole_numbers_as_classes(tmp_path):
    rows = {"x": ["a", "b", "c", "d"] * 20}
    model = train_table(fill(tmp_path, {"y=0/p.parquet": rows, "y=1/p.parquet": rows}), "y")
    assert model.classes_.tolist() == [0, 1]


def test_markers_are_skipped_but_not_a_key_that_starts_like_one(tmp_path):
    files = numbered("_day=1/p", "_temporary/p", "_day=1/.p.crc", "_day=1/_SUCCESS", ".a=1/p")
    assert columns_of(fill(tmp_path, files)) == {"n": [0], "_day": [1]}


def test_files_and_folders_come_in_numeric_order(tmp_path):
    names = "d=9/part.9", "d=9/part.10", "d=10/a.csv", "d=10/a2.csv", "d=10/a10.csv", "d=10/ab.csv"
    assert columns_of(fill(tmp_path, numbered(*names)))["n"] == list(range(6))


def test_links_are_followed_but_never_in_circles(tmp_path):
    fill(tmp_path, numbered("t/day=1/a/p", "elsewhere/p", "beside"))
    links = {"day=2": "elsewhere", "latest": "t/day=1/a", "day=1/k=1": "t", "up": "."}
    for name, target in links.items():
        (tmp_path / "t" / name).symlink_to(tmp_path / target)
    (tmp_path / "elsewhere/back=1").symlink_to(tmp_path / "t")
    assert columns_of(tmp_path / "t") == {"n": [0, 1], "day": [1, 2]}
    (tmp_path / "t/day=3").symlink_to(tmp_path / "gone")
    with pytest.warns(UserWarning, match="day=3, which is a link that leads nowhere"):
        assert columns_of(tmp_path / "t")["n"] == [0, 1]


@pytest.mark.parametrize("footers_kept", [1, 256])
def test_a_column_that_some_files_lack_is_missing_there(tmp_path, monkeypatch, footers_kept):
    monkeypatch.setattr(survey, "_FOOTERS_KEPT", footers_kept)
    files = {"a": {"n": [1], "old": [5]}, "b": {"New": ["x"], "N": [2]}, "c": "n,new\n3,y\n"}
    fill(tmp_path, files | {"k=1/d": {"n": [4]}})
    assert columns_of(tmp_path) == {
        "n": [1, 2, "3", 4],
        "old": [5, None, None, None],
        "New": [None, "x", "y", None],
        "k": [None, None, None, 1],
    }
    assert columns_of(tmp_path, ["old"]) == {"old": [5, None, None, None]}
    with pytest.raises(ValueError, match="and 3 more has no column 'odd'; the nearest is 'old'"):
        columns_of(tmp_path, ["n", "odd"])


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("lacking", ["0.csv", "2.csv"])
def test_such_a_column_is_learnt_whichever_file_comes_first(tmp_path, lacking, stream):
    y = np.random.default_rng(0).integers(0, 2, 2000)
    lines = [
        f"{row % 3},{'uv'[label] if row % 9 else 'w'},{label}\n" for row, label in enumerate(y)
    ]
    files = {lacking: "n,y\n" + "1,0\n1,1\n" * 200, "1.csv": "n,coupon,y\n" + "".join(lines)}
    model = train_table(fill(tmp_path, files), "y", stream=stream)
    assert model.predict({"n": [1, 1], "coupon": ["u", "v"]}).tolist() == [0, 1]
    assert len(model.predict(tmp_path)) == 2400


@pytest.mark.parametrize("stray", ["a.txt", "z.txt"])
def test_a_file_with_no_column_in_common_is_refused(tmp_path, stray):
    fill(tmp_path, numbered("m", "n") | {stray: "About these files\nThey hold sales\n"})
    with pytest.raises(ValueError, match=f"{stray} has no column in common"):
        TableSource(tmp_path)


def test_a_piece_without_a_header_takes_the_one_before_it(tmp_path):
    # One of its values is also the name of a column.
    files = {"a": "n,y\n1,u\n", "b": "2,y\n3,y\n", "c": "y,n\nv,4\n", "d": "w,5\n"}
    assert columns_of(fill(tmp_path, files)) == {"n": list("12345"), "y": list("uyyvw")}
    with pytest.raises(ValueError, match="e has no header, and has 3 columns where"):
        TableSource(fill(tmp_path, {"e": "1,2,3\n"}))


def test_such_a_piece_may_look_like_svmlight(tmp_path):
    files = {"a": "n,at\n1,09:15\n", "b": "2,12:30\n"}
    assert columns_of(fill(tmp_path, files))["at"] == ["09:15", "12:30"]


def test_a_later_pipe_is_matched_to_the_files_before_it(tmp_path):
    first = fill(tmp_path, {"a": "n,m\n1,2\n"}) / "a"
    expected = {"n": ["1", "3", "5"], "m": ["2", "4", None]}
    with pytest.warns(UserWarning, match="left out the columns 'z'"):
        assert columns_of([first, io.BytesIO(b"3,4\n"), io.BytesIO(b"z,n\n6,5\n")]) == expected


def test_csv_options_reach_every_file(tmp_path):
    fill(tmp_path, {"a": "n~m\n1~2\n", "b": "m~n\n4~3\n", "c": "6~5\n"})
    assert columns_of(tmp_path, csv=CsvOptions("~")) == {"n": list("135"), "m": list("246")}


def test_a_separator_overrules_the_format_that_is_recognised():
    assert columns_of("1 |a b\n0 |c d\n", csv=CsvOptions("|"))["2"] == ["a b", "c d"]


def test_empty_parts_are_passed_over(tmp_path):
    files = {"a.gz": gzip.compress(b""), "b.gz": gzip.compress(b'{"n":1}\n'), "c": "\r\n", "d": ""}
    fill(tmp_path, files)
    assert columns_of(tmp_path) == columns_of(sorted(tmp_path.iterdir())) == {"n": [1]}
    with pytest.raises(ValueError, match=r"a\.gz is empty"):
        TableSource([tmp_path / "a.gz", tmp_path / "c"])


def test_rows_are_counted_in_all_files(tmp_path):
    table, text = pa.table({"n": np.arange(5000) % 7}), "n,m\n" + "1,2\n" * 3000
    fill(tmp_path, {"p/0": table.slice(0, 0), "p/1": table, "p/2": table.slice(0, 3)})
    assert TableSource(tmp_path / "p").n_rows == 5003
    fill(tmp_path, {"t/0": "n,m\n", "t/1": text, "t/2": gzip.compress(text.encode())})
    assert TableSource(tmp_path / "t").n_rows == pytest.approx(6000, rel=0.01)


def commit(version):
    return f"_delta_log/{version:020}.json"


def add(path, **more):
    return {"add": {"path": path, **more}}


def remove(path):
    return {"remove": {"path": path}}


def checkpoint(*paths):
    kind = pa.struct({"path": pa.string(), "partitionValues": pa.map_(pa.string(), pa.string())})
    return {"add": pa.array([None, *({"path": p, "partitionValues": []} for p in paths)], kind)}


def test_a_delta_table_gives_its_live_files(tmp_path):
    log = {
        commit(0): [add("k=1/old"), add("k=2/a%20b")],
        commit(1): [add("k=1/new"), remove("k=1/old")],
        commit(2): [add("k=1/new"), remove("k=1/new")],
    }
    lake = fill(tmp_path / "lake", numbered("k=1/old", "k=1/new", "k=2/a b", "k=2/failed") | log)
    assert columns_of(lake) == columns_of(tmp_path) == {"n": [1, 2], "k": [1, 2]}
    assert columns_of(lake / "k=1") == {"n": [1]}


@pytest.mark.parametrize(
    "files",
    [
        {"3.checkpoint.parquet": checkpoint("a", "b")},
        {
            "3.checkpoint.0000000001.0000000002.parquet": checkpoint("a"),
            "3.checkpoint.0000000002.0000000002.parquet": checkpoint("b"),
            "4.checkpoint.0000000001.0000000002.parquet": checkpoint("d"),  # never finished
        },
        {"3.checkpoint.80a0-83e8.json": [{"sidecar": {"path": "s.parquet"}}]},
    ],
)
def test_a_delta_log_is_read_from_its_last_checkpoint(tmp_path, files):
    log = {"_delta_log/" + "0" * 19 + name: content for name, content in files.items()}
    log |= {commit(2): [add("d")], commit(4): [remove("a"), add("c")]}
    log["_delta_log/_sidecars/s.parquet"] = checkpoint("a", "b")
    assert columns_of(fill(tmp_path, numbered(*"abcd") | log)) == {"n": [1, 2]}


def test_a_delta_log_gives_the_keys_their_types(tmp_path):
    types = {"zip": "string", "day": "date", "new": "boolean", "size": "long"}
    schema = json.dumps({"fields": [{"name": name, "type": kind} for name, kind in types.items()]})
    values = {"zip": "01003", "day": "2024-04-13", "new": "true", "size": None}
    metadata = {"metaData": {"schemaString": schema, "partitionColumns": list(types)}}
    fill(tmp_path, numbered("x7/p") | {commit(0): [metadata, add("x7/p", partitionValues=values)]})
    expected = {"zip": ["01003"], "day": [dt.date(2024, 4, 13)], "new": [True], "size": [None]}
    assert columns_of(tmp_path) == expected | {"n": [0]}


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({commit(0): [add("a", deletionVector={"cardinality": 1})]}, "deletion vectors"),
        (
            {commit(0): [{"metaData": {"configuration": {"delta.columnMapping.mode": "name"}}}]},
            "column mapping",
        ),
        ({commit(0): [{"protocol": {"readerFeatures": ["novel"]}}]}, "the feature 'novel'"),
        ({commit(0): [add("s3://bucket/a")]}, "'s3://bucket/a' is not on this machine"),
        ({commit(0): [add("a")], commit(2): [add("b")]}, "lacks some commits"),
        ({commit(0): '{"add": {"pa'}, "log is damaged"),
        ({commit(0): "7"}, "log is damaged"),
        ({commit(0): [add("a")], commit(1): [remove("a")]}, "holds no files with rows"),
        ({"metadata/v1.metadata.json": "{}"}, "is an Iceberg table"),
        ({".hoodie/hoodie.properties": "x"}, "is a Hudi table"),
    ],
)
def test_what_cannot_be_honoured_in_a_lake_is_refused(tmp_path, files, cause):
    with pytest.raises(ValueError, match=cause):
        TableSource(fill(tmp_path, numbered("a", "b") | files))
