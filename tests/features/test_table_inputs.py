"""Cells as people write them, and tables that differ from the training data."""

import datetime
import decimal
import warnings

import numpy as np
import pytest

from adabatch_mp import train_table
from adabatch_mp._features.table.cells import parsed
from adabatch_mp._features.table.parts import Column

from ..support.tables import log_loss, pd, visits

pa = pytest.importorskip("pyarrow")
TRAIN, TEST = visits(2000), visits(1000, seed=1)
QUICK = {"epochs": 2, "mode": "adabatch", "step_size": 0.1}


@pytest.fixture(scope="module")
def model():
    return train_table(TRAIN, "bought", **QUICK)


def fit(cells, **options):
    """A model of one column, x, in which each cell has its own target."""
    return train_table({"x": cells}, np.arange(len(cells)), loss="squared", **QUICK | options)


def read(cell, kind, european=False):
    numbers, failed = parsed(pa.array([cell]), Column("x", kind, european))
    return None if len(failed) else numbers[0]


@pytest.mark.parametrize(
    ("european", "cells"),
    [
        (False, {"1,234.5": 1234.5, "12%": 0.12, "$5": 5, "-$1,000": -1000, "($2.50)": -2.5}),
        (False, {" 1e-3 ": 0.001, "+.5": 0.5, "5.": 5, "−2": -2, "-inf": -np.inf, "TRUE": 1}),
        (
            False,
            {"12,34,567": 1234567, "1'000": 1000, "0.1234567890123456789012": 0.12345678901234568},
        ),
        (
            False,
            dict.fromkeys(["1,5", "1,23", "0,123", "1234,567", "1.2.3", "1e", "$", "(1", "1 2"]),
        ),
        (True, {"1.234,5": 1234.5, "1\u00a0234,5 €": 1234.5, "0,125": 0.125, "1.5": None}),
    ],
)
def test_numbers(european, cells):
    assert {cell: read(cell, "number", european) for cell in cells} == pytest.approx(cells)


def test_dates():
    cells = ["2024-04-13", "1969-12-31T23:59:59.25Z", "2024-02-29 09:30:00+02:00", "1700/3/1 0:05"]
    cells += [
        "04/13/2024 9:30 PM",
        "4/13/24 12:10 am",
        "13 Apr 2024",
        "April 13, 2024",
        "13-Apr-24",
    ]
    for cell in cells:
        assert read(cell, "date") == pd.Timestamp(cell).timestamp(), cell
    assert read("03.04.2024", "date", european=True) == pd.Timestamp("2024-04-03").timestamp()
    for cell in "13/04/2024", "2024-02-30", "1.2.10", "2024-04", "2024-04-13 25:00", "Apr Apr 2024":
        assert read(cell, "date") is None, cell


@pytest.mark.parametrize(
    ("cells", "kind"),
    [
        (["1", "NA", "2.5", "", "null", "?", "n/a", "-"], "number"),
        (["01067", "10115"], "category"),
        (["12345678901234567890", "12345678901234567891"], "category"),
        ([2**60, 2**60 + 1], "category"),
        (["True", "false"], "category"),
        ([None, None], "category"),
        (["New York", "San Francisco"] * 5, "category"),
        (["it was all very good", "it was not so good"], "text"),
        (["今日は晴れです", "明日は雨です"], "text"),
        (["03/04/2024", "13/04/2024"], "date"),
        ([datetime.date(2024, 1, 1), datetime.date(2030, 1, 1)], "date"),
        ([datetime.timedelta(1), datetime.timedelta(2)], "number"),
        ([datetime.time(1), datetime.time(2)], "number"),
        ([decimal.Decimal("1.5"), decimal.Decimal("2.5")], "number"),
        ([1e308, -np.inf, 0.0, np.inf, 5e-324], "number"),
        ([b"\xff", b"b"], "category"),
        ([["a", "b"], ["b"], None], "list"),
        ([[0.5, 1.0], [2.0, -1.0]], "list"),
    ],
    ids=str,
)
def test_kinds(cells, kind):
    fitted = fit(cells * 3)
    assert fitted.columns == {"x": kind}
    together = fitted.predict({"x": cells})
    assert len(set(together)) > 1 or cells[0] is None
    np.testing.assert_array_equal(fitted.predict([{"x": cell} for cell in cells]), together)
    assert all(name.startswith("x") for name, _ in fitted.top_features())


