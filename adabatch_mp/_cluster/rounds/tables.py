"""Partitions that are tables: frames, or shares of files. This loads pyarrow."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._data.labels import Task, find_task
from ..._data.problem import Problem
from ..._errors import blaming
from ..._features.table.cells import decoded
from ..._features.table.encoder import ColumnEncoder
from ..._features.table.reading import take_from_chunks, with_columns
from ..._method.options import Extras, Request
from ..._model.model import Model, task_of
from ..._readers.formats import Recognised
from ..._readers.tables import Chunk, TableSource
from ..._readers.tables.files import Member
from ..._readers.tables.names import match_columns, no_such_column
from ..._readers.tables.text import Warnings, holding_warnings
from ..._training.source import Source
from ..._training.tables.reader import TableReader
from ..._training.tables.rows import Diagnostics, RowReader
from .sources import Encoding, PartitionedData, RawRows

PARTITION_CELLS = 2**24  # a larger file is shared out, so that a worker holds about 200 MB of it
MOST_CLASSES = 2**14  # that are looked for in a partition; more labels than these are no classes


@dataclass(frozen=True)
class FileShare:
    member: Member
    part: tuple[int, int]

    def __str__(self) -> str:
        index, count = self.part
        return f"share {index + 1} of {count} of " * (count > 1) + str(self.member.file)


def share_out(source: TableSource) -> list[FileShare]:
    """The partitions of a table's files. They depend on the files alone."""
    if not source.rereadable:
        raise ValueError("the workers cannot read a pipe or an open file; give the paths of files")
    shares = []
    for member, rows in zip(source.members, source.rows_by_member, strict=True):
        file = member.file.file if isinstance(member.file, Recognised) else member.file
        anywhere = member._replace(file=os.path.abspath(str(file)))
        count = max(1, math.ceil(rows * len(source.columns) / PARTITION_CELLS))
        shares += [FileShare(anywhere, (index, count)) for index in range(count)]
    return shares


def columns_in(partition: Any, number: int, expected: list[str]) -> list[str]:
    with blaming(f"partition {number}"), TableSource(partition, expected=expected) as source:
        return source.columns


def table_without_rows(columns: Sequence[Sequence[str]]) -> Chunk:
    """With the columns of all partitions. A struct is one column where it has no values."""
    names = dict.fromkeys(name for own in columns for name in own)
    structs = {name[:at] for name in names for at, mark in enumerate(name) if mark == "."}
    everywhere = set(names).intersection(*columns)
    kept = [name for name in names if name in everywhere or name not in structs]
    return Chunk(dict.fromkeys(kept, pa.nulls(0)), 0, str)


def padded_chunks(source: TableSource, needed: list[str] | None) -> list[Chunk]:
    """Read one partition, which may lack columns that others have."""
    if needed is None:
        return list(source.chunks())
    present = None if source.ragged else list(match_columns(needed, source.columns))
    return [with_columns(chunk, needed) for chunk in source.chunks(present)]


def check_present(reader: TableReader, columns: Sequence[Sequence[str]]) -> None:
    """Each needed column must be among those of some partition."""
    names = list(dict.fromkeys(name for own in columns for name in own))
    present = {name for own in columns for name in match_columns(reader.needed or (), own)}
    for name in reader.needed or ():
        if name not in present:
            raise no_such_column(name, names, reader.source.name)


@dataclass
class RawTableRows(RawRows):
    name: str
    chunks: list[Chunk]  # none is empty
    numbers: np.ndarray  # of its rows in the partition
    label: str | None  # if its values are classes
    columns: list[str]  # that the partition has
    warnings: Warnings

    def __post_init__(self) -> None:
        """A reader's own way to name a row could not be sent to the client."""
        numbers = np.split(self.numbers, np.cumsum([chunk.n_rows for chunk in self.chunks]))
        self.chunks = [
            chunk._replace(where=partial(_name_row, self.name, own))
            for chunk, own in zip(self.chunks, numbers, strict=False)
        ]

    def __len__(self) -> int:
        return len(self.numbers)

    def take(self, rows: np.ndarray) -> "RawTableRows":
        chunks = take_from_chunks(self.chunks, rows)
        return replace(self, chunks=chunks, numbers=self.numbers[rows])

    def first_rows(self) -> dict[Any, int]:
        rows: dict[Any, int] = {}
        first = 0
        for chunk in self.chunks if self.label else ():
            labels = decoded(with_columns(chunk, [str(self.label)]).columns[str(self.label)])
            if len(rows) < MOST_CLASSES and not pa.types.is_nested(labels.type):
                distinct = pc.unique(labels).drop_null()
                places = pc.index_in(distinct, labels).to_numpy() + first if len(distinct) else []
                rows = dict(zip(distinct.to_pylist(), map(int, places), strict=True)) | rows
            first += chunk.n_rows
        return rows


