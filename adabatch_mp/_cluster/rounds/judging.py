"""Scale each round's update to minimise the loss of held-out rows.

Features that occur together overshoot together, which no rule for a single feature can see. So the
solver puts them in groups, and each group's change gets the factor that is best for those rows.
"""

import numpy as np
from scipy.optimize import minimize

from ..._data.parameters import Parameters
from ..._data.problem import Problem
from ..._solvers.adaptive.merging import Round

LARGEST_FACTOR = 2
PULL_TO_ONE = 10  # against the noise of the judging rows, whose losses are summed
SEARCH = {"eps": 0.005, "maxiter": 12, "ftol": 1e-5}  # the step is for differences in float32


def best_factors(
    problem: Problem, before: Parameters, change: Parameters, groups: np.ndarray, round_: Round
) -> np.ndarray:
    """One for each group, and a last one for the intercept."""
    start, loss = problem.margins(before, 1), round_.settings.loss_traits
    by_group = [change.weights * (groups == group)[:, None] for group in range(round_.n_groups)]
    moves = np.stack(
        [problem.rows.margins(weights, threads=1) for weights in by_group]
        + [np.broadcast_to(change.intercept, start.shape)]
    )

    def total_loss(factors: np.ndarray) -> float:
        margins = start + np.einsum("g,gij->ij", factors.astype(moves.dtype), moves)
        return round_.steps.loss_gain * float(problem.row_losses(loss, margins).sum())

    def objective(factors: np.ndarray) -> float:
        # A group of which the rows say nothing keeps the factor 1.
        value = total_loss(factors) - unmoved + PULL_TO_ONE * ((factors - 1) ** 2).sum()
        return value if value < 1e30 else 1e30  # also if it overflowed

    nothing = np.zeros(len(moves))
    unmoved, bounds = total_loss(nothing), [(0, LARGEST_FACTOR)] * len(moves)
    return minimize(objective, nothing, method="L-BFGS-B", bounds=bounds, options=SEARCH).x
