"""From the values of one dict to cells that the kernel reads, as cells.py has it for arrays."""

import unicodedata
from collections.abc import Callable
from datetime import date, datetime, time, timedelta, timezone
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from ..._kernels import encoding
from . import dates
from .parts import NO_BREAK_SPACES, Column, Strings, spelt

Converter = Callable[[Any], Any]

_INTEGERS = int, np.integer
_REALS = float, int, np.floating, np.integer
_SECOND, _EPOCH = np.timedelta64(1, "s"), np.datetime64(0, "s")
_FIRST_DAY = date(1970, 1, 1).toordinal()
_NO_ITEMS = Strings(*(np.zeros(2, kind) for kind in (np.int32, np.uint8, np.int32, np.float32)))


class Unusual(Exception):
    """The dict must go the long way, which reads anything and explains what it cannot."""


def converter_of(column: Column) -> Converter | None:
    if column.kind == "ignore":
        return None
    if column.kind == "list":
        return partial(as_list, column, namer_of(column))
    if column.kind in ("category", "text"):
        return namer_of(column)
    convert: Converter = _as_number
    if column.has_local_dates:
        convert = _LocalDate(column).read
    elif column.kind == "date":
        convert = _as_utc_date
    return partial(_without_words, column, convert) if column.gaps or column.unit else convert


def namer_of(column: Column) -> Callable[[Any], bytes]:
    if column.opaque:
        return _as_bytes
    return _as_name if column.revised and column.kind != "text" else _as_text


def _without_words(column: Column, convert: Converter, value: Any) -> Any:
    if isinstance(value, str):
        value = value.strip(" \t\n\v\f\r")
        value = None if value in column.gaps else value.removesuffix(column.unit)
    return convert(value)


def _as_text(value: Any) -> bytes:
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value).encode(errors="replace")
    if value is None:
        return b""
    if isinstance(value, float):
        return spelt(float(value)).encode()
    if isinstance(value, _INTEGERS) and type(value) is not np.timedelta64:
        return b"%d" % value
    raise Unusual


def _as_name(value: Any) -> bytes:
    if isinstance(value, str):
        if value.isascii():
            return value.encode()
        for space in NO_BREAK_SPACES:
            value = value.replace(space, " ")
    return _as_text(value)


def _as_bytes(value: Any) -> bytes:
    return value.encode(errors="replace") if isinstance(value, str) else _as_text(value)


def _as_number(value: Any) -> float | bytes:
    if type(value) is np.timedelta64:  # which NumPy counts among its integers
        return float(value / _SECOND)
    if isinstance(value, _REALS):
        return float(value)
    if isinstance(value, timedelta):
        return value / timedelta(seconds=1)
    if isinstance(value, time):
        return 3600 * value.hour + 60 * value.minute + value.second + value.microsecond / 1e6
    return _as_text(value)


def _as_utc_date(value: Any) -> float | bytes:
    if isinstance(value, datetime) and value == value:  # pandas' NaT is a datetime
        return (value if value.tzinfo else value.replace(tzinfo=timezone.utc)).timestamp()
    return value.isoformat().encode() if type(value) is date else _as_number(value)


class _LocalDate:
    """Whatever calls for a warning, or for a look at other rows, is `Unusual`."""

    def __init__(self, column: Column) -> None:
        self.column, self.shift = column, dates.shift_of(column.zone)
        day_first, dots_day_first = dates.usual_orders(column)
        self.reader = dates.date_reader(column.spelling, day_first, dots_day_first)
        self.turned = dates.date_reader(column.spelling, not day_first, dots_day_first)
        self.knows_order = dates.knows_order(column, dotted=False)

    def read(self, value: Any) -> float:
        clock, offset = self._clock_of(value)
        if offset != offset or not self.column.zone:
            return clock
        if self.shift is None:
            instant = clock - offset
            return instant + dates.offset_in(dates.named_zone(self.column.zone), instant)
        if dates.is_foreign(offset, self.shift):
            raise Unusual
        return clock

    def _clock_of(self, value: Any) -> tuple[float, float]:
        if isinstance(value, datetime):
            if value != value:  # pandas' NaT is a datetime
                return np.nan, np.nan
            ahead, seconds = value.utcoffset(), 3600 * value.hour + 60 * value.minute
            seconds += 86400 * (value.toordinal() - _FIRST_DAY) + value.second
            clock = seconds + value.microsecond / 1e6
            return clock, np.nan if ahead is None else ahead.total_seconds()
        if isinstance(value, date):
            return 86400.0 * (value.toordinal() - _FIRST_DAY), np.nan
        if isinstance(value, np.datetime64):
            return float((value - _EPOCH) / _SECOND), np.nan
        if isinstance(value, timedelta | time | np.timedelta64):
            raise Unusual
        cell = _as_text(value) if self.column.has_pattern else _as_number(value)
        clock, offset, order, dotted = self.reader.read_one(cell)
        if order != dates.NO_MATTER and not (dotted or self.knows_order):
            if order == dates.EITHER:
                raise Unusual
            if clock == encoding.UNREADABLE_DATE:
                clock, offset, _, _ = self.turned.read_one(cell)
        if clock == encoding.UNREADABLE_DATE:
            raise Unusual
        return clock, offset


def items_of(column: Column, value: Any) -> list[tuple[Any, Any]]:
    """The names and amounts in a list's cell."""
    vector = column.vector
    if isinstance(value, list | tuple):
        if vector is None:
            vector = all(isinstance(item, float) for item in value)
        elif vector and not all(isinstance(item, _REALS) or item is None for item in value):
            raise Unusual
        return list(enumerate(value)) if vector else [(item, 1.0) for item in value]
    if isinstance(value, dict) or value is None:
        items = list((value or {}).items())
        if column.revised and any(isinstance(amount, str) for _, amount in items):
            raise Unusual  # a name such as zip=10115
        return items
    if isinstance(value, str) and value[:1].isalnum() and not vector:
        return [(value, 1.0)]
    raise Unusual


def as_list(column: Column, name_of: Callable[[Any], bytes], value: Any) -> Strings:
    if value is None:
        return _NO_ITEMS
    items = items_of(column, value)
    names = [name_of(name) for name, _ in items]
    return Strings(
        np.array([0, *accumulate(map(len, names))], np.int32),
        np.frombuffer(b"".join(names) + b"\0", np.uint8),
        np.array([0, len(names)], np.int32),
        np.array([amount or 0 if amount == amount else 0 for _, amount in items], np.float32),
    )
