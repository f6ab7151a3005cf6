"""Step sizes that follow from the data's scale alone."""

import numpy as np
import scipy.sparse as sp

from ..._data.problem import Problem
from ..._data.rows import random_rows
from ..._engine.plan import intercept_rate
from ..._method.losses import Tweedie
from ..._method.options import Request
from ..._method.rules import MEAN

LONGEST_BOUNDED_STEP = 16  # times the first guess
POWER_ENTRIES, POWER_ITERATIONS = 2**17, 8


def _curvature(problem: Problem, options: Request) -> float:
    loss = options.loss_traits
    softmax = loss.gives_probabilities and problem.targets.shape[1] < problem.task.outputs
    if isinstance(loss, Tweedie):  # at the best constant
        return float(problem.targets.mean(dtype=float) or 1) ** (2 - loss.power)
    return loss.curvature * (2 if softmax else 1)


def _largest_smoothness(problem: Problem, options: Request) -> float:
    """The largest curvature of any one row's loss."""
    norms = problem.squared_norms + intercept_rate(problem, options)
    if problem.sample_weight is not None:
        norms *= problem.sample_weight
    return _curvature(problem, options) * float(norms.max() or 1)


def unevenness(problem: Problem) -> float:
    """mean(q²) / mean(q)² for q = weight·‖x‖²: 1 if the rows are alike, more if a few dominate."""
    shares = problem.squared_norms / problem.scale
    if problem.sample_weight is not None:
        shares *= problem.sample_weight
    return max(1.0, float(np.einsum("i,i", shares, shares)) / len(problem))


def first_guess(problem: Problem, options: Request, batch_size: int, features_used: float) -> float:
    """Where a search starts: a step that moves a typical row's margin by about its error."""
    rule, loss = options.mode_traits.rule, options.loss_traits
    spread = 1.0 if loss.classifies else float(problem.targets.std(dtype=np.float64)) or 1.0
    if rule.needs == "squares":  # its moves do not grow with the gradient
        return loss.reach * spread / float(np.sqrt(problem.scale * problem.row_length))
    # Long rows can blow up a loss whose slope is unbounded, so there they weigh more.
    if loss.largest_slope < np.inf:
        spaced = problem.squared_norms[:: 1 + len(problem) // 2**16]
        norm = float(np.mean(np.sqrt(spaced))) ** 2 or problem.scale
    else:
        norm = problem.scale * unevenness(problem)
    step = loss.reach / _curvature(problem, options) / norm
    if spread > loss.largest_slope:  # the gradient is then smaller than the error
        step *= min(spread / loss.largest_slope, 1e12)
        step = min(step, float(np.finfo(problem.dtype).max) / 2**20)
    return step * rule.step_factor(batch_size, features_used / problem.row_length)


def step_ceiling(problem: Problem, options: Request, batch_size: int) -> float:
    """A step that cannot blow up on these rows, whatever rows it was chosen on."""
    if options.loss_traits.largest_slope < np.inf or options.mode_traits.rule.needs == "squares":
        return LONGEST_BOUNDED_STEP * first_guess(problem, options, batch_size, 0)
    return 2 / _largest_smoothness(problem, options)


def step_of_theory(problem: Problem, options: Request, batch_size: int) -> float:
    """1/(2L) for SVRG and SAGA, where L bounds the curvature of a batch under its rule."""
    smoothness = _largest_smoothness(problem, options)
    if options.mode_traits.rule is MEAN:
        mean = _curvature(problem, options) * _top_eigenvalue(problem, options)
        smoothness = min(smoothness, smoothness / batch_size + mean)
    return 1 / (2 * smoothness)


def _top_eigenvalue(problem: Problem, options: Request) -> float:
    """Of the mean of x·xᵀ, by power iteration on a sample, plus all that the intercept can add."""
    size = min(len(problem), max(256, int(POWER_ENTRIES / problem.row_length)))
    sample = problem.take(random_rows(len(problem), size)).without_empty_columns()[0]
    rows, indptr = sample.matrix, np.append(0, sample.matrix.spans[:, 1])
    X = sp.csr_matrix((rows.values, rows.indices, indptr), (size, rows.n_features), np.float64)
    weights = 1 if sample.sample_weight is None else np.sqrt(sample.sample_weight, dtype=np.float64)
    vector, eigenvalue = 1 + random_rows(size, size) / size, 0.0
    for _ in range(POWER_ITERATIONS):
        vector /= np.linalg.norm(vector) or 1
        vector = weights * problem.group.sum(X @ (X.T @ (weights * vector))) / size / problem.scale
        eigenvalue = float(np.linalg.norm(vector))
    return eigenvalue * problem.scale + intercept_rate(problem, options)
