"""Training on a table that is held in memory, and the choice between that and streaming."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from ..._features.table.layout import Part
from ..._features.table.reading import OddCells, read_levels
from ..._method.checks import check_flag
from ..._method.options import lists_arguments
from ..._model.model import Model, task_of
from ..._parallel.threads import map_threads
from ..._parallel.topology import available_memory
from ..._readers.tables import Chunk
from ..driver import fit
from ..in_memory import InMemory
from ..observer import ReadObserver
from ..source import check_call
from ..training import Monitor
from .reader import TableReader
from .rows import EncodedRows, trains_packed
from .spec import TableSpec, with_factors_option
from .stream import bytes_per_row, stream_table

SURELY_FITS = 2**23  # cells
GROWN_BYTES = 2**10  # that a large table's grown crosses may add to a row, as entries


@lists_arguments()
def train_table(
    data: Any,
    label: Any = None,
    *,
    columns: Mapping[str, str] | None = None,
    crosses: str | Sequence[tuple[str, ...]] | None = "auto",
    weight: Any = None,
    exposure: Any = None,
    time: Any = None,
    groups: Any = None,
    stream: bool | None = None,
    classes: Any = None,
    csv: Mapping[str, Any] | None = None,
    factors: int | str | None = "auto",
    monotone: Mapping[str, int] | None = None,
    **options: Any,
) -> Model:
    """Fit a linear model to a raw table. The model carries its encoding, and so scores raw rows.

    data
        A pandas, polars or Arrow table; or a path, or a list of paths, to CSV, Parquet, JSON Lines,
        Vowpal Wabbit or fastText files.
    label, weight, exposure
        The names of columns, or the values themselves. Rows without a label are left out.
    columns
        Overrides what is inferred, as in {"zip": "category"}. The other kinds are "number", "date",
        "text", "list" and "ignore". A date may come with its spelling, as in "date:%d/%m/%Y" or
        "date:ms". `Model.columns` has the result.
    crosses
        "auto" finds the useful combinations of columns, and "pairs" only those of two; or None; or
        a list of tuples.
    factors
        The rank of a factorisation machine over the columns that have many values, such as users
        and items. "auto" adds one if held-out rows show a gain, unless `crosses` is None or a list.
    monotone
        As in {"age": 1, "price": -1}: the prediction never falls, or never rises, with that number
        or date, whatever the other columns hold. Such a column is in no cross.
    time
        The rows to be scored will be later than these. A column of dates or numbers, which stays a
        feature; or such a value for each row.
    groups
        They will belong to other customers, patients or devices. A column, which is then no
        feature; or a value for each row.
    stream
        Hold only a few chunks of the rows at a time. None: if they would not fit in memory.
    classes
        For a stream: all labels, if there are more than two and its first rows lack some.
    csv
        Overrides what is recognised of CSV files, as in {"separator": ";", "encoding": "cp1252",
        "missing": ["-"]}. The model keeps these for the files that it scores.

    The other options are those of `train`. `validation` is a table or a path, and `init` a model
    of `train_table`, whose encoding is kept. The model holds values that occur in the data.
    """
    spec = TableSpec(
        label, weight, exposure, columns, crosses, csv, classes, stream, time, groups, monotone
    )
    return fit_table(data, spec, with_factors_option(options, factors), ReadObserver())


def fit_table(data: Any, spec: TableSpec, options: dict[str, Any], observer: ReadObserver) -> Model:
    request, extras = check_call(options)
    monitor, spec = Monitor(extras), spec.with_options(options)
    with spec.open(data, request) as source:
        if spec.rows is not None:
            source.n_rows = spec.rows
        reader = TableReader(source, spec, request)
        if (chunks := _held(reader)) is None:
            return stream_table(reader, extras, observer)
    chunks, targets = reader.examples(chunks)
    reader.warn_of_unlabelled(targets.unlabelled)
    observer.see_labels(targets.y)
    observer.finish()
    encoder, selection = reader.plan(chunks, targets, len(targets.y))
    layout, merges = encoder.layout, reader.planning["merges"]
    parts, unread = selection.parts, dict(enumerate(chunks))
    del selection, chunks

    def read(number: int) -> Part:
        return read_levels(layout, unread.pop(number))  # so each chunk is freed once it is read

    parts = parts or map_threads(read, range(len(unread)), reader.threads)
    unread.clear()
    OddCells(layout, parts).warn()
    encoded = EncodedRows.of(layout, parts, targets, reader.threads, reader.packed, merges).merged()
    del parts
    problem = encoded.problem(request, extras.init and task_of(extras.init))
    held_out = reader.validation(encoder, extras.validation)
    validation = held_out and held_out.validation_problem(request, problem.task)
    examples = reader.planned(problem, encoder, validation, extras.init)
    return fit(examples, request, InMemory(), monitor)


def _held(reader: TableReader) -> list[Chunk] | None:
    """All the chunks; or None if a stream is asked for, or they would not fit in memory."""
    source, spec = reader.source, reader.spec
    if spec.stream is not None and check_flag("stream", spec.stream):
        return None
    small = source.n_rows is not None and source.n_rows * len(source.columns) < SURELY_FITS
    if spec.stream is None and not small and not spec.has_values:
        expands = not trains_packed(reader.request, math.inf)
        grown = GROWN_BYTES if reader.feature_spec.searches and expands else 0
        most = int(available_memory() / 2 / (bytes_per_row(source) + grown))
        rows = source.n_rows or sum(chunk.n_rows for chunk in source.head(most))
        if rows >= most:
            return None
    return list(source.chunks(reader.needed))
