"""Reasons, effects and pictures, against enumeration and against the truth of generated data."""

import csv
import io
import itertools
import math

import numpy as np
import pytest

from adabatch_mp import train, train_table
from adabatch_mp._cli import main
from adabatch_mp._features.table.candidates import Kind
from adabatch_mp._training.tables import holdout

from ..support.tables import pd, visits

pytestmark = pytest.mark.filterwarnings("ignore:these .* rows do not look like")
VALUES = {"a": [0.0, 1, 2, 3], "b": [-1.0, 0, 5], "c": ["x", "y", "z"], "d": ["p", "q"]}
GRID = pd.DataFrame(itertools.product(*VALUES.values()), columns=list(VALUES))


@pytest.fixture(scope="module", params=["squared", "three classes", "factors"])
def on_grid(request):
    """All combinations are equally common, so the columns are exactly unrelated."""
    frame = pd.concat([GRID] * 20, ignore_index=True)
    y = frame.a * frame.b + (frame.c == "x") * (frame.d == "p") * frame.a
    y = (y + np.random.default_rng(0).normal(size=len(y))).to_numpy()
    options = {"label": y, "loss": "squared", "factors": 2 if request.param == "factors" else None}
    if request.param == "three classes":
        options = {"label": np.digitize(y, [0, 3])}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(holdout.Holdout, "choose", lambda _: ({Kind.CROSSES: 1, Kind.TREES: 1}, None))
        model = train_table(frame, **options)
    return model, model.decision_function(GRID).astype(float).reshape(4, 3, 3, 2, -1)


def mean_over_others(margins, kept):
    return margins.mean(axis=tuple(set(range(4)) - set(kept)), keepdims=True)


def test_shares_are_the_shapley_values(on_grid):
    model, margins = on_grid
    expected = np.zeros((4, *margins.shape))
    for order in itertools.permutations(range(4)):
        for place, column in enumerate(order):
            gain = mean_over_others(margins, order[: place + 1]) - mean_over_others(
                margins, order[:place]
            )
            expected[column] += gain / math.factorial(4)
    found = model.explain(GRID)
    assert found.columns == list(VALUES)
    values = found.values.reshape(len(GRID), 4, -1).transpose(1, 0, 2)
    np.testing.assert_allclose(values, expected.reshape(values.shape), atol=2e-5)
    np.testing.assert_allclose(found.baseline, margins.mean(axis=(0, 1, 2, 3)), atol=2e-5)


@pytest.mark.parametrize("names", ["a", "c", "ab", "ca"])
def test_effects_are_the_mean_margins(on_grid, names):
    model, margins = on_grid
    kept = [list(VALUES).index(name) for name in names]
    expected = mean_over_others(margins, kept) - mean_over_others(margins, [])
    expected = np.moveaxis(expected, kept, range(len(kept))).reshape(-1, margins.shape[-1])
    found = pd.DataFrame(model.effects(*names)).query("share > 0")
    np.testing.assert_allclose(found.filter(like="effect"), expected, atol=2e-5)
    np.testing.assert_allclose(found.share, 1 / len(expected), rtol=1e-5)
    assert names != "c" or list(found.c) == VALUES["c"]


def test_shares_recover_the_parts_of_additive_data():
    rng, n = np.random.default_rng(0), 20_000
    frame = pd.DataFrame({"x": rng.uniform(-2, 2, n), "shop": rng.choice(list("abcdef"), n)})
    frame["near x"], frame["idle"] = frame.x + rng.normal(size=n), rng.random(n)
    parts = np.column_stack(
        [np.sin(2 * frame.x), frame.shop.map(ord) % 3, frame["near x"] / 2, 0 * frame.x]
    )
    model = train_table(frame, parts.sum(axis=1) + rng.normal(0, 0.5, n), loss="squared")
    errors = model.explain(frame).values - (parts - parts.mean(axis=0))
    assert np.sqrt((errors**2).mean(axis=0)).max() < 0.08


@pytest.fixture(scope="module")
def model():
    return train_table(visits(6000), "bought")


def test_shares_add_up_for_any_source_and_a_texts_reason_names_its_words(model, tmp_path):
    frame = visits(300, seed=1)
    frame.to_csv(tmp_path / "rows.csv", index=False)
    row = frame.iloc[0].to_dict() | {"note": "the shop was great", "age": None, "city": "new"}
    for data in frame, tmp_path / "rows.csv", row, [row, row], frame[:0]:
        found = model.explain(data)
        np.testing.assert_allclose(
            found.values.sum(1) + found.baseline, model.decision_function(data), atol=1e-5
        )
    assert 'note = "great"' in str(model.explain(row | {"device": "tv"}))
    assert str(model.explain(frame)).endswith("and 280 more rows")


