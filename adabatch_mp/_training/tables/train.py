"""Training on a table that is held in memory, and the choice between that and streaming."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..._errors import blaming, named
from ..._features.table.reading import warn_of_unreadable
from ..._method.checks import check_flag
from ..._method.options import Extras, check_arguments, lists_arguments
from ..._model.model import Model, task_of
from ..._parallel.topology import available_memory
from ..._readers.tables import Chunk
from ..choosing import adaptive_settings
from ..fit import fit
from ..start import check_init
from ..watch import Watch, check_patience
from .intake import (
    Intake,
    Tally,
    batch_of,
    open_for_training,
    problem_of,
    read_validation,
    table_encoder,
)
from .roles import Roles
from .stream import bytes_per_row, stream_table

SURELY_FITS = 2**23  # cells
# A table's trends and coarse groups are in every batch, and so need many batches to be learnt.
LARGEST_BATCH = 256


@lists_arguments()
def train_table(
    data: Any,
    label: Any = None,
    *,
    columns: Mapping[str, str] | None = None,
    crosses: str | Sequence[tuple[str, ...]] | None = "auto",
    weight: Any = None,
    exposure: Any = None,
    stream: bool | None = None,
    classes: Any = None,
    csv: Mapping[str, Any] | None = None,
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
        "auto" finds the pairs and triples of columns that pay; or None; or a list of tuples.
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
    roles = Roles(label, weight, exposure)
    return fit_table(data, roles, columns, crosses, stream, classes, options, Tally(), csv)


def fit_table(
    data: Any,
    given: Roles,
    columns: Any,
    crosses: Any,
    stream: bool | None,
    classes: Any,
    options: dict[str, Any],
    tally: Tally,
    csv: Any = None,
) -> Model:
    request, extras = check_arguments(options)
    check_init(extras.init, request, options)
    watch, known = Watch(extras), table_encoder(extras.init)
    roles = roles_of(*given, extras)
    check_patience(extras.validation, request)
    with open_for_training(data, roles, request, known, csv=csv, columns=columns) as source:
        intake = Intake(source, roles, request, known, columns, crosses)
        intake.classes_are_meant = "loss" in options or classes is not None
        chunks = (
            None
            if stream is not None and check_flag("stream", stream)
            else _held(intake, stream is None)
        )
        if chunks is None:
            return stream_table(intake, classes, request, extras, tally, chosen=not stream)
    chunks, truth = intake.examples(chunks)
    intake.warn_of_unlabelled(truth.unlabelled)
    tally.add(truth.y)
    tally.close()
    encoder, parts = intake.plan(chunks, truth, len(truth.y))
    warn_of_unreadable(encoder.layout, parts)
    del chunks
    batch = batch_of(encoder.layout, parts, truth, intake.threads)
    del parts
    problem = problem_of(batch, request, extras.init and task_of(extras.init))
    if held_out := read_validation(encoder, extras.validation, request):
        with blaming("validation"):
            watch.validation = problem_of(
                held_out, replace(request, class_weight=None), problem.task
            )
    if request.mode_traits.adapts and not request.batch_size:
        usual = adaptive_settings(problem, request, len(problem), epochs=1).batch_size
        request = replace(request, batch_size=min(usual, LARGEST_BATCH))
    return fit(problem, encoder, request, extras, watch)


def roles_of(label: Any, weight: Any, exposure: Any, extras: Extras) -> Roles:
    if weight is not None and extras.sample_weight is not None:
        raise ValueError(f"pass {named('weight')} or {named('sample_weight')}, not both")
    return Roles(label, extras.sample_weight if weight is None else weight, exposure)


def _held(intake: Intake, may_stream: bool) -> list[Chunk] | None:
    """All the chunks, or None if they and their encoding would not fit in memory."""
    source = intake.source
    small = source.n_rows is not None and source.n_rows * len(source.columns) < SURELY_FITS
    if may_stream and not small and not intake.roles.has_values:
        most = int(available_memory() / 2 / bytes_per_row(source))
        rows = source.n_rows or sum(chunk.n_rows for chunk in source.head(most))
        if rows >= most:
            return None
    return list(source.chunks(intake.needed))
