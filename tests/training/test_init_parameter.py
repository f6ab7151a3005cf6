"""A loss that is passed again with `init` keeps its parameter."""

import numpy as np
import pytest

from adabatch_mp import train, train_stream, train_table

X, y = np.ones((2000, 1)), np.random.default_rng(0).random(2000)
CALLS = [
    lambda **options: train(X, y, **options),
    lambda **options: train_stream([(X, y)], **options),
    lambda **options: train_table({"x": np.arange(2000) % 2, "y": y}, "y", **options),
]


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(("loss", "option"), [("quantile", "quantile"), ("huber", "huber_delta")])
def test_the_same_loss_keeps_its_parameter(call, loss, option):
    first = call(loss=loss, **{option: 0.9})
    assert call(init=first, loss=loss).options[option] == 0.9
    assert call(init=first, loss=loss, **{option: 0.5}).options[option] == 0.5


def test_a_high_quantile_stays_high():
    first = train(X, y, loss="quantile", quantile=0.9)
    later = train(X, y, loss="quantile", init=first)
    assert later.predict(X[:1]) == pytest.approx(0.9, abs=0.03)
