"""How the rows to be scored will differ from these: in their time, or in their groups."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from ..._errors import named
from ..._features.table.cells import decoded, parsed, strings_array
from ..._features.table.kinds import infer_column
from ..._features.table.parts import Column
from ..._features.table.planning import SAMPLE_ROWS, spread_rows
from ..._features.table.targets import described_cell, words_of
from ..._readers.tables import Chunk
from ..._readers.tables.names import shown
from ..._readers.tables.values import array_of


def chunk_of_values(role: str, values: Any, rows: int) -> Chunk:
    """With one column, which is named as the argument is."""
    if (
        not hasattr(values, "__len__")
        or isinstance(values, bytes | dict | set)
        or len(getattr(values, "shape", (0,))) != 1
    ):
        raise TypeError(
            f"{role} must be the name of a column, or one value for each row; "
            f"got {type(values).__name__}"
        )
    if len(values) != rows:
        raise ValueError(f"{role} has {len(values):,} values, but the table has {rows:,} rows")
    array = array_of(values)
    whole = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
    return Chunk({role: whole}, rows, lambda row: f"row {row}")


def read_time(
    chunks: Sequence[Chunk], name: str, kind: str | None, decimal_comma: bool | None, warns: bool
) -> np.ndarray:
    """Numbers, or the seconds of dates. `kind` is what the caller says of the column."""
    arrays = [decoded(chunk.columns[name]) for chunk in chunks]
    needs = f"{named('time')} needs dates or numbers"
    if any(pa.types.is_nested(array.type) for array in arrays):
        raise ValueError(f"{needs}, but the column {shown(name)} has several values in a row")
    picks = spread_rows([len(array) for array in arrays], SAMPLE_ROWS)
    sample = [array.take(rows) for array, rows in zip(arrays, picks, strict=True)]
    if len({array.type for array in sample}) > 1:  # as the chunks of JSON may
        sample = list(map(strings_array, sample))
    kind = kind if kind and kind.startswith(("date", "number")) else None
    with warnings.catch_warnings():
        if not warns:
            warnings.simplefilter("ignore")
        column = infer_column(name, pa.concat_arrays(sample), kind, decimal_comma)
        if column.kind not in ("number", "date"):  # very large numbers pass for ids
            column = Column(name, "number")
        read = [parsed(array, column) for array in arrays]
    time = np.concatenate([values for values, _ in read], dtype=float)
    known, unread = np.isfinite(time), sum(len(failed) for _, failed in read)
    if unread > known.sum():
        chunk, failed = next((c, f) for c, (_, f) in zip(chunks, read, strict=True) if len(f))
        spelling = named("columns", {name: "date:%d/%m/%Y"})
        raise ValueError(
            f"{described_cell(chunk, name, failed[0])}, but {needs}"
            + f"; if these are dates, give their spelling, as in {spelling}" * (not kind)
        )
    if not known.any():
        raise ValueError(f"{needs}, but the column {shown(name)} has only missing values")
    return np.where(known, time, np.nan)


def read_groups(chunks: Sequence[Chunk], name: str) -> np.ndarray:
    """The groups are numbered as they first appear. A row without one is a group of its own."""

    def spelt(array: pa.Array) -> pa.Array:
        if pa.types.is_nested(array.type):
            return pa.array([repr(cell) if cell else None for cell in array.to_pylist()], "string")
        return words_of(array)

    cells = pa.chunked_array([spelt(decoded(chunk.columns[name])) for chunk in chunks])
    numbers = np.concatenate(
        [own.indices.fill_null(-1).to_numpy() for own in cells.dictionary_encode().chunks]
    )
    if numbers.max() < 0:
        raise ValueError(f"{named('groups')}: the column {shown(name)} has only missing values")
    return np.where(numbers < 0, len(numbers) + np.arange(len(numbers)), numbers).astype(np.uint64)
