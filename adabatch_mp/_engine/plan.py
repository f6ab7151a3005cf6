"""What the kernels are told: the method's constants, and how a feature's state is laid out."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._data.problem import Problem
from .._kernels import loops
from .._method.options import Request, Settings


class FactorSteps(NamedTuple):
    """As the struct in kernels/train/job.pxi."""

    first: float
    last: float
    gain: float  # makes a vector's gradient unitless
    penalty: float  # for each row that holds a feature, times the fourth root of how many do
    spread: float  # the largest size of a new factor
    counts: bool  # the rows are new, and add to those that hold each feature
    seed: int


@dataclass(frozen=True)
class Steps:
    """In a sweep, the step falls linearly from the first to the last."""

    first: float
    last: float
    factors: FactorSteps | None = field(default=None, kw_only=True)


class FeatureLayout(NamedTuple):
    """A feature's state is `outputs` weights, then fields at these offsets; 0 means absent."""

    outputs: int
    stride: int
    count: int = 0  # type: ignore[assignment]  # c_k; it hides the tuple's method
    factor: int = 0  # a_k, where it depends on p_k alone
    rarity: int = 0  # 1/p_k
    gradient: int = 0  # G_k
    memory: int = 0  # the sum of squared gradients, or the mean gradient
    allowance: int = 0  # of shrinkage by L1
    slack: int = 0  # how much of it is in use, for each output
    unit: int = 0  # by which the column was multiplied
    vector: int = 0  # v_k, the factors, padded with zeros to whole blocks
    vector_rows: int = 0  # how many rows have held the feature
    vector_squares: int = 0  # the sum of the vector's squared gradients
    slot_bits: int = 0  # if set, packed entries hold c_k above this many bits: see counted.pxi

    @property
    def needs_frequencies(self) -> bool:
        return bool(self.factor or self.rarity)


@dataclass(frozen=True)
class Plan(ABC):
    """Each solver has a subclass, which is sent to the workers."""

    settings: Settings
    layout: FeatureLayout
    dtype: np.dtype
    n_features: int
    split: str
    intercept_rate: float
    has_columns: bool = False  # as the problem's
    factored: int = 2**31  # only the features below this have factors
    batches_per_run: int = 0  # if set, the first epoch's batches are kept, and their runs shuffled
    packs: bool = False
    redirects: bool = False  # workers that slice batches find the common entries once, in a copy
    notes_errors: bool = False  # the sweep stores a number for each row

    tuned_numbers: ClassVar[int] = 1  # that hold for the whole model. The first is the scale.
    equal_batches: ClassVar[bool] = True  # in every epoch, so that they may be kept
    ignores_barrier: ClassVar[bool] = False  # its sums round alike, whatever a barrier costs

    @classmethod
    def of(cls, problem: Problem, settings: Settings) -> "Plan":
        layout = cls.layout_for(settings, problem)
        split = "features" if problem.group.size > 1 else settings.mode_traits.split  # even "sgd"
        rate = intercept_rate(problem, settings)
        factored = problem.factored.features if problem.factored else cls.factored
        traits = rate, problem.has_columns, factored
        return cls(settings, layout, problem.dtype, problem.rows.n_features, split, *traits)

    @classmethod
    def layout_for(cls, request: Request, problem: Problem) -> FeatureLayout:
        stride = outputs = problem.task.outputs
        rescaled, offsets = problem.units is not None and request.penalised, {}
        widths = cls.field_widths(request, outputs) | {"unit": rescaled}
        if request.factors:
            widths |= {"vector": vector_width(request), "vector_rows": 1, "vector_squares": 1}
        for name, width in widths.items():
            offsets[name], stride = stride if width else 0, stride + width
        return FeatureLayout(outputs, stride, **offsets)

    @staticmethod
    @abstractmethod
    def field_widths(request: Request, outputs: int) -> dict[str, int]:
        """How many numbers each field of the layout has, in their order."""

    @property
    def saved_fields(self) -> dict[str, slice]:
        """The weights, and the other columns of a feature's state that a training goes on from."""
        at, fields = self.layout, self.linear_fields
        if self.settings.factors:
            fields["factors"] = slice(at.vector, at.vector + self.settings.factors)
            fields["factor_rows"] = slice(at.vector_rows, at.vector_rows + 1)
            fields["factor_squares"] = slice(at.vector_squares, at.vector_squares + 1)
        return fields

    @property
    @abstractmethod
    def linear_fields(self) -> dict[str, slice]:
        """Those of `saved_fields` that a linear model has."""

    @property
    def batch_room(self) -> int:
        """The numbers that a batch's margins take, or its derivatives: see factors.pxi."""
        if not self.settings.factors:
            return self.settings.batch_size * self.layout.outputs
        return self.factor_room * (2 + vector_width(self.settings))

    @property
    def factor_room(self) -> int:
        """The batch size, rounded up so that the rows' vectors start at a cache line."""
        return -(-self.settings.batch_size // 16) * 16

    @property
    def can_deal(self) -> bool:
        """Whether the sweep has loops for dealt entries: see dealing.pxi."""
        return False

    @abstractmethod
    def sweep(self, prepared: loops.Prepared, steps: Any, buffers: Any, data: Any) -> None:
        """Run the kernel, given a worker's `buffers` and `Data`."""

    def scratch(self, n_features: int) -> np.ndarray | None:
        """`buffers.sums`, for a worker that looks after so many features."""
        return None

    def fill_order(self, out: np.ndarray, rows: int, first: int, epoch: int) -> None:
        loops.fill_order(out, rows, first, self.seed, epoch)

    def batch_starts(self, rows: int, steps: Any) -> np.ndarray | None:
        """Where the batches start and the last one ends, unless they are all of one size."""
        return None

    @property
    def seed(self) -> int | None:
        return self.settings.seed if self.settings.shuffle else None

    def shares_states(self, workers: int) -> bool:
        return self.split != "features" and workers > 1

    def renumbers(self, workers: int) -> bool:
        """Packing gives features new slots, unless several workers would have to agree on them."""
        return self.packs and not self.shares_states(workers)

    def slices_among(self, workers: int) -> bool:
        return self.split == "batch" and workers > 1

    def batches(self, rows: int, workers: int) -> int:
        """How many each worker takes in an epoch, if they do not grow."""
        return -(-rows // (workers if self.split == "epoch" else self.settings.batch_size))

    def method(self) -> dict[str, Any]:
        """job.pxi's struct. It has addresses of functions, so each process makes its own."""
        settings, mode, loss = self.settings, self.settings.mode_traits, self.settings.loss_traits
        return {
            "loss": loops.LOSSES[loss.name],
            "loss_parameter": loss.parameter,
            "rule": loops.RULES[mode.rule.name],
            "sums_squares": mode.rule.needs == "squares",
            "stores_derivatives": mode.variance_reduced,
            "takes_snapshots": mode.estimate == "svrg",
            "batch_size": settings.batch_size,
            "l2": settings.l2,
            "l1": settings.l1,
            "uniform_penalty": settings.penalty_weighting == "uniform",
            "intercept_rate": self.intercept_rate,
        }


def vector_width(request: Request) -> int:
    return -(-(request.factors or 0) // loops.FACTOR_BLOCK) * loops.FACTOR_BLOCK


def intercept_rate(problem: Problem, request: Request) -> float:
    """The intercept steps like a constant column whose square is this, so it scales with X."""
    if not request.fit_intercept:
        return 0.0
    square = problem.scale / np.sqrt(problem.row_length)
    # Dividing by the gradient's size takes one factor of the column away.
    return float(np.sqrt(square) if request.mode_traits.rule.needs == "squares" else square)
