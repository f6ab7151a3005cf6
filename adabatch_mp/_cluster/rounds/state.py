"""The model's state between rounds. A wide one is cut into shards, which are merged in parallel."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..._engine.steps import Tuning
from .runner import Bulky

SHARD_WEIGHTS, MOST_SHARDS = 2**22, 32


@dataclass
class State(Bulky):
    """Of the features from `first` on. Every shard has its own copy of the intercept, last."""

    fields: dict[str, np.ndarray]  # as `Engine.state`
    tuning: Tuning
    losses: tuple[float, ...] = ()  # the total of each round of this epoch
    first: int = 0

    @property
    def span(self) -> tuple[int, int]:
        return self.first, self.first + len(self.fields["weights"]) - 1


def places_in(span: tuple[int, int], features: np.ndarray) -> tuple[slice, np.ndarray]:
    """Which of these ascending features a shard has, and their rows in it.

    The features end with the intercept, and so do the rows.
    """
    own = slice(*features[:-1].searchsorted(np.array(span, features.dtype)))
    return own, np.append(features[own] - span[0], features.dtype.type(span[1] - span[0]))


def shards_of(state: State) -> list[State]:
    count = min(-(-state.fields["weights"].size // SHARD_WEIGHTS), MOST_SHARDS, state.span[1])
    return [
        replace(
            state,
            fields={name: np.vstack([a[first:last], a[-1:]]) for name, a in state.fields.items()},
            first=first,
        )
        for first, last in pairwise(state.span[1] * n // count for n in range(count + 1))
    ]


def joined(parts: Sequence[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Arrays for consecutive shards as one, with a single intercept."""
    return {
        name: np.concatenate([*(part[name][:-1] for part in parts), array[-1:]])
        for name, array in parts[0].items()
    }


def fields_at(features: np.ndarray, shard: State) -> dict[str, np.ndarray]:
    rows = places_in(shard.span, features)[1]
    return {name: array.take(rows, axis=0) for name, array in shard.fields.items()}
