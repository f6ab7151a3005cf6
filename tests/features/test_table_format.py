"""Saved table models: the documented encoding, the pinned fixture, and altered files."""

import copy
import json
from datetime import datetime, timezone
from pathlib import Path

import numpy as np
import pytest

from adabatch_mp import load_model, train_table
from adabatch_mp._features.table.encoder import ColumnEncoder
from adabatch_mp._solvers.state import OptimiserState

from ..support.table_scorer import Scorer

pytest.importorskip("pyarrow")
FIXTURES = Path(__file__).parents[1] / "fixtures"
CITIES = ["Köln", "Ko\u0308ln", "東京", "Αθήνα", "01067", " 17850.0 ", "TRUE", "NA", None]
CITIES += ["New York", "New\u00a0York"]
WORDS = ["Don’t", "STRASSE", "ÉTÉ", "Ёлка", "ΟΔΟΣ", "οδος", "İyi", "ŁÓDŹ", "VIỆT", "ＡＢＣ１"]
WORDS += ["今日は", "สวัสดี", "안녕", "नमस्ते।", "مرحبا؟", "🙂🙂", "a-b", "x\u00a0y", "3.5!"]


def rows_of(count, seed):
    """Some values in every column are too rare for a level of their own, and so are hashed."""
    rng = np.random.default_rng(seed)
    return [
        {
            "city": rng.choice(CITIES) if rng.random() < 0.9 else f"ü{rng.integers(10**6)}",
            "price": None if rng.random() < 0.1 else float(rng.lognormal()),
            "shop": int(rng.integers(400)),
            "time": datetime.fromtimestamp(int(rng.integers(10**8)), timezone.utc),
            "note": " ".join([*rng.choice(WORDS, 3), f"я{rng.integers(2000)}"][: rng.integers(5)]),
            "tags": {f"é{n}": float(rng.normal()) for n in rng.integers(60, size=2)},
        }
        for _ in range(count)
    ]


def fit():
    import pyarrow as pa

    rows = rows_of(600, seed=0)
    y = [row["shop"] % 2 + (row["city"] == "東京") * (row["price"] or 0) for row in rows]
    for row in rows:
        row["tags"] = [{"name": name, "value": value} for name, value in row["tags"].items()]
    crosses = [("city", "price"), ("city", "tags"), ("shop", "note", "city")]
    return train_table(pa.Table.from_pylist(rows), y, loss="squared", crosses=crosses, epochs=4)


def test_the_documented_encoding_scores_as_the_model_does(tmp_path):
    model, rows = fit(), rows_of(40, seed=1)
    model.save(tmp_path / "model")
    layout, scorer = model._encoder.layout, Scorer(tmp_path / "model")
    assert len({field.reading for field in layout.fields} - {"letters"}) == 5
    assert any(term.hashed for term in layout.terms)
    expected = [scorer.margins(row).item() for row in rows]
    np.testing.assert_allclose(model.decision_function(rows), expected, atol=1e-5)


def test_a_saved_model_keeps_its_margins():
    """The fixture is the model of `fit`, with random weights so that every feature shows."""
    model = load_model(FIXTURES / "model-2-table.npz")
    cases = json.loads((FIXTURES / "model-2-table.json").read_text("utf-8"))
    margins = model.decision_function([case["row"] for case in cases])
    np.testing.assert_allclose(margins, [case["margin"] for case in cases], atol=1e-5)
    optimiser_state = OptimiserState.from_arrays(model._optimiser_state)
    assert (
        optimiser_state.moments.rows,
        optimiser_state.trusted_rows,
        optimiser_state.tuning[2],
    ) == (
        600,
        600,
        50,
    )


def test_a_model_of_version_3_keeps_its_readings():
    """The fixture has random weights, and a column for each reading that version 3 added."""
    model = load_model(FIXTURES / "model-3-table.npz")
    cases = json.loads((FIXTURES / "model-3-table.json").read_text("utf-8"))
    rows, expected = ([case[key] for case in cases] for key in ("row", "margin"))
    np.testing.assert_allclose(model.decision_function(rows), expected, atol=1e-4)
    columns = {name: [row[name] for row in rows] for name in rows[0]}
    np.testing.assert_allclose(model.decision_function(columns), expected, atol=1e-4)
    assert model._encoder.layout.csv.missing == ("-",)


def test_an_altered_encoding_is_refused_or_harmless():
    model, rng, rows = (
        load_model(FIXTURES / "model-2-table.npz"),
        np.random.default_rng(0),
        rows_of(3, 2),
    )
    values, arrays = model._encoder.to_plain()

    def numbers_in(node):
        for key, item in node.items() if isinstance(node, dict) else enumerate(node):
            if isinstance(item, dict | list):
                yield from numbers_in(item)
            elif type(item) is int:
                yield node, key

    refused = 0
    for _ in range(150):
        altered = copy.deepcopy(values)
        places = list(numbers_in(altered))
        node, key = places[rng.integers(len(places))]
        node[key] = int(rng.choice([-1, 0, node[key] - 1, node[key] + 1, 2**31, 2**40]))
        try:
            encoder = ColumnEncoder.from_plain(altered, arrays)
        except ValueError:
            refused += 1
            continue
        encoded = encoder.encode(rows).X.copy()
        assert 0 <= encoded.indices.min() <= encoded.indices.max() < encoded.n_features
    assert refused > 75
