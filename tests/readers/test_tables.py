"""Frames, dicts, Parquet, JSON Lines, fastText, several files, and telling formats apart."""

import datetime
import io
import threading

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from adabatch_mp._readers.formats import recognise
from adabatch_mp._readers.tables import TableSource, chunk, memory
from tests.support.shared_data import DATA, needs_data
from tests.support.table_reading import chunks_of, columns_of, places_of

COLUMNS = {"n": [1, 2, 3], "x": [0.5, None, 2.0], "city": ["Köln", None, "01067"]}
RECORDS = [
    {"n": 1, "x": 0.5, "city": "Köln"},
    {"n": 2},
    {"city": "01067", "x": 2.0, "n": 3},
]


def parquet(table, **options):
    pq.write_table(table, file := io.BytesIO(), **options)
    return file.getvalue()


TABLES = {
    "pandas": lambda: pd.DataFrame(COLUMNS, index=[7, 8, 9]),
    "pandas categories": lambda: pd.DataFrame(COLUMNS).astype({"city": "category", "n": "Int8"}),
    "pandas sparse": lambda: pd.DataFrame(COLUMNS).astype({"x": "Sparse[float]"}),
    "polars": lambda: pytest.importorskip("polars").DataFrame(COLUMNS),
    "arrow": lambda: pa.concat_tables([pa.table(COLUMNS)[:1], pa.table(COLUMNS)[1:]]),
    "arrow batches": lambda: pa.table(COLUMNS).to_reader(),
    "dict of columns": lambda: COLUMNS | {"n": np.arange(1, 4)},
    "list of dicts": lambda: RECORDS,
    "parquet": lambda: parquet(pa.table(pd.DataFrame(COLUMNS, index=[7, 9, 8])), row_group_size=2),
    "json lines": lambda: (
        '\ufeff{"n": 1, "x": 0.5, "city": "K\\u00f6ln"}\r\n\n{"n": 2}\n'
        '{"city": "01067", "x": 2, "n": 3}'
    ),
}


@pytest.mark.parametrize("kind", TABLES)
def test_each_kind_of_table_gives_the_same_values(kind):
    assert columns_of(TABLES[kind]()) == COLUMNS
    city = chunks_of(TABLES[kind](), ["City"])[0].columns["City"]
    assert getattr(city.type, "value_type", city.type) == pa.string()
    with pytest.raises(ValueError, match="has no column 'cty'; the nearest is 'city'"):
        chunks_of(TABLES[kind](), ["n", "cty"])


def test_a_dict_of_scalars_is_one_row_and_nested_keys_are_columns():
    row = {"n": np.int64(1), "user": {"city": "Oslo"}, "day": datetime.date(2024, 3, 4)}
    assert columns_of(row) == {"n": [1], "user.city": ["Oslo"], "day": [row["day"]]}


def test_a_column_of_mixed_types_is_spelt_as_in_a_file():
    mixed = [17850, 17850.0, 0.5, "n/a", None, float("nan"), True, 2**70]
    spelt = ["17850", "17850", "0.5", "n/a", None, None, "true", str(2**70)]
    assert columns_of(pd.DataFrame({"a": mixed})) == {"a": spelt}
    assert columns_of('{"a": 1.0}\n{"a": "n/a"}\n{"a": null}') == {"a": ["1", "n/a", None]}


def test_json_strings_that_look_like_times_stay_strings():
    assert columns_of('{"a": {"b": "2024-03-04"}}') == {"a.b": ["2024-03-04"]}


