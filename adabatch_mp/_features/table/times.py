"""From an array of dates, however they are written, to seconds on the column's own clock."""

import re
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._errors import named, warn
from ..._readers.tables.names import shown
from . import dates
from .dates import DAY_FIRST, EITHER, MONTH_FIRST
from .parts import DAY, PER_SECOND, Column, Strings

LEAST_SHARE_TO_TURN = 0.1  # of dates that show another order than in training; fewer are slips
LONG_CHUNK = 2**12  # rows from which a chunk may be one of many, that cannot see each other
_LAST_LISTED = 2**31  # Arrow knows no daylight saving after 2037
_COUNT = re.compile(r"\s*[-+]?[\d.]+([eE][-+]?\d+)?\s*")


class Clocks(NamedTuple):
    seconds: np.ndarray  # since 1970, by each cell's own clock
    offsets: np.ndarray | None = None  # of those clocks from UTC; NaN where a cell has none
    orders: tuple[str, ...] = ()  # in which days and months were read
    guessed: bool = False  # nothing showed the order of dates such as 01/05/2024


def written_clocks(cells: np.ndarray | Strings, rows: int, column: Column) -> Clocks:
    """Of strings or numerals. What they show of their order overrules the training rows'."""
    spelling = column.spelling
    if not spelling and not isinstance(cells, Strings):
        spelling = _unit_around_1970(cells)
    usual = dates.usual_orders(column)
    seconds, offsets, counts = dates.date_reader(spelling, *usual).read(cells, rows)
    chosen, orders, guessed = list(usual), [], False
    for dotted, own in zip((False, True), counts.tolist(), strict=True):
        ordered, known = sum(own[DAY_FIRST:]), dates.knows_order(column, dotted)
        agree, differ = own[MONTH_FIRST], own[DAY_FIRST]
        if usual[dotted]:
            agree, differ = differ, agree
        if differ > agree and differ >= known * LEAST_SHARE_TO_TURN * ordered:
            chosen[dotted] = not usual[dotted]
        guessed |= own[EITHER] > 0 and not (agree or differ or known)
        if ordered:
            orders.append(dates.ORDERS[dotted][chosen[dotted]])
    if tuple(chosen) != usual:
        seconds, offsets, _ = dates.date_reader(spelling, *chosen).read(cells, rows)
    return Clocks(seconds, offsets, tuple(orders), guessed)


def _unit_around_1970(numbers: np.ndarray) -> str:
    """Near 1970 a number's size does not tell its unit, but that of the others may."""
    if not (numbers < -1e10).any():
        return ""
    size = np.nanmedian(np.abs(numbers))
    return "" if size < 1e10 else "ms" if size < 1e13 else "us" if size < 1e16 else "ns"


def zoned_clocks(instants: np.ndarray, zone: str, column: Column) -> Clocks:
    """Of an array whose type has a zone. A column with a named zone needs only the instants."""
    own = "UTC" if column.zone and dates.shift_of(column.zone) is None else zone
    offsets = _offsets_in(own, instants, column)
    return Clocks(instants + offsets, offsets)


def local_seconds(clocks: Clocks, column: Column) -> np.ndarray:
    """A time without a zone is on the column's clock already, as all are if it has no zone."""
    if clocks.guessed:
        warn_of_order(column, "d/m" in clocks.orders)
    elif len(clocks.seconds) >= LONG_CHUNK and {*clocks.orders, *column.orders} >= {"d/m", "m/d"}:
        warn(
            f"the column {shown(column.name)} has day and month in another order than in training; "
            "we follow that in each chunk of rows that shows it, and the training rows' order in "
            "any other. To be sure of all rows, write dates as 2024-04-13"
        )
    seconds = clocks.seconds
    offsets: Any = clocks.offsets
    if offsets is None or not column.zone:
        return seconds
    instants, shift = seconds - offsets, dates.shift_of(column.zone)
    if shift is None:
        local = instants + _offsets_in(column.zone, instants, column)
        return np.where(np.isnan(offsets), seconds, local)
    foreign = dates.is_foreign(offsets, shift) & ~np.isnan(seconds)
    if not foreign.any():
        return seconds
    warn_of_zone(column)
    return np.where(foreign, instants + shift, seconds)


def warn_of_order(column: Column, day_first: bool) -> None:
    other = "date:%m/%d/%Y" if day_first else "date:%d/%m/%Y"
    warn(
        f"the column {shown(column.name)} can be read in two ways, as no date in it shows the "
        f"order of day and month; we take it that the {'day' if day_first else 'month'} comes "
        f"first. If not, write dates as 2024-04-13, or train with their spelling, as in "
        f"{named('columns', {column.name: other})}"
    )


