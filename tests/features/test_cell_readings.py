"""What a cell means: odd cells, amounts, dates in any spelling and zone, and lists of numbers."""

import datetime as dt
import json
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from adabatch_mp import load_model, train_table
from adabatch_mp._features.table.cells import parsed
from adabatch_mp._features.table.kinds import infer_column
from adabatch_mp._features.table.parts import Column
from adabatch_mp._features.table.values import converter_of

from ..support.table_scorer import Scorer
from ..support.tables import pd

pa = pytest.importorskip("pyarrow")
QUICK = {"epochs": 2, "mode": "adabatch", "step_size": 0.1, "workers": 1}
PRICES = [f"{10 + 1.37 * number:.2f}" for number in range(40)]
DAYS = [f"2024-03-{day:02}" for day in range(1, 31)]
DATE = Column("x", "date", revised=True)
NEW_YORK = ZoneInfo("America/New_York")


def fit(cells, **options):
    return train_table({"x": cells}, np.arange(len(cells)), loss="squared", **QUICK | options)


def inferred(cells, kind=None, decimal_comma=None):
    return infer_column("x", pa.array(cells), kind, decimal_comma)


def values(cells, column):
    """None for a cell that cannot be read."""
    numbers, failed = parsed(cells if isinstance(cells, pa.Array) else pa.array(cells), column)
    return [None if row in failed else number for row, number in enumerate(numbers.tolist())]


def seconds(*texts):
    return [pd.Timestamp(text).timestamp() for text in texts]


@pytest.mark.parametrize(
    ("cells", "odd", "kind"),
    [
        (PRICES, ["#DIV/0!"], "number"),
        (PRICES, ["<5"] * 15 + [">90", "#REF!", "12x", "tbd"], "number"),
        (PRICES[:5], ["<5"], "number"),
        (list("12345") * 4, ["#VALUE!"] * 3, "number"),
        (DAYS, ["0000-00-00"] * 2, "date"),
        (DAYS, ["0", "2024-02-31"], "date"),
    ],
)
def test_odd_cells_are_counted_and_missing(cells, odd, kind):
    with pytest.warns(UserWarning, match=f"'x' has {kind}s, .* in {len(odd)} of the"):
        model = fit(odd + cells)
    assert model.columns == {"x": kind}
    gap = model.predict({"x": None})
    assert model.predict({"x": odd[0]}) == gap == model.predict({"x": [odd[0]]})


def test_odd_cells_in_a_column_of_objects():
    frame = pd.DataFrame({"x": [*map(float, PRICES), "#DIV/0!"], "y": range(41)})
    with pytest.warns(UserWarning, match="'#DIV/0!' is read as a missing value, in 1 of"):
        assert train_table(frame, "y", loss="squared", **QUICK).columns == {"x": "number"}


def test_many_odd_words_are_counted_as_they_are_read():
    with pytest.warns(UserWarning, match="row 40: .*'see a'.* 10 such cells"):
        assert fit(PRICES + [f"see {letter}" for letter in "abcdefghij"]).columns["x"] == "number"


@pytest.mark.parametrize(
    "cells",
    [
        ["1", "2", "3", "4+"] * 10,
        ["true", "false"] * 50 + ["maybe"],
        ["1E5", "10E4", "2E3", "20E2"],
        ["10115", "20095"] * 100 + ["01067"],
        ["rs123", "rs124", "PHP5"],
        ["1.2.10", "1.3.11"],
        ["Mark 2001", "Marta 2002"] * 3,
    ],
)
def test_categories_stay(cells):
    assert inferred(cells).kind == "category"


def test_codes_of_which_some_have_letters_get_a_word():
    cells = [*map(str, range(250, 300))] * 4 + ["V57", "V58", "E88", "V45"] * 2
    with pytest.warns(UserWarning, match="'x' is not read as numbers, as 8 of the 208 .*'V57'"):
        assert inferred(cells).kind == "category"


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["4512.30 USD", "USD 12", "-1,000.5USD", "$5 USD"], [4512.3, 12, -1000.5, 5]),
        (["EUR 12", "1.234,5 EUR", "7EUR"], [12, 1234.5, 7]),
        (["R$ 5,5", "12 zł"], [5.5, 12]),
        (["1.234", "987", "12.500", "45"], [1234, 987, 12500, 45]),
        (["1.234", "0.987", "12"], [1.234, 0.987, 12]),
        (["1.234", "12.500"], [1.234, 12.5]),
        (["1e5", "2e-3", "1E+05"], [1e5, 2e-3, 1e5]),
        ([*PRICES, "007"], [*map(float, PRICES), 7]),
        ([f"{price} kg" for price in PRICES], [*map(float, PRICES)]),
        (["14:30:05", "2:30 pm", "0:00:00.5"], [52205, 52200, 0.5]),
        (["1 days 02:00:00", "-1 day, 23:00:00", "P1DT2H0M1.5S"], [93600, -3600, 93601.5]),
    ],
)
def test_numbers(cells, numbers):
    assert values(cells, inferred(cells)) == pytest.approx(numbers)
    model = fit(cells * 2)
    expected = model.predict({"x": numbers}).tolist()
    assert model.predict([{"x": cell} for cell in cells]).tolist() == expected


