"""The modes: each is a gradient estimate, an aggregation rule and a way to split the work.

The enums mirror those in kernels/job.pxi.
"""

from enum import IntEnum
from typing import NamedTuple


class Estimate(IntEnum):
    PLAIN = 0
    SVRG = 1
    SAGA = 2


class Rule(IntEnum):
    MEAN = 0
    COUNT = 1
    EXPECTED_COUNT = 2
    INVERSE_FREQUENCY = 3
    ADAGRAD = 4


class Split(IntEnum):
    FEATURES = 0  # each worker owns some features: race-free
    BATCH = 1  # each takes a slice of the batch's rows: lock-free, between barriers
    EPOCH = 2  # each takes a share of the epoch's rows, one at a time: lock-free


class Mode(NamedTuple):
    estimate: Estimate
    rule: Rule
    split: Split
    sequential: bool = False

    @property
    def lock_free(self) -> bool:
        return self.split != Split.FEATURES

    @property
    def variance_reduced(self) -> bool:
        return self.estimate != Estimate.PLAIN

    @property
    def row_at_a_time(self) -> bool:
        return self.split == Split.EPOCH


MODES = {
    "adabatch": Mode(Estimate.PLAIN, Rule.COUNT, Split.FEATURES),
    "wild_adabatch": Mode(Estimate.PLAIN, Rule.EXPECTED_COUNT, Split.BATCH),
    "hogwild": Mode(Estimate.PLAIN, Rule.MEAN, Split.EPOCH),
    "wild_minibatch": Mode(Estimate.PLAIN, Rule.MEAN, Split.BATCH),
    "sgd": Mode(Estimate.PLAIN, Rule.MEAN, Split.EPOCH, sequential=True),
    "minibatch": Mode(Estimate.PLAIN, Rule.MEAN, Split.FEATURES),
    "preconditioned": Mode(Estimate.PLAIN, Rule.EXPECTED_COUNT, Split.FEATURES),
    "inverse_frequency": Mode(Estimate.PLAIN, Rule.INVERSE_FREQUENCY, Split.FEATURES),
    "adagrad": Mode(Estimate.PLAIN, Rule.ADAGRAD, Split.FEATURES),
    "svrg": Mode(Estimate.SVRG, Rule.MEAN, Split.FEATURES),
    "adabatch_svrg": Mode(Estimate.SVRG, Rule.COUNT, Split.FEATURES),
    "saga": Mode(Estimate.SAGA, Rule.MEAN, Split.FEATURES),
    "adabatch_saga": Mode(Estimate.SAGA, Rule.COUNT, Split.FEATURES),
}


class Loss(NamedTuple):
    """What Python needs to know of a loss. Its formula is in kernels/losses.pxi."""

    code: int
    classifies: bool
    curvature: float  # the largest second derivative; a stand-in for the hinge, which has none
    bounded_slope: bool  # a step too long then overshoots, but cannot blow up


LOSSES = {
    "logistic": Loss(0, True, 0.25, True),
    "hinge": Loss(1, True, 2.0, True),
    "squared_hinge": Loss(2, True, 2.0, False),
    "squared": Loss(3, False, 1.0, False),
    "huber": Loss(4, False, 1.0, True),
}
