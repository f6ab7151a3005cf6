"""A table's files, read for a model to score. Importing this loads pyarrow."""

from argparse import Namespace
from collections.abc import Iterator
from typing import cast

import numpy as np
import pyarrow as pa

from .._errors import warn
from .._features.encoder import Encoded
from .._features.table.cells import decoded, strings_array
from .._features.table.encoder import ColumnEncoder
from .._features.table.reading import take_rows
from .._features.table.scoring import Scoring
from .._features.table.targets import read_labels, read_weights, refuse
from .._model.metrics import Scored
from .._model.model import Model, margin_blocks
from .._readers.dialect import check_csv
from .._readers.labels import listed_labels
from .._readers.tables import Chunk
from .._readers.tables.names import no_such_column, shown
from .arguments import csv_of


def open_scoring(args: Namespace, model: Model) -> Scoring:
    if args.index_base is not None:
        raise ValueError(f"{args.model} was trained on a table, which has no index base")
    encoder = cast(ColumnEncoder, model._encoder)
    return Scoring(encoder, args.files, check_csv(encoder.layout.csv._asdict() | csv_of(args)))


def encoded_rows(scoring: Scoring, chunk: Chunk, labelled: bool = False) -> Encoded:
    part, offsets = scoring.read(chunk, labelled)
    return Encoded(scoring.layout.pack([part])[0], offsets)


def scored_rows(args: Namespace, model: Model) -> Iterator[Scored]:
    """The rows that have a label, with their margins."""
    scoring = open_scoring(args, model)
    with scoring.source as source:
        target, unlabelled = scoring.target, 0
        if not (name := args.label or target.label or source.roles.label):
            raise ValueError("the model was given its labels as values; name them with --label")
        if not (args.label or scoring.present(name)) and source.roles.label:
            name = source.roles.label
        label = name if scoring.present(name) else source.find(name)
        target = target._replace(label=label)

        if scoring.lacks_exposure:
            absent = no_such_column(str(target.exposure), source.columns, source.name)
            warn(f"{absent}. Every row's exposure is taken to be 1")

        def read(chunk: Chunk) -> tuple[int, Encoded | None, np.ndarray, np.ndarray | None]:
            labels, labelled = read_labels(target, chunk)
            skipped = chunk.n_rows - len(labels)
            if not len(labels):
                return skipped, None, labels, None
            chunk = take_rows(chunk, np.flatnonzero(labelled)) if skipped else chunk
            if (classes := model.classes_) is not None:
                cause = f"which is not among the model's labels: {listed_labels(classes)}"
                refuse(~np.isin(labels, classes), chunk, label, cause)
                labels = np.searchsorted(classes, labels)
            return skipped, encoded_rows(scoring, chunk, True), labels, read_weights(target, chunk)

        extra = [label, *scoring.present(target.weight)]
        for skipped, encoded, labels, weights in scoring.map(read, *extra):
            unlabelled += skipped
            if encoded is None:
                continue
            for place, margins in margin_blocks(model, encoded):
                rest = (None if a is None else a[place] for a in (weights, encoded.offsets))
                yield Scored(margins, labels[place], *rest)
        if unlabelled:
            rows = f"{unlabelled:,} row{'s' * (unlabelled > 1)}"
            warn(f"{source.name}: left out {rows} with no label")


def cells_as_text(chunk: Chunk, name: str) -> list[str]:
    array = decoded(chunk.columns[name])
    if pa.types.is_nested(array.type):
        raise ValueError(f"the column {shown(name)} holds lists, and cannot serve as an id")
    if pa.types.is_timestamp(array.type):  # the encoder's spelling drops fractions of a second
        return array.cast(pa.string()).fill_null("").to_pylist()
    cells = strings_array(array).fill_null("").cast(pa.binary()).to_pylist()
    return [cell.decode(errors="backslashreplace") for cell in cells]
