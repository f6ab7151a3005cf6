"""CSV as R, Spark, databases and old programs write it."""

import gzip
import io
from pathlib import Path

import numpy as np
import pytest

from adabatch_mp import load_svmlight, train_table
from adabatch_mp._readers.dialect import check_csv
from adabatch_mp._readers.formats import recognise
from adabatch_mp._readers.tables import TableSource, chunk, delimited
from adabatch_mp._readers.tables.fasttext import FastTextReader, has_text_header
from tests.support.table_reading import columns_of, places_of

SIZES = [str(n % 7) for n in range(40)]
COLUMNS = {"size": SIZES, "y": [str(n % 2) for n in range(40)]}


def written(header, row, footer=""):
    rows = (row.format(n=n + 1, size=size, y=n % 2) + "\n" for n, size in enumerate(SIZES))
    return f"{header}\n{''.join(rows)}{footer}"


DIALECTS = {
    "R with tabs": written('"size"\t"y"', '"{n}"\t{size}\t{y}'),
    "R with spaces": written('"size" "y"', '"car {n}" {size} {y}'),
    "R without quotes": written("size,y", "{n},{size},{y}"),
    "last separator in rows": written("size,y", "{size},{y},"),
    "two last separators": written("size;y", "{size};{y};;"),
    "last separator in the header": written("size,y,", "{size},{y}"),
    "aligned": written("  size   y ", "{size:>6}   {y}  "),
    "pandas' print": written("   size  y", "{n:<5} {size}  {y}", "\n[40 rows x 2 columns]\n"),
    "psql -A": written("size|y", "{size}|{y}", "(40 rows)\n"),
    "psql": written(" size | y \n------+---", " {size:>4} | {y}", "(40 rows)\n\nTime: 0.4 ms\n"),
    "sqlcmd": written("size,y\n----,-", "{size},{y}", "\n(40 rows affected)\n"),
    "SQL*Plus": written("size y\n---- ---", "{size} {y}", "\n40 rows selected.\n"),
    "MySQL": written("+----+---+\n| size | y |\n+----+---+", "| {size} | {y} |", "+----+---+\n"),
    "Markdown": written("| size | y |\n|---|--:|", "| {size} | {y} |"),
    "fenced": written("```csv\nsize,y", "{size},{y}", "```\n"),
    "Hive": written("size\1y", "{size}\1{y}"),
    "comment at the end": written("size,y", "{size},{y}", "# end\n"),
}


@pytest.fixture(params=[120, 2**21])
def any_chunks(request, monkeypatch):
    monkeypatch.setattr(chunk, "CHUNK_BYTES", request.param)


@pytest.mark.parametrize("expected", [(), ("y",), ("size",)])
@pytest.mark.parametrize("how", DIALECTS)
def test_a_dialect_reads_as_the_clean_file(how, expected, any_chunks):
    assert columns_of(DIALECTS[how], list(COLUMNS), expected=expected) == COLUMNS


@pytest.mark.parametrize("expected", [(), ("text",)])
def test_one_column_of_words_is_not_split_at_spaces(expected):
    assert columns_of("text\ngood day\nbad day\n", expected=expected) == {
        "text": ["good day", "bad day"]
    }


def test_a_decimal_comma_in_each_row_is_not_taken_for_row_names():
    with pytest.raises(ValueError, match=r"line 2: .* must be in quotes, and if each row starts"):
        columns_of(written("id,price", "{n},{size},5"), expected=["price"])


def test_a_value_after_the_last_separator_is_not_lost(any_chunks):
    with pytest.raises(ValueError, match="line 202: the row has 3 cells"):
        columns_of("a,b\n" + "1,2,\n" * 200 + "1,2,3\n")
    with pytest.warns(UserWarning, match="line 202: '3' is not read"):
        columns_of("a,b,\n" + "1,2,\n" * 200 + "1,2,3\n")


def test_an_unknown_footer_is_named_and_a_cut_row_is_refused():
    with pytest.warns(UserWarning, match="line 42: 'Source: the shop' is skipped as a footer"):
        assert columns_of(written("size,y", "{size},{y}", "Source: the shop\n")) == COLUMNS
    with pytest.raises(ValueError, match="line 42: the row has 1 cell"):
        columns_of(written("size,y", "{size},{y}", "3"))


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        (r'"a \"big\", red one"', 'a "big", red one'),
        (r'"5\", red"', '5", red'),
        (r'"disk 5\""', 'disk 5"'),
        (r'"\"C:\\\", he said"', '"C:\\", he said'),
        ('"two\nlines, \\"x\\""', 'two\nlines, "x"'),
        (r'"C:\dir\"', "C:\\dir\\"),
        (r'"{""a"": ""\""x\""""}"', r'{"a": "\"x\""}'),
    ],
)
@pytest.mark.parametrize("before", [0, 150])
def test_a_backslash_escapes_only_where_the_file_needs_it(cell, value, before, any_chunks):
    text = "note,y\n" + "plain,0\n" * before + f"{cell},1\n" * 3
    assert columns_of(text, expected=["y"])["note"] == ["plain"] * before + [value] * 3


