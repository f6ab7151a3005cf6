"""The moments and convergence bounds of Défossez and Bach, *AdaBatch*, arXiv:1711.01761.

**One coordinate of the update** (Lemmas 1 and 2). Z is one row's gradient in that coordinate,
with p = P(Z ≠ 0), ``mean`` = E[Z] and ``second_moment`` = E[Z²], zeros included. The update A is
the sum of B = ``batch_size`` independent copies of Z divided by the number of non-zero ones, or 0
if there is none. ``p`` and the moments broadcast against each other.

**Convergence** (Table 1). Rows are drawn independently, the step γ is constant, f is one row's
convex loss, F = E[f], F′(w*) = 0, and ``p`` holds each feature's frequency. The constants satisfy

    μ·diag(p) ⪯ F″ ⪯ L·diag(p)    and    f″ ⪯ R²·I

on a convex set that holds w* and the iterates (the paper projects onto it), with μ =
``convexity``, L = ``smoothness`` and R² = ``row_smoothness``. Features with p = 0 never move and
are left out.

Throughout, p⁺ = 1 − (1 − p)^B is the chance that a batch holds the feature.
"""

from numbers import Integral
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

__all__ = [
    "convergence_bound",
    "second_moment_bound",
    "step_limit",
    "update_mean",
    "update_second_moment",
]

_Floats = NDArray[np.float64]


def update_mean(p: ArrayLike, batch_size: int, mean: ArrayLike) -> _Floats:
    """Return E[A] = p⁺/p · E[Z] (Lemma 1). At p = 0 the factor is its limit, B."""
    _check_count("batch_size", batch_size)
    return _gain(_frequencies(p), batch_size) * _finite("mean", mean)


def update_second_moment(
    p: ArrayLike, batch_size: int, mean: ArrayLike, second_moment: ArrayLike
) -> _Floats:
    """Return E[A²] exactly (Lemma 1), in time proportional to B for each p.

        E[A²] = p⁺·E[Z]²/p² + S·(E[Z²]/p − E[Z]²/p²)
        S = Σ_{i=1..B} binom(B, i)·p^i·(1 − p)^(B − i) / i

    This is what the paper's proof derives; its statement has (p⁺)² for p⁺, a misprint.
    """
    _check_count("batch_size", batch_size)
    p, signal, second_moment = _moments(p, mean, second_moment)
    # S_B = (1 − p)·S_{B−1} + p⁺/B has only positive terms, and no binomial to overflow.
    s_over_p = np.zeros_like(p)
    for size in range(1, batch_size + 1):
        s_over_p = (1 - p) * s_over_p + _gain(p, size) / size
    return _gain(p, batch_size) * signal + s_over_p * (second_moment - signal)


def second_moment_bound(
    p: ArrayLike, batch_size: int, mean: ArrayLike, second_moment: ArrayLike
) -> _Floats:
    """Return 5·p⁺·E[Z²]/(B·p²) + p⁺·E[Z]²/p², which is at least E[A²] (Lemma 2).

    The lemma needs B·p ≥ 5; any smaller p raises ValueError.
    """
    _check_count("batch_size", batch_size)
    p, signal, second_moment = _moments(p, mean, second_moment)
    if np.any(p < 5 / batch_size):
        raise ValueError(f"p * batch_size must be at least 5, got {p.min() * batch_size}")
    return _gain(p, batch_size) * (5 * second_moment / (batch_size * p) + signal)


def step_limit(
    mode: str, p: ArrayLike, batch_size: int, *, smoothness: float, row_smoothness: float
) -> float:
    """Return the largest step γ for which `convergence_bound` holds (Table 1).

    ======================= ==========================
    mode                    1/γ
    ======================= ==========================
    ``"minibatch"``         L·max(p) + 2R²/B
    ``"adabatch"``          L + 2R²
    ``"inverse_frequency"`` L + 2R²/(min(p)·B)
    ======================= ==========================

    The limit covers the worst case: far larger steps often train better.
    """
    _check_positive(smoothness=smoothness, row_smoothness=row_smoothness)
    rule = _rule(mode, _frequencies(p), batch_size)
    return float(1 / (smoothness * rule.high + 2 * row_smoothness * rule.noise))


