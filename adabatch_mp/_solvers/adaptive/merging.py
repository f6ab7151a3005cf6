"""How the changes of several blocks are merged.

Each block's change is turned back into the sum of gradients that caused it. Those sums are added,
and applied as one step of the rule. Where blocks agree, that step would overshoot, since none of
them saw the others' moves. So their agreement is added to the feature's memory, which shortens
this step and the later ones.

Block p changes feature k's weight by d_p, and its memory A by a_p. With the step γ and the damping
ε:

    G_p = d_p · √(ε + A + a_p) / γ                    the gradients behind that change
    A  += Σ a_p + max(0, (Σ G_p)² − Σ G_p²)           the last term is the blocks' agreement
    w  += t · γ · Σ G_p / √(ε + A)

A feature that one block holds gets that block's change. Where many blocks agree, their sum would
overshoot, and the agreement shortens it. The factor t, between 0 and 2, is fitted in each round on
the judging rows, for five groups of features by the size of A, and for the intercept. Those rows
are trained on once, at the end. Under a penalty there are none, and t is 1.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._data.parameters import FeatureArrays
from ..._data.problem import Problem
from ..._engine.plan import Plan
from ..._method.options import Settings
from .plan import SMALLEST_BATCH, AdaptivePlan, AdaptiveSteps, Tuning

BATCHES_IN_BLOCK = 16  # at least
GROUP_STARTS = (1, 8, 64, 512)  # of A_k, which counts large gradients


@dataclass
class Round:
    settings: Settings
    epoch: int
    steps: AdaptiveSteps
    n_groups = len(GROUP_STARTS) + 1

    def plan(self, block: Problem) -> Plan:
        fitting = max(SMALLEST_BATCH, len(block) // BATCHES_IN_BLOCK)
        batch_size = min(self.settings.batch_size, fitting)
        return AdaptivePlan.of(block, replace(self.settings, batch_size=batch_size))

    def contribution(
        self, before: FeatureArrays, after: FeatureArrays, tuning: Any
    ) -> FeatureArrays:
        """What a block's change adds to the sums from which the merged change follows."""
        root, rates = self._root_and_rates(after, Tuning(*tuning))
        pull = (_unshrunk(after) - _unshrunk(before)) * root / rates
        squares = after["squares"] - before["squares"]
        sums = FeatureArrays(pull=pull, pull_squares=_squared_size(pull), squares=squares)
        if "allowance" in after:
            sums["allowance"] = (after["allowance"] - before["allowance"]) * root
        if "factors" in after:
            pull = (after["factors"] - before["factors"]) / self._factor_rates(after)
            sums |= {"factor_pull": pull, "factor_pull_squares": _squared_size(pull)}
            sums |= {name: after[name] - before[name] for name in ("factor_squares", "factor_rows")}
        return sums

    def merged(self, before: FeatureArrays, sums: FeatureArrays, tuning: Any) -> FeatureArrays:
        new, agreement = FeatureArrays(before), _squared_size(sums["pull"]) - sums["pull_squares"]
        new["squares"] = new["squares"] + (sums["squares"] + agreement.clip(min=0))
        root, rates = self._root_and_rates(new, Tuning(*tuning))
        new["weights"] = _unshrunk(new) + sums["pull"] / root * rates
        if "allowance" in new:
            new["allowance"] = new["allowance"] + sums["allowance"] / root
            new["slack"] = new["weights"].clip(-new["allowance"], new["allowance"])
            new["weights"] -= new["slack"]
        if "factors" in new:
            agreement = _squared_size(sums["factor_pull"]) - sums["factor_pull_squares"]
            new["factor_squares"] = new["factor_squares"] + (
                sums["factor_squares"] + agreement.clip(min=0)
            )
            new["factor_rows"] = new["factor_rows"] + sums["factor_rows"]
            new["factors"] = new["factors"] + sums["factor_pull"] * self._factor_rates(new)
        return new

    def _factor_rates(self, state: FeatureArrays) -> np.ndarray:
        """What multiplies a vector's unitless gradient, as the kernel has it."""
        assert self.steps.factors is not None
        step = (self.steps.factors.first + self.steps.factors.last) / 2
        return step / np.sqrt(1 + state["factor_squares"])

    def groups(self, state: FeatureArrays) -> np.ndarray:
        """The changes within a group overshoot alike, and those of common features most."""
        return np.searchsorted(GROUP_STARTS, state.parts("squares")[0][:, 0], side="right")

    def _root_and_rates(
        self, state: FeatureArrays, tuning: Tuning
    ) -> tuple[np.ndarray, np.ndarray]:
        """√(A_k + ε) and γ, as the kernel has them."""
        steps, root = self.steps, np.sqrt(state["squares"] + tuning.damping)
        rates = FeatureArrays(all=np.full_like(root, (steps.first + steps.last) / 2 * tuning.boost))
        rates.parts("all")[1][:] *= steps.intercept_rate * tuning.scale
        return root, rates["all"]


def _unshrunk(state: FeatureArrays) -> np.ndarray:
    """The weights before L1's shrinkage. Merging these keeps its zeros exact."""
    return state["weights"] + state["slack"] if "slack" in state else state["weights"]


def _squared_size(pull: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", pull, pull)[:, None]
