"""What an encoding is made of. kernels/features reads these by their attributes' names."""

import math
import re
from typing import NamedTuple

import numpy as np

KINDS = ("category", "number", "date", "text", "list", "ignore")
HOUR, DAY, YEAR = 3600.0, 86400.0, 365.2425 * 86400
PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
FEWEST_ROWS = 8  # that can be found to differ from the training rows
HAT = "near"  # the name of a view whose groups are knots
CUTS = "cuts"  # that of a tree's view, whose groups are ranges of an order of the levels
FACTORED = "factors"  # that of a view whose features have factors
NO_BREAK_SPACES = "\u00a0\u202f"
_DIRECTIVES = "YymdjbBaAHIMSfpzZ%"


def split_kind(given: str) -> tuple[str, str | None]:
    """The kind in "number", "date:%d/%m/%Y" or "date:ms", and the spelling if there is one."""
    kind, colon, spelling = given.partition(":") if isinstance(given, str) else ("", "", "")
    if kind not in KINDS or (colon and kind != "date"):
        listed = ", ".join(map(repr, KINDS))
        raise ValueError(
            f"a column's kind must be one of {listed}, or a date with its spelling, such as "
            f"'date:%d/%m/%Y' or 'date:ms'; got {given!r}"
        )
    if not colon or spelling in PER_SECOND:
        return kind, spelling or None
    spelling = spelling.replace("%F", "%Y-%m-%d").replace("%T", "%H:%M:%S")
    used = set(re.findall("%(.?)", spelling, re.DOTALL))
    if not (used <= set(_DIRECTIVES) and used & set("Yy") and spelling.isprintable()):
        raise ValueError(
            "a date's spelling must be 's', 'ms', 'us' or 'ns' for time since 1970, or a pattern "
            f"with a year, made of {' '.join('%' + each for each in _DIRECTIVES)}; got {given!r}"
        )
    return kind, spelling


def spelt(number: float) -> str:
    """A number as a category."""
    return str(int(number)) if number.is_integer() else repr(number)


def bin_middles(edges: np.ndarray) -> np.ndarray:
    """The two outer bins are taken to be as wide as their neighbours, or 1 wide."""
    low, high = np.diff(edges)[[0, -1]] if len(edges) > 1 else (1, 1)
    return np.concatenate(
        [[edges[0] - low / 2], edges[:-1] / 2 + edges[1:] / 2, [edges[-1] + high / 2]]
    )


class Strings(NamedTuple):
    """Strings laid end to end, as Arrow has them. With `lists`, row i has several of them."""

    offsets: np.ndarray  # int32: string i is text[offsets[i]:offsets[i + 1]]
    text: np.ndarray  # uint8
    lists: np.ndarray | None = None  # int32: row i has the strings from lists[i] to lists[i + 1]
    amounts: np.ndarray | None = None  # float32: one for each string of a list

    @property
    def size(self) -> int:
        return len(self.offsets) - 1

    def string(self, number: int) -> str:
        data = self.text[self.offsets[number] : self.offsets[number + 1]]
        return data.tobytes().decode(errors="replace")

    def take(self, chosen: np.ndarray) -> "Strings":
        starts, offsets = self.offsets[chosen], np.zeros(len(chosen) + 1, np.int32)
        sizes = self.offsets[chosen + 1] - starts
        np.cumsum(sizes, out=offsets[1:])
        places = np.repeat(starts - offsets[:-1], sizes) + np.arange(offsets[-1], dtype=np.int32)
        return Strings(offsets, self.text[places])


