"""Reading a table for training: its columns, its encoding, its warnings and its validation rows.

Every way to train takes the same steps: `examples` and `plan` on the rows that fix the encoding,
`encode` on any others, the warnings, and `validation`.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._data.labels import check_sample_weight, check_y, offsets_of_exposure
from ..._data.problem import Problem, threads_for
from ..._errors import blaming, named, warn
from ..._features.table.cells import decoded, is_string
from ..._features.table.classes import listed, warn_of_odd_classes
from ..._features.table.encoder import ColumnEncoder
from ..._features.table.layout import Layout
from ..._features.table.parts import Target
from ..._features.table.planning import Planner
from ..._features.table.reading import OddCells, Targets, with_columns
from ..._features.table.spec import FeatureSpec
from ..._features.table.targets import learn_target
from ..._method.options import Request
from ..._model.model import Model
from ..._parallel.threads import map_threads, thread_count
from ..._readers.tables import Chunk, TableSource
from ..._readers.tables.layout import are_row_names
from ..._solvers import merges_copies
from ..._solvers.solver import Advice
from ..checkpoint import PlannedSource, saved_planning
from .novelty import chunk_of_values, read_groups, read_time
from .rows import Diagnostics, EncodedRows, RowReader, trains_packed
from .selection import Selection, select
from .spec import TableSpec, feature_spec_of, find_target, find_time_and_groups, is_name, taken_from

MANY_COPIES = 0.1  # of the rows


class TableReader(RowReader):
    def __init__(self, source: TableSource, spec: TableSpec, request: Request) -> None:
        target, known = find_target(source, spec, request.loss_traits), spec.known
        threads = thread_count(2**40, threads_for(request))
        super().__init__(target, request, source.format == "csv", threads)
        self.source, self.spec = source, spec
        # Values that were taken from a column of the table would give the label away.
        self.others = {*self.target.names, *source.roles, *map(taken_from, spec.roles)}
        self.novelty = find_time_and_groups(source, spec, target)
        self.feature_spec = feature_spec_of(source, spec, self.novelty)
        if spec.seeks_factors and self.feature_spec.searches and merges_copies(request):
            self.feature_spec = self.feature_spec._replace(seeks_factors=True)
        self.planning: dict[str, Any] = {}  # what a checkpoint keeps of it, besides the encoder
        self.advice: Advice | None = None
        self.packed = False  # planning decides how the rows are stored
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
            self.needed = self._with_roles(used)

    def _with_roles(self, features: list[str]) -> list[str]:
        return list(dict.fromkeys([*features, *self.target.names, *self.novelty.values()]))

    def examples(
        self, chunks: Sequence[Chunk], settles: bool = True
    ) -> tuple[list[Chunk], Targets]:
        """The rows that have a label, and their targets. This settles how labels are spelt."""
        if not chunks:
            return [], Targets.join([])
        if self.needed is None:
            names = dict.fromkeys([*self.features, *(n for each in chunks for n in each.columns)])
            self.features = [name for name in names if name not in self.others]
            chunks = [with_columns(chunk, self._with_roles(self.features)) for chunk in chunks]
        if settles and self.spec.known is None:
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
        if not (self.spec.time is None or "time" in self.novelty):
            own = [chunk_of_values("time", self.spec.time, len(labelled))]
            targets = targets._replace(time=self._time(own, "time")[labelled])
        if not (self.spec.groups is None or "groups" in self.novelty):
            own = [chunk_of_values("groups", self.spec.groups, len(labelled))]
            targets = targets._replace(groups=read_groups(own, "groups")[labelled])
        return targets

    def _time(self, chunks: Sequence[Chunk], name: str) -> np.ndarray:
        column = self.novelty.get("time") or self.feature_spec.time
        kind = self.feature_spec.kinds.get(column or name)
        if "time" not in self.novelty and not is_string(decoded(chunks[0].columns[name]).type):
            kind = None  # the caller may have converted what the column spells
        # If the column is a feature too, planning says what is odd about it.
        warns = column is None or kind in ("ignore", "category", "text")
        return read_time(chunks, name, kind, self.source.decimal_comma, warns)

    def plan(
        self, chunks: Sequence[Chunk], targets: Targets, rows: float
    ) -> tuple[ColumnEncoder, Selection]:
        """For a table of so many rows, of which these may be a sample."""
        if not chunks:
            raise ValueError(
                f"{self.source.name} has no rows" + " with a label" * len(targets.labelled[:1])
            )
        known, asked = self.spec.known, self._asked(targets)
        saved = saved_planning(self.spec.checkpoint, asked)
        if fixed := known or saved.encoder:
            selection = Selection(replace(fixed.layout, csv=self.source.csv))
        else:
            feature_spec = self.feature_spec._replace(as_version_2=saved.is_of_version_2)
            selection = self._select(chunks, targets, rows, feature_spec)
        if self.request.factors and not selection.layout.factored:
            lacks = "has none, and keeps its encoding" if known else "has fewer"
            raise ValueError(
                f"{named('factors', self.request.factors)} needs two columns of categories or "
                f"codes; {named('init') if known else self.source.name} {lacks}"
            )
        merges = bool(selection.copies or known) and merges_copies(self.request)
        self.planning = {"asked": asked, "merges": merges if saved.merges is None else saved.merges}
        self.advice = selection.advice
        is_noisy = self.advice is not None and self.advice.is_noisy
        self.packed = trains_packed(self.request, rows, is_noisy or bool(saved.packed))
        self.planning["packed"] = self.packed
        return ColumnEncoder(selection.layout, self.target), selection

    def _asked(self, targets: Targets) -> dict[str, str]:
        """A fingerprint of each argument that only planning looks at."""
        spec = self.feature_spec
        used = sorted(name for name in self.features if spec.kinds.get(name) != "ignore")
        asked: dict[str, Any] = {
            "time": self.novelty.get("time", targets.time),
            "groups": self.novelty.get("groups", targets.groups),
            "columns": sorted(pair for pair in spec.kinds.items() if pair[1] != "ignore"),
            "crosses": (spec.searches, spec.crosses),
            "factors": (spec.seeks_factors, self.request.factors),
            "monotone": sorted(spec.monotone.items()),
            "data": used,
        }
        return {
            name: hashlib.sha256(
                each.data if isinstance(each, np.ndarray) else ascii(each).encode()
            ).hexdigest()
            for name, each in ({} if self.spec.known else asked).items()
        }

    def _select(
        self, chunks: Sequence[Chunk], targets: Targets, rows: float, feature_spec: FeatureSpec
    ) -> Selection:
        if name := self.novelty.get("time"):
            targets = targets._replace(time=self._time(chunks, name))
        if name := self.novelty.get("groups"):
            targets = targets._replace(groups=read_groups(chunks, name))
        if self.target.classifies:
            are_meant = self.spec.names_loss or self.spec.classes is not None
            warn_of_odd_classes(targets.y, may_be_amounts=not are_meant)
        for name in self.source.index:
            warn(
                f"{self.source.name}: left out {name!r}, which pandas stored as the index; to "
                f"use it, give its kind, as in {named('columns', {name: 'category'})}"
            )
        skipped = int(_starts_with_row_names(self.source, self.features, chunks[0], feature_spec))
        planner = Planner(self.source, chunks, feature_spec, rows, self.threads)
        return select(planner, self.features[skipped:], targets, self.request)

    def planned(
        self,
        problem: Problem,
        encoder: ColumnEncoder,
        validation: Problem | None,
        init: Model | None,
    ) -> PlannedSource:
        return PlannedSource(
            problem, encoder, validation, init, self.advice, planning=self.planning
        )

    def warn_of_copies(self, selection: Selection, place: str) -> None:
        """Where the rows are never all in one place, so that copies cannot be merged."""
        if selection.copies > MANY_COPIES and merges_copies(self.request):
            warn(
                f"{self.source.name}: about {selection.copies:.0%} of the rows are copies of "
                f"others. {place} they cannot be merged, and may make the model overconfident; "
                f"keep one of each, and give their number in a column with {named('weight')}"
            )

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
            encoded, diagnostics = reader.encode(
                encoder.layout, chunks, self.packed, encoder.matching
            )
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
