"""The model's state between rounds. A wide one is cut into shards, which are merged in parallel."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..._data.parameters import FeatureArrays
from .runner import Bulky

SHARD_WEIGHTS, MOST_SHARDS = 2**22, 32


@dataclass
class Shard(Bulky):
    """Of the features from `first` on. Every shard has its own copy of the intercept."""

    arrays: FeatureArrays  # as `Store.state`
    tuning: tuple[float, ...]
    losses: tuple[float, ...] = ()  # the total of each round of this epoch
    first: int = 0

    @property
    def span(self) -> tuple[int, int]:
        return self.first, self.first + self.arrays.n_features

    def take(self, features: np.ndarray) -> FeatureArrays:
        """For those of these ascending features that it has."""
        return self.arrays.take(features[places_in(self.span, features)] - self.first)

    def split(self) -> list["Shard"]:
        width = self.arrays.n_features
        count = min(-(-self.arrays["weights"].size // SHARD_WEIGHTS), MOST_SHARDS, width)
        return [
            replace(self, arrays=self.arrays.between(first, last), first=first)
            for first, last in pairwise(width * n // count for n in range(count + 1))
        ]


def places_in(span: tuple[int, int], features: np.ndarray) -> slice:
    return slice(*features.searchsorted(np.array(span, features.dtype)))
