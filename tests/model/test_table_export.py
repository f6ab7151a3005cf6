"""A table's model, exported, gives the model's own results on each real engine."""

import sqlite3
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from adabatch_mp import train, train_table
from adabatch_mp._cli import main
from adabatch_mp._features.table.candidates import Kind
from adabatch_mp._training.tables import holdout

from ..support.engines import ENGINES, TABLE, on_duckdb, on_sqlite, scored
from ..support.tables import pd, visits

pytestmark = pytest.mark.filterwarnings("ignore:these .* rows do not look like")
CITY = "ci\"ty's {0} \\ ;--"
CITIES = ["paris", "O'Hare", 'say "hi"', "back\\slash", "東京", "{0}", "'); DROP TABLE x;--", "%s"]


def rows(n, seed, zone=None):
    rng = np.random.default_rng(seed)
    frame = visits(n, seed).drop(columns=["note", "city", "bought"])
    frame[CITY], frame["member"] = rng.choice(CITIES, n), rng.random(n) < 0.4
    frame["user"] = np.char.add("u", (400 * rng.random(n) ** 2).astype(int).astype(str))
    frame["zip"], frame["years"] = 1000 + 3 * rng.integers(400, size=n), rng.uniform(0.1, 2, n)
    frame["price"] = rng.lognormal(size=n).round(2)
    moments = pd.to_datetime(1.6e9 + rng.integers(800 * 86400, size=n), unit="s")
    frame["time"] = moments.tz_localize("UTC").tz_convert(zone) if zone else moments
    y = np.sin(frame.zip * 37) + frame.member * frame.age.fillna(30) / 40 + (frame.time.dt.hour < 6)
    y += frame[CITY].str.len() % 3 * (frame.device == "tv") + frame.user.str[1:].astype(int) % 2
    return frame, (y + rng.normal(0, 0.5, n)).to_numpy()


def odd_rows(zone=None):
    """With missing cells, values that training never saw, and other spellings."""
    frame = rows(240, 1, zone)[0].astype({"zip": float})
    for start, name in enumerate(["age", "time", CITY, "user", "zip", "price", "device"]):
        frame.loc[start::19, name] = None
    frame.loc[8::19, "user"], frame.loc[9::19, CITY] = "stranger", "PARIS"
    frame.loc[10::19, "zip"], frame.loc[11::19, "zip"] = 99999, 1003.5
    frame.loc[12::19, "device"], frame.loc[13::19, "age"] = "N/A", 1e30
    frame.loc[14::19, "time"] += pd.Timedelta(days=9000, milliseconds=250)
    frame.loc[15::19, "time"] -= pd.Timedelta(days=25000)
    return frame


@cache
def model_of(task):
    """With every kind of term, whatever held-out rows would say."""
    frame, y = rows(3000, 0, "America/New_York" if task == "zoned" else None)
    options = {
        "two classes": {"label": np.where(y > 1.5, "it's", "no"), "crosses": [("user", "zip")]},
        "three classes": {"label": np.digitize(y, [1, 2])},
        "counts": {"label": np.exp(y).round(), "loss": "tweedie", "exposure": "years"},
        "zoned": {"label": y, "loss": "squared", "factors": 3, "monotone": {"price": 1}},
    }[task]
    kinds = {Kind.CROSSES: 1, Kind.FINE: 1, Kind.ID_PAIRS: 1, Kind.TREES: 0.5}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(holdout.Holdout, "choose", lambda _: (kinds, None))
        patch.setattr("adabatch_mp._features.table.trees.MOST_TREES", 24)
        return train_table(frame, epochs=2, workers=1, **options)


@pytest.mark.parametrize("engine", [*ENGINES, "onnx"])
@pytest.mark.parametrize("task", ["two classes", "three classes", "counts", "zoned"])
def test_an_engine_gives_the_models_results(task, engine, tmp_path):
    model, frame = model_of(task), odd_rows("America/New_York" if task == "zoned" else None)
    assert task != "two classes" or any(term.hashed for term in model._encoder.layout.terms)
    found, close = scored(model, engine, frame, tmp_path), {"rtol": 1e-5, "atol": 1e-5}
    if engine != "onnx":
        assert list(found)[: len(frame.columns)] == list(frame)
        found = found.set_index("id").loc[frame.id]
        margins = found.filter(like="margin").to_numpy().squeeze()
        np.testing.assert_allclose(margins, model.decision_function(frame), rtol=0, atol=1e-5)
    if model.classes_ is None:
        np.testing.assert_allclose(np.ravel(found["prediction"]), model.predict(frame), **close)
        return
    labels = found["label" if engine == "onnx" else "prediction"]
    np.testing.assert_array_equal(labels, model.predict(frame))
    chances = found["probabilities"] if engine == "onnx" else found.filter(like="probability")
    np.testing.assert_allclose(chances, model.predict_proba(frame)[:, -chances.shape[1] :], **close)


@pytest.mark.parametrize("engine", [*ENGINES, "onnx"])
def test_a_number_on_an_edge_is_in_the_bin_above(engine, tmp_path):
    model = model_of("counts")
    layout = model._encoder.layout
    edges = next(f.known for f in layout.fields if layout.columns[f.column].name == "price")
    prices = np.concatenate([edges, np.nextafter(edges, 0)])
    frame = rows(len(prices), 2)[0].assign(price=prices)
    found = scored(model, engine, frame, tmp_path)
    found = found if engine == "onnx" else found.set_index("id").loc[frame.id]
    np.testing.assert_allclose(np.ravel(found["prediction"]), model.predict(frame), rtol=2e-5)


@pytest.mark.parametrize(("name", "cell"), [("price", "1,234.5"), ("time", "13/04/2024")])
def test_sqlite_stops_at_a_cell_that_it_would_misread(name, cell, tmp_path):
    frame = rows(3, 1)[0].assign(**{name: cell})
    with pytest.raises((sqlite3.Error, pd.errors.DatabaseError), match="JSON"):
        scored(model_of("counts"), "sqlite", frame, tmp_path)


def test_what_cannot_be_exact_is_refused_by_name(tmp_path):
    path, frame = tmp_path / "model.onnx", visits(600)
    path.write_text("earlier")
    with pytest.raises(ValueError, match="the column 'note' is a text"):
        train_table(frame, "bought").export(path)
    users = frame.drop(columns=["note", "time"]).assign(user=[f"u{n % 400}" for n in range(600)])
    with pytest.raises(ValueError, match="the column 'user' tells its rare values apart"):
        train_table(users, "bought", stream=True).export(path)
    with pytest.raises(ValueError, match="trained on a matrix"):
        train(np.eye(2), [0, 1]).export(path, "sql")
    with pytest.raises(ValueError, match="SQL needs table"):
        model_of("counts").export(path, "sql", dialect="duckdb")
    with pytest.raises(ValueError, match=r"goes to \.sql or \.onnx"):
        replace(model_of("counts")).export(tmp_path / "model.txt")
    assert [each.read_text() for each in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize(("dialect", "run"), [("duckdb", on_duckdb), ("sqlite", on_sqlite)])
def test_the_command(dialect, run, tmp_path):
    (model := model_of("counts")).save(tmp_path / "model")
    flags = ["-o", str(tmp_path / "m.sql"), "--dialect", dialect, "--table", TABLE]
    assert main(["export", str(tmp_path / "model"), *flags]) == 0
    frame = rows(20, 3)[0]
    found = run((tmp_path / "m.sql").read_text("utf-8"), frame).set_index("id").loc[frame.id]
    np.testing.assert_allclose(found["prediction"], model.predict(frame), rtol=2e-5)
