"""A table's labels mean what they say, and a stream speaks of what its first rows did not show."""

import numpy as np
import pytest

from adabatch_mp import load_model, train_stream, train_table

pytest.importorskip("pyarrow")


def fit(data, label="y", **options):
    return train_table(data, label, workers=1, **options)


def lone(labels):
    """With one column, which is not held to give the label away."""
    return {"x": [f"v{i}" for i in range(len(labels))] * 60, "y": labels * 60}


def written(path, columns, separator=","):
    rows = [columns, *zip(*columns.values(), strict=True)]
    path.write_text("".join(separator.join(map(str, row)) + "\n" for row in rows))
    return path


@pytest.mark.parametrize(
    "pair", [("Yes", "yes"), (">50K", ">50K."), ("not spam", "not_spam"), ("1", "1.0")]
)
def test_labels_spelt_in_two_ways_are_named(pair):
    rows = lone([*pair, "No"])
    message = f"{pair[0]!r} \\(60\\) and {pair[1]!r} \\(60\\)"
    with pytest.warns(UserWarning, match=message):
        assert len(fit(rows).classes_) == 3
    with pytest.warns(UserWarning, match=message):
        fit({"x": rows["x"]}, rows["y"])


@pytest.mark.parametrize("labels", [["A", "A-", "A+"], ["-1", "1", "x"], ["1-12", "11-2", "112"]])
def test_labels_that_differ_by_a_sign_are_distinct(labels):
    assert fit(lone(labels)).classes_.tolist() == sorted(labels)


@pytest.mark.parametrize(
    "labels",
    [["NA", "EU"], ["NA", "EU", "APAC", "LATAM"], ["Na", "Fe", "Cl", "K"], ["?", "!", "."]],
)
def test_na_among_codes_is_a_class(labels, tmp_path):
    rows = lone(labels)
    fit(rows, validation=rows).save(tmp_path / "model.npz")
    model = load_model(tmp_path / "model.npz")
    assert model.predict(rows).tolist() == rows["y"]
    assert fit(rows, init=model).history[-1]["rows"] % len(rows["y"]) == 0
    assert fit(rows, stream=True, classes=labels).history[-1]["rows"] == len(rows["y"])


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("labels", [["YES", "NO", "NA"], ["cat", "dog", "nan"], ["M", "F", "N/A"]])
def test_a_word_that_is_taken_for_no_label_is_named(labels, stream):
    with pytest.warns(UserWarning, match=f"left out 60 rows .* reading '{labels[2]}' as none"):
        assert fit(lone(labels), stream=stream).classes_.tolist() == sorted(labels[:2])


def test_na_in_a_file_can_be_read_either_way(tmp_path):
    path = written(tmp_path / "a.csv", lone(["NA", "EU", "AS"]))
    with pytest.warns(UserWarning, match=r"'NA' is taken as a class.*'missing': \['NA'\]"):
        assert len(fit(path).classes_) == 3
    with pytest.warns(UserWarning, match="left out 60 rows that have no label$"):
        assert len(fit(path, csv={"missing": ["NA"]}).classes_) == 2
    written(path, lone(["NA", "north", "south"]))
    assert len(fit(path, csv={"missing": []}).classes_) == 3


@pytest.mark.parametrize(
    ("labels", "classes"),
    [("nan en na", ["en", "na", "nan"]), ("4.5 1.5 3", ["1.5", "3", "4.5"]), ("2 1", [1, 2])],
)
def test_fasttext_labels_are_names(labels, classes, tmp_path):
    path = tmp_path / "a.txt"
    path.write_text("".join(f"__label__{y} w{i}\n" for i, y in enumerate(labels.split())) * 50)
    assert fit(path, None).classes_.tolist() == classes
    if "." in labels:
        assert fit(path, None, loss="squared").predict(path)[0] == pytest.approx(4.5, abs=0.1)


def test_amounts_that_are_taken_as_classes():
    area = np.random.default_rng(0).integers(30, 200, 400)
    rows = {"area": area, "y": 9 * area}
    with pytest.warns(UserWarning, match="if they are amounts, pass loss='squared'") as caught:
        fit(rows, epochs=1)
    assert len(caught) == 1
    fit(rows, epochs=1, loss="logistic")
    fit({"area": area, "y": np.arange(400) % 10}, epochs=1)