def test_doubts_about_numbers():
    with pytest.warns(UserWarning, match=r"several currencies \(EUR, USD\)"):
        assert inferred(["4512.30 USD", "EUR 12"]).kind == "number"
    with pytest.warns(UserWarning, match="two ways, as in '1.234'; .* a decimal point"):
        assert not inferred(["1.234", "987", "45", "12"], decimal_comma=False).european


def test_a_time_is_one_number_however_it_arrives():
    times = [dt.time(hour, 30, 5) for hour in range(24)]
    spans = [dt.timedelta(hours=hour, seconds=1805) for hour in range(24)]
    durations = [spans, [np.timedelta64(span, "ms") for span in spans]]
    durations += [[str(pd.Timedelta(span)) for span in spans], times]
    clocks = [*map(str, times)]
    for trained in times, clocks, spans:
        model, spellings = fit(trained), durations + [clocks] * (trained is not spans)
        expected = model.predict({"x": times}).tolist()
        assert len(set(expected)) == 24
        for cells in spellings:
            assert model.predict({"x": cells}).tolist() == expected
            assert model.predict([{"x": cell} for cell in cells]).tolist() == expected


@pytest.mark.parametrize(
    ("meaning", "cells"),
    [
        ("2024-04-13", ["13APR2024", "13apr24", "2024Apr13", "Saturday, April 13th, 2024"]),
        ("2024-04-13", ["13. April 2024", "Apr. 13, 2024", "13th of April 2024", "13.04.24"]),
        ("2024-04-13", ["13/04/2024", "04/13/2024", "20240413", 20240413, 20240413.0]),
        ("2024-12-01", ["01.12.2024", "Dec 2024", "December-2024", dt.date(2024, 12, 1)]),
        ("2024-04-13 21:00", ["13APR2024:21:00:00", "April 13, 2024 at 9 PM", "20240413T210000Z"]),
        ("2024-04-13 21:00", ["Sat Apr 13 21:00:00 2024", "Sat, 13 Apr 2024 21:00:00 EDT"]),
        ("2024-04-13 21:00", ["13/Apr/2024:21:00:00 +0200", 20240413210000, "1713042000000"]),
        ("2024-04-13 21:00", [1713042000 * 1000**power for power in range(4)]),
        ("1971-01-01", [31536000000, np.datetime64("1971-01-01")]),
    ],
)
def test_dates(meaning, cells):
    for cell in cells:
        in_array = pa.array(np.array([cell])) if isinstance(cell, np.datetime64) else [cell]
        assert values(in_array, DATE) == [converter_of(DATE)(cell)] == seconds(meaning), cell


def test_dates_that_are_none():
    cells = ["20240231", "13/13/2024", "13 04 2024", "1e300", "Sat", "2024-04-13 9"]
    assert values(cells, DATE) == [None] * len(cells)


def test_milliseconds_on_both_sides_of_1970():
    ticks = [-4e11, 86400e3, 9e11]
    assert values(ticks, DATE) == [each / 1000 for each in ticks]


@pytest.mark.parametrize(
    ("kind", "cell", "meaning"),
    [
        ("date:%d/%m/%Y", "01/05/2024", "2024-05-01"),
        ("date:%d/%m/%Y", "1/5/2024 09:30", "2024-05-01 09:30"),
        ("date:%d/%m/%Y", "2024-05-01", "2024-05-01"),
        ("date:%y/%m/%d", "24/05/01", "2024-05-01"),
        ("date:%d%m%Y", 1052024, "2024-05-01"),
        ("date:%Y-%j %Ih%M %p", "2024-122 09h30 PM", "2024-05-01 21:30"),
        ("date:%F_%T.%f", "2024-05-01_09:30:00.25", "2024-05-01 09:30:00.25"),
        ("date:%Y年%m月", "2024年5月", "2024-05-01"),
        ("date:ms", 86400000, "1970-01-02"),
        ("date:s", "20240413", "1970-08-23 06:20:13"),
    ],
)
def test_a_spelling_that_is_given(kind, cell, meaning):
    column = inferred([cell], kind)
    assert values([cell], column) == [converter_of(column)(cell)] == seconds(meaning)


