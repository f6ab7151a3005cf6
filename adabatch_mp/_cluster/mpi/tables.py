"""A table over MPI: each rank reads a part of it, and all plan one encoding on a common sample."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from ..._data.labels import Task
from ..._data.problem import Problem
from ..._errors import blaming
from ..._features.table.encoder import ColumnEncoder
from ..._features.table.planning import spread_rows
from ..._features.table.reading import take_rows
from ..._method.options import Request
from ..._model.model import Model, task_of
from ..._readers.formats import is_file
from ..._readers.tables import Chunk, TableSource
from ..._training.checkpoint import saved_planning
from ..._training.observer import ReadObserver
from ..._training.source import check_patience
from ..._training.tables import selection
from ..._training.tables.reader import TableReader
from ..._training.tables.rows import EncodedRows, targets_of
from ..._training.tables.spec import TableSpec
from ..rounds.tables import check_present, padded_chunks, table_without_rows
from .group import MpiGroup
from .shares import agree_on_arguments, agree_on_task, ready_to_fit


def set_up_table(
    group: MpiGroup, data: Any, spec: TableSpec, given: Mapping[str, Any], observer: ReadObserver
) -> Callable[[], Model]:
    """Return the call that trains."""
    request, extras, monitor = agree_on_arguments(group, given)
    with group.together():
        if spec.has_values or extras.sample_weight is not None:
            raise ValueError(
                "over MPI, the label, weight and exposure must be columns of the table, "
                "as must time and groups"
            )
        check_patience(extras.validation, request)
        spec = spec.with_options(given)._replace(seeks_factors=False)
    with ExitStack() as stack:
        with group.together():
            source = own = stack.enter_context(spec.open(data, request, _part_of(data, group)))
        names = group.collect(own.columns)
        with group.together():
            if not own.members and any(theirs != own.columns for theirs in names):
                source = TableSource(table_without_rows(names), csv=own.csv)
            reader = TableReader(source, spec, request)
            chunks = padded_chunks(own, reader.needed)
    check_present(reader, group.collect([*own.columns, *own.columns_met]))
    asked = {"the columns": (reader.target, reader.feature_spec, reader.novelty), "csv": source.csv}
    group.agree(asked | {"validation": extras.validation is not None})

    encoder = _plan(group, reader, chunks)
    with group.together():
        merges, reader.packed = reader.planning["merges"], False  # the ranks exchange entries
        encoded, diagnostics = reader.encode(encoder.layout, chunks, reader.packed, keyed=merges)
        held_out = reader.validation(encoder, extras.validation, _part_of(extras.validation, group))
    encoded = encoded.merged(group.join, sum(group.collect(len(encoded.rows))[: group.rank]))
    all_diagnostics = group.collect(diagnostics)
    with group.together():
        if group.is_root:
            reader.warn_of(encoder.layout, all_diagnostics)
    observer.see_labels(y := encoded.targets.y)
    observer.finish()

    classifies = request.loss_traits.classifies
    task = task_of(extras.init) if extras.init else agree_on_task(group, y, classifies)
    share = _share_of(group, encoded, task, request)
    with blaming("validation"):
        validation = held_out and _share_of(group, held_out, task, request)
    return ready_to_fit(
        group, reader.planned(share, encoder, validation, extras.init), request, monitor
    )


def _plan(group: MpiGroup, reader: TableReader, chunks: list[Chunk]) -> ColumnEncoder:
    """The root plans, on the rows that one machine would take from those that have a label."""
    sample, total = _common_sample(group, chunks)
    with group.together():
        sample, targets = reader.examples(sample)
        is_old = group.is_root and saved_planning(reader.spec.checkpoint, {}).is_of_version_2
    reader.target, is_old = group.collect((reader.target, is_old))[0]
    if not is_old:
        with group.together():
            own = [reader.labelled(chunk)[0] for chunk in chunks]
        labelled = sum(group.collect(sum(chunk.n_rows for chunk in own)))
        if labelled < total and total > selection.PLANNED_ROWS and labelled:
            sample = _common_sample(group, own)[0]
            with group.together():
                sample, targets = reader.examples(sample, settles=False)
        total = labelled
    with group.together():
        encoder = reader.plan(sample, targets, total)[0] if group.is_root else None
    planned = group.collect((encoder, reader.planning, reader.advice))[0]
    encoder, reader.planning, reader.advice = planned
    assert encoder is not None
    return encoder


def _part_of(data: Any, group: MpiGroup) -> tuple[int, int]:
    """Files are shared out. A table in memory is already this rank's own."""
    files = data if isinstance(data, list | tuple) and data else [data]
    return (group.rank, group.size) if all(map(is_file, files)) else (0, 1)


def _common_sample(group: MpiGroup, chunks: list[Chunk]) -> tuple[list[Chunk], int]:
    """The same rows however many ranks there are, and the number of rows in all."""
    sizes = group.collect([chunk.n_rows for chunk in chunks])
    first = sum(map(len, sizes[: group.rank]))
    every = [size for own in sizes for size in own]
    picks = spread_rows(every, selection.PLANNED_ROWS)[first : first + len(chunks)]
    own = [take_rows(chunk, rows) for chunk, rows in zip(chunks, picks, strict=True) if len(rows)]
    sent = group.comm.gather([chunk._replace(where=_Place(chunk.where(0))) for chunk in own])
    return [chunk for theirs in sent or [] for chunk in theirs], sum(every)


class _Place(str):
    """Stands in for a chunk's `where`, which cannot be sent."""

    def __call__(self, _row: int) -> str:
        return f"{self} or soon after"


def _share_of(group: MpiGroup, encoded: EncodedRows, task: Task, request: Request) -> Problem:
    y, weights, offsets = encoded.targets[:3]
    with group.together():
        targets = targets_of(y, task, encoded.rows.dtype, request)
    if group.any(offsets is not None):
        offsets = np.zeros(len(y)) if offsets is None else offsets
    return replace(encoded.features.problem(targets, offsets, task), sample_weight=weights)
