"""What the kernels are told: the method's constants, and how a feature's state is laid out."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ._modes import Estimate, Rule, Split
from ._options import Options
from ._parallel import topology
from ._problem import Problem

CACHE_BYTES = 2**21  # about what a core has to itself
FEWEST_SLOT_BITS = 20  # bounds the batch, which packing must hold whole to count it
RUN_ROWS = 1024  # enough that a twelfth of each row still makes a long read
PACKING_PASSES = 4  # packing costs about two passes, and halves each; lock-free modes gain less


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


def make_plan(problem: Problem, options: Options, passes: int = 1) -> Plan:
    """For about this many passes over the problem."""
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
    plan = Plan(method, layout, problem.dtype, problem.rows.n_features, seed)
    if passes < PACKING_PASSES * (1.5 if mode.lock_free else 1):
        return plan
    if _keeps_batches(problem, options):
        plan = plan._replace(batches_per_run=-(-RUN_ROWS // options.batch_size))
    gains = _gains_from_packing(plan, problem, options.workers or 1)
    return _packed(plan, len(problem)) if gains else plan


def _keeps_batches(problem: Problem, options: Options) -> bool:
    """This shapes the model, so it may depend on neither the workers nor the machine.

    Kept batches give each entry a fixed weight 1/c_k. That moves the optimum a little, which a
    penalty says is wanted, and SVRG and SAGA converge more slowly on them.
    """
    exact = options.penalised or options.mode_traits.variance_reduced
    return not options.shuffle or (problem.is_large and not exact)


def _gains_from_packing(plan: Plan, problem: Problem, workers: int) -> bool:
    """This changes no bit of the model."""
    table_bytes = plan.n_features * plan.layout.stride * plan.dtype.itemsize
    # Fresh batches gain only a smaller table, and lock-free workers would each need every row.
    shrinks = table_bytes / workers > CACHE_BYTES
    shrinks &= plan.method.split == Split.FEATURES or workers == 1
    extra = (4 + plan.dtype.itemsize) * len(problem.rows.indices) + 4 * workers * len(problem)
    fits = extra < 2**26 or extra < topology.available_memory() / 2
    fits &= len(problem.rows.indices) < 2**32  # each worker has an offset for each row, so 32 bits
    return fits and bool(plan.batches_per_run or shrinks)


def _packed(plan: Plan, n_rows: int) -> Plan:
    """A kept batch's counts are taken once, if they fit beside a feature's slot in 32 bits."""
    layout, slot_bits = plan.layout, 32 - (plan.method.batch_size - 1 or 1).bit_length()
    counts = layout.count and layout.update == Update.DIRECT and layout.outputs == 1
    fits = slot_bits >= FEWEST_SLOT_BITS and plan.n_features <= 2**slot_bits and n_rows < 2**31
    if counts and fits and plan.batches_per_run:
        layout = layout._replace(stride=1, count=0, slot_bits=slot_bits)
    return plan._replace(layout=layout, packs=True)
