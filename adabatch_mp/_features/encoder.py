"""What every encoder does. A model carries one, so prediction cannot differ from training."""

from typing import Any, ClassVar, NamedTuple

import numpy as np


class Encoded(NamedTuple):
    X: Any  # a matrix whose columns are the model's features
    offsets: np.ndarray | None = None  # added to each row's margin


class Encoder:
    kind: ClassVar[str]  # its name in model files
    # How a file's indices became columns, if the training data came from an svmlight file.
    index_base: int | None = None
    hash_bits: int | None = None

    def encode(self, data: Any) -> Encoded:
        raise NotImplementedError

    def feature_name(self, feature: int) -> str:
        raise NotImplementedError

    def to_plain(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Values that JSON can hold, and arrays without objects, for model files and pickles."""
        raise NotImplementedError

    @classmethod
    def from_plain(cls, values: dict[str, Any], arrays: dict[str, np.ndarray]) -> "Encoder":
        raise NotImplementedError
