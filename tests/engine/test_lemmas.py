"""The paper's lemmas and its main claim, on the compiled kernel's own updates."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from adabatch_mp import theory, train
from adabatch_mp.datasets import make_sparse_classification

from ..support.reference import mean_loss
from ..support.shared_data import load_task, needs_data

quick = settings(max_examples=40, deadline=None, derandomize=True, database=None)
NON_ZERO = st.sampled_from([-3.0, -1.0, -0.25, 0.5, 1.0, 2.0])


@st.composite
def small_cases(draw):
    """X, y and a batch size. No y is 0, so a row's gradient is non-zero just where the row is."""
    n, features = draw(st.integers(1, 5)), draw(st.integers(1, 3))
    X = draw(arrays(float, (n, features), elements=st.just(0.0) | NON_ZERO, fill=st.nothing()))
    return X, draw(arrays(float, n, elements=NON_ZERO)), draw(st.integers(1, 4))


def updates(X, y, batches, mode):
    """The kernel's update from w = 0, for least squares, after each of `batches` of row numbers.

    Each batch gets its own copy of the features, so one epoch takes every first step at once.
    """
    count, size = batches.shape
    entries, width = sp.coo_matrix(X[batches.ravel()]), X.shape[1]
    columns = entries.col + entries.row // size * width
    apart = sp.csr_matrix((entries.data, (entries.row, columns)), (count * size, count * width))
    return one_epoch(apart, y[batches.ravel()], mode, size, 1.0).reshape(count, width)


def one_epoch(X, y, mode, batch_size, step):
    options = {"loss": "squared", "fit_intercept": False, "schedule": "constant", "shuffle": False}
    model = train(
        X, y, mode=mode, batch_size=batch_size, step_size=step, epochs=1, workers=1, **options
    )
    return -model.coef_ / step


def every_batch(n, size):
    return np.array(list(itertools.product(range(n), repeat=size)))


def moments(X, y):
    """p, E[Z] and E[Z²] for one row's gradient Z at w = 0."""
    Z = -y[:, None] * X
    return (Z != 0).mean(axis=0), Z.mean(axis=0), (Z**2).mean(axis=0)


@quick
@given(small_cases())
def test_lemma_1_mean(case):
    X, y, B = case
    p, mean, _ = moments(X, y)
    found = updates(X, y, every_batch(len(X), B), "adabatch").mean(axis=0)
    np.testing.assert_allclose(found, theory.update_mean(p, B, mean), atol=1e-12)


@quick
@given(small_cases())
def test_lemma_1_second_moment(case):
    X, y, B = case
    p, mean, second = moments(X, y)
    found = (updates(X, y, every_batch(len(X), B), "adabatch") ** 2).mean(axis=0)
    np.testing.assert_allclose(found, theory.update_second_moment(p, B, mean, second), atol=1e-12)


@quick
@given(small_cases(), st.sampled_from(["preconditioned", "wild_adabatch"]))
def test_count_and_expected_count_rules_have_the_same_expectation(case, mode):
    X, y, B = case
    batches = every_batch(len(X), B)
    counted = updates(X, y, batches, "adabatch").mean(axis=0)
    # This rule needs the true p, so the batches share their features, and a step too short to
    # change a margin keeps them all at w = 0.
    rows = batches.ravel()
    expected = one_epoch(X[rows], y[rows], mode, B, 1e-30) / len(batches)
    np.testing.assert_allclose(counted, expected, atol=1e-12)


def test_lemma_1_as_printed_is_false():
    """The statement squares 1 − (1 − p)^B. With constant Z that term is all there is."""
    X, y = np.array([[1.0], [0.0]]), np.ones(2)
    assert (updates(X, y, every_batch(2, 2), "adabatch") ** 2).mean() == 1 - (1 - 0.5) ** 2


@settings(quick, max_examples=10)
@given(arrays(float, 2, elements=NON_ZERO))
def test_lemma_2_bounds_the_second_moment(values):
    X, y, B = np.append(values, 0)[:, None], np.ones(3), 8
    p, mean, second = moments(X, y)
    found = (updates(X, y, every_batch(3, B), "adabatch") ** 2).mean()
    assert found == pytest.approx(theory.update_second_moment(p, B, mean, second)[0])
    assert found <= theory.second_moment_bound(p, B, mean, second)[0]


def generated():
    X, y = make_sparse_classification(64_000, 30_000, 5, noise=0.2)
    return X[:60_000], y[:60_000], X[60_000:], y[60_000:]


def tuned_loss(data, mode, batch_size, first_step):
    """Walk along a grid of steps to the least test loss after two epochs."""
    X, y, X_test, y_test = data
    losses = {}

    def loss_at(step):
        if step not in losses:
            options = {"mode": mode, "batch_size": batch_size, "epochs": 2, "workers": 1}
            model = train(X, y, step_size=step, schedule="linear", **options)
            losses[step] = mean_loss(model, X_test, y_test)
        return losses[step]

    step = first_step
    while (best := min(step, step / 2, step * 2, key=loss_at)) != step:
        step = best
    return losses[step]


@pytest.mark.parametrize("source", ["generated", pytest.param("news20", marks=needs_data)])
def test_large_batches_cost_adabatch_little_and_the_mean_much(source):
    data = generated() if source == "generated" else load_task(source)
    one_row = tuned_loss(data, "minibatch", 1, 8)
    adabatch = tuned_loss(data, "adabatch", 1024, 16)
    mean = tuned_loss(data, "minibatch", 1024, 128)
    assert adabatch < 1.15 * one_row
    assert mean > 1.4 * adabatch
