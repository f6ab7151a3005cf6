from fractions import Fraction
from itertools import product
from math import comb

import numpy as np
import pytest
from numpy.testing import assert_allclose

from adabatch_mp import theory

MODES = ["minibatch", "adabatch", "inverse_frequency"]


@pytest.mark.parametrize("batch_size", [1, 2, 3, 5])
@pytest.mark.parametrize("values", [(0, 0, 3, -1), (0, 0, 0, 2), (1, 2, -7), (0, 1, -1), (0,)])
def test_lemma_1_equals_the_average_over_every_batch(values, batch_size):
    updates = [
        Fraction(sum(batch), max(batch_size - batch.count(0), 1))
        for batch in product(values, repeat=batch_size)
    ]
    z = np.array(values)
    arguments = np.mean(z != 0), batch_size, z.mean()
    assert_allclose(theory.update_mean(*arguments), float(sum(updates) / len(updates)), 1e-13)
    assert_allclose(
        theory.update_second_moment(*arguments, np.mean(z**2)),
        float(sum(update**2 for update in updates) / len(updates)),
        1e-13,
    )


def test_lemma_1_keeps_its_precision_for_every_p():
    # Where Z is not zero, it has mean 2 and variance 3.
    p, size = np.array([0, 1e-200, 1e-17, 1e-9, 0.3, 1 - 1e-12, 1]), 20
    exact = []
    for q in map(Fraction, p):
        chance = {i: comb(size, i) * q**i * (1 - q) ** (size - i) for i in range(1, size + 1)}
        second = sum(c * (4 + Fraction(3, i)) for i, c in chance.items())
        exact.append((float(2 * sum(chance.values())), float(second)))
    mean, second_moment = np.transpose(exact)
    assert_allclose(theory.update_mean(p, size, 2 * p), mean, 1e-13)
    assert_allclose(theory.update_second_moment(p, size, 2 * p, 7 * p), second_moment, 1e-13)


@pytest.mark.parametrize("batch_size", [5, 49, 2000])
def test_lemma_2_bounds_the_second_moment(batch_size):
    p = np.geomspace(5 / batch_size, 1, 20)
    arguments = p, batch_size, p * [[0], [1], [2]], 4 * p
    ratio = theory.second_moment_bound(*arguments) / theory.update_second_moment(*arguments)
    assert ratio.shape == (3, 20)
    assert 1 < ratio.min() < ratio.max() < 5 + 1e-9


def test_lemma_2_by_hand():
    assert theory.second_moment_bound(0.5, 10, 1, 3) == pytest.approx(1023 / 1024 * (6 + 4))


CONSTANTS = {"smoothness": 3, "row_smoothness": 5}
RUN = CONSTANTS | {"steps": 7, "step_size": 0.04, "gradient_variance": 11, "convexity": 2}


@pytest.mark.parametrize(
    ("mode", "inverse_limit", "rate", "distance", "noise"),
    [
        ("minibatch", 1.5 + 5, 1 / 4, 1 + 4, 1 / 2),
        ("adabatch", 3 + 10, 7 / 16, 4 / 7 + 4 * 2 / 3, 1),
        ("inverse_frequency", 3 + 20, 1, 1 / 4 + 4 / 2, 2),
    ],
)
def test_table_1_by_hand(mode, inverse_limit, rate, distance, noise):
    p = [0.25, 0, 0.5]  # the absent feature must count for nothing
    assert theory.step_limit(mode, p, 2, **CONSTANTS) == pytest.approx(1 / inverse_limit)
    assert theory.convergence_bound(mode, p, 2, initial_error=[1, 9, -2], **RUN) == pytest.approx(
        (1 - 0.04 * rate) ** 7 * distance / 0.04 + 0.08 * noise * 11
    )


@pytest.mark.parametrize("batch_size", [1, 8])
@pytest.mark.parametrize("mode", MODES)
def test_table_1_bounds_simulated_least_squares(mode, batch_size):
    rng = np.random.default_rng(0)
    X = rng.choice([-1.0, 1.0], (200, 3)) * (rng.random((200, 3)) < [0.2, 0.4, 0.8])
    y = X @ [2, -2, 1] + rng.normal(size=200)
    best = np.linalg.lstsq(X, y, rcond=None)[0]
    p, hessian, row_norms = np.mean(X != 0, axis=0), X.T @ X / 200, np.sum(X**2, axis=1)
    convexity, *_, smoothness = np.linalg.eigvalsh(hessian / np.sqrt(np.outer(p, p)))
    constants = {"smoothness": smoothness, "row_smoothness": row_norms.max()}
    step = theory.step_limit(mode, p, batch_size, **constants)
    rate = {"minibatch": p.min(), "adabatch": 1 - (1 - p.min()) ** batch_size}.get(mode, 1)
    alpha = 1 - step * convexity * rate / 2

    w, total, weight, ratios = np.zeros((50, 3)), 0, 0, []  # 50 independent runs
    for steps in range(1, 201):
        total, weight = alpha * total + w, alpha * weight + 1
        error = total / weight - best
        bound = theory.convergence_bound(
            mode,
            p,
            batch_size,
            steps=steps,
            step_size=step,
            initial_error=-best,
            gradient_variance=np.mean((X @ best - y) ** 2 * row_norms),
            convexity=convexity,
            **constants,
        )
        ratios.append(np.mean(np.sum(error @ hessian * error, axis=1)) / 2 / bound)
        rows = rng.integers(200, size=(50, batch_size))
        residuals = np.einsum("rbk,rk->rb", X[rows], w) - y[rows]
        divisor = {
            "minibatch": batch_size,
            "adabatch": np.maximum(np.count_nonzero(X[rows], axis=1), 1),
            "inverse_frequency": p * batch_size,
        }[mode]
        w = w - step * np.einsum("rb,rbk->rk", residuals, X[rows]) / divisor
    assert 0.01 < max(ratios) <= 1  # it holds, and says something


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (theory.update_mean, ([0.5, 1.1], 2, 1), "p must lie"),
        (theory.update_mean, (-0.1, 2, 1), "p must lie"),
        (theory.update_mean, (np.nan, 2, 1), "p must be finite"),
        (theory.update_mean, (0.5, 0, 1), "batch_size"),
        (theory.update_mean, (0.5, 2, np.inf), "mean must be finite"),
        (theory.update_second_moment, (0.5, 2.5, 1, 3), "batch_size"),
        (theory.update_second_moment, (0.5, 2, 1, 1.9), "second_moment"),
        (theory.update_second_moment, (0.5, 2, 0, -1), "second_moment"),
        (theory.update_second_moment, (0, 2, 1, 1), "second_moment"),
        (theory.second_moment_bound, ([0.5, 0.49], 10, 0, 1), "at least 5"),
    ],
)
def test_lemmas_refuse_bad_input(function, arguments, message):
    with pytest.raises(ValueError, match=message):
        function(*arguments)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("mode", "hogwild"),
        ("p", [0, 0]),
        ("batch_size", 0),
        ("steps", 0),
        ("step_size", 0),
        ("step_size", 1.001 / 13),
        ("initial_error", [1]),
        ("gradient_variance", -1),
        ("convexity", 4),
        ("smoothness", np.nan),
        ("row_smoothness", 0),
    ],
)
def test_table_1_refuses_bad_input(name, value):
    good = RUN | {"mode": "adabatch", "p": [0.25, 0.5], "batch_size": 2, "initial_error": [1, 1]}
    with pytest.raises(ValueError, match=f"^{name} must"):
        theory.convergence_bound(**good | {name: value})
