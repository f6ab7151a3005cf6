"""What every encoder does. A model carries one, so prediction cannot differ from training."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np


class Encoded(NamedTuple):
    X: Any  # a matrix, or checked `Rows` or `TableRows`, whose columns are the model's features
    offsets: np.ndarray | None = None  # added to each row's margin


class Candidates(NamedTuple):
    effects: np.ndarray  # (features, outputs): what each feature adds to the margins
    spreads: np.ndarray  # the root mean square of each feature over the rows
    name: Callable[[int], str]


class Encoder:
    kind: ClassVar[str]  # its name in model files
    conditions: ClassVar[bool] = False  # its columns have the sizes that training should see
    # How a file's indices became columns, if the training data came from an svmlight file.
    index_base: int | None = None
    hash_bits: int | None = None

    @property
    def kinds(self) -> dict[str, str] | None:
        """The kind of each column of a table."""
        return None

    def encode(self, data: Any) -> Encoded:
        raise NotImplementedError

    def encode_parts(self, data: Any) -> Iterator[Encoded]:
        """The same rows in one or more parts, so that a large file need not be held at once."""
        yield self.encode(data)

    def quick_margins(
        self, data: Any, weights: np.ndarray, factors: np.ndarray | None
    ) -> np.ndarray | None:
        """All but the intercept, if the data is so little that `encode` would take longer."""
        return None

    def constraint(self, is_fresh: bool) -> Callable[[np.ndarray], None] | None:
        """What changes weights, in place, into the nearest that a model may have."""
        return None

    def candidates(self, weights: np.ndarray) -> Iterator[Candidates]:
        """The features that a report may list, given weights of shape (features, outputs)."""
        raise NotImplementedError

    def to_plain(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Values that JSON can hold, and arrays without objects, for model files and pickles."""
        raise NotImplementedError

    @classmethod
    def from_plain(cls, values: dict[str, Any], arrays: dict[str, np.ndarray]) -> "Encoder":
        raise NotImplementedError
