"""From Python's values to Arrow's arrays, also where Arrow refuses them or would change them."""

import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import date
from itertools import repeat
from typing import Any

import numpy as np
import pyarrow as pa

from .chunk import check_width
from .lists import list_of
from .names import shown

OF_DICTS = {b"rows": b"dicts"}  # the metadata of a table whose rows named their own columns
_NOT_CONVERTED = (pa.ArrowException, OverflowError, TypeError, ValueError)
_COLLECTIONS = list, tuple, set, frozenset


def table_of_records(records: Sequence[Mapping[Any, Any]], verbatim: bool = False) -> pa.Table:
    keys = {key: None for record in records for key in record}
    check_width("the table", len(keys))
    if not keys:  # a table without columns could not have rows
        return pa.table({"": pa.nulls(len(records))})
    columns = ((column_name(key), [record.get(key) for record in records]) for key in keys)
    return table_of(columns, verbatim).replace_schema_metadata(OF_DICTS)


def column_name(key: Any) -> str:
    """A tuple, from the columns of a pandas MultiIndex, is spelt as in the frame's Parquet file."""
    return _encodable(str(tuple(map(str, key))) if isinstance(key, tuple) else str(key))


def table_of(columns: Iterable[tuple[str, Any]], verbatim: bool) -> pa.Table:
    names, arrays = [], []
    for name, values in columns:
        names.append(name)
        try:
            arrays.append(array_of(values, verbatim))
        except RecursionError:
            raise ValueError(f"the column {shown(name)} is nested too deeply") from None
        if len(arrays[-1]) != len(arrays[0]):
            raise ValueError(
                f"the column {name!r} has {len(arrays[-1]):,} values, "
                f"but {names[0]!r} has {len(arrays[0]):,}"
            )
    return pa.Table.from_arrays(arrays, names)


def array_of(values: Any, verbatim: bool = False) -> pa.Array | pa.ChunkedArray:
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return values
    polars = sys.modules.get("polars")
    if polars and isinstance(values, polars.Series):
        # Arrow has no integers of 128 bits, and would be given the addresses of objects.
        if str(values.dtype) != "Object" and "Int128" not in str(values.dtype):
            return pa.chunked_array(values)
        values = values.to_list()
    if hasattr(values, "sparse"):  # pandas has this attribute on sparse columns only
        values = values.sparse.to_dense()
    if verbatim:
        return _whole_or_spelt(values)
    with suppress(*_NOT_CONVERTED):
        array = pa.array(values, from_pandas=True)
        if not (_mixes_clocks(values, array.type) or _has_tuples(values, array.type)):
            return array
    return _one_by_one([_usual(value) for value in values])


def _whole_or_spelt(values: Any) -> pa.Array | pa.ChunkedArray:
    """Models of version 2 learnt whatever Arrow refuses, such as [(0, "a")], as it is printed."""
    with suppress(*_NOT_CONVERTED):
        array = pa.array(values, from_pandas=True)
        if not isinstance(array.type, pa.BaseExtensionType):
            return array
    if all(isinstance(value, Mapping | None) for value in values):
        return table_of_records([value or {} for value in values], True).to_struct_array()
    cells = (v if isinstance(v, np.generic | np.ndarray) else _usual(v) for v in values)
    return pa.array(list(map(_text_of, cells)), pa.string())


def _has_tuples(values: Any, kind: pa.DataType) -> bool:
    """pandas holds a map as a list of tuples. Arrow takes them for more lists if it can."""
    if not (pa.types.is_list(kind) and pa.types.is_list(kind.value_type)):
        return False
    return any(_is_entry(row[0]) for row in values if isinstance(row, list) and row)


def _is_entry(item: Any) -> bool:
    """A pair that starts with a fraction is rather a point than a key with its value."""
    if isinstance(item, tuple) and len(item) == 2:
        return isinstance(item[0], str | bytes | int | np.integer | date)
    return False


def _mixes_clocks(values: Any, kind: pa.DataType) -> bool:
    """Arrow gives all times the first one's zone, or cuts them to days if the first is a day."""
    is_dated = pa.types.is_timestamp(kind) or pa.types.is_date(kind)
    if not is_dated or getattr(values, "dtype", np.dtype(object)) != np.dtype(object):
        return False
    cells = values.tolist() if hasattr(values, "tolist") else values
    if pa.types.is_date(kind):
        return any(hasattr(each, "hour") for each in set(map(type, cells)))
    zones = set(map(getattr, cells, repeat("tzinfo"), repeat(None)))
    if len(zones) == 2 and None in zones:  # which may be that of the missing values only
        return any(getattr(cell, "tzinfo", 0) is None and cell == cell for cell in cells)
    return len(zones) > 1


def _usual(value: Any) -> Any:
    """None for every kind of missing value, and Python's own types for NumPy's."""
    pandas = sys.modules.get("pandas")
    if pandas and (value is pandas.NA or value is pandas.NaT):
        return None
    if isinstance(value, np.timedelta64):
        return None if np.isnat(value) else value.astype("m8[us]").item()
    if isinstance(value, np.datetime64):
        return value.astype("M8[us]").item()
    if isinstance(value, np.ndarray):
        return list(value) if value.ndim else _usual(value[()])
    return None if isinstance(value, float | np.floating) and value != value else value


def _one_by_one(values: list[Any]) -> pa.Array:
    if any(isinstance(value, Mapping) for value in values):
        # What stands in an object's place stays in a column under the object's own name.
        records = [{} if v is None else v if isinstance(v, Mapping) else {"": v} for v in values]
        return table_of_records(records).to_struct_array().combine_chunks()
    if any(isinstance(value, _COLLECTIONS) for value in values):
        rows = [[] if v is None else v if isinstance(v, _COLLECTIONS) else [v] for v in values]
        items = array_of(_as_entries([item for row in rows for item in row]))
        if isinstance(items, pa.ChunkedArray):
            items = items.combine_chunks()
        missing = pa.array([value is None for value in values])
        return list_of(np.array([len(row) for row in rows]), items, missing)
    with suppress(*_NOT_CONVERTED):
        array = pa.array(values)
        if not _mixes_clocks(values, array.type):
            return array
    return pa.array([_text_of(value) for value in values], pa.string())


def _as_entries(items: list[Any]) -> list[Any]:
    """Keys with values, as in a map that pandas holds, are read each by the type of its value."""
    entries = []
    for item in items:
        if isinstance(item, Mapping) and set(item) in ({"key", "value"}, {"name", "value"}):
            item = item.get("key", item.get("name")), item["value"]
        is_named = isinstance(item, list) and len(item) == 2 and isinstance(item[0], str)
        if not (is_named or _is_entry(item)):
            return items
        key, value = item
        if isinstance(value, str):
            key, value = f"{_text_of(key)}={value}", 1.0
        entries.append({"key": key, "value": value})
    return entries


def _text_of(value: Any) -> str | None:
    """Spell a value of a column of mixed types as a CSV file would have it."""
    if value is None:
        return None
    if isinstance(value, float | np.floating):
        return repr(float(value)).removesuffix(".0")
    if isinstance(value, bool | np.bool_):
        return json.dumps(bool(value))
    return _encodable(value.decode(errors="replace") if isinstance(value, bytes) else str(value))


def _encodable(text: str) -> str:
    return text.encode(errors="replace").decode()  # Arrow refuses a lone surrogate
