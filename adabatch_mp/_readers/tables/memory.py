"""Tables that are already in memory: frames, Arrow tables, dicts and lists of dicts."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from ..._parallel.threads import share
from .chunk import CHUNK_ROWS, Chunk, PartIndex, Piece, Reader, check_width
from .names import match_columns
from .stored import StoredColumns, names_rows
from .values import OF_DICTS, column_name, table_of, table_of_records

# Long texts make chunks of fewer rows, which keeps their offsets within 32 bits.
_LARGEST_CHUNK_BYTES = 2**24


class MemoryReader(Reader):
    name, format = "the table", "memory"

    def __init__(self, data: Any, expected: Sequence[str], verbatim: bool):
        expected = list(map(str, expected))
        records = records_of(data)
        if records is None:
            self._table = _to_arrow(data, expected, verbatim)
        else:
            self._table = table_of_records(records, verbatim)
        self.verbatim, self.of_dicts = verbatim, self._table.schema.metadata == OF_DICTS
        self._stored = StoredColumns(self._table.schema, expected, records is not None)
        self.columns = self._stored.names
        self.index = self._stored.index or _levels_left_out(data, self.columns)
        check_width(self.name, len(self.columns))

    def estimate_rows(self) -> int:
        return self._table.num_rows

    def pieces(self, part: PartIndex, wanted: Sequence[str] | None) -> Iterator[Piece]:
        rows = share(self._table.num_rows, *part)
        step = rows_per_chunk(self._table.num_rows, _bytes_of(self._table))
        for start in range(rows.start, rows.stop, step):
            yield partial(self._parse, start, min(start + step, rows.stop))

    def _parse(self, start: int, stop: int, wanted: Sequence[str] | None) -> Chunk:
        table = self._table.slice(start, stop - start)
        arrays = self._stored.arrays(table.column, stop - start, wanted, self.verbatim)
        return Chunk(arrays, stop - start, partial(row_place, self.name, start))


class ChunkReader(Reader):
    """A chunk as a table. Its columns are taken as they are, and imply no others."""

    name, format = "the table", "memory"

    def __init__(self, chunk: Chunk):
        self._chunk, self.columns = chunk, list(chunk.columns)

    def estimate_rows(self) -> int:
        return self._chunk.n_rows

    def pieces(self, part: PartIndex, wanted: Sequence[str] | None) -> Iterator[Piece]:
        if part[0] == 0:
            yield lambda _: self._chunk


def rows_per_chunk(n_rows: int, n_bytes: int) -> int:
    return max(1, min(CHUNK_ROWS, n_rows * _LARGEST_CHUNK_BYTES // max(n_bytes, 1)))


def row_place(name: str, first: int, row: int) -> str:
    return f"{name}, row {first + row}"


def _bytes_of(table: pa.Table) -> int:
    try:
        return table.nbytes
    except pa.ArrowException:  # it cannot count a slice of every type
        return table.get_total_buffer_size()


def records_of(data: Any) -> Sequence[Mapping[Any, Any]] | None:
    """The rows, if the table is one row or a list of rows."""
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(data, pandas.Series):  # a row, as from frame.iloc[0]
        return [data.to_dict()]
    if isinstance(data, Mapping):
        return None if data and all(map(_is_column, data.values())) else [data]
    if isinstance(data, list | tuple) and all(isinstance(row, Mapping) for row in data):
        return data
    return None


def _to_arrow(data: Any, expected: Sequence[str], verbatim: bool) -> pa.Table:
    pandas, polars = sys.modules.get("pandas"), sys.modules.get("polars")
    if pandas and isinstance(data, pandas.DataFrame):
        check_width("the table", data.shape[1])
        return table_of(_columns_of_frame(data, expected), verbatim)
    if isinstance(data, Mapping):
        return table_of(((column_name(name), each) for name, each in data.items()), verbatim)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return table_of(((name, data[name]) for name in data.dtype.names), verbatim)
    if hasattr(data, "collect_schema") and hasattr(data, "collect"):  # polars' LazyFrame
        data = data.collect()
    if polars and isinstance(data, polars.DataFrame):
        return table_of(((column.name, column) for column in data.get_columns()), verbatim)
    if hasattr(data, "__dask_graph__"):
        raise TypeError(
            "this table is Dask's, and may not fit in memory. To score it, call "
            "frame.map_partitions(model.predict); to train on it, adabatch_mp.dask.train_table; "
            "or else pass frame.compute()"
        )
    if hasattr(data, "__arrow_c_stream__"):
        try:
            return data if isinstance(data, pa.Table) else pa.table(data)
        except pa.ArrowException as error:
            raise ValueError(
                f"this {type(data).__name__} did not give a table of named columns ({error})"
            ) from None
    raise TypeError(
        "a table is a pandas, polars or Arrow table, a dict, a list of dicts, a path or a list of "
        f"paths, not {type(data).__name__}"
    )


def _columns_of_frame(frame: Any, expected: Sequence[str]) -> list[tuple[str, Any]]:
    """With the levels of its index that are expected, as a model of its CSV file has them."""
    columns = [(column_name(name), column) for name, column in frame.items()]
    levels = {str(name): at for at, name in enumerate(frame.index.names) if name is not None}
    if levels:
        present = match_columns(expected, [name for name, _ in columns])
        absent = [name for name in expected if name not in present]
        for name in match_columns(absent, list(levels)).values():
            columns.append((name, frame.index.get_level_values(levels[name]).to_series()))
    return columns


def _levels_left_out(data: Any, columns: Sequence[str]) -> list[str]:
    """The named levels of a frame's index that may be missed. Distinct whole numbers are ids."""
    pandas = sys.modules.get("pandas")
    if not (pandas and isinstance(data, pandas.DataFrame)):
        return []
    left_out = []
    for at, name in enumerate(data.index.names):
        if name is None or names_rows(str(name)) or match_columns([str(name)], columns):
            continue
        level = data.index.get_level_values(at)
        if not (level.dtype.kind in "iu" and level.is_unique):
            left_out.append(str(name))
    return left_out


def _is_column(value: Any) -> bool:
    is_scalar = isinstance(value, str | bytes | Mapping) or getattr(value, "ndim", 1) == 0
    return hasattr(value, "__len__") and not is_scalar
