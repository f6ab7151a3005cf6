"""From a table and the caller's names for its columns to an encoding, and then to problems."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._data.labels import (
    Task,
    check_sample_weight,
    check_targets,
    check_y,
    combine_weights,
    encode,
    find_task,
    offsets_of_exposure,
)
from ..._data.matrix import check_finite_rows
from ..._data.problem import Problem, threads_for
from ..._data.rows import Rows
from ..._errors import blaming, named, warn
from ..._features.table.cells import strings_of
from ..._features.table.classes import listed, warn_of_odd_classes
from ..._features.table.encoder import TableEncoder
from ..._features.table.layout import Layout, Part
from ..._features.table.parts import Target
from ..._features.table.planning import Planner, Wishes
from ..._features.table.reading import (
    Truth,
    read_examples,
    read_levels,
    warn_of_unreadable,
    with_columns,
)
from ..._features.table.targets import learn_target, words_for_no_label
from ..._method.options import Request
from ..._model.model import Model
from ..._parallel.threads import map_threads, thread_count
from ..._readers.dialect import check_csv
from ..._readers.tables import Chunk, TableSource, open_table
from ..._readers.tables.layout import are_row_names
from ..._readers.tables.memory import records_of
from ..._readers.tables.values import column_name, table_of_records
from .roles import Roles, find_target, is_name


class Batch(NamedTuple):
    """Encoded rows, with what is to be learnt from them."""

    rows: Rows
    squared_norms: np.ndarray
    truth: Truth


class Tally:
    """Is shown each label once, as the table is read. The command reports on them."""

    def add(self, labels: np.ndarray) -> None:
        pass

    def close(self) -> None:
        pass


def table_encoder(model: Model | None) -> TableEncoder | None:
    if model is None or isinstance(model._encoder, TableEncoder):
        return model and model._encoder  # type: ignore[return-value]
    raise ValueError(f"{named('init')} was trained on a matrix, so it cannot go on with a table")


def open_for_training(
    data: Any,
    roles: Roles,
    request: Request,
    known: TableEncoder | None,
    part: tuple[int, int] = (0, 1),
    csv: Any = None,
    columns: Any = None,
) -> TableSource:
    """Without `csv`, files are read with the options that the `known` encoder was trained with."""
    expected = roles.names + (known.layout.inputs if known else [])
    expected += [each.name for each in roles if isinstance(getattr(each, "name", None), str)]
    if isinstance(columns, dict):  # which may name the index of a frame
        expected += [str(name) for name, kind in columns.items() if kind != "ignore"]
    usual = known.layout.format if known else None
    options = check_csv(csv)
    if known and options == check_csv(None):
        options = known.layout.csv
    if not known and (records := records_of(data)) is not None:
        data = table_of_records(records)  # a nested key that no training row has is a mistake
    return open_table(
        data,
        expected=expected,
        usual_format=usual,
        part=part,
        workers=request.workers,
        csv=options,
        verbatim=bool(known and not known.layout.revised),
    )


class Intake:
    """Reads one table. With a `known` encoder, the columns are read as that one has them."""

    def __init__(
        self,
        source: TableSource,
        roles: Roles,
        request: Request,
        known: TableEncoder | None = None,
        columns: Any = None,
        crosses: Any = "auto",
    ) -> None:
        self.source, self.roles, self.request, self.known = source, roles, request, known
        self.threads = thread_count(2**40, threads_for(request))
        self.target = find_target(source, roles, request.loss_traits, known)
        # Values that were taken from a column of the table would give the label away.
        taken = [getattr(each, "name", None) for each in roles if not is_name(each)]
        others = {
            *self.target.names,
            *source.roles,
            *(column_name(name) for name in taken if name is not None),
        }
        self.features = [name for name in source.columns if name not in others]
        names = list(known.kinds) if known else source.columns
        self.wishes = Wishes.checked(columns, crosses, names, source.name)
        if (numbers := source.roles.row_names) in self.wishes.kinds:  # the caller wants them
            others.discard(numbers)
            self.features = [name for name in source.columns if name not in others]
        if source.format == "fasttext" and not known:  # however short or repetitive its lines are
            self.wishes.kinds.setdefault("text", "text")
        if known:
            self.wishes.check_met_by(known.layout)
            self.needed: list[str] | None = [*known.layout.inputs, *self.target.names]
        elif source.ragged:  # later rows may name more columns
            self.needed = None
        else:
            ignored = [name for name, kind in self.wishes.kinds.items() if kind == "ignore"]
            self.needed = [
                name for name in self.features if name not in ignored
            ] + self.target.names
        self.others = others
        self.gap_words: set[str] = set()  # that rows without a label have had in its place
        # The default loss classifies, whatever the labels are.
        self.classes_are_meant = request.loss != Request.loss

    def examples(self, chunks: Sequence[Chunk]) -> tuple[list[Chunk], Truth]:
        """The rows that have a label, and their truth. This settles how labels are spelt."""
        if not chunks:
            return [], Truth.join([])
        if self.needed is None:
            chunks = self._with_same_columns(chunks)
        if self.known is None:
            self.target = learn_target(self.target, chunks, self.source)
        read = map_threads(self.labelled, chunks, self.threads)
        truth = self._with_values(Truth.join([own for _, own in read]))
        return [chunk for chunk, _ in read if chunk.n_rows], truth

    def labelled(self, chunk: Chunk) -> tuple[Chunk, Truth]:
        kept, truth = read_examples(self.target, chunk, self.request.loss_traits)
        if truth.unlabelled and self.source.format == "csv":  # bare separators are no loss
            offsets = [strings_of(array).offsets for array in chunk.columns.values()]
            filled = np.any([ends[1:] > ends[:-1] for ends in offsets], axis=0)
            truth = truth._replace(labelled=truth.labelled[filled])
        if truth.unlabelled:
            self.gap_words.update(words_for_no_label(self.target, chunk))
        return kept, truth

    def _with_same_columns(self, chunks: Sequence[Chunk]) -> list[Chunk]:
        names = dict.fromkeys([*self.features, *(name for each in chunks for name in each.columns)])
        self.features = [name for name in names if name not in self.others]
        return [with_columns(chunk, [*self.features, *self.target.names]) for chunk in chunks]

    def _with_values(self, truth: Truth) -> Truth:
        """Put in what the caller gave as values, for the rows that have a label."""
        (label, weight, exposure), loss = self.roles, self.request.loss_traits
        labelled = truth.labelled
        if label is not None and not is_name(label):
            truth = truth._replace(y=check_y(label, len(labelled), loss.classifies))
            kind = {"b": "boolean", "U": "text"}.get(truth.y.dtype.kind, "number")
            self.target = self.target._replace(label_type=kind)
        if (
            not is_name(weight)
            and (weights := check_sample_weight(weight, len(labelled))) is not None
        ):
            truth = truth._replace(weights=weights[labelled])
        if (
            not is_name(exposure)
            and (offsets := offsets_of_exposure(exposure, len(labelled), loss, np.dtype(float)))
            is not None
        ):
            truth = truth._replace(
                offsets=offsets[labelled] + (0 if truth.offsets is None else truth.offsets)
            )
        return truth

    def plan(
        self, chunks: Sequence[Chunk], truth: Truth, rows: float
    ) -> tuple[TableEncoder, list[Part]]:
        """The encoder for a table of so many rows, and the levels of these chunks."""
        if not chunks:
            raise ValueError(
                f"{self.source.name} has no rows" + " with a label" * len(truth.labelled[:1])
            )
        if self.known:
            layout = replace(self.known.layout, csv=self.source.csv)
            return replace(self.known, layout=layout, target=self.target), self.read(layout, chunks)
        if self.target.classifies:
            warn_of_odd_classes(truth.y, may_be_amounts=not self.classes_are_meant)
        for name in self.source.index:
            warn(
                f"{self.source.name}: left out {name!r}, which pandas stored as the index; to "
                f"use it, give its kind, as in {named('columns', {name: 'category'})}"
            )
        features = self.features[1:] if self._starts_with_row_names(chunks[0]) else self.features
        planner = Planner(self.source, chunks, self.wishes, rows, self.threads)
        layout, parts = planner.plan(features, truth, self.request.loss_traits)
        return TableEncoder(layout, self.target), parts

    def _starts_with_row_names(self, chunk: Chunk) -> bool:
        """pandas.read_csv makes a column of the index that to_csv wrote. It is judged as there."""
        name = "Unnamed: 0"
        is_wanted = any(name in names for names in (self.wishes.kinds, *self.wishes.crosses))
        if is_wanted or self.features[:1] != [name] or len(self.features) == 1:
            return False
        return are_row_names(list(map(str, chunk.columns[name][:100].to_pylist())))

    def read(self, layout: Layout, chunks: Sequence[Chunk]) -> list[Part]:
        return map_threads(lambda chunk: read_levels(layout, chunk), chunks, self.threads)

    def warn_of_unlabelled(self, count: int) -> None:
        if not count:
            return
        rows = "1 row that has" if count == 1 else f"{count:,} rows that have"
        message = f"{self.source.name}: left out {rows} no label"
        if self.gap_words:
            remedy = "give it another name"
            if self.source.format == "csv" and not self.known:
                remedy = f"list the words that are gaps, as in {named('csv', {'missing': []})}"
            message += f", reading {listed(self.gap_words)} as none; if that is a class, {remedy}"
        warn(message)


def batch_of(layout: Layout, parts: Sequence[Part], truth: Truth, threads: int) -> Batch:
    rows, squared_norms = layout.write(parts, threads)
    check_finite_rows(rows, squared_norms)
    return Batch(rows, squared_norms, truth)


def problem_of(batch: Batch, request: Request, task: Task | None = None) -> Problem:
    """Given a task, the labels must fit it."""
    y, weights, offsets, _ = batch.truth
    task = task or find_task(y, request.loss_traits.classifies)
    targets = targets_of(batch, task, request)
    offsets = None if offsets is None else offsets.astype(targets.dtype)
    problem = Problem(batch.rows, targets, None, batch.squared_norms, task, offsets=offsets)
    return problem.weighted(*combine_weights(weights, request.class_weight, targets, task))


def targets_of(batch: Batch, task: Task, request: Request) -> np.ndarray:
    y, dtype = batch.truth.y, batch.rows.values.dtype
    if not len(y):
        return np.empty((0, task.outputs if task.classes is None or task.multilabel else 1), dtype)
    targets = encode(y, task, dtype)
    check_targets(targets, request.loss_traits)
    return targets


def read_batch(
    encoder: TableEncoder,
    data: Any,
    request: Request,
    label: Any = None,
    part: tuple[int, int] = (0, 1),
) -> Batch:
    """Encode the labelled rows of any table that has the encoder's columns."""
    with open_for_training(data, Roles(), request, encoder, part) as source:
        intake = Intake(source, Roles(label), request, encoder)
        chunks, truth = intake.examples(list(source.chunks(intake.needed)))
    # These rows are to be scored, so they are read as at prediction.
    read = partial(read_levels, encoder.layout, matching=encoder.matching)
    parts = map_threads(read, chunks, intake.threads)
    warn_of_unreadable(encoder.layout, parts)
    return batch_of(encoder.layout, parts, truth, intake.threads)