def test_a_spelling_is_kept_and_checked(tmp_path):
    fit(["01/05/2024", "02/05/2024"] * 2, columns={"x": "date:%d/%m/%Y"}).save(tmp_path / "m")
    model = load_model(tmp_path / "m")
    assert model.columns == {"x": "date"}
    assert model.predict({"x": "02/05/2024"}) == model.predict({"x": dt.date(2024, 5, 2)})
    with pytest.raises(ValueError, match="'05/13/2024', which is not a date"):
        model.predict({"x": "05/13/2024"})
    for kind in "date:", "date:%d/%m", "date:%Y%Q", "date:minutes", "number:ms":
        with pytest.raises(ValueError, match="spelling"):
            fit(DAYS, columns={"x": kind})


def test_the_order_of_day_and_month():
    iso, american = inferred(DAYS), inferred(["04/13/2024", "04/01/2024"])
    for column in iso, american:
        assert values(["01/05/2024", "13/05/2024"], column) == seconds("2024-05-01", "2024-05-13")
        assert values(["01/05/2024", "05/13/2024"], column) == seconds("2024-01-05", "2024-05-13")
        assert values(["01.05.2024"], column) == seconds("2024-05-01")
    with pytest.warns(UserWarning, match="another order than in training"):
        values(["01/05/2024", "13/05/2024"] * 3000, american)
    slip = ["01/05/2024"] * 20 + ["13/05/2024"]
    assert values(slip, american) == [*seconds("2024-01-05") * 20, None]
    with pytest.warns(UserWarning, match="the month comes first.*date:%d/%m/%Y"):
        fit(DAYS).predict({"x": "01/05/2024"})


@pytest.mark.parametrize("written", [lambda moment: moment, dt.datetime.isoformat])
def test_the_local_hour_across_daylight_saving(written):
    winter = [dt.datetime(2024, 1, day, 8, tzinfo=NEW_YORK) for day in (1, 2)]
    column = inferred([*map(written, winter)])
    for year in 2024, 2050:
        summer = dt.datetime(year, 7, 1, 8, tzinfo=NEW_YORK)
        for cell in summer, summer.isoformat(), summer.replace(tzinfo=None):
            expected = seconds(f"{year}-07-01 08:00")
            assert values([cell], column) == [converter_of(column)(cell)] == expected, cell


def test_instants_are_moved_to_the_zone_of_training():
    moment = dt.datetime(2024, 7, 1, 8, tzinfo=NEW_YORK)
    named, offset = inferred([moment]), inferred([moment.isoformat()])
    tokyo = moment.astimezone(ZoneInfo("Asia/Tokyo"))
    for cell in tokyo, "2024-07-01T12:00Z", int(moment.timestamp()) * 1000:
        assert values([cell], named) == [converter_of(named)(cell)] == seconds("2024-07-01 08:00")
        with pytest.warns(UserWarning, match="another zone than in training.*-04:00"):
            assert values([cell], offset) == seconds("2024-07-01 08:00")
    assert values([tokyo], inferred(DAYS)) == seconds("2024-07-01 21:00")


def test_a_column_of_the_last_release_keeps_its_reading():
    moment, column = dt.datetime(2024, 7, 1, 8, tzinfo=NEW_YORK), Column("x", "date")
    assert values([moment], column) == values([str(moment)], column) == [moment.timestamp()]
    assert values([20240413], column) == [20240413]
    assert values(["01.12.2024"], column) == seconds("2024-01-12")


@pytest.mark.parametrize("rows", [[[1, 0.5], [0, 0.5], [0, 1]], [[1, 0], [0, 1], [0, 0]]])
def test_a_vector_with_whole_numbers(rows, tmp_path):
    model = fit(rows * 5)
    expected = model.predict({"x": [[1.0, 0.0], [0.0, 1.0]]}).tolist()
    assert expected[0] != expected[1]
    records = [{"x": [1, 0]}, {"x": [0, 1]}]
    (tmp_path / "a.jsonl").write_text("\n".join(map(json.dumps, records)))
    for data in records, tmp_path / "a.jsonl", [{"x": [1, None]}, {"x": (0.0, 1)}]:
        assert model.predict(data).tolist() == expected


