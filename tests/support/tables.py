"""A raw table with every kind of column, and effects that the tests know."""

import numpy as np
import pytest

pd = pytest.importorskip("pandas")
pytest.importorskip("pyarrow")

WORDS = ["the", "a", "shop", "was", "great", "awful", "very", "open", "late", "staff"]


def visits(rows, seed=0, with_chances=False):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "id": [f"v{seed}x{number}" for number in range(rows)],
            "city": rng.choice(["paris", "oslo", "köln", "東京"], rows),
            "device": rng.choice(["phone", "desk", "tv"], rows),
            "age": np.where(rng.random(rows) < 0.1, np.nan, rng.integers(36, 160, rows) / 2),
            "shop": rng.integers(20, size=rows),
            "time": pd.to_datetime(1.7e9 + rng.integers(60 * 86400, size=rows), unit="s"),
            "note": [" ".join(words) for words in rng.choice(WORDS, (rows, 4))],
        }
    )
    margins = (
        2.5 * ((frame.city == "paris") == (frame.device == "phone"))
        + (frame.age.fillna(49) - 49) / 25
        + np.sin(frame.shop * 37) / 2
        + (frame.time.dt.hour < 6) * 1.0
        + 1.5 * frame.note.str.contains("great")
        - 2.5
    )
    chances = 1 / (1 + np.exp(-margins))
    frame["bought"] = rng.random(rows) < chances
    return frame.assign(chance=chances) if with_chances else frame


def log_loss(model, frame):
    return np.logaddexp(0, model.decision_function(frame) * (1 - 2 * frame.bought)).mean()
