"""Dicts as rows, and a short way to score one, without Arrow and its cost for each column."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

from ..._kernels import encoding
from .layout import Layout, Part
from .values import Converter, Unusual, items_of, namer_of

_UNREADABLE = KeyError, OSError, OverflowError, TypeError, ValueError


def read_record(
    layout: Layout, record: Mapping[str, Any], converters: Sequence[tuple[str, Converter | None]]
) -> Part:
    try:
        cells = [convert(record[name]) if convert else b"" for name, convert in converters]
    except _UNREADABLE:
        raise Unusual from None
    levels = layout.reader.read(cells, layout.european, 1)
    if not isinstance(levels, encoding.Levels):
        raise Unusual
    return Part(levels, lambda _: "the row")


def absent_keys(layout: Layout, keys: Mapping[Any, Any]) -> dict[str, None]:
    """The optional keys that are absent, unless none of the keys is one of the model's."""
    absent = [name for name in layout.optional if name not in keys]
    if not absent or keys.keys().isdisjoint(layout.inputs):
        return {}
    for key in keys.keys() - layout.inputs:
        absent = [name for name in absent if not _may_give(str(key), name)]
    return dict.fromkeys(absent)


@lru_cache(maxsize=2**14)
def _may_give(key: str, name: str) -> bool:
    """Whether the key is the name in another spelling, or one is a field of the other's object."""
    pairs = zip(key.split("."), name.split("."), strict=False)
    return all(_letters(one) == _letters(other) for one, other in pairs)


def as_table(layout: Layout, records: list[dict[Any, Any]]) -> list[dict[Any, Any]]:
    """Rows that Arrow reads as each dict is read by itself."""
    for column in layout.columns:
        if column.kind != "list":
            continue
        name, name_of = column.name, namer_of(column)
        # Arrow needs one form for all of a column's lists. Version 2 chose a form for each row.
        forms = {type(row.get(name)) for row in records} - {type(None)}
        if len(forms) > 1 or (forms and (layout.format == "vw" or not layout.revised)):
            with suppress(Unusual, *_UNREADABLE):
                cells = [
                    [{"name": name_of(n), "value": float(amount or 0)} for n, amount in items]
                    for items in (items_of(column, row.get(name)) for row in records)
                ]
                records = [row | {name: cell} for row, cell in zip(records, cells, strict=True)]
    keys = {key: None for row in records for key in row} if layout.optional else {}
    return [records[0] | absent_keys(layout, keys), *records[1:]]


def offset_of(record: Mapping[str, Any], exposure: str | None, base: str | None) -> float | None:
    offset = None if base is None else record.get(base)
    if exposure is not None:
        if exposure not in record and not _has_like(record, exposure):
            return offset
        amount = record.get(exposure)
        if not (isinstance(amount, int | float) and 0 < amount < math.inf):
            raise Unusual
        return math.log(amount) + (offset or 0)
    return offset


def _has_like(record: Mapping[str, Any], name: str) -> bool:
    """Whether the long way might find this column under another spelling."""
    return any(_letters(str(key)) == _letters(name) for key in record)


@lru_cache(maxsize=2**14)
def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, name.casefold()))