def test_a_list_of_ids():
    model = fit([[17, 405], [405], [3, 17, 9]] * 5)
    assert model.predict({"x": [[17.0, 405.0]]}) == model.predict({"x": [[405, 17]]})
    assert model.predict([{"x": [17.0, 405.0]}]) == model.predict({"x": [[405, 17]]})
    with pytest.warns(UserWarning, match="two ways, as all its lists have 2 whole numbers"):
        fit([[17, 405], [3, 9]] * 5)


def test_the_format_describes_zones_and_vectors(tmp_path):
    start = dt.datetime(2024, 3, 1, tzinfo=NEW_YORK)
    rows = [{"t": start + dt.timedelta(hours=7 * i), "v": [i % 2, 0.5]} for i in range(100)]
    model = train_table(rows, np.arange(100) % 7, loss="squared", **QUICK)
    model.save(tmp_path / "m")
    row = {"t": rows[80]["t"].astimezone(dt.timezone.utc), "v": [1, 0]}
    assert Scorer(tmp_path / "m").margins(row) == pytest.approx(model.predict(row), abs=1e-5)


def test_utc_on_one_side_only(tmp_path):
    naive = pd.DataFrame({"x": pd.date_range("2024-03-01", periods=100, freq="7h")})
    utc, local = (naive.assign(x=naive.x.dt.tz_localize(zone)) for zone in ("UTC", "Asia/Tokyo"))
    fit(naive.x).save(tmp_path / "m")
    of_naive, of_utc = load_model(tmp_path / "m"), fit(utc.x)
    expected = of_naive.predict(naive).tolist()
    for model, rows in (of_naive, utc), (of_utc, naive):
        for table in rows, rows.astype(str):
            with pytest.warns(UserWarning, match="'x' has times .* both for UTC") as said:
                assert model.predict(table).tolist() == expected
            assert len(said) == 1
        assert model.predict({"x": rows.x[5]}) == pytest.approx(expected[5], abs=1e-4)
    counts = {"x": [1000 * int(each.timestamp()) for each in naive.x]}
    for table in local, naive.astype(str), counts, {"x": [*map(str, counts["x"])]}:
        assert of_naive.predict(table).tolist() == expected
    assert fit(local.x).predict(naive).tolist() == expected
    assert fit(counts["x"], columns={"x": "date"}).predict(utc).tolist() == expected


def test_dots_among_numbers_that_were_whole_in_training(tmp_path):
    numbers = list(range(100, 1400, 13))
    model, path = fit(numbers), tmp_path / "a.csv"
    path.write_text("x;z\n" + "".join(f"{n:,};a\n".replace(",", ".") for n in numbers))
    assert model.predict(path).tolist() == model.predict({"x": numbers}).tolist()
    with pytest.warns(UserWarning, match="two ways, as in '1.234'.*parts thousands"):
        assert model.predict({"x": ["1.234", "987"]})[0] == model.predict({"x": [1234]})
    for cells in ["1.234", "987", "2.5"], ["1.234", "1987"], ["12.000", "987.000"]:
        assert values(cells, inferred(numbers)) == [*map(float, cells)]
    assert values(["1.234", "987"], inferred([0.5, 2000])) == [1.234, 987]


def test_versions_stay_apart():
    versions = ["1.1", "1.10", "1.2", "1.20"]
    model = fit(sorted(versions * 10))
    assert model.columns == {"x": "category"}
    assert len(set(model.predict({"x": versions}))) == 4
    for cells in ["1", "1.0", "1.00", "2.5"], [*PRICES, "1.5", "1.50"]:
        assert inferred(cells).kind == "number"
    assert inferred(versions, "number").kind == "number"


@pytest.mark.parametrize("suffix", "-K")
def test_amounts_with_a_suffix_get_a_word(suffix):
    cells = [price + suffix for price in PRICES] * 2
    with pytest.warns(
        UserWarning, match=f"numbers with a suffix, such as '10.00{suffix}'.*columns"
    ):
        fit(cells)
    fit(cells, columns={"x": "category"})
    fit([f"{row}{seat}" for row in range(1, 9) for seat in "ABCDEF"] * 2)


def test_a_label_alone():
    with pytest.raises(ValueError, match="no column to learn from"):
        train_table({"y": [0, 1] * 5}, "y")


def test_months_are_dates():
    column = inferred(["2023-12", "2024-04"])
    assert values(["2025-01", "2025-02-03"], column) == seconds("2025-01-01", "2025-02-03")
    assert converter_of(column)("2025-01") == seconds("2025-01-01")[0]
    assert inferred(["2011-12", "2012-13"]).kind == "category"
