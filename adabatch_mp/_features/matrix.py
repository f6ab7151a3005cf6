"""The encoder of data that is already a matrix. It keeps track of which column is which."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._readers.columns import column_map_of
from .encoder import Candidates, Encoded, Encoder


@dataclass(frozen=True)
class MatrixEncoder(Encoder):
    kind = "matrix"

    names: tuple[str, ...] | None = None  # of a DataFrame's columns
    index_base: int | None = None
    hash_bits: int | None = None

    def learn(self, X: Any) -> "MatrixEncoder":
        """Take what is not yet known from training data. Its new columns come last."""
        names, known = _names_of(X), set(self.names or ())
        if names and self.names:
            new = [name for name in names if name not in known] if self._compares(names) else []
            names = (*self.names, *new)
        base, bits = self.index_base, self.hash_bits
        if base is None:
            base, bits = column_map_of(X) or (None, bits)
        return replace(self, names=names or self.names, index_base=base, hash_bits=bits)

    def narrowed_to(self, X: Any) -> "MatrixEncoder":
        """Without the last columns if X lacks them, as a stream's chunk may."""
        held = set(_names_of(X) or ())
        places = [place for place, name in enumerate(self.names or ()) if name in held]
        return replace(self, names=(self.names or ())[: places[-1] + 1]) if places else self

    def encode(self, data: Any) -> Encoded:
        read, ours = column_map_of(data), (self.index_base, self.hash_bits)
        if read and self.index_base is not None and read != ours:
            raise ValueError(
                f"X was read with {read}, unlike the model's data; "
                "read the file with load_svmlight(path, like=model)"
            )
        names = _names_of(data)
        if not (names and self.names and self._compares(names)) or names == self.names:
            return Encoded(data)
        places = {name: place for place, name in enumerate(names)}
        if missing := [name for name in self.names if name not in places]:
            raise ValueError(f"X lacks the columns {_listed(missing)}; it has {_listed(names)}")
        if len(places) < len(names) or len(set(self.names)) < len(self.names):
            raise ValueError(
                f"X repeats a column's name, so its order must be {_listed(self.names)}"
            )
        if hasattr(data, "iloc"):
            return Encoded(data.iloc[:, [places[name] for name in self.names]])
        return Encoded(data.select(list(self.names)))  # polars and Arrow

    def _compares(self, names: tuple[str, ...]) -> bool:
        """Columns called 0, 1, 2... have no real names, and go by position beside those that do."""
        pairs = (names, self.names or ()), (self.names or (), names)
        return not any(
            all(name == str(place) for place, name in enumerate(one))
            and not all(name.isdigit() for name in other)
            for one, other in pairs
        )

    def candidates(self, weights: np.ndarray) -> Iterator[Candidates]:
        yield Candidates(weights, np.ones(len(weights)), self._feature_name)

    def _feature_name(self, feature: int) -> str:
        if self.names and feature < len(self.names):
            return self.names[feature]
        return f"hash {feature}" if self.hash_bits else str(feature + (self.index_base or 0))

    def to_plain(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        return dict(vars(self)), {}

    @classmethod
    def from_plain(cls, values: dict[str, Any], arrays: dict[str, np.ndarray]) -> "MatrixEncoder":
        names = values.get("names")
        return cls(tuple(names) if names else None, values["index_base"], values["hash_bits"])


def _names_of(X: Any) -> tuple[str, ...] | None:
    names = X.column_names if hasattr(X, "column_names") and not hasattr(X, "iloc") else None
    names = getattr(X, "columns", None) if names is None else names
    return None if names is None else tuple(map(str, names))


def _listed(names: Any) -> str:
    return ", ".join(map(repr, names[:10])) + ", ..." * (len(names) > 10)
