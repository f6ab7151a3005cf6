"""Reading a table for training: its columns, its encoding, its warnings and its validation rows.

Every way to train takes the same steps: `examples` and `plan` on the rows that fix the encoding,
`encode` on any others, the warnings, and `validation`.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._data.labels import check_sample_weight, check_y, offsets_of_exposure
from ..._data.problem import threads_for
from ..._errors import blaming, named, warn
from ..._features.table.classes import listed, warn_of_odd_classes
from ..._features.table.encoder import ColumnEncoder
from ..._features.table.layout import Layout
from ..._features.table.parts import Target
from ..._features.table.planning import Planner
from ..._features.table.reading import OddCells, Targets, read_levels, with_columns
from ..._features.table.spec import FeatureSpec
from ..._features.table.targets import learn_target
from ..._method.options import Request
from ..._parallel.threads import map_threads, thread_count
from ..._readers.tables import Chunk, TableSource
from ..._readers.tables.layout import are_row_names
from ..._readers.tables.values import column_name
from .rows import Diagnostics, EncodedRows, RowReader
from .selection import Selection, select
from .spec import TableSpec, find_target, is_name


class TableReader(RowReader):
    def __init__(self, source: TableSource, spec: TableSpec, request: Request) -> None:
        target, known = find_target(source, spec, request.loss_traits), spec.known
        threads = thread_count(2**40, threads_for(request))
        super().__init__(target, request, source.format == "csv", threads)
        self.source, self.spec = source, spec
        # Values that were taken from a column of the table would give the label away.
        taken = [getattr(each, "name", None) for each in spec.roles if not is_name(each)]
        self.others = {*self.target.names, *source.roles}
        self.others.update(column_name(name) for name in taken if name is not None)
        names = list(known.kinds) if known else source.columns
        self.feature_spec = FeatureSpec.checked(spec.columns, spec.crosses, names, source.name)
        if (numbers := source.roles.row_names) in self.feature_spec.kinds:  # the caller wants them
            self.others.discard(numbers)
        self.features = [name for name in source.columns if name not in self.others]
        if source.format == "fasttext" and not known:  # however short or repetitive its lines are
            self.feature_spec.kinds.setdefault("text", "text")
        if known:
            self.feature_spec.check_met_by(known.layout)
            self.needed: list[str] | None = [*known.layout.inputs, *self.target.names]
        elif source.ragged:  # later rows may name more columns
            self.needed = None
        else:
            used = [name for name in self.features if self.feature_spec.kinds.get(name) != "ignore"]
            self.needed = used + self.target.names

    def examples(self, chunks: Sequence[Chunk]) -> tuple[list[Chunk], Targets]:
        """The rows that have a label, and their targets. This settles how labels are spelt."""
        if not chunks:
            return [], Targets.join([])
        if self.needed is None:
            names = dict.fromkeys([*self.features, *(n for each in chunks for n in each.columns)])
            self.features = [name for name in names if name not in self.others]
            chunks = [with_columns(chunk, self.features + self.target.names) for chunk in chunks]
        if self.spec.known is None:
            self.target = learn_target(self.target, chunks, self.source)
        read = map_threads(self.labelled, chunks, self.threads)
        targets = self._with_values(Targets.join([own for _, own in read]))
        return [chunk for chunk, _ in read if chunk.n_rows], targets

    def _with_values(self, targets: Targets) -> Targets:
        """Put in what the caller gave as values, for the rows that have a label."""
        label, weight, exposure = (None if is_name(each) else each for each in self.spec.roles)
        labelled, loss = targets.labelled, self.request.loss_traits
        if label is not None:
            targets = targets._replace(y=check_y(label, len(labelled), loss.classifies))
            kind = {"b": "boolean", "U": "text"}.get(targets.y.dtype.kind, "number")
            self.target = self.target._replace(label_type=kind)
        if (weights := check_sample_weight(weight, len(labelled))) is not None:
            targets = targets._replace(weights=weights[labelled])
        logs = offsets_of_exposure(exposure, len(labelled), loss, np.dtype(float))
        if logs is not None:
            base = 0 if targets.offsets is None else targets.offsets
            targets = targets._replace(offsets=logs[labelled] + base)
        return targets

    def plan(
        self, chunks: Sequence[Chunk], targets: Targets, rows: float
    ) -> tuple[ColumnEncoder, Selection]:
        """For a table of so many rows, of which these may be a sample."""
        if not chunks:
            raise ValueError(
                f"{self.source.name} has no rows" + " with a label" * len(targets.labelled[:1])
            )
        if known := self.spec.known:
            layout = replace(known.layout, csv=self.source.csv)
            parts = map_threads(partial(read_levels, layout), chunks, self.threads)
            return replace(known, layout=layout, target=self.target), Selection(layout, parts)
        if self.target.classifies:
            are_meant = self.spec.names_loss or self.spec.classes is not None
            warn_of_odd_classes(targets.y, may_be_amounts=not are_meant)
        for name in self.source.index:
            warn(
                f"{self.source.name}: left out {name!r}, which pandas stored as the index; to "
                f"use it, give its kind, as in {named('columns', {name: 'category'})}"
            )
        skipped = int(
            _starts_with_row_names(self.source, self.features, chunks[0], self.feature_spec)
        )
        planner = Planner(self.source, chunks, self.feature_spec, rows, self.threads)
        selection = select(planner, self.features[skipped:], targets, self.request)
        return ColumnEncoder(selection.layout, self.target), selection

    def validation(
        self, encoder: ColumnEncoder, given: Any, part: tuple[int, int] = (0, 1)
    ) -> EncodedRows | None:
        """Of a table, or a table and its labels. As for a matrix, the rows are not weighted."""
        if given is None:
            return None
        is_pair = type(given) is tuple and len(given) == 2 and np.ndim(given[1]) > 0
        data, label = given if is_pair else (given, None)
        spec = TableSpec(known=replace(encoder, target=encoder.target._replace(weight=None)))
        with blaming("validation"):
            with spec.open(data, self.request, part) as source:
                reader = TableReader(source, spec._replace(label=label), self.request)
                chunks = list(source.chunks(reader.needed))
            # These rows are to be scored, so they are read as at prediction.
            encoded, diagnostics = reader.encode(encoder.layout, chunks, encoder.matching)
            if not encoded.rows and part[1] == 1:
                raise ValueError("there are no rows with a label")
            targets = reader._with_values(encoded.targets) if encoded.rows else encoded.targets
            reader.warn_of(encoder.layout, [diagnostics._replace(unlabelled=0)])
        return encoded._replace(targets=targets._replace(weights=None))

    def warn_of(self, layout: Layout, diagnostics: Sequence[Diagnostics]) -> None:
        """The warnings that one machine would give for all these rows."""
        said = set()
        for topic, message in (pair for each in diagnostics for pair in each.warnings):
            if topic not in said:
                said.add(topic)
                warn(message)
        odd = OddCells(layout)
        for each in diagnostics:
            self.missing_words |= each.missing_words
            odd.add(each.rows, each.odd_cells)
        self.warn_of_unlabelled(sum(each.unlabelled for each in diagnostics))
        odd.warn()

    def warn_of_unlabelled(self, count: int) -> None:
        if not count:
            return
        rows = "1 row that has" if count == 1 else f"{count:,} rows that have"
        message = f"{self.source.name}: left out {rows} no label"
        if words := self.missing_words:
            remedy = "give it another name"
            if self.is_csv and not self.spec.known:
                remedy = f"list the words that mean missing, as in {named('csv', {'missing': []})}"
            message += f", reading {listed(words)} as none; if that is a class, {remedy}"
        warn(message)


def plan_features(data: Any, spec: TableSpec, request: Request) -> ColumnEncoder:
    """Fix an encoder on a table all of whose columns are features. It needs no labels."""
    with TableSource(data) as source:
        chunks, names = list(source.chunks(source.columns)), source.columns
    if not (rows := sum(chunk.n_rows for chunk in chunks)):
        raise ValueError(f"{source.name} has no rows")
    feature_spec = FeatureSpec.checked(spec.columns, spec.crosses, names, source.name)
    if _starts_with_row_names(source, names, chunks[0], feature_spec):
        feature_spec.kinds[names[0]] = "ignore"
    loss, targets = request.loss_traits, None
    if spec.label is not None:
        y = check_y(spec.label, rows, loss.classifies)
        targets = Targets(y, None, None, np.ones(rows, bool))
    planner = Planner(source, chunks, feature_spec, rows, thread_count(2**40, None))
    return ColumnEncoder(select(planner, names, targets, request).layout, Target())


def _starts_with_row_names(
    source: TableSource, names: list[str], chunk: Chunk, feature_spec: FeatureSpec
) -> bool:
    """Whether the first is an index that pandas wrote, and that the caller has not asked for."""
    if len(names) < 2 or any(
        names[0] in wanted for wanted in (feature_spec.kinds, *feature_spec.crosses)
    ):
        return False
    if names[0] != "Unnamed: 0":  # as pandas.read_csv calls it
        return names[0] == source.roles.row_names
    return are_row_names(list(map(str, chunk.columns[names[0]][:100].to_pylist())))
