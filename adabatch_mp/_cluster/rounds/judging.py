"""How much of a round's change to take, as rows that have not been trained on would have it.

Features that occur together overshoot together, which no rule for a single feature can see. That
befalls the common features most. So features are grouped by the size of their memory A_k, and each
group's change gets the factor that is best for the judging rows.
"""

import numpy as np
from scipy.optimize import minimize

from ..._method.losses import Loss
from .blocks import Block

GROUP_STARTS = (1, 8, 64, 512)  # of A_k, which counts large gradients
INTERCEPT_GROUP = len(GROUP_STARTS) + 1
LARGEST_FACTOR = 2
PULL_TO_ONE = 10  # against the noise of the judging rows, whose losses are summed
SEARCH = {"eps": 0.005, "maxiter": 12, "ftol": 1e-5}  # the step is for differences in float32


def groups_of(squares: np.ndarray) -> np.ndarray:
    """Of some features, the intercept last."""
    groups = np.zeros(len(squares), np.intp)
    for start in GROUP_STARTS:
        groups += squares[:, 0] >= start
    groups[-1] = INTERCEPT_GROUP
    return groups


def best_factors(
    judge: Block,
    weights: np.ndarray,
    change: np.ndarray,
    groups: np.ndarray,
    loss: Loss,
    gain: float,
) -> np.ndarray:
    """The arrays are for the judging rows' features. `gain` makes a row's loss a pure number."""
    problem = judge.problem
    start = problem.margins(weights, threads=1)
    moves = np.stack(
        [
            problem.rows.margins((change * (groups == group)[:, None])[:-1], threads=1)
            for group in range(INTERCEPT_GROUP)
        ]
        + [np.broadcast_to(change[-1], start.shape)]
    )

    def total_loss(factors: np.ndarray) -> float:
        margins = start + np.einsum("g,gij->ij", factors.astype(moves.dtype), moves)
        return gain * float(problem.row_losses(loss, margins).sum())

    def objective(factors: np.ndarray) -> float:
        # A group of which the rows say nothing keeps the factor 1.
        value = total_loss(factors) - unmoved + PULL_TO_ONE * ((factors - 1) ** 2).sum()
        return value if value < 1e30 else 1e30  # also if it overflowed

    nothing = np.zeros(len(moves))
    unmoved, bounds = total_loss(nothing), [(0, LARGEST_FACTOR)] * len(moves)
    return minimize(objective, nothing, method="L-BFGS-B", bounds=bounds, options=SEARCH).x
