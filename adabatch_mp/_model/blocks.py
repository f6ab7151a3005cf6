"""Margins a block of rows at a time, so that many classes do not multiply the memory needed."""

from collections.abc import Iterable, Iterator

import numpy as np

from .._data.matrix import check_finite_rows
from .._data.rows import Rows
from .._data.table_rows import TableRows

BLOCK_CELLS = 2**21  # rows times outputs


def products(
    rows: Rows | TableRows, weights: np.ndarray, factors: np.ndarray | None
) -> Iterator[tuple[slice, np.ndarray]]:
    """X·w and any pairs' term, for consecutive blocks of the rows. There is always one."""
    step = max(1, BLOCK_CELLS // weights.shape[1])
    for first in range(0, len(rows) or 1, step):
        place = slice(first, first + step)
        block = rows if len(rows) <= step else rows.take(place)
        try:
            margins = block.margins(weights)
            if factors is not None:
                block.sparse.add_pairs(factors, margins)
            check_finite_rows(block.sparse, margins)
        except ValueError as error:
            raise (_fault_of(rows.sparse, weights) if first else None) or error from None
        yield place, margins


def _fault_of(rows: Rows, weights: np.ndarray) -> ValueError | None:
    """A block's error counts rows from the block's start. This one counts them as X does."""
    try:
        check_finite_rows(rows, rows.margins(np.abs(weights).max(axis=1, keepdims=True)))
    except ValueError as error:
        return error
    return None


def joined(blocks: Iterable[np.ndarray]) -> np.ndarray:
    """As `np.concatenate`, but each block is freed once it is copied."""
    parts = list(blocks)
    if len(parts) == 1:
        return parts[0]
    end = sum(map(len, parts))
    whole = np.empty((end, *parts[0].shape[1:]), parts[0].dtype)
    while parts:
        part = parts.pop()
        whole[end - len(part) : end] = part
        end -= len(part)
    return whole
