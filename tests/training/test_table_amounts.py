"""The amounts of a list's items are learnt from at any size, and Vowpal Wabbit's names as given."""

import numpy as np
import pytest

from adabatch_mp import load_model, train_table
from adabatch_mp._features.table.naming import common_features
from adabatch_mp._features.table.scales import factors_of

pa = pytest.importorskip("pyarrow")

ROWS = 4000
RANDOM = np.random.default_rng(0)
PRICE, RATE = RANDOM.lognormal(0, 0.5, ROWS), RANDOM.random(ROWS) * 0.02
CITY, LUCK = RANDOM.integers(0, 5, ROWS), RANDOM.logistic(size=ROWS)
MARGIN = 300 * (RATE - 0.01) + (CITY - 2) / 2


def vowpal(folder, prices, margins=MARGIN):
    rows = zip(np.where(margins > LUCK, 1, -1), prices, RATE, CITY, strict=True)
    path = folder / "rows.vw"
    path.write_text("".join(f"{y} |n price:{p} ctr:{r} flag |c c{c}\n" for y, p, r, c in rows))
    return path


def excess(found, margins=MARGIN):
    """Of the log loss, over that of the true margins."""
    signs = np.where(margins > LUCK, -1, 1)
    return (np.logaddexp(0, signs * found) - np.logaddexp(0, signs * margins)).mean()


def scales_of(model):
    field = model._encoder.layout.fields[0]
    return {field.known.string(i): field.scales[i + 1] for i in range(field.n_known)}


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("size", [1e-9, 1, 50, -2e5, 1e25])
def test_a_price_of_any_size(size, stream, tmp_path):
    path = vowpal(tmp_path, size * PRICE)
    model = train_table(path, workers=1, stream=stream)
    assert excess(model.decision_function(path)) < (0.06 if stream else 0.01)
    assert scales_of(model)["flag"] == 1


def test_a_saved_model_scores_a_dict_as_its_line(tmp_path):
    path = vowpal(tmp_path, 2e5 * PRICE)
    model = train_table(path, workers=1)
    model.save(tmp_path / "model.npz")
    row = {"n": {"price": 2e5 * PRICE[0], "ctr": RATE[0], "flag": 1}, "c": [f"c{CITY[0]}"]}
    found = load_model(tmp_path / "model.npz").decision_function(row)
    assert found == pytest.approx(model.decision_function(path)[:1], abs=1e-4)
    names = [name for name, _ in model.top_features()]
    assert names.index("n has ctr") < names.index("n has price")

    layout = model._encoder.layout
    features, groups, _ = common_features(layout, 0)
    weights = model.coef_.ravel()[features] * factors_of(layout, layout.terms[0], groups)
    assert weights.max() == pytest.approx(300, rel=0.15)


def test_amounts_in_a_cross(tmp_path):
    margins = 150 * (RATE - 0.01) * (CITY - 2)
    path = vowpal(tmp_path, 2e5 * PRICE, margins)
    model = train_table(path, workers=1, crosses=[("n", "c")])
    assert excess(model.decision_function(path), margins) < 0.01


def test_a_few_wild_amounts_do_not_spoil_the_rest(tmp_path):
    prices = 50 * PRICE
    prices[::400] = 1e12
    path = vowpal(tmp_path, prices)
    assert excess(train_table(path, workers=1).decision_function(path)) < 0.01


def test_wild_amounts_in_later_rows_are_clipped(tmp_path):
    model, prices = train_table(vowpal(tmp_path, 50 * PRICE), workers=1), 50 * PRICE
    prices[::400] = 1e12
    model = train_table(vowpal(tmp_path, prices), init=model, workers=1)
    assert excess(model.decision_function(vowpal(tmp_path, 50 * PRICE))) < 0.01


def test_items_seen_once_are_scaled_together(tmp_path):
    path = vowpal(tmp_path, [f"1 once{i}:{1e5 * price}" for i, price in enumerate(PRICE)])
    model = train_table(path, workers=1)
    assert excess(model.decision_function(path)) < 0.01


@pytest.mark.parametrize("kind", ["counts", "embedding"])
def test_amounts_of_a_fair_size_keep_their_proportions(kind):
    rng = np.random.default_rng(1)
    amounts = rng.geometric(0.6, (500, 64)) if kind == "counts" else rng.normal(0, 1 / 8, (500, 64))
    model = train_table({"e": pa.array((amounts * 1.0).tolist()), "y": np.arange(500) % 2}, "y")
    assert (model._encoder.layout.fields[0].scales == 1).all()


def test_vowpal_wabbits_names_are_opaque(tmp_path):
    names = ["null", "na", "true", "1", "1.0", "TRUE", "?"]
    path = tmp_path / "rows.vw"
    path.write_text("".join(f"{i} |w {name}\n" for i, name in enumerate(names)) * 100)
    model = train_table(path, loss="squared", workers=1)
    assert model.predict(path)[:7] == pytest.approx(range(7), abs=0.1)
    assert [model.predict({"w": [name]})[0] for name in names] == pytest.approx(range(7), abs=0.1)