class Column(NamedTuple):
    name: str
    kind: str
    european: bool = False  # in strings: a decimal comma, or the day before the month
    gaps: tuple[str, ...] = ()  # words that mean a missing number or date; its key in model files
    opaque: bool = False  # its names are just bytes: none is missing, or another way to spell one
    revised: bool = False  # read as version 3 of the format has it, and not as version 2
    spelling: str = ""  # "clock" for times of day and durations; of dates, a pattern or a unit
    unit: str = ""  # a word that follows the numbers, such as "kg"
    orders: tuple[str, ...] = ()  # of day and month in training, such as "d/m" and "m.d"
    zone: str = ""  # of the training rows' times: its name, or their usual offset
    vector: bool | None = None  # a list's numbers are amounts by position; None: if they are floats
    naive: bool = False  # the training rows had times of day, and no zone
    thousands: bool = False  # the training rows had whole numbers, some of four digits or more
    optional: bool = False  # the training rows named their own columns, and often lacked this one
    monotone: int = 0  # 1 if the margin never falls with it, and −1 if it never rises

    @property
    def has_local_dates(self) -> bool:
        return self.kind == "date" and self.revised and self.spelling != "clock"

    @property
    def has_pattern(self) -> bool:
        return "%" in self.spelling


class Field(NamedTuple):
    """Level 0 is "missing". Then come the bins; or the known values, and then the buckets."""

    column: int
    reading: str  # "bins" or "codes" of numbers; "categories", "tokens", "letters" or "items"
    known: np.ndarray | Strings  # the edges between the bins, or the values that have a level
    shares: np.ndarray  # float32: how often a cell is missing, in each bin or known value, or other
    buckets: int = 1  # the levels that all other values share, by their hash
    part: str = ""  # of a date, such as "hour"; or "letters"
    period: float = 0.0  # if not 0, a number is first taken modulo this
    unit: float = 0.0  # and then, if this is not 0, rounded down to a whole number of these
    scales: np.ndarray | None = None  # float32, by level: multiplies the amounts of a list's items
    codes: np.ndarray | None = None  # for reports: each bin's one value, if they have no order
    complete: bool = False  # it knows every value that the training rows repeated

    @property
    def n_known(self) -> int:
        return self.known.size

    @property
    def n_levels(self) -> int:
        return 1 + self.n_known + self.buckets

    @property
    def gives_bags(self) -> bool:
        return self.is_text or self.reading == "items"

    @property
    def is_text(self) -> bool:
        return self.reading in ("tokens", "letters")


class View(NamedTuple):
    field: int
    size: int  # the number of groups
    # int32, by level; None if each level is its own group. In a cross it may stop short, and the
    # later levels are then in the last one's group.
    groups: np.ndarray | None = None
    values: np.ndarray | None = None  # float32, by level; None if all are 1
    name: str = ""  # of a trend, such as "rank"; or HAT, CUTS or FACTORED

    def group_of(self, levels: np.ndarray) -> np.ndarray:
        return levels if self.groups is None else self.groups.take(levels, mode="clip")


class Term(NamedTuple):
    views: tuple[View, ...]
    scale: float = 1.0  # multiplies the values; a term with a larger one learns faster
    buckets: int = 0  # if not 0, the combinations of groups are hashed into so many features
    # Of a cross, for reports: the sample's commonest combinations, and how often a row has each.
    seen: np.ndarray | None = None  # int32, with a column for each view
    shares: np.ndarray | None = None

    @property
    def hashed(self) -> bool:
        return self.buckets > 0

    @property
    def size(self) -> int:
        return self.buckets or math.prod(view.size for view in self.views)

    @property
    def has_factors(self) -> bool:
        return self.views[0].name == FACTORED

    def cells(self, groups: np.ndarray) -> np.ndarray:
        """One number for each combination of groups, which has a column for each view."""
        cells = np.zeros(len(groups), np.uint64)
        for view, own in zip(self.views, groups.T, strict=True):
            cells = cells * np.uint64(view.size) + own.astype(np.uint64)
        return cells


class Target(NamedTuple):
    """The columns that say what to predict. A label that was given as values has no name."""

    label: str | None = None
    label_type: str = "number"  # or "boolean" or "text"
    classifies: bool = False
    weight: str | None = None
    exposure: str | None = None
    base: str | None = None  # added to the margin
    european: tuple[str, ...] = ()  # those of them that have decimal commas
    kept: tuple[str, ...] = ()  # labels such as "NA" that are classes here, and not missing

    @property
    def names(self) -> list[str]:
        return [
            name for name in (self.label, self.weight, self.exposure, self.base) if name is not None
        ]
