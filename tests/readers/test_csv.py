"""CSV and TSV as people save them."""

import bz2
import csv
import gzip
import io
import lzma
import os
import threading

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from adabatch_mp._readers.tables import TableSource, chunk, delimited
from tests.support.shared_data import DATA, needs_data
from tests.support.table_reading import columns_of, places_of

CLEAN = 'click,city,price\n1,Köln,2.5\n0,"Paris, TX",\n1,Oslo,01067\n'
COLUMNS = {
    "click": ["1", "0", "1"],
    "city": ["Köln", "Paris, TX", "Oslo"],
    "price": ["2.5", "", "01067"],
}
HEADER, *ROWS = CLEAN.splitlines(keepends=True)


def separated(separator):
    return CLEAN.replace(",", separator).replace(f"{separator} TX", ", TX")


SAVED = {
    "semicolons": separated(";"),
    "tabs": separated("\t"),
    "bars": separated("|"),
    "CR LF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "mark before a quote": CLEAN.replace("click", '"click"').encode("utf-8-sig"),
    "UTF-16": separated("\t").encode("utf-16"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "title": "Clicks by city\n\n" + CLEAN,
    "padded title": "Clicks by city,,\n,,\n" + CLEAN,
    "comments": "# Exported: 1 May, 2024\n# by Ann\n" + CLEAN,
    "Excel's hint": "sep=;\r\n" + separated(";"),
    "empty rows": HEADER + "\n" + ROWS[0] + "  \n,\n" + "".join(ROWS[1:]) + "\n\n\x1a",
    "last separator": CLEAN.replace("\n", ",\n"),
    "blanks around names and quotes": CLEAN.replace("city", " city ").replace(',"', ', "'),
    "joined by cat": HEADER + ROWS[0] + "\ufeff" + HEADER + "".join(ROWS[1:]),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode("utf-16")),
    "xz": lzma.compress(CLEAN.encode()),
}


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(chunk, "CHUNK_BYTES", 100)


@pytest.mark.parametrize("expected", [(), ("click",)])
@pytest.mark.parametrize("how", SAVED)
def test_a_file_reads_as_the_clean_one(how, expected):
    assert columns_of(SAVED[how], expected=expected) == COLUMNS


def test_a_named_pipe_keeps_its_rows_after_a_look_at_its_head(tmp_path, small_chunks):
    os.mkfifo(pipe := tmp_path / "pipe")
    text = "n,x\n" + "".join(f"{n},x\n" for n in range(500))
    writer = threading.Thread(target=pipe.write_bytes, args=[gzip.compress(text.encode())])
    writer.start()
    with TableSource(pipe) as source:
        assert (source.rereadable, source.n_rows) == (False, None)
        assert sum(part.n_rows for part in source.head(5)) >= 5
        assert 100 <= sum(part.n_rows for part in source.head(100)) < 500
        cells = [cell for chunk in source.chunks() for cell in chunk.columns["n"].to_pylist()]
        assert cells == [str(n) for n in range(500)]
    writer.join()
    with pytest.raises(ValueError, match="can be read only once"):
        list(source.chunks())


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("1,a\n0,b\n", ["1", "2"]),
        ("spam\tWin now\nham\tHello, Ann\nspam\tCheap\n", ["1", "2"]),
        ("?,a\n1,b\n2,a\n", ["1", "2"]),
        ("kind,text\nspam,Win now\nham,Hello\n", ["kind", "text"]),
        ("y,2019,2020\n1,5,6\n0,7,8\n", ["y", "2019", "2020"]),
        ("0,1,2\n5,5,6\n0,7,8\n", ["0", "1", "2"]),
        (",a,a,a.2\n0,5,6,7\n", ["unnamed 1", "a", "a.3", "a.2"]),
        ('text\n"a, b"\nc\n', ["text"]),
        ("y,tags\n1,a|b\n0,c|d\n", ["y", "tags"]),
        ("1;2,5\n0;3,5\n", ["1", "2"]),
    ],
)
def test_the_header_is_found_or_the_columns_are_numbered(text, names):
    assert list(columns_of(text)) == names


def test_rows_with_no_header_and_no_label_keep_the_numbers_of_training():
    assert columns_of("a,b\n", expected=["2", "3"]) == {"2": ["a"], "3": ["b"]}
    assert columns_of("1,a,b\n", expected=["2", "3"]) == {"1": ["1"], "2": ["a"], "3": ["b"]}


def test_an_expected_name_picks_the_header_from_two():
    assert columns_of("Ad,,User\nclick,id,age\n1,2,3\n", expected=["Click"])["age"] == ["3"]


@pytest.mark.parametrize(
    ("text", "hint"),
    [("a;b\n1;2,5\n", True), ("a;b\n1;2,500\n", None), ('a,b\n1,"2,500"\n', False)],
)
def test_decimal_commas_are_passed_on_as_a_hint(text, hint):
    assert TableSource(io.BytesIO(text.encode())).decimal_comma is hint


