"""Tables that are already in memory: frames, Arrow tables, dicts and lists of dicts."""

import json
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from ..._parallel.threads import share
from .chunk import CHUNK_ROWS, Chunk, Part, Piece, Reader, check_width
from .names import unique_names

# Long texts make chunks of fewer rows, which keeps their offsets within 32 bits.
_LARGEST_CHUNK_BYTES = 2**24
_NOT_CONVERTED = (pa.ArrowException, OverflowError, TypeError, ValueError)


class MemoryReader(Reader):
    name, format = "the table", "memory"

    def __init__(self, data: Any):
        self._table = flattened(_to_arrow(data))
        self.columns = self._table.column_names
        check_width(self.name, len(self.columns))

    def estimate_rows(self) -> int:
        return self._table.num_rows

    def pieces(self, part: Part, wanted: Sequence[str] | None) -> Iterator[Piece]:
        rows = share(self._table.num_rows, *part)
        step = rows_per_chunk(self._table.num_rows, self._table.nbytes)
        for start in range(rows.start, rows.stop, step):
            stop = min(start + step, rows.stop)
            parse = partial(chunk_of, self._table.slice(start, stop - start), self.name, start)
            yield Piece(parse, (stop - rows.start) / (rows.stop - rows.start))


class ChunkReader(Reader):
    """One chunk of another source, taken as a table by itself."""

    name, format = "the table", "memory"

    def __init__(self, chunk: Chunk):
        self._chunk, self.columns = chunk, list(chunk.columns)
        self.decimal_comma = chunk.decimal_comma

    def estimate_rows(self) -> int:
        return self._chunk.n_rows

    def pieces(self, part: Part, wanted: Sequence[str] | None) -> Iterator[Piece]:
        if part[0] == 0:
            yield Piece(lambda _: self._chunk, 1.0)


def rows_per_chunk(n_rows: int, n_bytes: int) -> int:
    return max(1, min(CHUNK_ROWS, n_rows * _LARGEST_CHUNK_BYTES // max(n_bytes, 1)))


def chunk_of(table: pa.Table, name: str, first: int, wanted: Sequence[str] | None) -> Chunk:
    """The chunk of a flattened table that starts at row `first` of the table called `name`."""
    return Chunk(arrays_of(table, wanted), table.num_rows, lambda row: f"{name}, row {first + row}")


def arrays_of(table: pa.Table, wanted: Sequence[str] | None) -> dict[str, pa.Array]:
    names = table.column_names if wanted is None else wanted
    present = set(table.column_names)
    return {name: _plain(table.column(name)) for name in names if name in present}


def flattened(table: pa.Table) -> pa.Table:
    """Give each field of a struct a column of its own, and each column a name of its own."""
    while any(pa.types.is_struct(kind) for kind in table.schema.types):
        table = table.flatten()
    names = unique_names(table.column_names)
    return table if names == table.column_names else table.rename_columns(names)


def _plain(column: pa.ChunkedArray) -> pa.Array:
    """One array, with one type for all kinds of string."""
    if (kind := _plain_type(column.type)) != column.type:
        chunks = [_cast(chunk, kind) for chunk in column.chunks]
        column = pa.chunked_array(chunks, kind)
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def _plain_type(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_dictionary(kind):
        return pa.dictionary(kind.index_type, _plain_type(kind.value_type))
    return pa.string() if kind in (pa.large_string(), pa.string_view()) else kind


def _cast(array: pa.Array, kind: pa.DataType) -> pa.Array:
    if array.type == pa.large_string():
        # A slice far into a long column has offsets beyond 32 bits. A copy starts from 0.
        array = pa.concat_arrays([array])
    return array.cast(kind)


def _to_arrow(data: Any) -> pa.Table:
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(data, pandas.DataFrame):
        check_width("the table", data.shape[1])
        return _table_of((str(name), column) for name, column in data.items())
    if pandas and isinstance(data, pandas.Series):  # a row, as from frame.iloc[0]
        return table_of_records([data.to_dict()])
    if isinstance(data, Mapping):
        if data and all(_is_column(value) for value in data.values()):
            return _table_of((str(name), column) for name, column in data.items())
        return table_of_records([data])
    if isinstance(data, list | tuple) and all(isinstance(row, Mapping) for row in data):
        return table_of_records(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return _table_of((name, data[name]) for name in data.dtype.names)
    if hasattr(data, "collect_schema") and hasattr(data, "collect"):  # polars' LazyFrame
        data = data.collect()
    if hasattr(data, "__arrow_c_stream__"):
        return data if isinstance(data, pa.Table) else pa.table(data)
    raise TypeError(
        "a table is a pandas, polars or Arrow table, a dict, a list of dicts, a path or a list of "
        f"paths, not {type(data).__name__}"
    )


def _is_column(value: Any) -> bool:
    is_scalar = isinstance(value, str | bytes | Mapping) or getattr(value, "ndim", 1) == 0
    return hasattr(value, "__len__") and not is_scalar


def table_of_records(records: Sequence[Mapping[Any, Any]]) -> pa.Table:
    keys = {key: None for record in records for key in record}
    check_width("the table", len(keys))
    if not keys:  # a table without columns could not have rows
        return pa.table({"": pa.nulls(len(records))})
    return _table_of((str(key), [record.get(key) for record in records]) for key in keys)


def _table_of(columns: Iterable[tuple[str, Any]]) -> pa.Table:
    names, arrays = [], []
    for name, values in columns:
        names.append(name)
        arrays.append(_array_of(values))
        if len(arrays[-1]) != len(arrays[0]):
            raise ValueError(
                f"the column {name!r} has {len(arrays[-1]):,} values, "
                f"but {names[0]!r} has {len(arrays[0]):,}"
            )
    return pa.Table.from_arrays(arrays, names)


def _array_of(values: Any) -> pa.Array | pa.ChunkedArray:
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return values
    if hasattr(values, "sparse"):  # pandas has this attribute on sparse columns only
        values = values.sparse.to_dense()
    try:
        array = pa.array(values, from_pandas=True)
        if not isinstance(array.type, pa.BaseExtensionType):  # such as pandas' intervals
            return array
    except _NOT_CONVERTED:
        pass
    values = list(values)
    if all(isinstance(value, Mapping) or value is None for value in values):
        fields = table_of_records([value or {} for value in values])
        return fields.to_struct_array()
    return pa.array([_text_of(value) for value in values], pa.string())


def _text_of(value: Any) -> str | None:
    """Spell a value of a column of mixed types as a CSV file would have it."""
    pandas = sys.modules.get("pandas")
    if value is None or (pandas and (value is pandas.NA or value is pandas.NaT)):
        return None
    if isinstance(value, float | np.floating):
        return None if value != value else repr(float(value)).removesuffix(".0")
    if isinstance(value, bool | np.bool_):
        return json.dumps(bool(value))
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return text.encode(errors="replace").decode()  # Arrow refuses a lone surrogate
