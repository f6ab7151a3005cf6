"""A short way to score one dict, which does without Arrow and its cost for each column."""

import math
import unicodedata
from collections.abc import Callable, Mapping
from datetime import date, datetime, timezone
from functools import lru_cache
from typing import Any

import numpy as np

from ..._kernels import encoding
from .layout import Layout, Part
from .parts import Strings, spelt

_INTEGERS = int, np.integer
_NUMBERS = float, int, np.number


class Unusual(Exception):
    """The dict must go the long way, which reads anything and explains what it cannot."""


def _as_text(value: Any) -> bytes:
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value).encode(errors="replace")
    if value is None:
        return b""
    if isinstance(value, float):
        return spelt(float(value)).encode()
    if isinstance(value, _INTEGERS):
        return b"%d" % value
    raise Unusual


def _as_number(value: Any) -> float | bytes:
    if isinstance(value, _NUMBERS):
        return float(value)
    return _as_text(value)


def _as_date(value: Any) -> float | bytes:
    if isinstance(value, datetime) and value == value:  # pandas' NaT is a datetime
        return (value if value.tzinfo else value.replace(tzinfo=timezone.utc)).timestamp()
    return value.isoformat().encode() if type(value) is date else _as_number(value)


def _as_list(value: Any) -> Strings:
    if isinstance(value, list | tuple):
        vector = all(isinstance(item, float) for item in value)
        items = list(enumerate(value)) if vector else [(item, 1.0) for item in value]
    elif isinstance(value, dict) or value is None:
        items = list((value or {}).items())
    else:
        raise Unusual
    names = [_as_text(name) for name, _ in items]
    return Strings(
        np.cumsum([0, *map(len, names)], dtype=np.int32),
        np.frombuffer(b"".join(names) + b"\0", np.uint8),
        np.array([0, len(names)], np.int32),
        np.array([amount if amount == amount else 0 for _, amount in items], np.float32),
    )


_CONVERTERS: dict[str, Callable[[Any], Any]] = {
    "category": _as_text,
    "text": _as_text,
    "number": _as_number,
    "date": _as_date,
    "list": _as_list,
}


def read_record(layout: Layout, record: Mapping[str, Any]) -> Part:
    # A row of Vowpal Wabbit's format has only the namespaces that it needs.
    value_of = record.get if layout.format == "vw" else record.__getitem__
    if layout.format == "vw" and record.keys().isdisjoint(layout.inputs):
        raise Unusual
    try:
        cells = [
            b"" if each.kind == "ignore" else _CONVERTERS[each.kind](value_of(each.name))
            for each in layout.columns
        ]
    except (KeyError, OverflowError, TypeError, ValueError):
        raise Unusual from None
    levels = layout.reader.read(cells, layout.european, 1)
    if not isinstance(levels, encoding.Levels):
        raise Unusual
    return Part(levels, lambda _: "the row")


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