def test_day_first_is_learnt_from_the_column():
    fitted = fit(["03/04/2024", "13/04/2024", "04/03/2024"] * 3)
    assert fitted.predict({"x": "03/04/2024"}) == fitted.predict({"x": datetime.date(2024, 4, 3)})
    assert fitted.predict({"x": "03/04/2024"}) != fitted.predict({"x": datetime.date(2024, 3, 4)})


@pytest.mark.parametrize("cells", [["03/04/2024", "05/04/2024"], ["1,234", "5,678"]])
def test_two_readings_are_reported(cells):
    with pytest.warns(UserWarning, match="the column 'x' can be read in two ways"):
        fit(cells)


def test_a_word_among_numbers_is_missing():
    with pytest.warns(UserWarning, match="'x' has numbers, so 'unknown' is read as a missing"):
        fitted = fit([*map(str, range(30)), "unknown"])
    assert fitted.predict({"x": "unknown"}) == fitted.predict({"x": None})


@pytest.mark.parametrize("columns", [None, {"x": "category"}])
def test_one_value_is_one_feature_however_it_arrives(columns):
    fitted = fit([17850, 17851, 1, 0] * 3, columns=columns)
    for spellings in [17850, "17850", 17850.0, "17850.0", np.int32(17850)], [1, True, "TRUE"]:
        rows = [{"x": cell} for cell in spellings] + [{"x": [cell]} for cell in spellings]
        assert len({fitted.predict(row).item() for row in rows}) == 1
    assert fitted.predict({"x": 17850}) != fitted.predict({"x": 17851})


def test_a_leading_zero_makes_another_category():
    assert len(set(fit(["01067", "1067"] * 3).predict({"x": ["01067", "1067"]}))) == 2


def test_a_late_cell_cannot_change_the_kind(tmp_path, monkeypatch):
    monkeypatch.setattr("adabatch_mp._features.table.planning.SAMPLE_ROWS", 64)
    lines = [f"{row % 50},{row % 2}" for row in range(5000)]
    for cell in "n/a", "12x":
        lines[4321] = f"{cell},1"
        (tmp_path / "a.csv").write_text("\n".join(["size,y", *lines]))
        if cell == "n/a":
            assert train_table(tmp_path / "a.csv", "y", **QUICK).columns == {"size": "number"}
    with pytest.warns(UserWarning, match=r"a\.csv, line 4323: the column 'size' has '12x'"):
        assert train_table(tmp_path / "a.csv", "y", **QUICK).columns == {"size": "number"}


@pytest.mark.filterwarnings("ignore:these .* rows do not look like the training rows")
def test_tables_that_differ_at_prediction(model, tmp_path):
    expected = model.decision_function(TEST)
    shuffled = TEST[TEST.columns[::-1]].drop(columns=["bought", "id"]).assign(extra="x")
    shuffled.rename(columns=str.upper).to_csv(tmp_path / "a.csv", sep=";", decimal=",")
    np.testing.assert_array_equal(model.decision_function(tmp_path / "a.csv"), expected)
    assert np.isfinite(model.decision_function(TEST.assign(city="lima", shop=-5))).all()
    for name in model._encoder.layout.inputs:
        margins = [
            model.decision_function(TEST.assign(**{name: cell})) for cell in (None, np.nan, "")
        ]
        assert len(margins[0]) == len(TEST)
        assert (np.array(margins) == margins[0]).all()
    assert model.predict_proba(TEST[:0]).shape == (0, 2)


def test_faults_at_prediction_name_the_column(model):
    row = TEST.iloc[0].to_dict()
    for rows in TEST.drop(columns="age"), {key: row[key] for key in row if key != "age"}:
        with pytest.raises(ValueError, match="no column 'age'"):
            model.predict(rows)
    for rows in TEST.assign(age="old"), row | {"age": "old"}:
        with pytest.raises(ValueError, match="row 0: the column 'age' has 'old'"):
            model.predict(rows)
    with pytest.raises(ValueError, match="column 'age' has values of type timestamp"):
        model.predict(TEST.assign(age=TEST.time))
    with pytest.raises(TypeError, match="a table is"):
        model.predict(np.ones((2, 7)))


