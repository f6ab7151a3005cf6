"""The rules by which a column's dates are read, for one cell and for many. Arrow is not needed.

A date is read as the clock that people saw, so that the rush hour is the same all year.

In a column of dates, `20240413` and `20240413093000` are what they look like. Other numbers count
from 1970, in the first of seconds, milliseconds, microseconds and nanoseconds that puts them before
2286. That misreads milliseconds within four months of 1970; `"date:s"`, `"date:ms"`, `"date:us"` or
`"date:ns"` fixes the unit. A column of numbers is a date only if `columns` says so.

The order of day and month is the first of these that applies:

1. That of a pattern such as `"date:%d/%m/%Y"`, which may have `%Y %y %m %d %j %b %B %a %A %H %I %M
   %S %f %p %z %Z %F %T`. A time may follow it, and dates that leave no doubt are still read.
2. The order that the rows show, as `13/04/2024` does. Each chunk of a long table is judged by
   itself, so a warning follows if one of 4,096 rows or more goes against the order in training.
3. The order in training.
4. The day first, for `01.05.2024`.
5. The month first, or the day if the training file had decimal commas, with a warning.

A time without a zone is taken to be on the local clock. One with a zone, or a count from 1970, is
read according to what the training rows had:

- A zone with a name, or UTC: Moved to that zone.
- Offsets within an hour of each other: Read as written, if its offset is within an hour of theirs.
  Others, and UTC, are moved to their usual offset, with a warning.
- No zone, or offsets from many places: Read as written.

If one side says UTC and the other has times without a zone, both are taken for UTC, and scoring a
table warns, as those times may be local. A single dict, a count from 1970 and a day without a time
get no warning.

A column of months such as `2024-04` is a date, with the pattern `%Y-%m`.
"""

import re
from datetime import datetime, timedelta, timezone, tzinfo
from functools import lru_cache

from ..._kernels import encoding
from .parts import HOUR, PER_SECOND, Column

NO_MATTER, DAY_FIRST, MONTH_FIRST, EITHER = range(4)  # what a date shows of its order
ORDERS = ("m/d", "d/m"), ("m.d", "d.m")  # by whether a date has dots, and has the day first
FIRST_ZONED, LAST_ZONED = -6e10, 2.5e11  # seconds; within the years that Python's dates have


def usual_orders(column: Column) -> tuple[bool, bool]:
    """Whether the day comes first in 01/05/2024, and in 01.05.2024."""
    orders = column.orders
    return "d/m" in orders or (column.european and "m/d" not in orders), "m.d" not in orders


def knows_order(column: Column, dotted: bool) -> bool:
    """Those who write dates with dots put the day first."""
    return dotted or not set(column.orders).isdisjoint(ORDERS[False])


@lru_cache(maxsize=256)
def date_reader(spelling: str, day_first: bool, dots_day_first: bool) -> encoding.DateReader:
    pattern = "" if spelling in PER_SECOND else spelling
    return encoding.DateReader(pattern, PER_SECOND.get(spelling, 0), day_first, dots_day_first)


def shift_of(zone: str) -> int | None:
    """The seconds of a zone such as "-05:00". None for one that has a name."""
    found = re.fullmatch(r"([+-])(\d\d):?(\d\d)", zone)
    return int(found[1] + "1") * (3600 * int(found[2]) + 60 * int(found[3])) if found else None


def is_utc(zone: str) -> bool:
    return zone.removeprefix("Etc/").upper() in ("UTC", "GMT") or shift_of(zone) == 0


def zone_at(shift: float) -> str:
    hours, minutes = divmod(round(abs(shift) / 60), 60)
    return f"{'-' if shift < 0 else '+'}{hours:02}:{minutes:02}"


def named_zone(zone: str) -> tzinfo:
    """Raises KeyError, ValueError or OSError if this machine does not know it."""
    from zoneinfo import ZoneInfo

    return timezone.utc if zone == "UTC" else ZoneInfo(zone)


def offset_in(zone: tzinfo, instant: float) -> float:
    moment = datetime.fromtimestamp(0, timezone.utc) + timedelta(
        seconds=min(max(instant, FIRST_ZONED), LAST_ZONED)
    )
    return (moment.astimezone(zone).utcoffset() or timedelta()).total_seconds()


def is_foreign(offsets: float, shift: int) -> bool:
    """Whether a time is on another clock than the training rows', of which only `shift` is known.

    An hour's difference is daylight saving, except in UTC. This works on arrays too.
    """
    return (abs(offsets - shift) > HOUR) | ((offsets == 0) & (shift != 0))
