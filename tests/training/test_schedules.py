"""The step over a stream, its classes, and the choice of epochs."""

import numpy as np
import pytest
import scipy.sparse as sp

from adabatch_mp import train, train_stream

from ..support.unscaled import draw_labels, in_chunks, log_loss
from .test_plain_call import one_hot

SIGNS = np.tile([1.0, -1.0], 500)


@pytest.mark.parametrize(
    ("options", "shares"),
    [
        ({}, [1, 1]),
        ({"rows": 2000}, [3 / 4, 1 / 4]),
        ({"rows": 2000, "epochs": 2}, [7 / 8, 5 / 8, 3 / 8, 1 / 8]),
        ({"epochs": 2}, [1, 1, 3 / 4, 1 / 4]),
        ({"rows": 1000}, [1 / 2, 0.01]),
    ],
    ids=["endless", "known length", "two epochs", "length found out", "longer than said"],
)
def test_a_streams_step_decays_from_when_its_length_is_known(options, shares):
    """Inside the hinge's margin each gradient is 1, so the weight is the sum of the steps."""
    weights = [0]
    train_stream(
        [(SIGNS[:, None], SIGNS)] * 2,
        mode="sgd",
        loss="hinge",
        step_size=1e-6,
        fit_intercept=False,
        callback=lambda model: weights.append(model.coef_.item()),
        **options,
    )
    np.testing.assert_allclose(np.diff(weights) / 1e-3, shares, atol=0.006)


def test_the_default_modes_cycles_span_a_streams_chunks():
    rng = np.random.default_rng(0)
    X, margins = one_hot(2000, 8, 50, rng)
    y = draw_labels(2 * margins, rng)
    options = {"epochs": 2, "batch_size": 4, "shuffle": False, "fit_intercept": False}
    streamed, whole = train_stream(in_chunks(X, y, 400), **options), train(X, y, **options)
    assert np.linalg.norm(streamed.coef_ - whole.coef_) < 0.01 * np.linalg.norm(whole.coef_)


@pytest.mark.parametrize("options", [{}, {"l1": 1e-3}], ids=str)
def test_a_first_class_that_turns_out_to_be_the_positive_one(options):
    """The model of the swapped labels needs no mirroring, and must be the exact opposite."""
    rng = np.random.default_rng(0)
    X, margins = one_hot(1000, 8, 50, rng)
    y = draw_labels(2 * margins, rng)
    y[:20] = 1
    mirrored, plain = (train_stream(in_chunks(X, t, 20), **options) for t in (y, 1 - y))
    np.testing.assert_allclose(mirrored.coef_, -plain.coef_, atol=1e-4)
    np.testing.assert_allclose(mirrored.intercept_, -plain.intercept_, atol=1e-4)


def test_a_step_chosen_on_the_first_chunk_is_capped_for_a_few_long_rows():
    rng = np.random.default_rng(0)
    X, _ = one_hot(6000, 4, 10, rng)
    X = sp.diags(np.where((np.arange(6000) >= 5000) & (rng.random(6000) < 0.1), 5.0, 1)) @ X
    y = X @ rng.normal(size=40)
    model = train_stream(in_chunks(X.tocsr(), y, 1000), loss="squared", mode="sgd")
    assert np.mean((model.predict(X) - y) ** 2) < 0.01 * y.var()


def test_small_data_gets_many_epochs_only_if_they_help_on_new_rows():
    rng = np.random.default_rng(0)
    X, margins = one_hot(1500, 8, 20, rng)
    rows, clean = slice(500), 3 * margins
    fits = [train(X[rows], clean[rows], loss="squared", epochs=e) for e in (None, 4)]
    chosen, few = (np.mean((model.predict(X[500:]) - clean[500:]) ** 2) for model in fits)
    assert chosen < few / 4
    noise = rng.integers(0, 2, 1500)
    chosen, many = (
        log_loss(train(X[rows], noise[rows], epochs=e), X[500:], noise[500:]) for e in (None, 32)
    )
    assert max(chosen, many) < 1.03 * np.log(2)  # both are shrunk toward the constant
