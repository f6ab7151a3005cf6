"""Vowpal Wabbit's text, against its own parser where that is installed."""

import gzip
from collections import Counter

import pytest

from tests.support.shared_data import DATA, needs_data
from tests.support.table_reading import columns_of

HEAD = ("label", "importance", "base", "tag")
LINES = [
    "1 2 3 'tag |a:2 x y:3 x zero:0 |b x",
    "-1 PFF/2009| x\ty:-1e-2 |a z",
    "1 2|a x|b y |a w",
    "'7 |b é",
    "| x",
    "0.5 |a",
]


def entries(row):
    return [(entry["name"], entry["value"]) for entry in row]


def test_the_head_and_each_namespace_are_columns():
    table = columns_of("\r\n\r\n".join(LINES))
    assert list(table) == [*HEAD, "a", "b", "default"]
    assert table["label"] == ["1", "-1", "1", None, None, "0.5"]
    assert table["importance"] == [2] + [None] * 5
    assert table["base"] == [3] + [None] * 5
    assert table["tag"] == ["tag", "PFF/2009", "2", "7", None, None]
    assert entries(table["a"][0]) == [("x", 2), ("y", 6), ("x", 2)]
    assert entries(table["a"][2]) == [("x", 1), ("w", 1)]
    assert table["a"][3:] == [[], [], []]


def test_categories_unnamed_values_and_namespaces_named_like_the_head():
    table = columns_of("1 |tag:2 city:paris at:10:30 :5 :0 :7")
    expected = [("city=paris", 2), ("at=10:30", 2), (":1", 10), (":3", 14)]
    assert (table["tag"], entries(table["|tag"][0])) == ([None], expected)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 x y", "a tag must start with '"),
        ("1", r"the line has no \|"),
        ("1,2 |a x", "the label '1,2' is not a finite number"),
        ("1 2 3 4 |a x", "at most a label.* found '4'"),
        ("1 |a:big x", "the scale of the namespace 'a:big'"),
        ("1 |a x |b y:NaN", "'y:NaN', in the namespace 'b', is not a finite number"),
        ("1 | y:", "'y:', in the namespace 'default'"),
        ("1 |a:1e30 y:1e30", "'y:1e30', in the namespace 'a', is too large"),
        ("1 " + "".join(f"|n{n} " for n in range(300)), "'n255' is a namespace beyond the limit"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_line_is_named_with_its_cause(line, message):
    with pytest.raises(ValueError, match=f"<file>, line 4: .*{message}"):
        columns_of(f"1 |a x\n\n1 |a y\n{line}\n")


def assert_as_in_vowpal_wabbit(lines):
    workspace = pytest.importorskip("vowpalwabbit").Workspace("--quiet --noconstant -b 18")
    table = columns_of("\n".join(lines))
    for row, line in enumerate(lines):
        example = workspace.parse(line)
        if (label := table["label"][row]) is not None:
            assert example.get_simplelabel_label() == pytest.approx(float(label), rel=1e-6)
        assert example.get_simplelabel_weight() == (table["importance"][row] or 1)
        assert example.get_tag() == (table["tag"][row] or "")
        ours, theirs = Counter(), Counter()
        for space in table.keys() - HEAD:
            seed = workspace.hash_space("" if space == "default" else space)
            for name, value in entries(table[space][row]):
                ours[workspace.hash_feature(name, seed) % 2**18] += value
        for index, value in example.iter_features():
            theirs[index % 2**18] += value
        assert dict(ours) == pytest.approx(dict(theirs), rel=1e-5)
        workspace.finish_example(example)
    workspace.finish()


def test_lines_are_read_as_by_vowpal_wabbit():
    assert_as_in_vowpal_wabbit(LINES)


@needs_data
@pytest.mark.parametrize("name", ["train_0001", "train_0002", "train_wsj_small"])
def test_real_files_are_read_as_by_vowpal_wabbit(name):
    with gzip.open(DATA / "vw" / f"{name}.dat.gz", "rt") as file:
        assert_as_in_vowpal_wabbit([line.strip() for line in file if line.strip()][:60])
