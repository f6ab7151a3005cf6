"""Numbers as they come, and a score for models of them."""

import numpy as np
from scipy.special import expit


def draw_labels(margins, rng):
    return (rng.random(len(margins)) < expit(margins)).astype(int)


def unscaled_table(rows, seed=0):
    """A year, an income, a pH and an age. The true model's log loss is 0.46."""
    rng = np.random.default_rng(seed)
    Z = rng.normal(size=(rows, 4))
    return Z * [10, 5e4, 0.01, 12] + [2005, 1e5, 7.4, 45], draw_labels(Z @ [1, 1, -1, 1], rng)


def log_loss(model, X, y):
    return np.logaddexp(0, np.where(y > 0, -1, 1) * model.decision_function(X)).mean()


def r_squared(model, X, y):
    return 1 - np.mean((model.predict(X) - y) ** 2) / np.var(y)


def in_chunks(X, y, rows):
    return [(X[at : at + rows], y[at : at + rows]) for at in range(0, len(y), rows)]