def test_shares_leave_out_the_exposure_and_effects_give_relativities():
    rng, n = np.random.default_rng(0), 20_000
    frame = pd.DataFrame({"zone": rng.choice(["a", "b"], n), "years": rng.uniform(0.5, 2, n)})
    y = rng.poisson(frame.years * np.where(frame.zone == "a", 1, 3))
    model = train_table(frame, y, loss="poisson", exposure="years")
    found = model.explain(frame)
    np.testing.assert_allclose(
        np.exp(found.values[:, 0] + found.baseline) * frame.years, model.predict(frame), rtol=1e-5
    )
    relativities = pd.DataFrame(model.effects("zone")).set_index("zone").relativity
    assert relativities["b"] / relativities["a"] == pytest.approx(3, rel=0.05)


def test_a_matrix_is_explained_by_its_features():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 3)), columns=list("abc"))
    model = train(frame, frame.a * frame.b + frame.c, loss="squared", factors=2)
    found = model.explain(frame)
    assert found.columns == list("abc")
    np.testing.assert_allclose(
        found.values.sum(1) + found.baseline, model.predict(frame), atol=1e-6
    )
    with pytest.raises(ValueError, match="trained on a matrix"):
        model.effects("a")


def test_names_of_effects(model):
    assert model.effects("time.weekday")["time.weekday"][:2] == ["Monday", "Tuesday"]
    words = pd.DataFrame(model.effects("note"))
    assert words.note[words.effect.idxmax()] == "great"
    for names, message in (
        (["id"], "no feature"),
        (["agee"], "it has .*'age'"),
        (["age", "note"], "a pair needs"),
    ):
        with pytest.raises(ValueError, match=message):
            model.effects(*names)


def test_pictures(model):
    pytest.importorskip("matplotlib")
    titles = [axes.get_title() for axes in model.plot().axes]
    assert {"city", "age", "time.hour", "note"} <= set(titles)
    assert len(titles) == len(set(titles))
    heat = model.plot(("city", "device")).axes[0]
    cities, devices = (
        [label.get_text() for label in own]
        for own in (heat.get_yticklabels(), heat.get_xticklabels())
    )
    grid = heat.images[0].get_array()
    assert (
        grid[cities.index("paris"), devices.index("phone")]
        > 1.5 + grid[cities.index("oslo"), devices.index("phone")]
    )
    assert model.plot("age")._repr_png_().startswith(b"\x89PNG")


def test_a_notebook_shows_names_as_text():
    frame = visits(600).rename(columns={"age": "<script>alert(1)</script>"})
    html = train_table(frame, "bought")._repr_html_()
    assert "<script>" not in html
    assert "&lt;script&gt;" in html
    assert "Held-out loss when the terms were chosen: 0." in html


def test_the_commands(tmp_path, capsys):
    frame = visits(2000).drop(columns="note")
    frame["city"] = frame.city.where(frame.age < 60, "oslo")
    (model := train_table(frame, "city")).save(tmp_path / "model")
    rows = frame[:5].assign(id=["a\u202eb", "c\rd", "=1", "x", "y"])
    rows.to_csv(tmp_path / "rows.csv", index=False, lineterminator="\r\n")

    def run(command, *flags):
        assert main([command, str(tmp_path / "model"), str(tmp_path / "rows.csv"), *flags]) == 0
        return capsys.readouterr().out

    found = list(csv.DictReader(io.StringIO(run("explain", "--top", "2", "--id", "id"))))
    assert [row["id"] for row in found] == ["a\\u202eb", "c\\rd", "'=1", "x", "y"]
    assert [row["class"] for row in found] == model.predict(rows).tolist()
    np.testing.assert_allclose(
        [float(row["margin"]) for row in found], model.decision_function(rows).max(1), atol=1e-4
    )
    assert run("explain").splitlines() == [
        line.split(", ", 1)[1] for line in str(model.explain(tmp_path / "rows.csv")).splitlines()
    ]
    top = np.array([line.split() for line in run("predict", "--top", "2").splitlines()])
    np.testing.assert_array_equal(top[:, 0], model.predict(rows))
    np.testing.assert_allclose(
        top[:, 1::2].astype(float), -np.sort(-model.predict_proba(rows))[:, :2]
    )
    assert run("predict", "--top", "9", "--csv").splitlines()[0].endswith("label 4,probability 4")