def test_a_quote_that_does_not_enclose_a_cell_is_an_ordinary_character():
    cells = ['5" disk', '"Hello" she said', '"unclosed', '"a" and "b"']
    text = "y\ttext\n" + "".join(f"1\t{cell}\n" for cell in cells)
    assert columns_of(text)["text"] == cells


def test_one_stray_byte_does_not_change_how_the_rest_is_decoded():
    assert columns_of("a,b\né,".encode() + b"\x80\xe9\n") == {"a": ["é"], "b": ["€é"]}


@settings(max_examples=150)
@given(
    rows=st.lists(st.lists(st.text('ab,;\t" \n€\0', max_size=12), min_size=2, max_size=2)),
    separator=st.sampled_from(",;\t|"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    size=st.integers(20, 200),
)
def test_what_python_writes_is_read_back_with_each_rows_line(rows, separator, quoting, size):
    text, lines = io.StringIO(), []
    writer = csv.writer(text, delimiter=separator, quoting=quoting, lineterminator="\n")
    writer.writerow(["n", "a", "b"])
    rows = [[str(n), *(cell.replace("\0", "\1") for cell in row)] for n, row in enumerate(rows)]
    for row in rows:
        lines.append(f"<file>, line {text.getvalue().count(chr(10)) + 1}")
        writer.writerow(row)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chunk, "CHUNK_BYTES", size)
        columns = columns_of(text.getvalue(), expected=["n", "a", "b"])
        assert list(map(list, zip(*columns.values(), strict=True))) == rows
        assert places_of(text.getvalue(), expected=["n", "a", "b"]) == lines


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1,a,b,c", "4 cells, but the header has 3; 'c' follows the last column, 'price'"),
        ("1,a", "2 cells, but the header has 3; it ends after the column 'city'"),
        ('1,"a,b', "a quote opens and is never closed"),
    ],
)
@pytest.mark.parametrize("workers", [1, 3])
def test_a_bad_row_is_named_by_file_line_and_cause(tmp_path, small_chunks, row, message, workers):
    good = '1,"two\r\nlines",3\r\n' * 40
    (path := tmp_path / "x.csv").write_text(f"Title\n{HEADER}{good}{row}\n1,a,2\n", newline="")
    with pytest.raises(ValueError, match=f"x.csv, line 83: .*{message}"):
        columns_of(path, workers=workers)


def test_a_ragged_first_row_is_not_taken_for_a_title():
    with pytest.raises(ValueError, match="line 2: the row has 3 cells, but the first row has 2"):
        columns_of("1,2\n1,2,3\n4,5,6\n")


def test_a_truncated_file_is_named_with_its_line():
    text = "a,b\n" + "".join(f"{n},{n * n}\n" for n in range(3000))
    with pytest.raises(ValueError, match=r"line \d{4}: the compressed file is truncated"):
        columns_of(gzip.compress(text.encode())[:-400])


def test_a_row_of_totals_is_pointed_out():
    with pytest.warns(UserWarning, match="line 4: this looks like a row of totals"):
        columns_of("city,n\nOslo,1\nBern,2\nTotal,3\n")


def test_the_limits_are_stated(monkeypatch, small_chunks):
    with pytest.raises(ValueError, match="100,000 columns, and the limit for a table is 10,000"):
        columns_of(("x," * 99_999 + "x\n") * 2)
    monkeypatch.setattr(delimited, "MAX_QUOTED_BYTES", 1000)
    with pytest.raises(ValueError, match=r"line 3: .* not closed within the limit of 1,000 bytes"):
        columns_of('a,b\n1,2\n1,"' + "text\n" * 1000)


@pytest.mark.parametrize("cell", ["x", '"two\nlines"'])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_parts_hold_each_row_once_and_know_its_line(tmp_path, small_chunks, cell, pack):
    text = "n,x\n" + "".join(f"{n},{cell}\n" for n in range(200))
    (path := tmp_path / "x.csv").write_bytes(pack(text.encode()))
    found = {}
    for index in range(3):
        numbers = columns_of(path, part=(index, 3))["n"]
        assert not found.keys() & numbers
        found |= zip(numbers, places_of(path, part=(index, 3)), strict=True)
    step = 1 + cell.count("\n")
    assert found == {str(n): f"{path}, line {2 + step * n}" for n in range(200)}


@needs_data
def test_criteo_reads_as_in_python():
    path = DATA / "criteo.tsv.gz"
    with gzip.open(path, "rt") as file:
        theirs = zip(*csv.reader(file, delimiter="\t"), strict=True)
    assert columns_of(path) == {str(n): list(cells) for n, cells in enumerate(theirs, 1)}