def read_validation(
    encoder: TableEncoder, validation: Any, request: Request, part: tuple[int, int] = (0, 1)
) -> Batch | None:
    """A table, or a table and its labels. As for a matrix, its rows are not weighted."""
    if validation is None:
        return None
    is_pair = type(validation) is tuple and len(validation) == 2 and np.ndim(validation[1]) > 0
    data, label = validation if is_pair else (validation, None)
    unweighted = replace(encoder, target=encoder.target._replace(weight=None))
    with blaming("validation"):
        batch = read_batch(unweighted, data, request, label, part)
        if not batch.rows and part[1] == 1:
            raise ValueError("there are no rows with a label")
    return batch._replace(truth=batch.truth._replace(weights=None))


def plan_features(data: Any, y: Any, request: Request, columns: Any, crosses: Any) -> TableEncoder:
    """Fix an encoder on a table all of whose columns are features. y may be None."""
    with open_table(data) as source:
        chunks = list(source.chunks(source.columns))
    if not (rows := sum(chunk.n_rows for chunk in chunks)):
        raise ValueError(f"{source.name} has no rows")
    loss, wishes = (
        request.loss_traits,
        Wishes.checked(columns, crosses, source.columns, source.name),
    )
    truth = (
        None
        if y is None
        else Truth(check_y(y, rows, loss.classifies), None, None, np.ones(rows, bool))
    )
    planner = Planner(source, chunks, wishes, rows, thread_count(2**40, None))
    return TableEncoder(planner.plan(source.columns, truth, loss)[0], Target())
