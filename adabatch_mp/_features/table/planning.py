"""From rows that are held in memory to a fixed encoding."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ..._data.labels import find_task
from ..._errors import blaming, named, warn
from ..._kernels import encoding
from ..._method.losses import Loss
from ..._parallel.threads import map_threads
from ..._readers.tables import Chunk, TableSource
from ..._readers.tables.names import find_column, shown
from ..._readers.tables.stored import names_rows
from .cells import decoded, is_string, strings_array
from .choice import Choice
from .fields import ColumnSample, fields_of
from .figures import warn_of_suffixes
from .kinds import infer_column
from .layout import Layout, Part
from .parts import KINDS, Column, Field, split_kind
from .pilot import Outcomes, Pilot
from .reading import Targets, read_levels
from .terms import described, terms_of

SAMPLE_ROWS, SAMPLE_BYTES = 2**16, 2**26
DESCRIBED_ROWS = 2**13  # of the sample, whose combinations name the features of crosses
LEAST_ROWS_TO_JUDGE = 50
MOST_WEIGHTS = 2**22  # of all buckets together, over all outputs
FINEST_SPREAD = 1e-3  # of the labels, over their size, for which float32 is enough
_ID_VALUE = re.compile(rb"[0-9a-fA-F-]{16,}|[A-Za-z]+[-_ #]?\d+")  # a hash, or a row's number
OFTEN_ABSENT = 0.05  # the share of rows without a key from which a dict may lack it
LEAK_SHARE = 0.99  # of the label's variance


class FeatureSpec(NamedTuple):
    """What the caller asked of the encoding, in the table's own spelling of the names."""

    kinds: dict[str, str]
    crosses: list[tuple[str, ...]]
    searches: bool

    @classmethod
    def checked(cls, columns: Any, crosses: Any, names: Sequence[str], table: str) -> "FeatureSpec":
        if not isinstance(columns, Mapping | None):
            raise TypeError(
                f"{named('columns')} must be a dict of names and kinds; got {columns!r}"
            )
        kinds = {find_column(name, names, table): kind for name, kind in (columns or {}).items()}
        for name, kind in kinds.items():
            if not isinstance(kind, str) or kind.partition(":")[0] not in KINDS:
                listed = ", ".join(map(repr, KINDS))
                raise ValueError(f"the kind of {shown(name)} must be one of {listed}; got {kind!r}")
            with blaming(f"the column {shown(name)}"):
                split_kind(kind)
        searches = isinstance(crosses, str) and crosses == "auto"
        given = [] if searches or crosses is None else crosses
        if not isinstance(given, list | tuple) or not all(
            isinstance(cross, list | tuple) and 2 <= len(cross) <= 4 for cross in given
        ):
            raise ValueError(
                f"{named('crosses')} must be 'auto', None or a list of tuples of 2 to 4 columns; "
                f"got {crosses!r}"
            )
        found = [tuple(find_column(name, names, table) for name in cross) for cross in given]
        return cls(kinds, list({tuple(sorted(cross)): cross for cross in found}.values()), searches)

    def check_met_by(self, layout: Layout) -> None:
        columns = {column.name: column for column in layout.columns}
        crosses = {tuple(sorted(layout.columns_of(term))) for term in layout.terms}
        for name, met in (
            ("columns", all(_is_of_kind(columns[name], kind) for name, kind in self.kinds.items())),
            ("crosses", all(tuple(sorted(cross)) in crosses for cross in self.crosses)),
        ):
            if not met:
                raise ValueError(
                    f"{named('init')} keeps its encoding, which {named(name)} would change"
                )


def _is_of_kind(column: Column, given: str) -> bool:
    kind, spelling = split_kind(given)
    return kind == column.kind and spelling in (None, column.spelling)


