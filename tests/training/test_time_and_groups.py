"""What `time` and `groups` tell the holdout."""

import numpy as np
import pytest

from adabatch_mp import train_table
from adabatch_mp._cli import main
from adabatch_mp._training.tables import reader

pd = pytest.importorskip("pandas")
N = 240
DAYS = np.arange(N) // 4


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    x = rng.normal(size=N).round(3)
    day = pd.Timestamp("2024-01-01") + pd.to_timedelta(DAYS, "D")
    who = [f"c{number % 30}" for number in range(N)]
    return pd.DataFrame({"x": x, "day": day, "who": who, "y": 1.0 * (x > rng.normal(size=N))})


@pytest.fixture
def seen(monkeypatch):
    """The feature spec and the targets of each planning."""
    calls, select = [], reader.select

    def watched(planner, names, targets, request):
        calls.append((planner.feature_spec, targets))
        return select(planner, names, targets, request)

    monkeypatch.setattr(reader, "select", watched)
    return calls


@pytest.mark.parametrize("kind", [None, "ignore"])
@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%d/%m/%Y", "%b %d, %Y"])
def test_columns_go_with_the_labelled_rows(frame, seen, tmp_path, spelling, kind):
    frame.loc[3, "y"], frame.loc[5, "day"], frame.loc[[7, 8], "who"] = None, None, None
    frame.to_csv(path := tmp_path / "t.csv", index=False, date_format=spelling)
    with pytest.warns(UserWarning, match="left out 1 row"):
        model = train_table(path, "y", time="Day", groups="who", columns=kind and {"day": kind})
    ((spec, targets),) = seen
    days = np.delete(np.where(np.arange(N) == 5, np.nan, DAYS), 3)
    np.testing.assert_array_equal(targets.time, 86400 * (19723 + days))
    assert targets.groups.dtype == np.uint64
    assert len(set(targets.groups)) == 32
    assert targets.groups[0] == targets.groups[29] != targets.groups[1]
    assert spec.time == "day"
    assert model.columns == {"x": "number", "day": kind or "date", "who": "ignore"}
    assert len(model.predict(frame[["x", "day"]])) == N


def test_a_series_counts_as_its_column(frame):
    by_name = train_table(frame, "y", time="day", groups="who")
    by_value = train_table(frame, "y", time=frame["day"], groups=frame["who"])
    assert by_value.columns == by_name.columns
    np.testing.assert_array_equal(by_value.coef_, by_name.coef_)


@pytest.mark.parametrize(
    ("time", "groups"),
    [
        (DAYS, DAYS / 2),
        (list(DAYS * 10**12 + 17 * 10**17), [(day, "a") for day in DAYS.tolist()]),
        (np.datetime64("2024-01-01") + DAYS, pd.Categorical(DAYS)),
        ([f"{2000 + day}-01-05" for day in DAYS], [day if day % 2 else f"d{day}" for day in DAYS]),
    ],
)
def test_values_of_any_type(frame, seen, time, groups):
    assert train_table(frame, "y", time=time, groups=groups).columns["who"] == "category"
    for values in seen[0][1].time, seen[0][1].groups:
        np.testing.assert_array_equal(np.unique(values, return_inverse=True)[1], DAYS)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time": "who"}, "row 0: the column 'who' has 'c0', but time needs dates or numbers"),
        ({"time": "dey"}, "time: .*'day'"),
        ({"time": DAYS[1:]}, "time has 239 values, but the table has 240 rows"),
        ({"time": [None] * N}, "only missing values"),
        ({"groups": [np.nan] * N}, "only missing values"),
        ({"groups": np.ones((N, 2))}, "one value for each row"),
        ({"time": True}, "one value for each row"),
        ({"groups": "y"}, "groups and label cannot both be 'y'"),
        ({"time": "day", "groups": "day"}, "groups and time cannot both be 'day'"),
        ({"groups": "who", "columns": {"who": "category"}}, "no feature, but columns has it"),
        ({"groups": "who", "crosses": [("who", "x")]}, "'who' is no feature"),
        ({"time": DAYS, "stream": True}, "columns of it, as must time and groups"),
    ],
)
def test_refusals(frame, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        train_table(frame, "y", **arguments)


def test_going_on_from_a_model(frame):
    first = train_table(frame, "y", groups="who", time="day")
    for more in {}, {"groups": "who", "time": "day"}:
        assert train_table(frame, "y", init=first, **more).columns["who"] == "ignore"
    assert train_table(frame.drop(columns="who"), init=first).columns == first.columns
    with pytest.raises(ValueError, match="no feature, but init has it as a category"):
        train_table(frame, "y", groups="who", init=train_table(frame, "y"))


@pytest.mark.parametrize("more", [[], ["--stream"]])
def test_flags(frame, seen, tmp_path, more):
    frame.to_csv(path := tmp_path / "t.csv", index=False)
    flags = ["--label", "y", "--time", "day", "--groups", "who", "--cross", "pairs", *more]
    assert not main(["train", str(path), *flags, "-o", str(tmp_path / "m.npz")])
    ((spec, targets),) = seen
    assert spec.searches == 2
    assert (len(set(targets.time)), len(set(targets.groups))) == (60, 30)
