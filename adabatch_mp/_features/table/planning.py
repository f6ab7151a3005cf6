"""From rows that are held in memory to a fixed encoding."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ..._data.labels import find_task
from ..._errors import named, warn
from ..._kernels import encoding
from ..._method.losses import Loss
from ..._parallel.threads import map_threads
from ..._readers.tables import Chunk, TableSource
from ..._readers.tables.names import shown
from ..._readers.tables.stored import names_rows
from .cells import decoded, is_string, parsed, strings_array
from .choice import FEWEST_CODES, MOST_CELLS
from .fields import MOST_KNOWN, ColumnSample, all_values, fields_of
from .figures import warn_of_suffixes
from .kinds import infer_column
from .layout import Layout, Part
from .parts import Column, Field, Strings, Term
from .reading import Targets, by_chunk, read_levels
from .spec import FeatureSpec
from .terms import MOST_HASHED, described

SAMPLE_ROWS, SAMPLE_BYTES = 2**16, 2**26
DESCRIBED_ROWS = 2**13  # of the sample, whose combinations name the features of crosses
LEAST_ROWS_TO_JUDGE = 50
MOST_WEIGHTS = 2**22  # of all buckets together, over all outputs
FINEST_SPREAD = 1e-3  # of the labels, over their size, for which float32 is enough
_ID_VALUE = re.compile(rb"[0-9a-fA-F-]{16,}|[A-Za-z]+[-_ #]?\d+")  # a hash, or a row's number
MOST_COUNTED = 2**21  # values that a column may have, by a generous estimate, to be counted in full
NEGLIGIBLE_SHARE = 1e-3  # of the rows, whose values need not be known
OFTEN_ABSENT = 0.05  # the share of rows without a key from which a dict may lack it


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
        self.levels: encoding.Levels | None = None

    def plan(
        self, names: Sequence[str], targets: Targets | None, loss: Loss, again: bool = False
    ) -> Layout:
        """The fields of these columns. It has no terms yet.

        If planned `again`, on fewer rows, the columns keep their kinds.
        """
        self.outputs, self.levels = 1, None
        if targets is not None:
            self.outputs = find_task(
                targets.y[:: 1 + len(targets.y) // 2**12], loss.classifies
            ).outputs
        layout = self._plan_fields(names, self.outputs, again)
        if targets is not None and not loss.classifies:
            spread, size = targets.y.std(dtype=float), np.abs(targets.y).mean(dtype=float)
            layout = replace(layout, double=bool(0 < spread < FINEST_SPREAD * size))
        return layout

    def _plan_fields(self, names: Sequence[str], outputs: int, again: bool) -> Layout:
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
            if again and self.columns[number].kind == "ignore":
                return self.columns[number], []
            column = (
                self.columns[number]
                if again
                else infer_column(name, array, kind, source.decimal_comma)
            )
            optional = has_keys and array.null_count >= OFTEN_ABSENT * size
            column = column._replace(revised=True, optional=optional)
            if source.format == "vw" and column.kind == "list":
                column = column._replace(opaque=True)
            fields = fields_of(
                ColumnSample(number, size, self.rows / size, self.feature_spec.as_version_2),
                column,
                array,
            )
            if sign := self.feature_spec.monotone.get(name):
                # Its bins alone keep the order, which its codes or a date's parts would break.
                return column._replace(monotone=sign), fields[:1]
            if kind is None and name not in crossed and _names_rows(fields, size):
                _warn_of_no_repeats(name, array)
                return Column(name, "ignore"), []
            if not again and kind is None and column.kind == "category" and is_string(array.type):
                warn_of_suffixes(name, array)
            return column, fields

        threads = self.threads if size > 2**12 else 1
        columns, fields = zip(*map_threads(plan, range(len(names)), threads), strict=True)
        self.columns: tuple[Column, ...] = columns
        _check_monotone(self.feature_spec, columns, outputs)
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

    def completed(self, layout: Layout, chunks: Sequence[Chunk]) -> Layout:
        """Given the whole table, let each field know all its repeated values, if they are few
        enough. A new value then needs no hash, which another language would have to compute."""
        sampled, rows = len(next(iter(self.sample.values()))), sum(c.n_rows for c in chunks)

        def complete(field: Field) -> Field:
            if field.reading not in ("categories", "codes"):
                return field
            # About as many rows as there are values seen once bring a value that was never seen.
            unknown = field.shares[-1] * rows * (sampled < rows)
            if field.n_known + unknown > MOST_COUNTED:
                return field
            if unknown > NEGLIGIBLE_SHARE * rows:
                own = all_values(layout, field, chunks)
                if own.n_known == MOST_KNOWN:
                    return field
                field = own._replace(buckets=min(own.buckets, field.buckets))
            return field._replace(complete=True)

        return replace(layout, fields=tuple(map_threads(complete, layout.fields, self.threads)))

    def levels_of(self, layout: Layout) -> list[Part]:
        return map_threads(lambda chunk: read_levels(layout, chunk), self.chunks, self.threads)

    def with_terms(self, layout: Layout, terms: Sequence[Term], for_reports: bool = True) -> Layout:
        """Hash the crosses that need it. For reports, note the others' combinations too."""
        large = [len(term.views) > 1 and term.size > MOST_CELLS for term in terms]
        room = MOST_HASHED
        if not self.feature_spec.as_version_2:
            room = min(room, max(2**10, MOST_WEIGHTS // self.outputs // max(1, sum(large))))
        if any(large) or (for_reports and any(len(term.views) > 1 for term in terms)):
            self.levels = levels = self.levels or self._some_levels(layout)
            terms = [
                described(term, levels, self.rows, room) if is_large or for_reports else term
                for term, is_large in zip(terms, large, strict=True)
            ]
        layout = replace(layout, terms=tuple(terms))
        if not for_reports or self.feature_spec.as_version_2:
            return layout
        fields = (self._final_field(layout, number) for number in range(len(layout.fields)))
        return replace(layout, fields=tuple(fields))

    def _final_field(self, layout: Layout, number: int) -> Field:
        """Unused letters are emptied, not removed, so that levels already read stay valid."""
        field = layout.fields[number]
        views = [layout.terms[place].views[0] for place in layout.single_terms[number]]
        if field.reading == "letters" and not views:
            nothing = Strings(np.zeros(1, np.int32), np.zeros(0, np.uint8))
            return field._replace(known=nothing, shares=np.zeros(2, np.float32), buckets=1)
        column = layout.columns[field.column]
        has_order = len(views) != 1 or views[0].groups is not None or column.kind != "number"
        if field.reading == "bins" and field.n_known >= FEWEST_CODES and not has_order:
            values = parsed(self.sample[column.name], column)[0]
            if len(values := np.unique(values[~np.isnan(values)])) == field.n_known + 1:
                return field._replace(codes=values)
        return field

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
    return by_chunk(rows, sizes)


def _check_monotone(spec: FeatureSpec, columns: Sequence[Column], outputs: int) -> None:
    kinds = {column.name: column.kind for column in columns}
    for name in spec.monotone:
        if kinds.get(name, "ignore") == "ignore":
            raise ValueError(f"the column {shown(name)} is no feature, so it cannot be monotone")
        if kinds[name] not in ("number", "date"):
            raise ValueError(
                f"the column {shown(name)} is read as a {kinds[name]}, which has no order; to make "
                f"it monotone, give numbers, or pass {named('columns', {name: 'number'})}"
            )
        if outputs > 1:
            raise ValueError(f"{named('monotone')} needs two classes, or one target")


def _names_rows(fields: list[Field], rows: int) -> bool:
    """Whether the column is a category that hardly ever has the same value twice."""
    if not fields or fields[0].reading != "categories":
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