def test_a_json_key_may_first_appear_in_a_later_chunk(monkeypatch):
    monkeypatch.setattr(chunk, "CHUNK_BYTES", 20)
    assert columns_of('{"a": 1}\n' * 30 + '{"b": 2}', ["b"]) == {"b": [None] * 30 + [2]}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ('{"a": 1}\n\n{"a": 2,}\n', "line 3, character .*: not JSON"),
        ('{"a": 1}\n5\n', "line 2: expected one whole object on each line, found '5'"),
        ('[\n{"a": 1}\n]\n', "line 1: .* of a JSON array"),
        ('{"a": 1}\n{"a": ' + "[" * 10**5 + "]" * 10**5 + "}", "line 2: .* nested too deeply"),
        ("__label__a x\n__label__a __label__b y\n", "line 2: the row has several labels"),
        ("1 1:2\n", "an svmlight file, not a table: read it with load_svmlight"),
        (b"PAR1 and no more", "<file>: the Parquet file is damaged"),
        (b"\xd0\xcf\x11\xe0", "an Excel workbook; save the sheet as CSV"),
        ("", "<file> is empty"),
        ({"a": [1], "b": [1, 2]}, "the column 'b' has 2 values, but 'a' has 1"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_input_is_refused_with_its_cause(data, message):
    with pytest.raises(ValueError, match=message):
        columns_of(data)


def test_what_is_no_table_is_refused():
    with pytest.raises(TypeError, match=r"a table is a pandas.* not ndarray"):
        TableSource(np.ones((2, 2)))
    with pytest.raises(TypeError, match="binary mode"):
        TableSource(io.StringIO("a,b"))


def test_fasttext_rows_are_a_label_and_a_text():
    text = "__label__a Good, really\n\nbad __label__b\nno label\n"
    expected = {"label": ["a", "b", None], "text": ["Good, really", "bad", "no label"]}
    assert columns_of(text) == expected


def test_rows_without_labels_take_the_format_of_training():
    assert columns_of("Good, really\nbad\n", ["text"], usual_format="fasttext") == {
        "text": ["Good, really", "bad"]
    }
    assert columns_of("id,Text\n1,bad\n", ["text"], usual_format="fasttext") == {"text": ["bad"]}
    assert columns_of("row7|a x\n", ["tag"], usual_format="vw") == {"tag": ["row7"]}


@pytest.mark.parametrize(
    ("text", "format"),
    [
        ("1 1:2 3:4\n-1\n", "svmlight"),
        ("# a, b\n+1\t3:1 qid:4 # x|y\n", "svmlight"),
        ("1,3 2:1\n 4:1\n", "svmlight"),
        ("1:0.5 2:1\n", "svmlight"),
        ("1 a:1\n", "svmlight"),
        ("1 2:0,5\n", "svmlight"),
        ("1,3\n2 1:1\n", "svmlight"),
        ("", "svmlight"),
        ("1,3\n2,4\n", "csv"),
        ("1\t3\t10:30\n", "csv"),
        ("1,2024-03-04 10:30\n", "csv"),
        ("1|a b|3\n0|c d|4\n", "csv"),
        ("|a b|c\n0|d e|4\n1|f g|5\n", "csv"),
        ("[id],[y]\n1,2\n", "csv"),
        ("1 1:2 #a|b __label__c\n", "svmlight"),
        ('// note\n{"a": 1}\n{"a": 2}\n', "jsonl"),
        ("1 |a b\n", "vw"),
        ("1 2 tag|a b:1\n", "vw"),
        ("| a b\n'tag |c d\n", "vw"),
    ],
)
def test_the_format_is_told_from_the_content_and_no_byte_is_lost(text, format):
    with recognise(io.BytesIO(text.encode())) as found:
        assert (found.format, found.file.read()) == (format, text.encode())


@needs_data
def test_real_files_are_recognised():
    for folder in ("svmlight", "vw"):
        for path in filter(lambda path: path.is_file(), (DATA / folder).rglob("*")):
            with recognise(path) as found:
                assert found.format == folder or "invalid" in path.name, path


def test_later_files_are_matched_to_the_first_by_name(tmp_path):
    texts = ["n,city\n1,Oslo\n", "CITY;extra;N\nBern;x;2\n", "3,Rome\n", "n,town\n4,Riga\n"]
    paths = [tmp_path / f"{index}.csv" for index in range(4)]
    for path, text in zip(paths, texts, strict=True):
        path.write_text(text)
    expected = {"n": ["1", "2", "3"], "city": ["Oslo", "Bern", "Rome"]}
    assert columns_of(paths[:3], ["n", "city"]) == expected
    assert [columns_of(paths[:3], ["n"], part=(i, 2))["n"] for i in (0, 1)] == [["1"], ["2", "3"]]
    assert columns_of(paths, ["n", "city"])["city"] == ["Oslo", "Bern", "Rome", None]


def test_a_partitioned_folder_gives_its_keys_as_columns(tmp_path):
    table = pa.table({"n": [1, 2, 3], "city": ["New York", "Oslo", "Oslo"]})
    pq.write_to_dataset(table, tmp_path, partition_cols=["city"])
    (tmp_path / "_SUCCESS").write_text("done")
    assert columns_of(tmp_path) == table.to_pydict()


@pytest.mark.parametrize("as_parquet", [False, True])
def test_parts_are_consecutive_rows(monkeypatch, as_parquet):
    monkeypatch.setattr(memory, "CHUNK_ROWS", 4)
    table = pa.table({"n": range(50)})
    data, name = (
        (parquet(table, row_group_size=9), "<file>") if as_parquet else (table, "the table")
    )
    assert columns_of(data, part=(1, 3)) == {"n": list(range(16, 33))}
    assert places_of(data, part=(1, 3)) == [f"{name}, row {n}" for n in range(16, 33)]


def test_chunks_do_not_depend_on_the_workers_and_no_thread_outlives_a_wave(tmp_path, monkeypatch):
    monkeypatch.setattr(chunk, "CHUNK_BYTES", 200)
    (path := tmp_path / "x.csv").write_text("n,x\n" + "".join(f"{n},x\n" for n in range(2000)))
    threads, sizes = threading.active_count(), {}
    for workers in (1, 3):
        source = TableSource(path, workers=workers)
        for size in source.map(lambda part: part.n_rows):
            sizes.setdefault(workers, []).append(size)
            assert threading.active_count() == threads
    assert sizes[1] == sizes[3]
    assert len(sizes[1]) > 50
    assert source.n_rows == pytest.approx(2000, abs=1)
