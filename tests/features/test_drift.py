"""Scoring matches values that are spelt otherwise, and warns of rows unlike the training rows."""

import json

import numpy as np
import pytest

from adabatch_mp import load_model, train_table

pd = pytest.importorskip("pandas")
pytest.importorskip("pyarrow")

CITIES = np.array(["Paris", "Oslo", "Zürich", "Самара"])
WORDS = np.array([f"word{number}" for number in range(50)])


def table(n=2000, seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(
        {
            "city": rng.choice(CITIES, n),
            "zip": [f"{code:05}" for code in rng.integers(1000, 1020, n)],
            "member": rng.choice(["t", "f"], n),
            "price": rng.lognormal(5, 1, n),
            "rooms": rng.integers(1, 6, n),
            "year": rng.integers(2015, 2024, n),
            "day": pd.Timestamp("2023-01-01") + pd.to_timedelta(rng.integers(0, 300, n), "D"),
            "note": [" ".join(rng.choice(WORDS, 8)) for _ in range(n)],
        }
    )
    effects = (rows.city == "Oslo") * 1.0 + (rows.member == "t") - rows.zip.astype(int) % 2
    return rows.assign(y=(effects + rng.logistic(size=n) > 0).astype(int))


@pytest.fixture(scope="module")
def model():
    return train_table(table(), "y", workers=1)


@pytest.mark.parametrize(
    ("column", "change"),
    [
        ("city", lambda cells: cells.str.upper()),
        ("city", lambda cells: cells.str.lower()),
        ("zip", lambda cells: cells.astype(int)),
        ("zip", lambda cells: cells.astype(float)),
        ("zip", lambda cells: "00" + cells),
        ("member", lambda cells: cells == "t"),
        ("member", lambda cells: cells.map({"t": "Yes", "f": "No"})),
    ],
)
def test_another_spelling_gives_the_same_margins(model, column, change, tmp_path):
    rows = table(50, seed=1)
    expected, changed = model.decision_function(rows), rows.assign(**{column: change(rows[column])})
    changed.to_csv(tmp_path / "rows.csv", index=False)
    model.save(tmp_path / "model")
    dicts = [model.decision_function(row)[0] for row in changed.to_dict("records")]
    from_file = load_model(tmp_path / "model").decision_function(tmp_path / "rows.csv")
    for margins in model.decision_function(changed), from_file, dicts:
        np.testing.assert_allclose(margins, expected, atol=1e-5)


@pytest.mark.parametrize("values", [("ab", "aB", "AB"), ("7", "07", "007")])
def test_a_spelling_that_mattered_in_training_is_not_matched(values):
    rows = {"code": list(values[:2]) * 100, "y": [0, 1, 0, 1, 0, 1, 0, 1, 1, 0] * 20}
    model = train_table(rows, "y", columns={"code": "category"}, workers=1)
    first, second, new = model.decision_function({"code": list(values)})
    assert first < new < second


def test_a_model_of_version_2_does_not_match(tmp_path):
    model = train_table(table()[["city", "y"]], "y", workers=1)
    model.save(tmp_path / "model")
    with np.load(tmp_path / "model") as file:
        arrays = dict(file)
    header = json.loads(arrays["header"].tobytes())
    for column in header["encoder"]["values"]["columns"]:
        del column["revised"]
    arrays["header"] = np.frombuffer(json.dumps(header | {"version": 2}).encode(), np.uint8)
    np.savez(tmp_path / "old.npz", **arrays)
    old, row = load_model(tmp_path / "old.npz"), table(1).iloc[0].to_dict()
    as_known, shouted = (old.decision_function(row | {"city": c}) for c in ("Oslo", "OSLO"))
    assert as_known == model.decision_function(row | {"city": "OSLO"}) > shouted + 0.2


@pytest.mark.parametrize(
    ("column", "change", "says"),
    [
        ("city", lambda cells: "FR-" + cells, r"is new in 100% of them, as in 'FR-.*like '"),
        ("price", lambda cells: cells * 100, r"is out of range in 9\d% .* near 1\d\d"),
        ("price", lambda cells: cells / 1000, "is out of range in 100%"),
        ("price", lambda cells: cells * np.nan, r"is missing in 100% of them \(in training 0%"),
        ("rooms", lambda cells: cells * 100, "is out of range in 100%"),
        ("year", lambda cells: cells - 2000, "is out of range in 100%"),
        ("day", lambda cells: cells - pd.Timedelta(days=19000), "is out of range.*like 2023-0"),
        ("note", lambda cells: cells.str.replace("word", "mot"), "is new in 100%"),
        ("note", lambda cells: "", "is empty in 100%"),
    ],
)
def test_one_warning_names_the_column_the_share_and_examples(model, column, change, says):
    rows = pd.concat([table(500, seed=1)] * 80)  # two chunks
    with pytest.warns(UserWarning, match=f"these 40,000 rows.*'{column}' {says}") as caught:
        model.predict(rows.assign(**{column: change(rows[column])}))
    assert len(caught) == 1
    assert caught[0].filename == __file__


def test_usual_rows_later_dates_and_a_few_new_values_are_no_cause(model):
    rows = table(3000, seed=2)
    later = rows.assign(day=rows.day + pd.Timedelta(days=4000), year=2031)
    few = rows[:3].assign(city="Lima", price=1e9)
    for data in rows, later, rows[rows.rooms == 5], few, few.iloc[0].to_dict():
        assert np.isfinite(model.decision_function(data)).all()


def test_odd_cells_are_missing_and_counted(model):
    rows = table(100, seed=3)
    gaps = rows.assign(price=rows.price.mask(rows.index % 40 == 7))
    odd = gaps.assign(price=gaps.price.map(repr).replace("nan", "#DIV/0!"))
    with pytest.warns(UserWarning, match="'price' has '#DIV/0!'.*3 such cells"):
        np.testing.assert_array_equal(model.decision_function(odd), model.decision_function(gaps))
    for data in odd.assign(price="cheap"), odd.iloc[7].to_dict():
        with pytest.raises(ValueError, match=r"'price' has .* not a number"):
            model.predict(data)


def test_a_misspelt_exposure():
    rows = {"age": [20, 50] * 50, "Exposure": [0.5] * 100, "claims": [1, 0] * 50}
    model = train_table(rows, "claims", loss="poisson", exposure="Exposure", workers=1)
    model.predict({"age": 20, "other": 1})
    for data in {"age": 20, "Exposur": 0.5}, {"age": [20], "Exposur": [0.5]}:
        with pytest.warns(UserWarning, match="'Exposur' but no 'Exposure'"):
            model.predict(data)


def test_a_column_that_never_repeats_is_named_unless_it_is_plainly_an_id():
    rows = table(300)[["city", "y"]]
    names = [f"{n}@example.org" for n in range(300)]
    ids = {"userId": names, "order_id": names, "ref": [f"A-{n}" for n in range(300)]}
    paid = [f"{n}L{n}s" for n in range(300)]
    with pytest.warns(UserWarning, match="'paid' is left out.*'0L0s'") as caught:
        model = train_table(rows.assign(paid=paid, **ids), "y", workers=1)
    assert len(caught) == 1
    assert list(model.columns.values()) == ["category"] + ["ignore"] * 4


def test_training_rows_with_far_values_do_not_look_strange():
    rng = np.random.default_rng(0)
    ends = rng.choice(
        ["2020-01-01", "2021-01-01", "2022-01-01", "9999-12-31"], 400, p=[0.1] * 3 + [0.7]
    )
    rows = {"end": ends, "days": rng.choice([-1, 3, 4, 999999], 400, p=[0.1] * 3 + [0.7])}
    assert len(train_table(rows, rng.integers(2, size=400), workers=1).predict(rows)) == 400


def test_a_file_with_no_header_may_lack_the_label_and_ignored_columns(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "rows.csv"
    rows = pd.DataFrame({"y": 0, "id": range(300), "a": rng.normal(size=300), "b": rng.random(300)})
    rows["y"] = (rows.a + rng.normal(size=300) / 2 > 0) * 1
    rows.to_csv(path, header=False, index=False)
    model = train_table(path, "1", columns={"2": "ignore"}, workers=1)
    expected = model.decision_function(path)
    for names in ["id", "a", "b"], ["a", "b"]:
        rows[names].to_csv(path, header=False, index=False)
        np.testing.assert_array_equal(model.decision_function(path), expected)


def test_bare_separators_are_passed_over_in_training_and_scored(tmp_path):
    (path := tmp_path / "rows.csv").write_text("a,y\n" + "p,0\nq,1\n,\n" * 50)
    model = train_table(path, "y", workers=1)
    assert model.history[0]["rows"] == 100
    assert len(model.predict(path)) == 150


AMOUNTS = np.random.default_rng(0).exponential(40, 1000)
PAIRS = np.random.default_rng(1).integers(2, size=1000)
TIMES = pd.Timestamp("2024-01-01") + pd.to_timedelta(AMOUNTS, "D")


@pytest.mark.parametrize(
    ("trained", "scored"),
    [
        (AMOUNTS * (AMOUNTS > 5), AMOUNTS * (AMOUNTS > 5) / 1000),
        (12 + 24 * PAIRS, 1 + 2 * PAIRS),
        (PAIRS, PAIRS + 1),
        (TIMES, TIMES.floor("D")),
        *(
            ([make(x) for x in AMOUNTS], [make(x * unit) for x in AMOUNTS])
            for make in (lambda x: [0.5, x], lambda x: [("flag", 1.0), ("price", x)])
            for unit in (100, 0.001)
        ),
    ],
    ids=lambda _: "",
)
def test_other_units_that_stay_within_the_range(trained, scored):
    labels = np.random.default_rng(2).integers(2, size=1000)
    model = train_table(pd.DataFrame({"x": trained}), labels, workers=1)
    model.predict(pd.DataFrame({"x": trained}))
    with pytest.warns(UserWarning, match="'x' is (out of range|without a time of day)"):
        model.predict(pd.DataFrame({"x": scored}))


def test_a_list_of_dicts_with_a_list_column():
    rows = [{"tags": {f"t{n % 5}": 2.0, "u": 1.0}, "city": CITIES[n % 4]} for n in range(200)]
    model = train_table([row | {"tags": list(row["tags"].items())} for row in rows], PAIRS[:200])
    singly = [model.decision_function(row)[0] for row in rows]
    np.testing.assert_allclose(model.decision_function(rows), singly, atol=1e-5)
    mixed = [rows[0], rows[1] | {"tags": []}]
    assert model.decision_function(mixed)[0] == pytest.approx(singly[0], abs=1e-5)
    with pytest.warns(UserWarning, match="'city' is new"):
        model.predict([row | {"city": "Lima"} for row in rows])
