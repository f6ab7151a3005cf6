"""Step sizes that follow from the data's scale alone."""

import numpy as np
import scipy.sparse as sp

from ..._data.problem import Problem
from ..._engine.plan import intercept_rate
from ..._method.modes import Rule
from ..._method.options import Options
from .trial import Sample, random_rows

LONGEST_BOUNDED_STEP = 16  # times the first guess
POWER_ENTRIES, POWER_ITERATIONS = 2**17, 8


def _curvature(problem: Problem, options: Options) -> float:
    softmax = options.loss == "logistic" and problem.targets.shape[1] < problem.task.outputs
    return 0.5 if softmax else options.loss_traits.curvature


def _largest_smoothness(problem: Problem, options: Options) -> float:
    """The largest curvature of any one row's loss."""
    norms = problem.squared_norms + intercept_rate(problem, options)
    if problem.sample_weight is not None:
        norms *= problem.sample_weight
    return _curvature(problem, options) * float(norms.max() or 1)


def _spaced(array: np.ndarray) -> np.ndarray:
    return array[:: 1 + len(array) // 2**16]


def unevenness(problem: Problem) -> float:
    """mean(q²) / mean(q)² for q = weight·‖x‖²: 1 if the rows are alike, more if a few dominate."""
    shares = problem.squared_norms / problem.scale
    if problem.sample_weight is not None:
        shares *= problem.sample_weight
    return max(1.0, float(np.einsum("i,i", shares, shares)) / len(problem))


def first_guess(problem: Problem, options: Options, features_used: float) -> float:
    """Where a search starts: a step that moves a typical row's margin by about its error."""
    assert options.batch_size
    rule, traits = options.mode_traits.rule, options.loss_traits
    reach = 4 if options.loss == "logistic" else 1
    # Long rows matter most where they can blow up, and least where they only overshoot.
    if traits.bounded_slope:
        norm = float(np.mean(np.sqrt(_spaced(problem.squared_norms)))) ** 2 or problem.scale
    else:
        norm = problem.scale * unevenness(problem)
    step = reach / _curvature(problem, options) / norm
    spread = 1.0 if traits.classifies else float(problem.targets.std(dtype=np.float64)) or 1.0
    if rule == Rule.ADAGRAD:  # its steps do not grow with the gradient
        return reach * spread / float(np.sqrt(problem.scale * problem.row_length))
    if options.loss == "huber":  # nor, past delta, do these
        step *= min(max(1.0, spread / options.huber_delta), 1e12)
        step = min(step, float(np.finfo(problem.dtype).max) / 2**20)
    if rule == Rule.MEAN:
        return step * options.batch_size**0.5
    if rule == Rule.INVERSE_FREQUENCY:  # 1/p_k averages features_used / row_length over entries
        return step / max(1.0, features_used / problem.row_length / options.batch_size)
    return step


def step_ceiling(problem: Problem, options: Options) -> float:
    """A step that cannot blow up on these rows, whatever rows it was chosen on."""
    if options.loss_traits.bounded_slope or options.mode_traits.rule == Rule.ADAGRAD:
        return LONGEST_BOUNDED_STEP * first_guess(problem, options, 0)
    return 2 / _largest_smoothness(problem, options)


def step_of_theory(problem: Problem, options: Options) -> float:
    """1/(2L) for SVRG and SAGA, where L bounds the curvature of a batch under its rule."""
    assert options.batch_size
    smoothness = _largest_smoothness(problem, options)
    if options.mode_traits.rule == Rule.MEAN:
        mean = _curvature(problem, options) * _top_eigenvalue(problem, options)
        smoothness = min(smoothness, smoothness / options.batch_size + mean)
    return 1 / (2 * smoothness)


def _top_eigenvalue(problem: Problem, options: Options) -> float:
    """Of the mean of x·xᵀ, by power iteration on a sample, plus all that the intercept can add."""
    size = min(len(problem), max(256, int(POWER_ENTRIES / problem.row_length)))
    sample = Sample(problem, random_rows(len(problem), size), None).problem
    rows, indptr = sample.rows, np.append(0, sample.rows.spans[:, 1])
    X = sp.csr_matrix((rows.values, rows.indices, indptr), (size, rows.n_features), np.float64)
    weights = 1 if sample.sample_weight is None else np.sqrt(sample.sample_weight, dtype=np.float64)
    vector, eigenvalue = 1 + random_rows(size, size) / size, 0.0
    for _ in range(POWER_ITERATIONS):
        vector /= np.linalg.norm(vector) or 1
        vector = weights * problem.group.sum(X @ (X.T @ (weights * vector))) / size / problem.scale
        eigenvalue = float(np.linalg.norm(vector))
    return eigenvalue * problem.scale + intercept_rate(problem, options)
