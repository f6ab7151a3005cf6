"""Noticing that the rows being scored do not look like the training rows.

Each field keeps the shares of the training sample that were missing, in each bin, or of a value
seen only once. The last is also how often a new value is to be expected.
"""

import threading
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..._kernels import encoding
from ..._readers.tables import Chunk
from ..._readers.tables.names import shown
from .cells import cells_of, parsed
from .layout import Layout
from .parts import DAY, FEWEST_ROWS, YEAR, Column, Field, Strings

ROWS_LOOKED_AT = 256  # in each chunk
# A share is far from the usual one if it is larger by MARGIN + DOUBT / √rows.
MARGIN, DOUBT = 0.3, 1.5
TAIL = 0.01  # the share of the training rows at either end that counts as extreme
ANOTHER_ERA = 30 * YEAR
# Numbers within one of these ranges may be years, days as 20240413, or epoch times.
_CLOCKS = [(1900, 2100), (19e6, 21e6), *((5e8 * unit, 4.2e9 * unit) for unit in (1, 1e3, 1e6, 1e9))]


class Finding(NamedTuple):
    """The rows that are unusual in one way, in one field."""

    rows: float = 0
    usual: float = 0  # their share in training
    example: str = ""


class Drift:
    """Any thread may show it a chunk."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.rows, self.lock = layout, 0, threading.Lock()
        self.findings: dict[tuple[int, str], Finding] = {}

    def see(self, chunk: Chunk, levels: encoding.Levels) -> None:
        if chunk.n_rows <= ROWS_LOOKED_AT:
            rows = np.arange(chunk.n_rows)
        else:  # steps of the golden ratio are spread evenly, and follow no period of the rows
            steps = np.arange(ROWS_LOOKED_AT) * 0.6180339887 % 1
            rows = np.unique((steps * chunk.n_rows).astype(int))
        found = {}
        for number, field in enumerate(self.layout.fields):
            if field.part in ("", "hour"):
                column = self.layout.columns[field.column]
                look = _Look(field, column, chunk.columns[column.name], rows)
                if field.gives_bags:
                    findings = look.at_bags(*levels.bag(number))
                else:
                    findings = look.at_levels(levels.single[number, rows])
                for way, each in findings:
                    found[number, way] = each._replace(rows=each.rows * chunk.n_rows / len(rows))
        with self.lock:
            self.rows += chunk.n_rows
            for key, new in found.items():
                old = self.findings.get(key, new._replace(rows=0))
                self.findings[key] = old._replace(rows=old.rows + new.rows)

    def report(self) -> dict[str, str]:
        """For each column that is far from its training values, what to say of it."""
        said: dict[str, str] = {}
        for (number, way), (count, usual, example) in sorted(self.findings.items()):
            share, field = count / self.rows, self.layout.fields[number]
            if self.rows >= FEWEST_ROWS and share > usual + MARGIN + DOUBT / self.rows**0.5:
                column = self.layout.columns[field.column]
                said.setdefault(
                    column.name,
                    f"{shown(column.name)} is {way} in {share:.0%} of them"
                    + f", as in {example}" * bool(example)
                    + f" (in training {usual:.0%}{_known_example(field, column)})",
                )
        return said


class _Look(NamedTuple):
    """At some rows of one field."""

    field: Field
    column: Column
    array: pa.Array
    rows: np.ndarray

    def at_bags(self, items: np.ndarray, ends: np.ndarray) -> Iterator[tuple[str, Finding]]:
        field, rows = self.field, self.rows
        new = np.append(0, np.cumsum(items > field.n_known))
        sizes, per_row = ends[rows + 1] - ends[rows], field.shares[1:].sum()
        if not sizes.all():  # the fewer items a row had, the more rows may have had none
            yield "empty", Finding(np.sum(sizes == 0), min(1, 0.4 + 1 / (per_row or 1)))
        if (share := (new[ends[rows + 1]] - new[ends[rows]]) / sizes.clip(1)).any():
            yield "new", self._finding(share, field.shares[-1] / per_row if per_row else 0)
        if field.scales is not None and sizes.any():
            holders = np.repeat(np.arange(len(rows)), sizes)
            places = (ends[rows] - sizes.cumsum() + sizes)[holders] + np.arange(len(holders))
            cells = cells_of(self.array.take(rows), self.column)
            assert isinstance(cells, Strings)
            assert cells.amounts is not None
            if len(extreme := _extreme_item(field, items[places], cells.amounts)):
                held = np.isin(range(len(rows)), holders[extreme])
                yield "out of range", self._finding(held, TAIL)

    def at_levels(self, own: np.ndarray) -> Iterator[tuple[str, Finding]]:
        field, column, shares = self.field, self.column, self.field.shares
        if field.part:
            if (own == 1).all():
                yield "without a time of day", self._finding(self._values() % DAY == 0, shares[1])
            return
        if gaps := len(own) - np.count_nonzero(own):
            yield "missing", Finding(gaps, float(shares[0]))
        if field.reading == "categories" and _are_many(unknown := own > field.n_known):
            yield "new", self._finding(unknown, shares[-1])
        elif field.reading == "bins" and shares[0] < 1:
            low, high = _usual_bins(field)
            if _are_many((own > 0) & ((own <= low) | (own >= high))):
                extreme, usual = _extreme(field, column, self._values()), column.kind != "date"
                if extreme.any():
                    yield "out of range", self._finding(extreme, TAIL * usual)
        elif field.reading == "bins" and own.any():
            yield "new", self._finding(own > 0, 0)

    def _values(self) -> np.ndarray:
        whole = len(self.rows) == len(self.array)
        return parsed(self.array if whole else self.array.take(self.rows), self.column)[0]

    def _finding(self, share_by_row: np.ndarray, usual: float) -> Finding:
        cell = self.array[int(self.rows[share_by_row.argmax()])]
        return Finding(float(share_by_row.sum()), float(usual), _shown_cell(cell))


def _are_many(unusual: np.ndarray) -> bool:
    """Whether enough rows of a chunk are unusual to be worth reading their cells again."""
    return int(np.count_nonzero(unusual)) > MARGIN / 2 * len(unusual)


def _usual_bins(field: Field) -> tuple[int, int]:
    """The lowest and highest levels that are not wholly in a tail."""
    totals = np.cumsum(field.shares[1:], dtype=float)
    low, high = np.searchsorted(totals, totals[-1] * np.array([TAIL, 1 - TAIL])).tolist()
    return low + 1, high + 1


def _extreme(field: Field, column: Column, values: np.ndarray) -> np.ndarray:
    edges = field.known
    assert isinstance(edges, np.ndarray)
    if len(edges) < 2:  # two values, of which only the midpoint is known
        found = np.unique(values[~np.isnan(values)])
        on_one_side = (
            len(edges) and len(found) > 1 and (found[0] < edges[0]) == (found[-1] < edges[0])
        )
        return ~np.isnan(values) & bool(on_one_side and column.kind == "number")
    # An outer bin that is not in a tail has one value, which is no further out than this.
    with np.errstate(over="ignore"):
        bounds = np.concatenate([[2 * edges[0] - edges[1]], edges, [2 * edges[-1] - edges[-2]]])
    if column.kind == "date":
        return (values < bounds[0] - ANOTHER_ERA) | (values > bounds[-1] + ANOTHER_ERA)
    low, high = _usual_bins(field)
    lowest, highest = bounds[low - 1], bounds[high]
    if (
        (values > highest).all()
        and (values[1:] > values[:-1]).all()
        and (values.round() == values).all()
    ):
        return np.zeros(len(values), bool)  # the rows are numbered, and come after those trained on
    if any(first <= lowest and highest <= last for first, last in _CLOCKS):
        highest *= 1.5  # time passes
    extreme = (values < lowest) | (values > highest)
    if edges[0] > 0 and np.mean(values == 0) > field.shares[1] / 2 > TAIL:
        # Zeros fill the first bin whatever the unit, so the lower tail is that of the other values.
        totals = np.cumsum(field.shares[2:], dtype=float)
        extreme |= (values > 0) & (values < edges[np.searchsorted(totals, TAIL * totals[-1])])
    return extreme


def _extreme_item(field: Field, levels: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """The places of the extreme amounts of the known item that has most of them."""
    assert field.scales is not None
    sizes = np.abs(amounts) * field.scales[levels].astype(float)
    most = encoding.LARGEST_AMOUNT  # scaled amounts are about 1, or less in a long list
    least = 1 / (2 * most * np.sqrt(max(1, field.shares[1:].sum())))
    extreme = ((sizes > most) | ((sizes > 0) & (sizes < least))) & (levels <= field.n_known)
    return np.flatnonzero(extreme & (levels == np.bincount(levels[extreme], minlength=1).argmax()))


def _shown_cell(cell: object) -> str:
    try:
        value = cell.as_py()  # type: ignore[attr-defined]
    except (ValueError, OverflowError):  # not UTF-8, or beyond Python's dates
        return ""
    return shown(value) if isinstance(value, str) else str(value)[:40]


def _known_example(field: Field, column: Column) -> str:
    if not field.n_known or field.shares[0] >= 1:
        return ""
    if isinstance(field.known, Strings):
        return f", with values like {shown(field.known.string(0))}"
    totals = np.cumsum(field.shares[1:])
    middle = field.known[min(np.searchsorted(totals, totals[-1] / 2), field.n_known - 1)]
    if column.kind == "date":
        return f", with dates like {np.datetime64(int(np.clip(middle / DAY, -1e9, 1e9)), 'D')}"
    return f", with values near {middle:.4g}"