def warn_of_zone(column: Column) -> None:
    warn(
        f"the column {shown(column.name)} has times in another zone than in training, where their "
        f"offset was {column.zone}; we move them to that offset, which is an hour out if daylight "
        "saving differs. Give them in local time, or train on times whose zone has a name"
    )


def are_naive(clocks: Clocks) -> bool:
    """Whether there are times of day, of which none has a zone. Days alone need none."""
    seconds = clocks.seconds
    return clocks.offsets is None and bool((seconds[np.isfinite(seconds)] % DAY).any())


def warn_of_lone_utc(array: pa.Array, clocks: Clocks, column: Column) -> None:
    """A time without a zone may be in UTC or local. Beside a local zone it is plainly local."""
    if column.naive and _says_utc(array, clocks):
        sides = "in UTC, but had no zone in training"
        remedy = "convert these to the zone that the training rows were in"
    elif dates.is_utc(column.zone) and are_naive(clocks):
        sides, remedy = "without a zone, but was in UTC in training", "give these their zone"
    else:
        return
    warn(
        f"the column {shown(column.name)} has times {sides}; we take both for UTC, which is hours "
        f"out if those without a zone are local. To be sure, {remedy}, or write both alike"
    )


def _says_utc(array: pa.Array, clocks: Clocks) -> bool:
    """Counts from 1970 do not, as programs write times without a zone that way too."""
    if clocks.offsets is None:
        return False
    if array.type != pa.string():
        return dates.is_utc(getattr(array.type, "tz", None) or "")
    zoned = np.flatnonzero(~np.isnan(clocks.offsets))
    return not (clocks.offsets[zoned].any() or _COUNT.fullmatch(array[int(zoned[0])].as_py()))


def zone_of_offsets(offsets: np.ndarray | None) -> str:
    """The zone to record for times that have offsets alone. Times from many places have none."""
    if offsets is None:
        return ""
    seen, counts = np.unique(offsets[~np.isnan(offsets)], return_counts=True)
    if not seen.any():
        return "UTC"
    if seen[-1] - seen[0] > 3600:
        return ""
    return dates.zone_at(0 if 0 in seen else float(seen[counts.argmax()]))


def _offsets_in(zone: str, instants: np.ndarray, column: Column) -> np.ndarray:
    shift = 0 if zone == "UTC" else dates.shift_of(zone)
    if shift is not None:
        return np.full(len(instants), float(shift))
    whole = np.floor(np.nan_to_num(instants).clip(dates.FIRST_ZONED, dates.LAST_ZONED))
    ticks = whole.astype(np.int64)
    try:
        local = pc.local_timestamp(pa.array(ticks, pa.timestamp("s", zone)))
        offsets = local.view(pa.int64()).to_numpy() - whole
        if (late := ticks >= _LAST_LISTED).any():
            distinct, places = np.unique(whole[late], return_inverse=True)
            rules = dates.named_zone(zone)
            offsets[late] = np.array([dates.offset_in(rules, each) for each in distinct])[places]
    except (pa.ArrowInvalid, KeyError, OSError):
        raise ValueError(
            f"the column {column.name!r} needs the time zone {zone!r}, which this machine does not "
            "know; install its database of time zones (tzdata)"
        ) from None
    return offsets


def seconds_of(array: pa.Array) -> np.ndarray:
    """Since 1970, in UTC. A column of numbers is taken to hold just that."""
    if pa.types.is_date(array.type):
        array = array.cast(pa.timestamp("ms"))
    if pa.types.is_timestamp(array.type):
        return numbers_of(array.view(pa.int64())) / PER_SECOND[array.type.unit]
    return numbers_of(array)


def numbers_of(array: pa.Array) -> np.ndarray:
    """NaN stands for a missing value. A duration or a time of day is a number of seconds."""
    if is_clock(array.type):
        ticks = array.view(pa.int32() if array.type.bit_width == 32 else pa.int64())
        return numbers_of(ticks) / PER_SECOND[array.type.unit]
    if array.type != pa.float64():
        array = array.cast(pa.float64(), safe=False)
    return array.to_numpy(zero_copy_only=False)


def is_clock(kind: pa.DataType) -> bool:
    return pa.types.is_duration(kind) or pa.types.is_time(kind)
