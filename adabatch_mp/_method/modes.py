"""The modes. Each is a gradient estimate, a rule and a way to split the work."""

from typing import Literal, NamedTuple

from . import rules
from .rules import Rule


class Mode(NamedTuple):
    rule: Rule
    # "features": each worker owns some features, so no write is shared.
    # "batch": each takes a slice of every batch, and all write to the same weights.
    # "epoch": likewise, but each takes a share of the epoch, one row at a time.
    split: Literal["features", "batch", "epoch"] = "features"
    estimate: Literal["plain", "svrg", "saga"] = "plain"
    sequential: bool = False
    solver: str = "paper"  # its folder in _solvers/
    has_factors: bool = False  # it can train a factorisation machine
    with_step: str | None = None  # the mode that is meant if the caller gives a step

    @property
    def lock_free(self) -> bool:
        return self.split != "features" and not self.sequential

    @property
    def variance_reduced(self) -> bool:
        return self.estimate != "plain"

    @property
    def row_at_a_time(self) -> bool:
        return self.split == "epoch"


MODES = {
    "auto": Mode(rules.COUNT, solver="adaptive", has_factors=True, with_step="adabatch"),
    "adabatch": Mode(rules.COUNT, has_factors=True),
    "wild_adabatch": Mode(rules.EXPECTED_COUNT, "batch", has_factors=True),
    "hogwild": Mode(rules.MEAN, "epoch"),
    "wild_minibatch": Mode(rules.MEAN, "batch"),
    "sgd": Mode(rules.MEAN, "epoch", sequential=True),
    "minibatch": Mode(rules.MEAN, has_factors=True),
    "preconditioned": Mode(rules.EXPECTED_COUNT),
    "inverse_frequency": Mode(rules.INVERSE_FREQUENCY),
    "adagrad": Mode(rules.ADAGRAD),
    "svrg": Mode(rules.MEAN, estimate="svrg"),
    "adabatch_svrg": Mode(rules.COUNT, estimate="svrg"),
    "saga": Mode(rules.MEAN, estimate="saga"),
    "adabatch_saga": Mode(rules.COUNT, estimate="saga"),
}
