"""A short way to score one dict, which does without Arrow and its cost for each column."""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from ..._kernels import encoding
from .layout import Layout, Part
from .values import Unusual

__all__ = ["Unusual", "offset_of", "read_record"]


def read_record(layout: Layout, record: Mapping[str, Any]) -> Part:
    # A row of Vowpal Wabbit's format has only the namespaces that it needs.
    value_of = record.get if layout.format == "vw" else record.__getitem__
    if layout.format == "vw" and record.keys().isdisjoint(layout.inputs):
        raise Unusual
    try:
        cells = [convert(value_of(name)) if convert else b"" for name, convert in layout.converters]
    except (KeyError, OSError, OverflowError, TypeError, ValueError):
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
