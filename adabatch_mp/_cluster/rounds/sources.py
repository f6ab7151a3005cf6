"""What training in rounds needs of a kind of data. matrices.py and tables.py supply it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._data.labels import Task
from ..._data.problem import Problem
from ..._features.encoder import Encoder
from ..._method.options import Request
from ..._model.model import Model
from ..._training.source import Source
from .runner import Bulky


class RawRows(Bulky, ABC):
    """A partition, or some of its rows, not yet encoded."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def take(self, rows: np.ndarray) -> "RawRows":
        """A copy of these rows. Their numbers must ascend."""

    @abstractmethod
    def first_rows(self) -> dict[Any, int]:
        """The first row of each class. It is empty if the labels are not classes."""


# Reads a partition as the engine hands it over, given its number. Errors name the partition.
Opener = Callable[[Any, int], RawRows]


class Encoding(ABC):
    """All that a sample fixes of how rows are read."""

    encoder: Encoder
    task: Task

    @abstractmethod
    def problem(self, pieces: Sequence[RawRows], request: Request) -> tuple[Problem, Any]:
        """The rows that have a label and a weight, and diagnostics for the source's `review`."""


class PartitionedData(ABC):
    """The client's view of the data. Its opener and its encoding are sent to the workers."""

    opener: Opener

    @abstractmethod
    def plan(self, sample: Sequence[RawRows], rows: int) -> Encoding:
        """For data of so many rows in all."""

    def source(
        self,
        encoding: Any,
        lead: Sequence[RawRows],
        request: Request,
        init: Model | None,
        whole: bool,
    ) -> Source:
        """Of the lead rows, which may be the `whole` of the data."""
        problem, diagnostics = encoding.problem(lead, request)
        if whole:
            self.review(encoding, [diagnostics])
        return Source(problem, encoding.encoder, self.validation(encoding, problem), init)

    def review(self, encoding: Any, diagnostics: Sequence[Any]) -> None:  # noqa: B027
        """Warn of what was found when the rows were encoded, each of them once."""

    @abstractmethod
    def validation(self, encoding: Any, problem: Problem) -> Problem | None:
        """The caller's held-out rows, to go with a problem from the training data."""
