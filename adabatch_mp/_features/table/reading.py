"""From a table to levels, a chunk at a time."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ..._errors import named, warn
from ..._kernels import encoding
from ..._method.losses import Loss
from ..._readers.tables import Chunk
from ..._readers.tables.names import match_columns
from .cells import cells_of
from .layout import Layout, Part
from .matching import Matching
from .parts import Column, Target
from .targets import described_cell, read_labels, read_offsets, read_weights, refuse

SURELY_WRONG = 100  # odd cells that end the reading at once, if they are most of a chunk


class Targets(NamedTuple):
    """What is to be learnt from the rows that have a label. `labelled` says which those are."""

    y: np.ndarray
    weights: np.ndarray | None
    offsets: np.ndarray | None
    labelled: np.ndarray
    # How the rows to be scored will differ: they are later, or of other groups.
    time: np.ndarray | None = None  # float64; NaN where it is missing
    groups: np.ndarray | None = None  # uint64, the same for the rows of one group

    def take(self, rows: np.ndarray) -> "Targets":
        parts: dict[str, Any] = {
            name: a if a is None else a[rows] for name, a in self._asdict().items()
        }
        return Targets(**parts | {"labelled": np.ones(len(rows), bool)})

    @property
    def unlabelled(self) -> int:
        return len(self.labelled) - int(np.count_nonzero(self.labelled))

    @classmethod
    def join(cls, parts: Sequence["Targets"]) -> "Targets":
        def joined(name: str, usual: float) -> np.ndarray | None:
            arrays = [getattr(part, name) for part in parts]
            if all(array is None for array in arrays):
                return None
            pairs = zip(arrays, parts, strict=True)
            return np.concatenate([np.full(len(t.y), usual) if a is None else a for a, t in pairs])

        ys = [part.y for part in parts if len(part.y)] or [np.empty(0)]
        labelled = np.concatenate([np.empty(0, bool), *(part.labelled for part in parts)])
        return cls(np.concatenate(ys), joined("weights", 1), joined("offsets", 0), labelled)


def read_examples(target: Target, chunk: Chunk, loss: Loss) -> tuple[Chunk, Targets]:
    """The rows that have a label. Without a column of labels, all are kept and y is to be set."""
    y, labelled = np.zeros(chunk.n_rows), np.ones(chunk.n_rows, bool)
    if target.label is not None:
        y, labelled = read_labels(target, chunk)
        if len(y) < chunk.n_rows:
            chunk = take_rows(chunk, np.flatnonzero(labelled))
        if loss.has_log_link:
            wrong, needed = loss.outside(y)
            needed = needed.removeprefix("values of ")
            refuse(wrong, chunk, target.label, f"but {named('loss', loss.name)} needs {needed}")
    offsets = read_offsets(target, chunk, training=True)
    return chunk, Targets(y, read_weights(target, chunk), offsets, labelled)


def by_chunk(rows: np.ndarray, sizes: Sequence[int]) -> list[np.ndarray]:
    """These ascending rows, as each chunk numbers them."""
    firsts = np.cumsum([0, *sizes])
    split = np.split(rows, np.searchsorted(rows, firsts[1:-1]))
    return [own - first for own, first in zip(split, firsts[:-1], strict=False)]


def take_rows(chunk: Chunk, rows: np.ndarray) -> Chunk:
    columns = {name: array.take(rows) for name, array in chunk.columns.items()}
    where = chunk.where
    return chunk._replace(columns=columns, n_rows=len(rows), where=lambda i: where(int(rows[i])))


def take_from_chunks(chunks: Sequence[Chunk], rows: np.ndarray) -> list[Chunk]:
    """These ascending rows, numbered through all the chunks. No chunk of the result is empty."""
    pairs = zip(chunks, by_chunk(rows, [chunk.n_rows for chunk in chunks]), strict=True)
    return [take_rows(chunk, own) for chunk, own in pairs if len(own)]


def with_columns(chunk: Chunk, names: Sequence[str]) -> Chunk:
    """With just these columns, however it spells them. Those that it lacks are all missing."""
    own, nulls = match_columns(names, list(chunk.columns)), pa.nulls(chunk.n_rows)
    return chunk._replace(columns={n: chunk.columns[own[n]] if n in own else nulls for n in names})


def read_levels(layout: Layout, chunk: Chunk, matching: Matching | None = None) -> Part:
    """A cell that is no number or date is missing: see `OddCells`."""
    cells = list[Any]()
    # A file may show that it writes numbers in another way than the training data did.
    switched = chunk.decimal_comma not in (None, bool(layout.decimal_comma))
    european = layout.european.copy()
    any_dots = matching is not None and chunk.decimal_comma is None
    for place, column in enumerate(layout.columns):
        if column.kind == "ignore":
            cells.append(b"")
            continue
        cells.append(cells_of(chunk.columns[column.name], column, any_dots=any_dots))
        if switched and column.kind == "number":
            european[place] = chunk.decimal_comma
    levels = layout.reader.read(cells, european, chunk.n_rows, lenient=True)
    assert isinstance(levels, encoding.Levels)
    if matching:
        if matching.respell_items(levels, cells):
            levels = layout.reader.read(cells, european, chunk.n_rows, lenient=True)
            assert isinstance(levels, encoding.Levels)
        matching.mend_rows(levels, cells)
    # The chunk's cells are let go of, so the first odd ones are described now.
    odd_cells = {}
    for place, count, row in levels.unreadable:
        first = described_cell(chunk, layout.columns[place].name, row)
        odd_cells[place] = count, first
        if count > max(SURELY_WRONG, chunk.n_rows / 2):
            raise _wrong_kind(layout.columns[place], first)
    return Part(levels, chunk.where, odd_cells)


class OddCells:
    """A count of the cells that were read as missing, since they are no numbers or dates."""

    def __init__(self, layout: Layout, parts: Iterable[Part] = ()) -> None:
        self.layout, self.rows = layout, 0
        self.found: dict[int, tuple[int, str]] = {}  # by column: how many, and the first
        for part in parts:
            self.add(part.levels.rows, part.odd_cells)

    def add(self, rows: int, found: Mapping[int, tuple[int, str]]) -> None:
        self.rows += rows
        for place, (count, own_first) in found.items():
            before, first = self.found.get(place, (0, own_first))
            self.found[place] = before + count, first

    def warn(self) -> None:
        for place, (count, first) in self.found.items():
            column = self.layout.columns[place]
            if count > self.rows / 2:
                raise _wrong_kind(column, first)
            cells = "it is" if count == 1 else f"{count:,} such cells are"
            warn(f"{first}, which is not a {column.kind} like the rest; {cells} read as missing")


def _wrong_kind(column: Column, first: str) -> ValueError:
    as_category = named("columns", {column.name: "category"})
    remedy = f"if its values are categories, train with {as_category}"
    if column.kind == "date":
        remedy += (
            f", or give its spelling, as in {named('columns', {column.name: 'date:%d/%m/%Y'})}"
        )
    return ValueError(f"{first}, which is not a {column.kind} like the rest; {remedy}")
