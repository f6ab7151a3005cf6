"""Noticing that the rows being scored do not look like the training rows.

Each field keeps the shares of the training sample that were missing, in each bin, or of a value
seen only once. The last is also how often a new value is to be expected.

Other units, another spelling or a broken join would leave the model near chance. So a model keeps
how often each column's values were missing, new or extreme, and a call warns once if its rows are
far from that:

    these 5,000 rows do not look like the training rows: the column 'price' is out of range in
    97% of them, as in 14820.0 (in training 1%, with values near 148.2). Check the spelling, units
    and encoding, or train again

A share is far if it exceeds the training share by 0.3 + 1.5/√rows, in 8 rows or more. So one dict
never warns. A number is extreme beyond the outer 1% of the training values. Dates may be up to 30
years later or earlier, and years, epoch times and row numbers may be later. The warning catches
gross changes, and is no test of whether a distribution has moved.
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
from .parts import DAY, FEWEST_ROWS, Column, Field, Strings
from .ranges import TAIL, Range

ROWS_LOOKED_AT = 256  # in each chunk
# A share is far from the usual one if it is larger by MARGIN + DOUBT / √rows.
MARGIN, DOUBT = 0.3, 1.5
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
        self.ends = np.array([each[:2] for each in layout.ranges], np.int32).reshape(-1, 2)
        self.findings: dict[tuple[int, str], Finding] = {}

    def see(self, chunk: Chunk, levels: encoding.Levels) -> None:
        if chunk.n_rows <= ROWS_LOOKED_AT:
            rows = np.arange(chunk.n_rows)
        else:  # steps of the golden ratio are spread evenly, and follow no period of the rows
            steps = np.arange(ROWS_LOOKED_AT) * 0.6180339887 % 1
            rows = np.unique((steps * chunk.n_rows).astype(int))
        single = levels.single[:, rows]
        missing = np.count_nonzero(single == 0, axis=1)
        outer = (single <= self.ends[:, :1]) | (single >= self.ends[:, 1:])
        # Only where many rows are in the outer levels is it worth reading their cells again.
        suspect = (outer.sum(axis=1) - missing > MARGIN / 2 * len(rows)).tolist()
        found: dict[tuple[int, str], Finding] = {}
        for number, field in enumerate(self.layout.fields):
            if field.reading == "letters":  # the column's first field speaks for it
                continue
            if missing[number] and not (field.part or field.gives_bags):
                found[number, "missing"] = Finding(int(missing[number]), float(field.shares[0]))
            if field.gives_bags or field.part == "hour" or (suspect[number] and not field.part):
                column = self.layout.columns[field.column]
                look = _Look(field, column, chunk.columns[column.name], rows)
                if field.gives_bags:
                    findings = look.at_bags(*levels.bag(number))
                else:
                    findings = look.at_levels(single[number], self.layout.ranges[number])
                found.update(((number, way), finding) for way, finding in findings)
        with self.lock:
            self.rows += chunk.n_rows
            for key, new in found.items():
                count, usual, example = self.findings.get(key) or (0, *new[1:])
                count += new.rows * chunk.n_rows / len(rows)
                self.findings[key] = Finding(count, usual, example)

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

    def at_levels(self, own: np.ndarray, usual: Range) -> Iterator[tuple[str, Finding]]:
        field, column, shares = self.field, self.column, self.field.shares
        if field.part:
            if (own == 1).all():
                yield "without a time of day", self._finding(self._values() % DAY == 0, shares[1])
        elif field.reading == "categories":
            yield "new", self._finding(own > field.n_known, shares[-1])
        elif field.reading == "bins" and shares[0] >= 1:
            yield "new", self._finding(own > 0, 0)
        elif field.reading == "bins":
            extreme = _extreme(field, column, usual, self._values())
            if extreme.any():
                yield "out of range", self._finding(extreme, 0 if column.kind == "date" else TAIL)

    def _values(self) -> np.ndarray:
        whole = len(self.rows) == len(self.array)
        return parsed(self.array if whole else self.array.take(self.rows), self.column)[0]

    def _finding(self, share_by_row: np.ndarray, usual: float) -> Finding:
        cell = self.array[int(self.rows[share_by_row.argmax()])]
        return Finding(float(share_by_row.sum()), float(usual), _shown_cell(cell))


def _extreme(field: Field, column: Column, usual: Range, values: np.ndarray) -> np.ndarray:
    edges = field.known
    assert isinstance(edges, np.ndarray)
    if len(edges) < 2:  # two values, of which only the midpoint is known
        found = np.unique(values[~np.isnan(values)])
        on_one_side = (
            len(edges) and len(found) > 1 and (found[0] < edges[0]) == (found[-1] < edges[0])
        )
        return ~np.isnan(values) & bool(on_one_side and column.kind == "number")
    above, below = values > usual.highest, values < usual.lowest
    if column.kind != "date" and above.any():
        if above.all() and (values[1:] > values[:-1]).all() and (values.round() == values).all():
            return ~above  # the rows are numbered, and come after those trained on
        if any(first <= usual.lowest and usual.highest <= last for first, last in _CLOCKS):
            above = values > 1.5 * usual.highest  # time passes
    if usual.least_positive and np.count_nonzero(values == 0) > field.shares[1] / 2 * len(values):
        below |= (values > 0) & (values < usual.least_positive)
    return above | below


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
