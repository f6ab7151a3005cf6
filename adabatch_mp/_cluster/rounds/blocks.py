"""A partition's rows as the rounds need them: encoded once, and cut into a block for each round."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._data.conditioning import Conditioning
from ..._data.labels import class_numbers
from ..._data.parameters import Parameters
from ..._data.problem import Problem, check_magnitude
from ..._data.table_rows import TableRows
from ..._errors import blaming
from ..._method.options import Request
from ..._training.checkpoint import fingerprint
from .runner import Bulky
from .sampling import order_of
from .sources import Encoding, Opener

ROUNDS = 8  # in an epoch


@dataclass
class Block(Bulky):
    """Rows, and the features that they hold. A matrix has only those columns; a table has all."""

    problem: Problem
    features: np.ndarray  # as the model numbers them

    @classmethod
    def of(cls, problem: Problem) -> "Block":
        if isinstance(problem.rows, TableRows):
            return cls(problem, problem.rows.held_features())
        return cls(*problem.without_empty_columns(np.zeros(1, int)))  # a problem needs a column

    @property
    def columns(self) -> np.ndarray:
        """Where the problem has those features."""
        return (
            self.features
            if isinstance(self.problem.rows, TableRows)
            else np.arange(len(self.features))
        )

    def spread(self, parameters: Parameters) -> Parameters:
        """From weights for the features, those for all the problem's columns."""

        def widened(own: np.ndarray) -> np.ndarray:
            whole = np.zeros((self.problem.rows.n_features, own.shape[1]), own.dtype)
            whole[self.columns] = own
            return whole

        factors = None if parameters.factors is None else widened(parameters.factors)
        return parameters._replace(weights=widened(parameters.weights), factors=factors)


class Summary(NamedTuple):
    """What the client needs to know of a block."""

    rows: int
    diagnostics: Any  # see `Encoding.problem`
    weights: np.ndarray  # the total of each class, or of all rows if they have no single class
    largest_norm: float  # squared
    fingerprint: str


@dataclass(frozen=True)
class Cutter:
    opener: Opener
    encoding: Encoding
    conditioning: Conditioning
    request: Request
    fingerprints: bool

    def block_of(self, problem: Problem, diagnostics: Any) -> tuple[Block | None, Summary]:
        if not len(problem):
            return None, Summary(0, diagnostics, np.zeros(1), 0.0, "")
        check_magnitude(problem, self.request)
        mark = fingerprint(problem) if self.fingerprints else ""
        problem = self.conditioning.apply(problem, threads=1)
        largest = float(problem.squared_norms.max())
        summary = Summary(len(problem), diagnostics, _total_weights(problem), largest, mark)
        return Block.of(problem), summary


def cut(
    partition: Any, number: int, cutter: Cutter, size: int, taken: int
) -> list[tuple[Block | None, Summary]]:
    piece = cutter.opener(partition, number)
    if len(piece) != size:
        raise ValueError(
            f"partition {number} had {size:,} rows when it was sampled, and now has "
            f"{len(piece):,}; the data must not change while it is read"
        )
    blocks = []
    for rows in np.array_split(order_of(size, number, cutter.request.seed)[taken:], ROUNDS):
        read = cutter.encoding.problem([piece.take(np.sort(rows))], cutter.request)
        with blaming(f"partition {number}"):
            blocks.append(cutter.block_of(*read))
    return blocks


def block(place: int, blocks: list[tuple[Block | None, Summary]]) -> Block | None:
    """Each block is a result of its own, so that the engine can spill those not in use."""
    return blocks[place][0]


def summarise(blocks: list[tuple[Block | None, Summary]]) -> list[Summary]:
    return [summary for _, summary in blocks]


def _total_weights(problem: Problem) -> np.ndarray:
    task, numbers, classes = problem.task, np.zeros(len(problem), np.intp), 1
    if task.classes is not None and not task.multilabel:
        numbers, classes = class_numbers(problem.targets, task), len(task.classes)
    return np.bincount(numbers, problem.sample_weight, classes) * problem.mean_weight
