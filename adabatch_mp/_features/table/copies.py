"""What tells a table's rows apart, from their levels: see _data/copies.py."""

from collections.abc import Sequence

import numpy as np

from ..._data.copies import keys_of, mixed
from .layout import Layout, Part
from .naming import level_shares
from .reading import Targets


def row_keys(layout: Layout, parts: Sequence[Part], targets: Targets) -> tuple[np.ndarray, ...]:
    """The arguments of `first_copies`."""
    n = len(targets.y)
    keys, log_chances = np.zeros(n, np.uint64), np.zeros(n, np.float32)
    last_column = None
    for number, field in enumerate(layout.fields if n else ()):
        if field.reading == "letters":
            continue
        own = [part.levels.bag(number) for part in parts]
        levels = np.concatenate([levels for levels, _ in own])
        marks = mixed(np.arange(field.n_levels, dtype=np.uint64) + np.uint64(number + 1 << 32))
        logs = np.log(level_shares(field).clip(1e-9, 1)) * (field.column != last_column)
        last_column = field.column  # a column's later fields follow from its first
        if not field.gives_bags:
            keys += marks.take(levels)
            log_chances += logs.take(levels)
            continue
        ends = np.cumsum(np.concatenate([[0], *(np.diff(ends) for _, ends in own)]))
        keys += np.diff(np.append(np.uint64(0), marks.take(levels).cumsum())[ends])
        # Words depend on each other, and each is in two pairs as well.
        sums = np.diff(np.append(0, logs.take(levels).cumsum(dtype=float))[ends])
        log_chances += sums / (4 if field.reading == "tokens" else 1)
    if targets.offsets is not None:
        keys += keys_of(targets.offsets)
    return keys, log_chances, keys_of(targets.y) if n else keys
