"""What the kernels are told: the method's constants, and how a feature's state is laid out."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from .._data.problem import Problem
from .._method.modes import Estimate, Rule, Split
from .._method.options import Options


class Update(IntEnum):
    DIRECT = 0  # the rule is linear in the gradient, so each row is applied on its own
    PER_ENTRY = 1  # likewise, each entry with its share of the penalty
    ACCUMULATED = 2  # the batch's gradient is summed per feature first


class Layout(NamedTuple):
    """A feature's state is `outputs` weights, then fields at these offsets; 0 means absent."""

    outputs: int
    stride: int
    update: Update
    count: int = 0  # type: ignore[assignment]  # c_k; it hides the tuple's method
    factor: int = 0  # a_k, where it depends on p_k alone
    rarity: int = 0  # 1/p_k
    gradient: int = 0  # G_k, for each output
    memory: int = 0  # Adagrad's sum of squares, or the mean gradient, for each output
    slot_bits: int = 0  # if set, packed entries hold c_k above this many bits, and the table none

    @property
    def needs_frequencies(self) -> bool:
        return bool(self.factor or self.rarity)


class Method(NamedTuple):
    loss: int
    estimate: Estimate
    rule: Rule
    split: Split
    batch_size: int
    huber_delta: float
    l2: float
    l1: float
    uniform_penalty: bool
    intercept_rate: float  # the intercept's step over the features'; 0 leaves it alone


class Plan(NamedTuple):
    method: Method
    layout: Layout
    dtype: np.dtype
    n_features: int
    seed: int | None  # None keeps the rows in order
    batches_per_run: int = 0  # if set, the first epoch's batches are kept, and their runs shuffled
    packs: bool = False

    def batches(self, rows: int, workers: int) -> int:
        """How many each worker takes in an epoch."""
        return -(-rows // (workers if self.method.split == Split.EPOCH else self.method.batch_size))


def make_layout(options: Options, outputs: int) -> Layout:
    mode = options.mode_traits
    remembers = mode.variance_reduced or mode.rule == Rule.ADAGRAD
    if not (options.penalised or remembers):
        update = Update.DIRECT
    else:
        update = Update.PER_ENTRY if mode.lock_free else Update.ACCUMULATED
    uniform_penalty = options.penalised and options.penalty_weighting == "uniform"
    widths = {
        "count": int(mode.rule == Rule.COUNT or update == Update.ACCUMULATED),
        "factor": int(mode.rule in (Rule.EXPECTED_COUNT, Rule.INVERSE_FREQUENCY)),
        "rarity": int(uniform_penalty or mode.variance_reduced),
        "gradient": outputs * (update == Update.ACCUMULATED),
        "memory": outputs * remembers,
    }
    offsets, stride = {}, outputs
    for name, width in widths.items():
        offsets[name] = stride if width else 0
        stride += width
    return Layout(outputs, stride, update, **offsets)


def intercept_rate(problem: Problem, options: Options) -> float:
    """The intercept steps as would a constant column whose square is this, so it scales with X."""
    if not options.fit_intercept:
        return 0.0
    square = problem.scale / np.sqrt(problem.row_length)
    # Adagrad divides by the gradient's size, which takes one factor of the column away.
    return float(np.sqrt(square) if options.mode_traits.rule == Rule.ADAGRAD else square)


def make_plan(problem: Problem, options: Options) -> Plan:
    assert options.batch_size is not None
    mode = options.mode_traits
    method = Method(
        options.loss_traits.code,
        mode.estimate,
        mode.rule,
        Split.FEATURES
        if problem.group.size > 1
        else mode.split,  # ranks own features, even in "sgd"
        options.batch_size,
        options.huber_delta,
        options.l2,
        options.l1,
        options.penalty_weighting == "uniform",
        intercept_rate(problem, options),
    )
    layout = make_layout(options, problem.task.outputs)
    seed = options.seed if options.shuffle else None
    return Plan(method, layout, problem.dtype, problem.rows.n_features, seed)