@pytest.mark.parametrize("role", ["label", "weight", "exposure"])
def test_a_misspelt_column_suggests_the_right_one(role, tmp_path):
    rows = {"x": [1, 2] * 9, "Claims": [0, 1] * 9, "Exposure": [1, 2] * 9}
    roles = {"label": "Claims"} | {role: "Exposur"}
    for data in rows, written(tmp_path / "a.csv", rows):
        with pytest.raises(ValueError, match="no column 'Exposur'; the nearest is 'Exposure'"):
            fit(data, **roles, loss="poisson")


def test_more_rows_with_a_misspelt_weight():
    rows = lone(["a", "b"])
    model = fit(rows | {"weight": [1, 2] * 60}, weight="weight")
    with pytest.warns(UserWarning, match="not weighted; if 'weigth' is meant"):
        fit(rows | {"weigth": [1, 2] * 60}, init=model)
    fit(rows, init=model)


def test_overrides_reach_validation_and_further_training(tmp_path):
    rows = {"day": ["01/02/2024", "03/04/2024"] * 60, "y": ["a", "b"] * 60}
    path, columns = written(tmp_path / "a.csv", rows, "~"), {"day": "date:%d/%m/%Y"}
    model = fit(path, csv={"separator": "~"}, columns=columns, validation=path)
    assert model.columns == {"day": "date"}
    assert fit(path, init=model, columns=columns).predict(path).tolist() == rows["y"]
    fit(path, init=model, columns={"day": "date"})
    with pytest.raises(ValueError, match="keeps its encoding"):
        fit(path, init=model, columns={"day": "date:%m/%d/%Y"})
    with pytest.raises(ValueError, match="the column 'day': a date's spelling"):
        fit(rows, columns={"day": "date:soon"})


def chunks_of(y):
    X = np.random.default_rng(1).normal(size=(len(y), 2))
    return [(X[i : i + 200], y[i : i + 200]) for i in range(0, len(y), 200)]


def test_a_stream_sorted_by_its_target():
    rng = np.random.default_rng(0)
    amounts, counts = rng.normal(size=2000), rng.poisson(0.1, 2000)
    for y in np.sort(amounts), np.sort(amounts)[::-1], np.sort(counts):
        with pytest.warns(UserWarning, match="looks sorted") as caught:
            train_stream(chunks_of(y), loss="squared", workers=1)
        assert len(caught) == 1
    with pytest.warns(UserWarning, match="looks sorted"):
        fit({"x": amounts, "y": np.sort(amounts)}, loss="squared", stream=True)
    for y in amounts, counts, amounts.cumsum(), amounts[:40].repeat(50), np.arange(2000) // 1999:
        train_stream(chunks_of(y), loss="squared", workers=1)


@pytest.fixture
def two_files(tmp_path, monkeypatch):
    """Makes a stream whose encoding is fixed on the first file."""
    monkeypatch.setattr("adabatch_mp._training.tables.stream.HEAD_ROWS", 500)
    rng = np.random.default_rng(0)

    def make(*cells):
        others = {"x": rng.integers(0, 9, 500), "y": rng.integers(0, 2, 500)}
        return [written(tmp_path / f"{i}.csv", others | {"p": p}) for i, p in enumerate(cells)]

    return make


def test_a_column_that_fills_up_late_in_a_stream(two_files):
    empty, prices = [""] * 500, np.arange(500) / 4
    with pytest.warns(UserWarning, match=r"1\.csv, line 2: the column 'p' has values") as caught:
        fit(two_files(empty, prices, prices), stream=True, epochs=2)
    assert len(caught) == 1


def test_odd_cells_late_in_a_stream_are_counted_once(two_files):
    prices = list(np.arange(500) / 4)
    odd = [*prices[:-2], "12x", "#DIV/0!"]
    with pytest.warns(UserWarning, match="'12x'.* 4 such cells") as caught:
        fit(two_files(prices, odd, odd), stream=True, epochs=2)
    assert len(caught) == 1
