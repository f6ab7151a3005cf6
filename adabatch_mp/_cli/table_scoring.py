"""A table's files, read for a model to score. Importing this loads pyarrow."""

from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TypeVar, cast

import numpy as np
import pyarrow as pa

from .._errors import warn
from .._features.encoder import Encoded
from .._features.table.cells import decoded, strings_array
from .._features.table.encoder import ColumnEncoder
from .._features.table.reading import take_rows
from .._features.table.scoring import Scoring
from .._features.table.targets import read_offsets, refuse
from .._model.metrics import Scored
from .._model.model import Model, margin_blocks
from .._readers.dialect import check_csv
from .._readers.labels import listed_labels
from .._readers.tables import Chunk, TableSource
from .._readers.tables.names import match_columns, no_such_column, shown
from .arguments import csv_of

Result = TypeVar("Result")


class TableScorer:
    def __init__(self, source: TableSource, encoder: ColumnEncoder, scoring: Scoring) -> None:
        self.source, self.encoder, self.scoring = source, encoder, scoring

    def present(self, *names: str | None) -> list[str]:
        """Those of the names that the table has a column for."""
        return list(match_columns([name for name in names if name], self.source.columns))

    def encode(self, chunk: Chunk, labelled: bool = False) -> Encoded:
        """Any thread may call this. Rows that are to be evaluated need their exposure."""
        rows, _ = self.encoder.layout.write([self.scoring.read(chunk)])
        return Encoded(rows, read_offsets(self.encoder.target, chunk, training=labelled))

    def map(self, function: Callable[[Chunk], Result], extra: Sequence[str]) -> Iterator[Result]:
        """Yield `function` of each chunk, which has the model's columns and the extra ones."""
        layout, target = self.encoder.layout, self.encoder.target
        names = [*layout.inputs, *self.present(target.exposure, target.base), *extra]
        yield from self.source.map(function, names)
        self.scoring.warn()

    @property
    def lacks_exposure(self) -> bool:
        return self.encoder.exposure is not None and not self.present(self.encoder.exposure)


@contextmanager
def open_scorer(args: Namespace, model: Model) -> Iterator[TableScorer]:
    if args.index_base is not None:
        raise ValueError(f"{args.model} was trained on a table, which has no index base")
    encoder = cast(ColumnEncoder, model._encoder)
    scoring = Scoring(encoder.layout, encoder.matching)
    with scoring.open(args.files, check_csv(encoder.layout.csv._asdict() | csv_of(args))) as source:
        yield TableScorer(source, encoder, scoring)


def scored_rows(args: Namespace, model: Model) -> Iterator[Scored]:
    """The rows that have a label, with their margins."""
    with open_scorer(args, model) as scorer:
        source, target, unlabelled = scorer.source, scorer.encoder.target, 0
        if not (name := args.label or target.label or source.roles.label):
            raise ValueError("the model was given its labels as values; name them with --label")
        if not (args.label or scorer.present(name)) and source.roles.label:
            name = source.roles.label
        label = name if scorer.present(name) else source.find(name)
        target = target._replace(label=label)
        encoder = replace(scorer.encoder, target=target)

        if scorer.lacks_exposure:
            absent = no_such_column(str(target.exposure), source.columns, source.name)
            warn(f"{absent}. Every row's exposure is taken to be 1")

        def read(chunk: Chunk) -> tuple[int, Encoded | None, np.ndarray, np.ndarray | None]:
            labels, labelled = encoder.labels(chunk)
            skipped = chunk.n_rows - len(labels)
            if not len(labels):
                return skipped, None, labels, None
            chunk = take_rows(chunk, np.flatnonzero(labelled)) if skipped else chunk
            if (classes := model.classes_) is not None:
                cause = f"which is not among the model's labels: {listed_labels(classes)}"
                refuse(~np.isin(labels, classes), chunk, label, cause)
                labels = np.searchsorted(classes, labels)
            return skipped, scorer.encode(chunk, labelled=True), labels, encoder.weights(chunk)

        extra = [label, *scorer.present(target.weight)]
        for skipped, encoded, labels, weights in scorer.map(read, extra):
            unlabelled += skipped
            if encoded is None:
                continue
            for place, margins in margin_blocks(model, encoded):
                rest = (
                    None if each is None else each[place] for each in (weights, encoded.offsets)
                )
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
