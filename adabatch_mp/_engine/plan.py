"""What the kernels are told: the method's constants, and how a feature's state is laid out."""

from typing import NamedTuple

import numpy as np

from .._data.problem import Problem
from .._kernels import loops
from .._method.options import Request, Settings


class Layout(NamedTuple):
    """A feature's state is `outputs` weights, then fields at these offsets; 0 means absent."""

    outputs: int
    stride: int
    count: int  # type: ignore[assignment]  # c_k; it hides the tuple's method
    factor: int  # a_k, where it depends on p_k alone
    rarity: int  # 1/p_k
    gradient: int  # G_k, for each output
    memory: int  # the sum of squared gradients, or the mean gradient, for each output
    allowance: int  # of shrinkage by L1, under the adaptive rule
    slack: int  # how much of it is in use, for each output
    unit: int  # by which the column was multiplied
    slot_bits: int = 0  # if set, packed entries hold c_k above this many bits: see counted.pxi

    @property
    def needs_frequencies(self) -> bool:
        return bool(self.factor or self.rarity)


class Method(NamedTuple):
    loss: int  # the address of its kernel function, which each process looks up for itself
    loss_parameter: float
    rule: int  # likewise
    adapts: bool
    sums_squares: bool
    stores_derivatives: bool  # SVRG and SAGA
    takes_snapshots: bool  # SVRG
    owns_features: bool
    batch_size: int
    l2: float
    l1: float
    uniform_penalty: bool
    intercept_rate: float  # the intercept's step over the features'; 0 leaves it alone


class Plan(NamedTuple):
    settings: Settings
    layout: Layout
    dtype: np.dtype
    n_features: int
    split: str
    intercept_rate: float
    batches_per_run: int = 0  # if set, the first epoch's batches are kept, and their runs shuffled
    packs: bool = False
    redirects: bool = False  # workers that slice batches find the common entries once, in a copy

    @property
    def seed(self) -> int | None:
        return self.settings.seed if self.settings.shuffle else None

    @property
    def saved_fields(self) -> dict[str, slice]:
        """The columns of the feature table that a training needs in order to go on."""
        at, mode = self.layout, self.settings.mode_traits
        places = {"slack": (at.slack, at.outputs), "allowance": (at.allowance, 1)}
        if mode.adapts:
            places["squares"] = at.memory, 1
        elif mode.estimate != "svrg":  # SVRG rebuilds it each epoch
            places["memory"] = at.memory, at.outputs
        fields = {name: slice(first, first + n) for name, (first, n) in places.items() if first}
        return {"weights": slice(0, self.layout.outputs)} | fields

    def shares_table(self, workers: int) -> bool:
        return self.split != "features" and workers > 1

    def renumbers(self, workers: int) -> bool:
        """Packing gives features new slots, unless several workers would have to agree on them."""
        return self.packs and not self.shares_table(workers)

    def slices_among(self, workers: int) -> bool:
        return self.split == "batch" and workers > 1

    def batches(self, rows: int, workers: int) -> int:
        """How many each worker takes in an epoch, if they do not grow."""
        return -(-rows // (workers if self.split == "epoch" else self.settings.batch_size))

    def method(self) -> Method:
        settings, mode, loss = self.settings, self.settings.mode_traits, self.settings.loss_traits
        return Method(
            loss=loops.LOSSES[loss.name],
            loss_parameter=loss.parameter,
            rule=loops.RULES["count" if mode.adapts else mode.rule.name],
            adapts=mode.adapts,
            sums_squares=mode.rule.needs == "squares",
            stores_derivatives=mode.variance_reduced,
            takes_snapshots=mode.estimate == "svrg",
            owns_features=self.split == "features",
            batch_size=settings.batch_size,
            l2=settings.l2,
            l1=settings.l1,
            uniform_penalty=settings.penalty_weighting == "uniform",
            intercept_rate=self.intercept_rate,
        )


def make_layout(request: Request, outputs: int, rescaled: bool = False) -> Layout:
    mode, needs = request.mode_traits, request.mode_traits.rule.needs
    remembers = mode.variance_reduced or needs == "squares"
    accumulates = remembers or (request.penalised and mode.split == "features")
    uniform_penalty = request.penalised and request.penalty_weighting == "uniform"
    widths = {
        "count": int(needs == "count" or accumulates),
        "factor": int(needs == "frequency"),
        "rarity": int(uniform_penalty or mode.variance_reduced),
        "gradient": outputs * accumulates,
        "memory": outputs * remembers,
    }
    if mode.adapts:  # adaptive.pxi counts on the order of the first three
        widths = {"count": 1, "gradient": 1, "memory": 1, "factor": 0, "rarity": widths["rarity"]}
    keeps_slack = int(mode.adapts and request.l1 > 0)
    widths |= {"allowance": keeps_slack, "slack": outputs * keeps_slack}
    widths["unit"] = int(rescaled and request.penalised)
    offsets, stride = {}, outputs
    for name, width in widths.items():
        offsets[name] = stride if width else 0
        stride += width
    return Layout(outputs, stride, **offsets)


def intercept_rate(problem: Problem, request: Request) -> float:
    """The intercept steps like a constant column whose square is this, so it scales with X."""
    if not request.fit_intercept:
        return 0.0
    square = problem.scale / np.sqrt(problem.row_length)
    # Dividing by the gradient's size takes one factor of the column away.
    return float(np.sqrt(square) if request.mode_traits.rule.needs == "squares" else square)


def make_plan(problem: Problem, settings: Settings) -> Plan:
    layout = make_layout(settings, problem.task.outputs, problem.units is not None)
    split = "features" if problem.group.size > 1 else settings.mode_traits.split  # even in "sgd"
    rate = intercept_rate(problem, settings)
    return Plan(settings, layout, problem.dtype, problem.rows.n_features, split, rate)
