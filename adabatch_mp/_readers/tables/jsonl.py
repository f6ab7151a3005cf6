"""JSON Lines: an object on each line. Nested objects give columns such as "user.country"."""

import json
import re
from collections.abc import Callable, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from ..._kernels.svmlight import PADDING
from ..formats import Recognised
from .chunk import Chunk, check_width
from .extensions import exceeds_exact
from .names import shown
from .stored import StoredColumns
from .text import TextBlock, TextReader, lines_of
from .values import table_of_records

_KEY = re.compile(rb'"([^"\\]*)"\s*:')
_LONG_INTEGER = re.compile(rb"[:\[,]\s*-?\d{16,}\s*[,\]}]")
_SAFE_DEPTH = 200  # far deeper nesting overflows Arrow's stack


class JsonLinesReader(TextReader):
    format, ragged, decimal_comma = "jsonl", True, False

    def __init__(self, found: Recognised, expected: Sequence[str] = ()):
        super().__init__(found)
        self._expected = expected
        first = self.first_block()
        # Arrow would make a column for each key, and fill it with missing values.
        check_width(self.name, len(set(_KEY.findall(first.text))))
        self.columns = list(self.parse(first, None).columns)

    def parse(self, block: TextBlock, wanted: Sequence[str] | None) -> Chunk:
        lines, where = lines_of(block)
        is_safe = len(lines) and not _may_be_deep(lines)
        table = _read_with_arrow(block.text, self.verbatim) if is_safe else None
        if table is None or table.num_rows != len(lines) or not table.num_columns:
            # Python reads what Arrow refuses, such as "n/a" among numbers, or names the bad line.
            records = [_record(line, where, row) for row, line in enumerate(lines.to_pylist())]
            table = table_of_records(records, self.verbatim)
        stored = StoredColumns(table.schema, self._expected)
        arrays = stored.arrays(table.column, len(lines), None, self.verbatim)
        return Chunk(arrays, len(lines), where, self.decimal_comma)


def _may_be_deep(lines: pa.Array) -> bool:
    long = lines.filter(pc.greater(pc.binary_length(lines), 2 * _SAFE_DEPTH))
    brackets = pc.add(pc.count_substring(long, "["), pc.count_substring(long, "{"))
    return (pc.max(brackets).as_py() or 0) > _SAFE_DEPTH


def _read_with_arrow(text: bytes, may_round: bool) -> pa.Table | None:
    def read(schema: pa.Schema | None) -> pa.Table:
        return pyarrow.json.read_json(
            pa.py_buffer(text)[: len(text) - len(PADDING)],
            pyarrow.json.ReadOptions(use_threads=False, block_size=len(text)),
            pyarrow.json.ParseOptions(explicit_schema=schema),
        )

    try:
        table = read(None)
        # Arrow takes a column for times if all of this block's strings look so. They must stay
        # strings, or a value would depend on the rows around it.
        schema = pa.schema(_without_times(pa.struct(table.schema)))
        table = table if schema == table.schema else read(schema)
        # Some versions drop the nulls that lead a column's first list, which would shift its rows.
        table.validate()
    except pa.ArrowException:
        return None
    # Arrow rounds integers to floats if one of them is beyond 2**63, or is beside a fraction.
    may_be_rounded = not may_round and any(
        _has_huge_floats(each) for column in table.columns for each in column.chunks
    )
    return None if may_be_rounded and _LONG_INTEGER.search(text) else table


def _has_huge_floats(array: pa.Array) -> bool:
    if pa.types.is_struct(array.type):
        return any(map(_has_huge_floats, array.flatten()))
    if pa.types.is_list(array.type):
        return _has_huge_floats(array.flatten())
    return pa.types.is_floating(array.type) and exceeds_exact(array)


def _without_times(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_struct(kind):
        return pa.struct([(field.name, _without_times(field.type)) for field in kind])
    if pa.types.is_list(kind):
        return pa.list_(_without_times(kind.value_type))
    return pa.string() if pa.types.is_timestamp(kind) else kind


def _record(line: str, where: Callable[[int], str], row: int) -> dict[str, Any]:
    try:
        record = json.loads(line)
    except RecursionError:
        raise ValueError(f"{where(row)}: the values are nested too deeply") from None
    except ValueError as error:
        if line.strip() not in ("[", "{") and not line.lstrip().startswith("["):
            cause = getattr(error, "msg", error)
            column = getattr(error, "colno", 1)
            raise ValueError(f"{where(row)}, character {column}: not JSON ({cause})") from None
        record = None
    if not isinstance(record, dict):
        raise ValueError(
            f"{where(row)}: expected one whole object on each line, found {shown(line.strip())}; "
            "jq -c '.[]' makes such lines of a JSON array"
        )
    return record