def test_ids_and_constants_are_harmless():
    def padded(frame, first):
        return frame.assign(row=first + np.arange(len(frame)), one=1, same="a", empty=None)

    plain, full = train_table(TRAIN, "bought"), train_table(padded(TRAIN, 0), "bought")
    assert log_loss(full, padded(TEST, len(TRAIN))) < 1.01 * log_loss(plain, TEST)


@pytest.mark.parametrize(
    "leak", [np.where(TRAIN.bought, "paid", ""), TRAIN.bought * TRAIN.shop.add(1.5)]
)
def test_a_column_that_gives_the_label_away(leak):
    with pytest.warns(UserWarning, match="the column 'receipt' all but gives the label away"):
        train_table(TRAIN.assign(receipt=leak), "bought", **QUICK)


@pytest.mark.parametrize(
    ("cells", "classes"),
    [
        ("1 0 NA 1.0", [0, 1]),
        ("yes no ? none", ["no", "none", "yes"]),
        ("True False null TRUE", [False, True]),
    ],
)
def test_labels_of_a_file(cells, classes, tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n" + "".join(f"a,{cell}\n" for cell in cells.split()))
    with pytest.warns(UserWarning, match="left out 1 row that has no label"):
        fitted = train_table(tmp_path / "a.csv", "y", **QUICK)
    assert repr(fitted.classes_.tolist()) == repr(classes)


@pytest.mark.parametrize(
    ("label", "options", "message"),
    [
        ("bougth", {}, "no column 'bougth'; the nearest is 'bought'"),
        (None, {}, "name the column to predict"),
        ("age", {}, "'age' has .*5, which cannot name a class; .* loss='squared'"),
        ("city", {"loss": "squared"}, "row 0: the column 'city' has .*not a number"),
        ("bought", {"weight": "age"}, "the column 'age' has a missing value, but a weight"),
        ("bought", {"exposure": "shop"}, "exposure needs loss='poisson'"),
        ("bought", {"columns": {"city": "word"}}, "the kind of 'city' must be one of"),
        ("bought", {"columns": {"city": "number"}}, "the column 'city' has .*not a number"),
        ("bought", {"crosses": ["city", "age"]}, "a list of tuples"),
        ("bought", {"crosses": [("city", "bought")]}, "'bought' is no feature"),
        ("bought", {"patience": 2}, "patience needs validation"),
        ("bought", {"validation": TEST.drop(columns="bought")}, "validation: .*no column 'bought'"),
        ([0, 1], {}, "2000 rows but y has 2"),
    ],
)
def test_bad_arguments(label, options, message):
    with pytest.raises(ValueError, match=message):
        train_table(TRAIN, label, **options)


def test_nothing_to_learn_from():
    with pytest.raises(ValueError, match="no column to learn from"):
        train_table(TRAIN[["id", "bought"]], "bought")
    with pytest.raises(ValueError, match="has no rows"):
        train_table(TRAIN[:0], "bought")
    with warnings.catch_warnings(), pytest.raises(ValueError, match="no rows with a label"):  # noqa: PT012
        warnings.simplefilter("ignore")
        train_table(TRAIN.assign(bought=None), "bought")


def test_huge_cells():
    long = " ".join(f"w{number}" for number in range(400))
    assert np.isfinite(fit(["a b c " * 2_000_000, "b c", "c d e"]).predict({"x": long}))
    with pytest.raises(
        ValueError, match="the cross of 'a' and 'b' has 638,401 entries in this row"
    ):
        train_table({"a": [long] * 2, "b": [long] * 2}, [0, 1], crosses=[("a", "b")])


def test_an_accent_stored_apart_is_the_same_value():
    places = ["café", "bar", None, "Zürich"]
    model = train_table({"place": places * 50, "y": [1, 0, 0, 2] * 50}, "y")
    apart = ["cafe\u0301", "bar", None, "Zu\u0308rich", "café"]
    assert model.predict({"place": apart}).tolist() == [1, 0, 0, 2, 1]
