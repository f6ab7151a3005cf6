"""The columns, fields and terms of an encoding, and the two compiled passes that apply them."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._data.problem import Factored
from ..._data.rows import Rows
from ..._data.table_rows import Lookups, TableRows
from ..._kernels import encoding
from ..._parallel.threads import cached_property, map_threads
from ..._readers.dialect import CsvOptions
from .lookups import lookups_of, record_type
from .parts import Column, Field, Term
from .ranges import Range, range_of
from .values import Converter, converter_of

LARGEST_CROSS = 100_000  # entries in one row
MOST_CHUNK_ENTRIES = 2**27


class Part(NamedTuple):
    """The levels of some rows. `where` gives a row's file and line."""

    levels: encoding.Levels
    where: Callable[[int], str]
    odd_cells: Mapping[int, tuple[int, str]] = {}  # as `OddCells.found`


@dataclass(frozen=True)
class Layout:
    columns: tuple[Column, ...]
    fields: tuple[Field, ...]
    terms: tuple[Term, ...] = ()
    format: str | None = None  # of the training data
    decimal_comma: bool | None = None  # as the training data's file showed
    double: bool = False  # train in float64, as float32 would blur the labels
    csv: CsvOptions = CsvOptions()  # what the caller said of the training data's file  # noqa: RUF009
    held_out: tuple[float, ...] = ()  # the loss when the terms were chosen, and a constant's

    @cached_property
    def inputs(self) -> list[str]:
        return [column.name for column in self.columns if column.kind != "ignore"]

    @cached_property
    def has_columns(self) -> bool:
        """Whether it has more than text and lists."""
        return not all(field.gives_bags for field in self.fields)

    @cached_property
    def has_bags(self) -> bool:
        return any(field.gives_bags for field in self.fields)

    @cached_property
    def factored(self) -> Factored | None:
        """The terms that have factors come first."""
        if not (scales := [term.scale for term in self.terms if term.has_factors]):
            return None
        return Factored(self.starts[len(scales)], sum(scale**2 for scale in scales), len(scales))

    @cached_property
    def revised(self) -> bool:
        """False for a model of format version 2."""
        return any(column.revised for column in self.columns)

    @cached_property
    def optional(self) -> list[str]:
        """The keys that a dict may lack. A row of Vowpal Wabbit's may lack any namespace."""
        own = [column.name for column in self.columns if column.optional]
        return self.inputs if self.format == "vw" else own

    @cached_property
    def european(self) -> np.ndarray:
        return np.array([column.european for column in self.columns], np.uint8)

    @cached_property
    def starts(self) -> list[int]:
        """Each term's first feature, and last the number of features."""
        return [0, *itertools.accumulate(term.size for term in self.terms)]

    @cached_property
    def reader(self) -> encoding.LevelReader:
        return encoding.LevelReader(self.fields, self.columns)

    @cached_property
    def converters(self) -> list[tuple[str, Converter | None]]:
        """Each column's name, and what makes a cell of its value in a dict."""
        return [(column.name, converter_of(column)) for column in self.columns]

    @cached_property
    def ranges(self) -> list[Range]:
        return [range_of(field, self.columns[field.column]) for field in self.fields]

    @cached_property
    def writer(self) -> encoding.RowWriter:
        return encoding.RowWriter(self.terms, self.fields)

    @cached_property
    def bag_writer(self) -> encoding.RowWriter:
        return encoding.RowWriter(self.terms, self.fields, singles=False)

    @cached_property
    def lookups(self) -> Lookups:
        return lookups_of(self.fields, self.terms, self.starts)

    @cached_property
    def single_terms(self) -> list[list[int]]:
        """For each field, the numbers of the terms that look at it alone."""
        numbers: list[list[int]] = [[] for _ in self.fields]
        for number, term in enumerate(self.terms):
            if len(term.views) == 1:
                numbers[term.views[0].field].append(number)
        return numbers

    def level_scores(self, number: int, weights: np.ndarray) -> np.ndarray:
        """What a field's own terms add to the margins, for each of its levels."""
        total = np.zeros((self.fields[number].n_levels, weights.shape[1]))
        for place in self.single_terms[number]:
            (view,), own = (
                self.terms[place].views,
                weights[self.starts[place] : self.starts[place + 1]],
            )
            own = self.terms[place].scale * (
                own if view.groups is None else own[view.groups]
            ).astype(float)
            total += own if view.values is None else own * view.values[:, None]
        return total

    def columns_of(self, term: Term) -> list[str]:
        return [self.columns[self.fields[view.field].column].name for view in term.views]

    def write(self, parts: Sequence[Part], threads: int = 1) -> tuple[Rows, np.ndarray]:
        """The canonical rows of all the parts, and each row's ‖x‖²."""
        return self._write(parts, threads, packed=False)

    def pack(
        self, parts: Sequence[Part], threads: int = 1, records: np.ndarray | None = None
    ) -> tuple[Rows | TableRows, np.ndarray]:
        """As `write`, but only text and lists become entries, and only they count in ‖x‖².

        The parts' `records` may be known already.
        """
        if not self.has_columns:
            return self.write(parts, threads)
        records = self.records_of(parts, threads) if records is None else records
        if self.has_bags or self.factored:
            sparse, norms = self._write(parts, threads, packed=True)
        else:
            dtype, n = np.float64 if self.double else np.float32, len(records)
            sparse, norms = Rows.empty(n, self.starts[-1], np.dtype(dtype)), np.zeros(n)
        return TableRows(records, self.lookups, sparse), norms

    def entries_of_row(self, part: Part) -> Rows:
        """The sparse part of `pack`, for one row."""
        room = self.room_for(part, packed=True) + 1
        rows = Rows(
            np.empty(room, np.int32), np.empty(room, np.float32), np.empty((1, 2), np.int64), 0
        )
        self.bag_writer.write(part.levels, 0, rows.indices, rows.values, rows.spans, np.empty(1))
        return rows

    def records_of(self, parts: Sequence[Part], threads: int = 1) -> np.ndarray:
        firsts = [0, *itertools.accumulate(part.levels.rows for part in parts)]
        records = np.empty(firsts[-1], record_type(self.fields))

        def fill(number: int) -> None:
            own, levels = records[firsts[number] : firsts[number + 1]], parts[number].levels.single
            for name in own.dtype.names:
                own[name] = levels[int(name)]

        map_threads(fill, range(len(parts)), threads)
        return records.view(np.uint8).reshape(len(records), records.itemsize)

    def _write(self, parts: Sequence[Part], threads: int, packed: bool) -> tuple[Rows, np.ndarray]:
        writer = self.bag_writer if packed else self.writer
        places = [0, *itertools.accumulate(self.room_for(part, packed) for part in parts)]
        firsts = [0, *itertools.accumulate(part.levels.rows for part in parts)]
        # One entry to spare, as a zero is written before it is dropped.
        indices, values = np.empty(places[-1] + 1, np.int32), np.empty(places[-1] + 1, np.float32)
        spans, squared_norms = np.empty((firsts[-1], 2), np.int64), np.empty(firsts[-1])

        def write(number: int) -> None:
            rows = slice(firsts[number], firsts[number + 1])
            writer.write(
                parts[number].levels,
                places[number],
                indices,
                values,
                spans[rows],
                squared_norms[rows],
            )

        map_threads(write, range(len(parts)), threads)
        if self.double:
            with np.errstate(invalid="ignore"):  # the unused room holds any bits
                values = values.astype(np.float64)
        return Rows(indices, values, spans, self.starts[-1]), squared_norms

    def room_for(self, part: Part, packed: bool = False) -> int:
        writer = self.bag_writer if packed else self.writer
        entries, (largest, term, row) = writer.measure(part.levels)
        if largest > LARGEST_CROSS or (largest and entries > MOST_CHUNK_ENTRIES):
            names = " and ".join(map(repr, self.columns_of(self.terms[term])))
            raise ValueError(
                f"{part.where(row)}: the cross of {names} has {largest:,} entries in this row; the "
                f"limits are {LARGEST_CROSS:,} for a row, and {MOST_CHUNK_ENTRIES:,} for a chunk"
            )
        return entries
