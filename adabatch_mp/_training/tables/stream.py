"""Training on a table a few chunks at a time. Its first rows fix the encoding."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._data.problem import Problem
from ..._errors import blaming, named, warn
from ..._features.table.encoder import ColumnEncoder
from ..._features.table.layout import Layout, Part
from ..._features.table.reading import OddCells, Targets, read_levels, with_columns
from ..._method.options import Extras, Request, check_incremental
from ..._model.model import Model
from ..._readers.tables import Chunk, TableSource
from ..._readers.tables.names import shown
from ..chunks import ChunkChecker
from ..observer import ReadObserver
from ..stream import fit_stream
from .reader import TableReader
from .rows import EncodedRows

HEAD_ROWS, HEAD_BYTES = 2**18, 2**28
ENDLESS = 2**26  # rows; so a stream's encoding and memory do not depend on its length
BATCH_ROWS, BATCH_ENTRIES = 2**17, 2**22  # whichever comes first
NEARLY_EMPTY = 1e-3  # the share of the first rows that have a value, below which little is known
SURPRISE = 20  # times as many values as the first rows foretold


def bytes_per_row(source: TableSource) -> float:
    """About what a row takes in memory: as cells, as levels, and as entries."""
    chunks = source.head(1)
    arrays = [array for chunk in chunks for array in chunk.columns.values()]
    read = sum(array.nbytes for array in arrays) / max(1, sum(chunk.n_rows for chunk in chunks))
    return 3 * read + 32 * len(source.columns) + 200


def stream_table(reader: TableReader, extras: Extras, observer: ReadObserver) -> Model:
    source, request, chosen = reader.source, reader.request, not reader.spec.stream
    with blaming(f"{source.name} is too large for memory" if chosen else named("stream", True)):
        _check_streamable(reader, request, extras)
    for name in () if source.ragged else reader.needed or ():
        source.find(name)
    head = source.head(min(HEAD_ROWS, 1 + int(HEAD_BYTES / bytes_per_row(source))))
    if reader.needed is not None:
        head = [with_columns(chunk, reader.needed) for chunk in head]
    chunks, targets = reader.examples(head)
    encoder, selection = reader.plan(chunks, targets, ENDLESS)
    reader.warn_of_copies(selection, "In a stream")
    checker = _Checker(request, reader.spec.classes, extras.init, encoder)
    held_out = reader.validation(encoder, extras.validation)
    checker.meet(np.concatenate([targets.y, held_out.targets.y]) if held_out else targets.y)
    validation = held_out and held_out.validation_problem(request, checker.task)
    del head, chunks, targets, selection, held_out
    problems = checker.read(_Passes(reader, encoder, observer))
    return fit_stream(
        problems, source.n_rows, request, replace(extras, validation=validation), reader.advice
    )


def _check_streamable(reader: TableReader, request: Request, extras: Extras) -> None:
    check_incremental(request)
    if reader.spec.has_values:
        raise ValueError(
            "a stream's labels, weights and exposures must be columns of it, "
            "as must time and groups"
        )
    for name, value in ("patience", request.patience), ("checkpoint", extras.checkpoint):
        if value is not None:
            raise ValueError(f"{named(name)} needs the whole data set in memory")
    if (request.epochs or 1) > 1 and not reader.source.rereadable:
        raise ValueError(f"{named('epochs', request.epochs)} needs data that can be read again")


class _Passes:
    """Each pass reads the table again. The threads that parse a chunk also find its levels."""

    def __init__(self, reader: TableReader, encoder: ColumnEncoder, observer: ReadObserver) -> None:
        self.reader, self.layout, self.target = reader, encoder.layout, encoder.target
        self.names = [*self.layout.inputs, *self.target.names]
        self.passes, self.observer = 0, observer
        self.empty, self.odd = _EmptyColumns(self.layout), OddCells(self.layout)

    def __iter__(self) -> Iterator[EncodedRows]:
        waiting: list[tuple[Part, Targets]] = []
        rows = entries = unlabelled = 0
        for part, targets in self.reader.source.map(self._read, self.names):
            waiting.append((part, targets))
            if not self.passes:
                self.observer.see_labels(targets.y)
                self.empty.see(part)
                self.odd.add(part.levels.rows, part.odd_cells)
            rows, unlabelled = rows + part.levels.rows, unlabelled + targets.unlabelled
            entries += self.layout.room_for(part, self.reader.packed)
            if rows >= BATCH_ROWS or entries >= BATCH_ENTRIES:
                yield self._joined(waiting)
                rows = entries = 0
        if waiting:
            yield self._joined(waiting)
        if not self.passes:
            self.reader.warn_of_unlabelled(unlabelled)
            self.odd.warn()
            self._warn_of_late_columns()
            self.observer.finish()
        self.passes += 1

    def _read(self, chunk: Chunk) -> tuple[Part, Targets]:
        chunk, targets = self.reader.labelled(chunk)
        return read_levels(self.layout, chunk), targets

    def _joined(self, waiting: list[tuple[Part, Targets]]) -> EncodedRows:
        parts, targets = zip(*waiting, strict=True)
        waiting.clear()
        return EncodedRows.of(
            self.layout, parts, Targets.join(targets), self.reader.threads, self.reader.packed
        )

    def _warn_of_late_columns(self) -> None:
        known = {*self.reader.others, *(column.name for column in self.layout.columns)}
        if late := sorted(self.reader.source.columns_met - known):
            warn(
                f"{self.reader.source.name}: the rows that fixed the encoding lacked the columns "
                f"{', '.join(map(shown, late[:10]))}, so these were not used"
            )


class _EmptyColumns:
    """Warns once of each column that fills up after the rows that fixed the encoding."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.rows = layout, 0
        self.shares: dict[int, float] = {}  # by field: of the first rows that had a value
        for number, field in enumerate(layout.fields):
            is_first = not number or layout.fields[number - 1].column != field.column
            if is_first and (share := float(field.shares[1:].sum())) < NEARLY_EMPTY:
                self.shares[number] = share
        self.counts = dict.fromkeys(self.shares, 0)

    def see(self, part: Part) -> None:
        self.rows += part.levels.rows
        for number, share in list(self.shares.items()):
            field, levels = self.layout.fields[number], part.levels
            filled = np.diff(levels.bag(number)[1]) if field.gives_bags else levels.single[number]
            self.counts[number] += int(np.count_nonzero(filled))
            if self.counts[number] > SURPRISE * (1 + share * self.rows):
                del self.shares[number]
                column = self.layout.columns[field.column]
                warn(
                    f"{part.where(int(np.flatnonzero(filled)[0]))}: the column "
                    f"{shown(column.name)} has values from here on, but was "
                    f"{'nearly ' * (share > 0)}empty in the rows that fixed the encoding, so "
                    f"it is read as a {column.kind} whose values are unknown; shuffle the rows "
                    "first, or start with rows that have it"
                )


class _Checker(ChunkChecker):
    def meet(self, y: np.ndarray) -> None:
        if self.task is None or self.task.lacks_a_class:
            self._learn_task(y)

    def _check(self, chunk: EncodedRows) -> Problem | None:
        if not chunk.rows:
            return None
        self.meet(chunk.targets.y)
        return chunk.problem(self.request, self.task)
