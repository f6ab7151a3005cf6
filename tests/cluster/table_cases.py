"""Tables that ranks, partitions and one machine must treat alike."""

import numpy as np
import pandas as pd

from adabatch_mp._features.table.parts import CUTS


def planted(rows, seed=0):
    """The label depends on a box in six columns, and on nothing else."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, 6)).round(3)
    inside = (x > [-1.2, -1.0, -1.4, -1.1, -1.3, -1.2]).all(axis=1)
    day = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(rows) * 90 // rows, "D")
    return pd.DataFrame(x, columns=list("abcdef")).assign(
        day=day.strftime("%Y-%m-%d"),
        who=[f"c{number}" for number in rng.integers(rows // 5, size=rows)],
        y=(rng.random(rows) < np.where(inside, 0.95, 0.05)).astype(int),
    )


def with_copies(rows):
    """The copies come last, and so lie on another rank than their originals."""
    frame = planted(rows)
    return pd.concat([frame, frame[frame.y == 1]], ignore_index=True)


def assert_finds_the_box(model):
    layout, test = model._encoder.layout, planted(2000, seed=1)
    assert any(term.views[0].name == CUTS for term in layout.terms)
    assert np.mean(model.predict(test) == test.y) > 0.91  # 0.95 at best


def assert_alike(model, alone, atol=1e-3):
    test = planted(500, seed=1)
    assert (model.columns, model.options["epochs"]) == (alone.columns, alone.options["epochs"])
    assert model.history[-1]["rows"] == alone.history[-1]["rows"]
    np.testing.assert_allclose(model.predict_proba(test), alone.predict_proba(test), atol=atol)


def stop(model):
    return len(model.history) == 2


def fixture_table():
    """Of the checkpoints in tests/fixtures, which were written after 2 of 4 epochs."""
    i = np.arange(300) % 200
    columns = {"a": i * 37 % 101 / 4, "b": i * 11 % 53, "c": [f"v{n}" for n in i * 7 % 23]}
    return pd.DataFrame(columns | {"d": i * 5 % 41, "y": (i * 37 % 101 > 50) ^ (i % 9 == 0)})