def _name_row(name: str, numbers: np.ndarray, row: int) -> str:
    return f"{name}, row {numbers[row]}"


def open_table(
    needed: list[str] | None, label: str | None, partition: Any, number: int, **options: Any
) -> RawTableRows:
    name, part = f"partition {number}", (0, 1)
    if isinstance(partition, FileShare):
        name, partition, part = f"{name} ({partition})", partition.member, partition.part
    with (
        blaming(f"partition {number}"),
        holding_warnings() as warnings,
        TableSource(partition, part=part, workers=1, **options) as source,
    ):
        chunks = padded_chunks(source, needed)
    numbers = np.arange(sum(chunk.n_rows for chunk in chunks))
    columns = [*source.columns, *source.columns_met]
    return RawTableRows(name, chunks, numbers, label, columns, warnings)


@dataclass(frozen=True)
class TableEncoding(Encoding):
    encoder: ColumnEncoder
    task: Task
    is_csv: bool
    packed: bool
    merges: bool = False  # copies of a row, which must then all be among the pieces

    def problem(self, pieces: Sequence[Any], request: Request) -> tuple[Problem, Diagnostics]:
        chunks = [chunk for piece in pieces for chunk in piece.chunks]
        reader = RowReader(self.encoder.target, request, self.is_csv)
        encoded, diagnostics = reader.encode(
            self.encoder.layout, chunks, self.packed, keyed=self.merges
        )
        warnings = tuple(each for piece in pieces for each in piece.warnings.items())
        with blaming(pieces[0].name if len(pieces) == 1 else "the sample of the partitions"):
            return encoded.merged().problem(request, self.task), diagnostics._replace(
                warnings=warnings
            )


class Tables(PartitionedData):
    def __init__(self, reader: TableReader, extras: Extras) -> None:
        """The reader is that of a table with the partitions' columns, and need have no rows."""
        if reader.spec.has_values:
            raise TypeError(
                "the label, the weight and the exposure must be names of columns, "
                "as must time and groups"
            )
        self.reader, self.extras, source = reader, extras, reader.source
        label = reader.target.label if reader.target.classifies else None
        options: dict[str, Any] = {"expected": source.columns, "usual_format": source.format}
        options |= {"csv": source.csv, "verbatim": source.verbatim}
        self.opener = partial(open_table, reader.needed, label, **options)

    def plan(self, sample: Sequence[Any], rows: int) -> TableEncoding:
        reader, init = self.reader, self.extras.init
        check_present(reader, [reader.source.columns, *(piece.columns for piece in sample)])
        chunks, targets = reader.examples([chunk for piece in sample for chunk in piece.chunks])
        labelled = max(len(targets.y), rows * targets.labelled.mean())
        if sum(map(len, sample)) == rows:
            labelled = len(targets.y)
        encoder, selection = reader.plan(chunks, targets, labelled)
        self.selection = selection._replace(parts=None)
        task = task_of(init) if init else find_task(targets.y, reader.target.classifies)
        return TableEncoding(encoder, task, reader.is_csv, reader.packed)

    def source(
        self,
        encoding: TableEncoding,
        lead: Sequence[RawRows],
        request: Request,
        init: Model | None,
        whole: bool,
    ) -> Source:
        if not whole:
            self.reader.warn_of_copies(self.selection, "On partitions")
        encoding = replace(encoding, merges=whole and self.reader.planning["merges"])
        own = super().source(encoding, lead, request, init, whole)
        return self.reader.planned(own.problem, encoding.encoder, own.validation, init)

    def review(self, encoding: TableEncoding, diagnostics: Sequence[Diagnostics]) -> None:
        self.reader.warn_of(encoding.encoder.layout, diagnostics)

    def validation(self, encoding: TableEncoding, problem: Problem) -> Problem | None:
        held_out = self.reader.validation(encoding.encoder, self.extras.validation)
        return held_out and held_out.validation_problem(self.reader.request, problem.task)