def convergence_bound(
    mode: str,
    p: ArrayLike,
    batch_size: int,
    *,
    steps: int,
    step_size: float,
    initial_error: ArrayLike,
    gradient_variance: float,
    convexity: float,
    smoothness: float,
    row_smoothness: float,
) -> float:
    """Return Table 1's bound on E[F(w̄)] − F(w*) after T = ``steps`` batches, or T·B rows.

        α^T · δ/γ + 2·γ·v·σ²,    α = 1 − γ·μ·m/2,    δ = Σ_k a_k·(w_0 − w*)_k²

    ======================= ======== ============== ======
    mode                    m        v              a
    ======================= ======== ============== ======
    ``"minibatch"``         min(p)   1/B            1
    ``"adabatch"``          min(p⁺)  1              p/p⁺
    ``"inverse_frequency"`` 1        1/(min(p)·B)   p
    ======================= ======== ============== ======

    ``initial_error`` is the vector w_0 − w*, and ``gradient_variance`` is σ² = E‖f′(w*)‖².
    A ``step_size`` above `step_limit` raises ValueError.

    w̄ is not the last iterate: it is the average of w_0, …, w_{T−1} with weights proportional to
    α^(−t). The iterate and the norm are those of the paper's proofs. The table's caption has 1/a
    for a, which gives a bound that also holds but is looser.
    """
    p = _frequencies(p)
    limit = step_limit(mode, p, batch_size, smoothness=smoothness, row_smoothness=row_smoothness)
    _check_count("steps", steps)
    _check_positive(step_size=step_size, convexity=convexity)
    if step_size > limit * (1 + 1e-12):  # the caller may have rounded the same limit differently
        raise ValueError(f"step_size must be at most {limit} for {mode!r}, got {step_size}")
    if convexity > smoothness:
        raise ValueError(f"convexity must be at most smoothness ({smoothness}), got {convexity}")
    if not 0 <= gradient_variance < np.inf:
        raise ValueError(f"gradient_variance must be finite and >= 0, got {gradient_variance}")
    error = _finite("initial_error", initial_error)
    if error.shape != p.shape:
        raise ValueError(f"initial_error must have the shape of p, {p.shape}, got {error.shape}")

    rule = _rule(mode, p, batch_size)
    distance = np.sum(rule.norm * error[p > 0] ** 2)
    decay = np.exp(steps * np.log1p(-step_size * convexity * rule.low / 2))
    return float(decay * distance / step_size + 2 * step_size * rule.noise * gradient_variance)


class _Rule(NamedTuple):
    """What sets one row of Table 1 apart."""

    low: float  # multiplies μ
    high: float  # multiplies L
    noise: float  # multiplies R² and σ²
    norm: _Floats  # the weight of each occurring feature in δ


def _rule(mode: str, p: _Floats, batch_size: int) -> _Rule:
    _check_count("batch_size", batch_size)
    p = p[p > 0]
    if not p.size:
        raise ValueError("p must have a positive entry")
    if mode == "minibatch":
        return _Rule(p.min(), p.max(), 1 / batch_size, np.ones_like(p))
    if mode == "adabatch":
        gain = _gain(p, batch_size)
        return _Rule((gain * p).min(), 1, 1, 1 / gain)
    if mode == "inverse_frequency":
        return _Rule(1, 1, 1 / (p.min() * batch_size), p)
    raise ValueError(f"mode must be 'minibatch', 'adabatch' or 'inverse_frequency', got {mode!r}")


def _gain(p: _Floats, batch_size: int) -> _Floats:
    """Return p⁺/p."""
    with np.errstate(divide="ignore", invalid="ignore"):  # log(0) at p = 1, 0/0 at p = 0
        return np.where(p > 0, -np.expm1(batch_size * np.log1p(-p)) / p, batch_size)


def _moments(
    p: ArrayLike, mean: ArrayLike, second_moment: ArrayLike
) -> tuple[_Floats, _Floats, _Floats]:
    """Return p, E[Z]²/p and E[Z²], if some Z has these moments."""
    p, mean = _frequencies(p), _finite("mean", mean)
    second_moment = _finite("second_moment", second_moment)
    with np.errstate(all="ignore"):  # E[Z]² would underflow long before E[Z]²/p does
        signal = np.where(mean == 0, 0, mean * (mean / p))
    # Cauchy–Schwarz, with room for moments that were summed in float32.
    if np.any(signal > second_moment * (1 + 1e-4) + np.finfo(float).tiny):
        raise ValueError("second_moment must be at least mean**2 / p; both average over zeros too")
    return p, signal, second_moment


def _frequencies(p: ArrayLike) -> _Floats:
    p = _finite("p", p)
    if np.any((p < 0) | (p > 1)):
        raise ValueError(f"p must lie in [0, 1], got values from {p.min()} to {p.max()}")
    return p


def _finite(name: str, values: ArrayLike) -> _Floats:
    array = np.asarray(values, dtype=np.float64)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite")
    return array


def _check_count(name: str, value: int) -> None:
    if not isinstance(value, Integral) or value < 1:
        raise ValueError(f"{name} must be a positive integer, got {value!r}")


def _check_positive(**values: float) -> None:
    for name, value in values.items():
        if not 0 < value < np.inf:
            raise ValueError(f"{name} must be positive and finite, got {value!r}")