class Planner:
    """`rows` is the length of the whole table, of which the chunks may be only the start."""

    def __init__(
        self,
        source: TableSource,
        chunks: Sequence[Chunk],
        feature_spec: FeatureSpec,
        rows: float,
        threads: int,
    ) -> None:
        self.source, self.chunks, self.feature_spec = source, chunks, feature_spec
        self.rows, self.threads = rows, threads
        self.sample: dict[str, pa.Array] = {}

    def plan(
        self, names: Sequence[str], targets: Targets | None, loss: Loss
    ) -> tuple[Layout, list[Part]]:
        """The layout of these columns, and the levels of the chunks."""
        outcomes, outputs = None, 1
        if targets is not None:
            outcomes = Outcomes.of(targets.y, targets.weights, targets.offsets, loss)
            outputs = find_task(targets.y[:: 1 + len(targets.y) // 2**12], loss.classifies).outputs
        layout = self._plan_fields(names, outputs)
        if targets is not None and not loss.classifies:
            spread, size = targets.y.std(dtype=float), np.abs(targets.y).mean(dtype=float)
            layout = replace(layout, double=bool(0 < spread < FINEST_SPREAD * size))
        parts = map_threads(lambda chunk: read_levels(layout, chunk), self.chunks, self.threads)
        return self._plan_terms(layout, parts, outcomes, loss), parts

    def _plan_fields(self, names: Sequence[str], outputs: int) -> Layout:
        source = self.source
        if not names:
            raise ValueError(f"{source.name} has no column to learn from, besides what to predict")
        picks = self._sample_rows()
        size = sum(map(len, picks))
        crossed = {name for cross in self.feature_spec.crosses for name in cross}
        has_keys = source.ragged or source.of_dicts

        def plan(number: int) -> tuple[Column, list[Field]]:
            name, kind = names[number], self.feature_spec.kinds.get(names[number])
            if kind == "ignore":
                return Column(name, kind), []
            array = self.sample[name] = self._sample_of(name, picks)
            column = infer_column(name, array, kind, source.decimal_comma)
            optional = has_keys and array.null_count >= OFTEN_ABSENT * size
            column = column._replace(revised=True, optional=optional)
            if source.format == "vw" and column.kind == "list":
                column = column._replace(opaque=True)
            fields = fields_of(ColumnSample(number, size, self.rows / size), column, array)
            if kind is None and name not in crossed and _names_rows(fields, size):
                _warn_of_no_repeats(name, array)
                return Column(name, "ignore"), []
            if kind is None and column.kind == "category" and is_string(array.type):
                warn_of_suffixes(name, array)
            return column, fields

        threads = self.threads if size > 2**12 else 1
        columns, fields = zip(*map_threads(plan, range(len(names)), threads), strict=True)
        flat = _within_budget([field for own in fields for field in own], outputs)
        if not flat:
            raise ValueError(f"{source.name} has no column to learn from: all are ids, or ignored")
        return Layout(columns, tuple(flat), (), source.format, source.decimal_comma, csv=source.csv)

    def _sample_rows(self) -> list[np.ndarray]:
        first = self.chunks[0]
        row_bytes = sum(array.nbytes for array in first.columns.values()) / first.n_rows
        most = min(SAMPLE_ROWS, 2 ** int(np.log2(1 + SAMPLE_BYTES / (1 + row_bytes))))
        return spread_rows([chunk.n_rows for chunk in self.chunks], most)

    def _sample_of(self, name: str, picks: list[np.ndarray]) -> pa.Array:
        arrays = [
            decoded(
                chunk.columns[name].take(rows) if len(rows) < chunk.n_rows else chunk.columns[name]
            )
            for chunk, rows in zip(self.chunks, picks, strict=True)
        ]
        # The chunks of JSON, or of several files, may differ in type.
        kinds = {array.type for array in arrays if array.null_count < len(array)} or {pa.null()}
        if len(kinds) > 1 and not any(map(pa.types.is_nested, kinds)):
            return pa.concat_arrays([strings_array(array) for array in arrays])
        kind = min(kinds, key=lambda kind: ("null" in str(kind), str(kind)))
        return pa.concat_arrays(
            [array if array.type == kind else pa.nulls(len(array), kind) for array in arrays]
        )

    def _plan_terms(
        self, layout: Layout, parts: Sequence[Part], outcomes: Outcomes | None, loss: Loss
    ) -> Layout:
        pilot = None
        if outcomes is not None and not all(field.gives_bags for field in layout.fields):
            growth = self.rows / len(outcomes.weights)
            chosen, outcomes, share = outcomes.draw(loss)
            pilot = Pilot(_levels_of(parts, chosen), outcomes, loss, growth / share)
            _warn_of_label_leaks(layout, pilot)
        choice = Choice(layout.fields, pilot)
        choice.add_single_views()
        places = {layout.columns[field.column].name: field.column for field in layout.fields}
        for cross in self.feature_spec.crosses:
            if unused := [name for name in cross if name not in places]:
                raise ValueError(
                    f"the column {shown(unused[0])} is no feature, so it cannot be crossed"
                )
            choice.add_named_cross([places[name] for name in cross])
        if self.feature_spec.searches and pilot:
            choice.search_crosses(pilot, self.threads)
        terms = terms_of(choice)
        if any(len(term.views) > 1 for term in terms):
            levels = self._some_levels(layout)
            terms = [described(term, levels, self.rows) for term in terms]
        return replace(layout, terms=tuple(terms))

    def _some_levels(self, layout: Layout) -> encoding.Levels:
        """Of some sampled rows, in random order."""
        size = len(next(iter(self.sample.values())))
        rows = np.random.default_rng(0).permutation(size)[:DESCRIBED_ROWS]
        columns = {name: self.sample[name].take(rows) for name in layout.inputs}
        chunk = Chunk(columns, len(rows), lambda _: "a sampled row", layout.decimal_comma)
        return read_levels(layout, chunk).levels


def spread_rows(sizes: Sequence[int], most: int) -> list[np.ndarray]:
    """One row at random from each of some equal runs, listed by chunk. Cuts do not change them."""
    firsts = np.cumsum([0, *sizes])
    size = min(most, firsts[-1])
    bounds = np.arange(size + 1) * firsts[-1] // max(1, size)
    rows = bounds[:-1] + (np.random.default_rng(0).random(size) * np.diff(bounds)).astype(int)
    return _by_chunk(rows, sizes)


def _by_chunk(rows: np.ndarray, sizes: Sequence[int]) -> list[np.ndarray]:
    firsts = np.cumsum([0, *sizes])
    split = np.split(rows, np.searchsorted(rows, firsts[1:-1]))
    return [own - first for own, first in zip(split, firsts[:-1], strict=False)]


def _names_rows(fields: list[Field], rows: int) -> bool:
    """Whether the column is a category that hardly ever has the same value twice."""
    if len(fields) != 1 or fields[0].reading != "categories":
        return False
    shares = fields[0].shares
    return shares[-1] * rows >= LEAST_ROWS_TO_JUDGE and shares[:-1].sum() < 1e-4


def _warn_of_no_repeats(name: str, array: pa.Array) -> None:
    """Unless it is plainly an id, the column may hold dates or amounts in an unknown spelling."""
    cells = strings_array(array.drop_null()[:20]).cast(pa.binary()).to_pylist()
    is_id = names_rows(name) or re.split("[^a-z]", name.lower())[-1] in ("key", "index", "hash")
    if not (is_id or all(map(_ID_VALUE.fullmatch, cells))):
        warn(
            f"the column {shown(name)} is left out, as its values never repeat, such as "
            f"{shown(cells[0].decode(errors='replace'))}. If they are numbers, dates or text, say "
            f"so with {named('columns')}; if not, pass {named('columns', {name: 'ignore'})}"
        )


def _within_budget(fields: list[Field], outputs: int) -> list[Field]:
    most = max((field.buckets for field in fields), default=0)
    while (
        most > 2**10 and outputs * sum(min(field.buckets, most) for field in fields) > MOST_WEIGHTS
    ):
        most //= 2
    return [field._replace(buckets=min(field.buckets, most)) for field in fields]


def _levels_of(parts: Sequence[Part], rows: np.ndarray) -> np.ndarray:
    taken = zip(parts, _by_chunk(rows, [part.levels.rows for part in parts]), strict=True)
    return np.hstack([part.levels.single.take(own, axis=1) for part, own in taken])


def _warn_of_label_leaks(layout: Layout, pilot: Pilot) -> None:
    """Look for a column whose levels in half of the rows tell the label in the other half."""
    step = 1 + pilot.levels.shape[1] // 2**12
    targets, levels = pilot.targets[:, ::step].astype(float), pilot.levels[:, ::step]
    learnt = np.random.default_rng(0).random(levels.shape[1]) < 0.5
    seen, unseen = targets[:, learnt], targets[:, ~learnt]
    if len(layout.inputs) < 2 or (unseen != np.median(targets, axis=1)[:, None]).sum() < 10:
        return
    for field, own in zip(layout.fields, levels, strict=True):
        if field.gives_bags or field.part or field.reading == "codes":
            continue
        own = own.clip(max=field.n_known + 1)
        counts = np.bincount(own[learnt], minlength=field.n_known + 2)
        held = np.flatnonzero(counts)
        error = 0.0
        for before, after in zip(seen, unseen, strict=True):
            means = np.bincount(own[learnt], before)[held] / counts[held]
            error += np.mean((np.interp(own[~learnt], held, means) - after) ** 2)
        if error < (1 - LEAK_SHARE) * unseen.var(axis=1).sum():
            name = layout.columns[field.column].name
            warn(
                f"the column {shown(name)} all but gives the label away; if it will not be known "
                f"at prediction, leave it out with {named('columns', {name: 'ignore'})}"
            )