@pytest.mark.parametrize("header", ["b,y,a", '"B","Y","A"', "\ufeffb, y, a"])
def test_joined_files_are_read_by_their_own_headers(tmp_path, header, any_chunks):
    first, second = "a,b,y\n" + "1,2,3\n" * 150, f"{header}\n" + "2,3,1\n" * 50
    (path := tmp_path / "x.csv").write_text(first + second + first, "utf-8")
    assert columns_of(path) == {"a": ["1"] * 350, "b": ["2"] * 350, "y": ["3"] * 350}
    assert places_of(path)[150] == f"{path}, line 153"
    shares = [columns_of(path, part=(index, 3)).get("a", []) for index in range(3)]
    assert [cell for share in shares for cell in share] == ["1"] * 350


def test_a_share_of_a_large_file_refuses_a_header_that_others_would_miss(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "_SEARCHED_BYTES", 0)
    (path := tmp_path / "x.csv").write_text("a,b\n1,2\nb,a\n" + "2,1\n" * 50)
    with pytest.raises(ValueError, match="line 3: this header differs from the first"):
        columns_of(path, part=(0, 2))


def test_a_later_header_with_other_columns_is_pointed_out():
    with pytest.warns(UserWarning, match="line 4: this header adds the column 'new'"):
        assert columns_of("a,b\n1,2\n1,2\nb,new,a\n2,9,1\n") == {"a": ["1"] * 3, "b": ["2"] * 3}
    with pytest.warns(UserWarning, match="line 4: the header above this row lacks the column 'c'"):
        assert columns_of("a,b,c,d\n1,2,3,4\na,b,d\n1,2,4\n")["c"] == ["3", ""]


def test_a_header_inside_a_quoted_cell_is_text():
    assert columns_of('a,b\n1,"x\nb,a\ny"\n2,z\n') == {"a": ["1", "2"], "b": ["x\nb,a\ny", "z"]}


@pytest.mark.parametrize("separator", "\t,")
@pytest.mark.parametrize("last", ['it is 15"', '"', "none"])
@pytest.mark.parametrize("start", [0, 20])
def test_stray_quotes_do_not_swallow_rows(separator, last, start, any_chunks):
    remarks = [f"remark {n}" for n in range(200)]
    remarks[start], remarks[120] = '"never again', last
    rows = "".join(f"{n % 2}{separator}{remark}\n" for n, remark in enumerate(remarks))
    with pytest.warns(UserWarning, match=f"line {start + 2}: a quote .* ordinary character"):
        assert columns_of(f"y{separator}remark\n{rows}", expected=["y"])["remark"] == remarks


def test_a_quoted_cell_that_may_be_rows_is_pointed_out():
    text = 'a,b\nq,r\nx,"one\n' + "".join(f"a{n},b{n}\n" for n in range(9)) + 'y,two"\n'
    with pytest.warns(UserWarning, match="line 3: a quote opens a cell of 11 lines"):
        assert columns_of(text)["a"] == ["q", "x"]


@pytest.mark.parametrize("line", ["a line", "a, line"])
@pytest.mark.parametrize("count", [2, 3, 7])
def test_shares_are_not_cut_inside_a_quoted_cell(tmp_path, line, count):
    cell = f"{line}\nmore\n" * 100
    text = "y,text\n" + "0,ok\n" * 120 + f'1,"{cell}"\n' + "0,ok\n" * 10
    (path := tmp_path / "x.csv").write_text(text)
    shares = [columns_of(path, part=(index, count)).get("text", []) for index in range(count)]
    assert sorted(cell for share in shares for cell in share) == [cell] + ["ok"] * 130


def test_a_row_of_bare_separators_is_a_row_of_missing_values():
    assert columns_of("a,b\n1,p\n,\n\n2,q\n,\n") == {
        "a": ["1", "", "2", ""],
        "b": ["p", "", "q", ""],
    }


@pytest.mark.parametrize("index", ["count", "shuffled", "names"])
def test_a_frame_and_its_file_give_one_model(tmp_path, index):
    pd, rng = pytest.importorskip("pandas"), np.random.default_rng(0)
    frame = pd.DataFrame({"size": rng.integers(0, 9, 300), "y": rng.integers(0, 2, 300)})
    if index != "count":
        frame.index = rng.permutation(300) if index == "shuffled" else [f"r{n}" for n in range(300)]
    frame.to_csv(path := tmp_path / "x.csv")
    of_file, of_frame = (train_table(data, "y", workers=1) for data in (path, frame))
    np.testing.assert_array_equal(of_file.predict_proba(frame), of_frame.predict_proba(path))


