"""Runs of letters, hats, grown crosses and codes: how they are scored, named and reported."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from adabatch_mp import load_model, train_table
from adabatch_mp._features.table import naming
from adabatch_mp._features.table.layout import Layout
from adabatch_mp._features.table.parts import HAT, Column, Field, Strings, Term, View
from adabatch_mp._model.model import scorecard_of
from adabatch_mp._model.reports.effects import effects_of, importances

from ..support.table_scorer import Scorer

pytest.importorskip("pyarrow")
FIXTURES = Path(__file__).parents[1] / "fixtures"
TOPICS = ["arrived", "declined", "transfer", "exchange", "verification", "withdrawal"]


def misspelt(word, rng):
    at = rng.integers(len(word))
    return word[:at] + rng.choice(list("abcdefghijklmnopqrstuvwxyz")) + word[at + 1 :]


def letters_of(model):
    return [field for field in model._encoder.layout.fields if field.reading == "letters"]


def test_a_misspelt_word_is_understood():
    rng = np.random.default_rng(0)
    y = rng.choice(TOPICS, 400)
    texts = [f"my card has not been {misspelt(topic, rng)} yet" for topic in y]
    model = train_table({"text": texts}, y, workers=1)
    asked = ["my crad hasnt arived", "why was it decliend", "a withdrawl"]
    expected = ["arrived", "declined", "withdrawal"]
    assert model.predict({"text": asked}).tolist() == expected
    assert [model.predict({"text": text}).item() for text in asked] == expected


def test_a_new_job_title_is_known_by_its_words():
    rng = np.random.default_rng(0)
    ranks = {"Junior": 0, "Senior": 3, "Chief": 6}
    titles = [f"{rank} clerk{n}" for rank in ranks for n in range(60)]
    titles = rng.choice(titles, 500).tolist()
    y = [ranks[title.split()[0]] + rng.normal() for title in titles]
    model = train_table({"job": titles}, y, loss="squared", columns={"job": "category"}, workers=1)
    junior, chief = model.predict({"job": ["Junior clerk99", "Chief clerk99"]})
    assert chief - junior > 4
    (effect,) = effects_of(scorecard_of(model), "job")
    effect = effect.take(np.flatnonzero(np.isin(effect.labels, titles)))
    left = model.predict({"job": effect.labels}) - effect.weights[:, 0]
    assert np.ptp(left) < 1e-4


@pytest.mark.parametrize("words", [list("今日天气很好我们去公园"), ["long" * 20, "word" * 20]])
def test_characters_and_long_texts_get_no_letters(words):
    rng = np.random.default_rng(0)
    texts = [" ".join(rng.choice(words, 8)) for _ in range(100)]
    model = train_table({"t": texts}, [0, 1] * 50, columns={"t": "text"}, workers=1)
    assert not letters_of(model)


def test_unused_letters_are_neither_saved_nor_read(tmp_path):
    texts = ["yes it is so and so", "no it is not so at all"] * 2
    table = {"t": texts, "y": [0, 1, 0, 1]}  # too few rows to hold any out
    train_table(table, "y", columns={"t": "text"}, workers=1).save(tmp_path / "model")
    model = load_model(tmp_path / "model")
    layout = model._encoder.layout
    assert [field.n_known for field in letters_of(model)] == [0]
    assert not len(layout.reader.read([b"some words"], layout.european, 1).bag(1)[0])
    assert model.predict({"t": texts}).tolist() == table["y"]


def test_a_model_of_version_3_keeps_its_terms():
    """The fixture has random weights, so that every feature shows."""
    model = load_model(FIXTURES / "model-3-terms.npz")
    layout, scorer = model._encoder.layout, Scorer(FIXTURES / "model-3-terms.npz")
    views = [view for term in layout.terms for view in term.views]
    assert any(view.name == HAT for view in views)
    assert any(len(term.views) > 2 and not term.hashed for term in layout.terms)  # a grown cross
    assert any(term.hashed for term in layout.terms)
    assert any(
        view.groups is not None and len(view.groups) < layout.fields[view.field].n_levels
        for view in views
    )
    assert [field.n_known > 0 for field in letters_of(model)] == [True, True]
    cases = json.loads((FIXTURES / "model-3-terms.json").read_text("utf-8"))
    rows, expected = ([case[key] for case in cases] for key in ("row", "margin"))
    for margins in (
        [scorer.margins(row).item() for row in rows],
        [model.decision_function(row).item() for row in rows],
        model.decision_function({name: [row[name] for row in rows] for name in rows[0]}),
    ):
        np.testing.assert_allclose(margins, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("field", "groups", "name"),
    [
        (0, [0, 1, 0, 0, 0, 0, 0], "city = a"),
        (0, [0, 1, 0, 1, 0], "city in {a, c}"),
        (0, [0, 1, 0, 1, 1, 1, 0], "city in {a, c, 2 more}"),
        (0, [0, 0, 1], "city != a"),
        (0, [0, 1, 0, 1, 0, 1], "city not in {b, d}"),
        (0, [0, 0, 0, 0, 0, 0, 1], "city is rare"),
        (1, [1, 1, 1, 0, 0], "x < 2.5 or missing"),
        (1, [1, 0, 0, 0, 0], "x is missing"),
        (1, [0, 0, 0, 1, 1], "x >= 2.5"),
        (2, [0, 1, 1, 0, 0], "shop in {1, 2}"),
        (2, [0, 0, 0, 0, 1], "shop = 9"),
    ],
)
def test_the_name_of_a_group(field, groups, name):
    cities = Strings(np.arange(6, dtype=np.int32), np.frombuffer(b"abcde", np.uint8))
    bins = Field(1, "bins", np.array([1.5, 2.5, 6]), np.full(5, 0.2))
    layout = Layout(
        (Column("city", "category"), Column("x", "number"), Column("shop", "number")),
        (
            Field(0, "categories", cities, np.full(7, 1 / 7), 16),
            bins,
            bins._replace(column=2, codes=np.array([1.0, 2, 3, 9])),
        ),
    )
    layout = replace(layout, terms=(Term((View(field, 2, np.array(groups)),)),))
    assert naming.feature_name(layout, 1) == name


@pytest.fixture(scope="module")
def trained():
    """Only `a` and `b` act together. Each shop has an effect of its own."""
    rng, n = np.random.default_rng(0), 3000
    table = {name: rng.uniform(-1, 1, n) for name in ("wave", "a", "b", "idle")}
    table["shop"], by_shop = 7 * rng.integers(40, size=n), rng.normal(size=280)
    y = np.sin(3 * table["wave"]) + 3 * table["a"] * table["b"] + by_shop[table["shop"]]
    with pytest.MonkeyPatch.context() as patch:
        from adabatch_mp._training.tables import holdout

        kinds = {holdout.Kind.TREES: 1.5}
        patch.setattr(holdout.Holdout, "choose", lambda _: (kinds, None))
        model = train_table(table, y + rng.normal(0, 0.1, n), loss="squared", epochs=16, workers=1)
    return model, by_shop


def test_effects_follow_a_curve_that_hats_and_grown_crosses_share(trained):
    (effect,) = effects_of(scorecard_of(trained[0]), "wave")
    effect = effect.take(np.flatnonzero(effect.shares))
    assert np.abs(effect.weights[:, 0] - np.sin(3 * effect.positions)).max() < 0.25


def test_codes_have_no_order(trained):
    model, by_shop = trained
    (effect,) = effects_of(scorecard_of(model), "shop")
    effect = effect.take(np.flatnonzero(effect.shares))
    assert effect.positions is None
    assert effect.labels == [str(7 * n) for n in range(40)]
    assert np.corrcoef(effect.weights[:, 0], by_shop[::7])[0, 1] > 0.99
    names = [part for name, _ in model.top_features(10**5) for part in name.split(" × ")]
    assert all(name.startswith(("shop = ", "shop in {")) for name in names if "shop" in name)


def test_importances_are_those_of_the_truth(trained):
    model, by_shop = trained
    found = {each.name: each.importance for each in importances(scorecard_of(model))}
    assert len(found) <= 5 + 16
    for name, truth in {"a × b": 1, "wave": 0.72, "shop": by_shop[::7].std()}.items():
        assert found.pop(name) == pytest.approx(truth, abs=0.15)
    assert max(found.values()) < 0.25


def test_each_feature_is_listed_once(trained):
    names = [name for name, _ in trained[0].top_features(10**5)]
    assert len(names) == len(set(names))
    assert any(name.startswith("wave near 0.5") for name in names)