@pytest.mark.parametrize("name", ["unnamed 1", "Unnamed: 0"])
def test_a_model_that_learnt_from_the_index_still_gets_it(name):
    assert columns_of(",a\n0,x\n1,y\n", [name], expected=[name, "a"]) == {name: ["0", "1"]}


def test_rows_of_one_feature_keep_its_number():
    assert columns_of("5\n6.5\n", expected=["2"], usual_format="csv") == {"2": ["5", "6.5"]}


LEGACY = {
    "cp1251": "Самара",
    "koi8-r": "Казань",
    "cp1253": "Αθήνα",
    "cp1250": "Wrocław",
    "shift_jis": "東京都ソポ",
    "gbk": "女",
    "euc-kr": "서울",
}


@pytest.mark.parametrize("encoding", LEGACY)
def test_a_legacy_encoding_is_pointed_out_and_can_be_named(encoding, any_chunks):
    cities = ["Oslo"] * 50 + [LEGACY[encoding], "北京" if encoding == "gbk" else "Bern"]
    text = "y|city\n" + "".join(f"1|{city}\n" for city in cities)
    with pytest.warns(UserWarning, match=r"line 5[23]: .* not UTF-8.*csv=\{'encoding'"):
        columns_of(text.replace("ソポ", "").encode(encoding))
    csv = check_csv({"encoding": encoding})
    for data in text.encode(encoding), gzip.compress(text.encode(encoding)), text.encode():
        assert columns_of(data, csv=csv)["city"] == cities


def test_western_text_needs_no_warning():
    words = ["Köln", "São João", "l’été", "größer", "ação", "€€€€", "5 °C", "¿qué?", "Hämeenlinnää"]
    assert columns_of("\n".join(["word", *words]).encode("cp1252"))["word"] == words


def test_text_that_is_not_in_the_named_encoding_is_refused_with_its_line():
    with pytest.raises(ValueError, match="line 3: the text is not in the encoding 'utf-8'"):
        columns_of(b"a,b\n1,2\n1,K\xf6ln\n", csv=check_csv({"encoding": "UTF8"}))


def test_the_separator_and_the_words_for_missing_values_can_be_named():
    csv = check_csv({"separator": "#", "missing": [-999, "none given"]})
    text = "a,b#c\n1,2# -999\nnone given#-9990\n"
    assert columns_of(text, csv=csv) == {"a,b": ["1,2", ""], "c": ["", "-9990"]}
    with pytest.raises(ValueError, match=r"its only column is 'a#y'.*csv=\{'separator'"):
        TableSource(io.BytesIO(b"a#y\n1#2\n")).find("y")


@pytest.mark.parametrize(
    "given", [";", {"sep": ";"}, {"separator": ";;"}, {"encoding": "base64"}, {"missing": [None]}]
)
def test_bad_options_are_refused(given):
    with pytest.raises((TypeError, ValueError), match=r"csv|CSV|missing"):
        check_csv(given)


@pytest.mark.parametrize(
    ("data", "texts"),
    [(b"good\rday\r\nbad\n", ["good day", "bad"]), (b"good\rday\rbad\r", ["good", "day", "bad"])],
)
def test_a_carriage_return_ends_a_fasttext_line_only_if_all_do(tmp_path, data, texts):
    (path := tmp_path / "x.txt").write_bytes(data * 9)
    with recognise(path) as found:
        pieces = [p for i in range(5) for p in FastTextReader(found).pieces((i, 5), None)]
    assert [t for p in pieces for t in p(None).columns["text"].to_pylist()] == texts * 9


@pytest.mark.parametrize(
    ("name", "line", "is_header"),
    [
        ("x.txt", "Text", False),
        ("x.txt", "Text, or call me", False),
        ("x.txt", "text", True),
        ("x.txt", "id,Text", True),
        ("x.csv", "Text", True),
    ],
)
def test_a_first_line_of_text_is_told_from_a_header(tmp_path, name, line, is_header):
    (path := tmp_path / name).write_text(f"{line}\ngood\n")
    with recognise(path) as found:
        assert has_text_header(found) == is_header


@pytest.mark.parametrize("kind", [str, Path])
def test_a_url_is_told_from_a_missing_file(kind):
    with pytest.raises(FileNotFoundError, match=r"/example.invalid/a is a URL.*download it"):
        load_svmlight(kind("https://me:secret@example.invalid/a?token=1"))


def test_a_label_has_the_decimal_mark_that_the_other_cells_show(tmp_path):
    path = tmp_path / "rents.csv"
    path.write_text("day;rent\n" + "".join(f"{1 + i % 28}.12.2024;2,345\n" for i in range(60)))
    model = train_table(path, "rent", loss="squared", workers=1)
    assert model.predict(path) == pytest.approx(2.345, rel=1e-3)
