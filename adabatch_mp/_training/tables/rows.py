"""From chunks of raw cells to problems, once the encoding is fixed."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._data.copies import first_copies, merged_weights
from ..._data.labels import Task, check_targets, combine_weights, encode, find_task
from ..._data.matrix import check_finite_rows
from ..._data.problem import Factored, Problem
from ..._data.rows import Rows
from ..._data.table_rows import TableRows
from ..._errors import blaming
from ..._features.table.cells import strings_of
from ..._features.table.copies import row_keys
from ..._features.table.layout import Layout, Part
from ..._features.table.matching import Matching
from ..._features.table.parts import Target
from ..._features.table.reading import OddCells, Targets, read_examples, read_levels, with_columns
from ..._features.table.targets import words_for_no_label
from ..._method.options import Request
from ..._parallel.threads import map_threads
from ..._readers.tables import Chunk
from ..._solvers import solver_for
from ..._solvers.adaptive.plan import fitting_batch

MEASURED_ROWS = 2**11
PACKED_BATCH = 128  # rows; in smaller batches, entries are quicker than lookups


def trains_packed(request: Request, rows: float, is_noisy: bool = False) -> bool:
    """Whether a table of so many rows is kept as levels. Other training needs the entries."""
    sweeps = solver_for(request).sweeps_tables and not request.penalised
    return sweeps and fitting_batch(rows, is_noisy) >= PACKED_BATCH


class Features(NamedTuple):
    """Rows, with what a `Problem` needs to know of them."""

    rows: Rows | TableRows
    squared_norms: np.ndarray
    lengths: np.ndarray | None
    has_columns: bool
    factored: Factored | None

    @classmethod
    def of(
        cls,
        layout: Layout,
        parts: Sequence[Part],
        threads: int,
        packed: bool,
        records: np.ndarray | None = None,
    ) -> "Features":
        """Trials give the parts' `records`, and need only know the rows' mean size."""
        rows, norms = (
            layout.pack(parts, threads, records) if packed else layout.write(parts, threads)
        )
        check_finite_rows(rows.sparse, norms)
        step = 1 if records is None else 1 + len(rows) // MEASURED_ROWS
        lengths = rows.measure(norms, threads, step) if isinstance(rows, TableRows) else None
        return cls(rows, norms, lengths, layout.has_columns, layout.factored)

    def problem(self, targets: np.ndarray, offsets: np.ndarray | None, task: Task) -> Problem:
        return Problem(
            self.rows,
            targets,
            None,
            self.squared_norms,
            task,
            row_lengths=self.lengths,
            offsets=None if offsets is None else offsets.astype(targets.dtype),
            has_columns=self.has_columns,
            factored=self.factored,
        )


class EncodedRows(NamedTuple):
    features: Features
    targets: Targets
    keys: tuple[np.ndarray, ...] = ()  # by which copies are found, if they are to be merged

    @classmethod
    def of(
        cls,
        layout: Layout,
        parts: Sequence[Part],
        targets: Targets,
        threads: int,
        packed: bool,
        keyed: bool = False,
    ) -> "EncodedRows":
        keys = row_keys(layout, parts, targets) if keyed else ()
        return cls(Features.of(layout, parts, threads, packed), targets, keys)

    @property
    def rows(self) -> Rows | TableRows:
        return self.features.rows

    def merged(
        self, join: Callable[[np.ndarray], np.ndarray] = np.asarray, start: int = 0
    ) -> "EncodedRows":
        """Copies become weight. Over MPI, `join` gives all ranks' rows; these begin at `start`."""
        firsts = first_copies(*map(join, self.keys)) if self.keys else None
        if firsts is None:
            return self._replace(keys=())
        n, weights = len(self.rows), self.targets.weights
        weights = merged_weights(firsts, join(np.ones(n) if weights is None else weights))
        return self._replace(targets=self.targets._replace(weights=weights[start:][:n]), keys=())

    def problem(self, request: Request, task: Task | None = None) -> Problem:
        """Given a task, the labels must fit it."""
        y, weights, offsets = self.targets[:3]
        task = task or find_task(y, request.loss_traits.classifies)
        encoded = targets_of(y, task, self.rows.dtype, request)
        problem = self.features.problem(encoded, offsets, task)
        return problem.weighted(*combine_weights(weights, request.class_weight, encoded, task))

    def validation_problem(self, request: Request, task: Task | None) -> Problem:
        with blaming("validation"):
            return self.problem(replace(request, class_weight=None), task)


def targets_of(y: np.ndarray, task: Task, dtype: np.dtype, request: Request) -> np.ndarray:
    if not len(y):
        return np.empty((0, task.outputs if task.classes is None or task.multilabel else 1), dtype)
    targets = encode(y, task, dtype)
    check_targets(targets, request.loss_traits)
    return targets


class Diagnostics(NamedTuple):
    """What is amiss in some rows. Those of a table's parts are added up, and reported once."""

    rows: int
    odd_cells: dict[int, tuple[int, str]]  # as in `OddCells`
    unlabelled: int
    missing_words: set[str]
    warnings: Sequence[tuple[tuple[str, str], str]] = ()  # the readers', each with file and topic


class RowReader:
    """The part of `TableReader` that needs no open table, and so can run on a remote worker."""

    def __init__(self, target: Target, request: Request, is_csv: bool = False, threads: int = 1):
        self.target, self.request, self.is_csv, self.threads = target, request, is_csv, threads
        self.missing_words: set[str] = set()  # that rows without a label have had in its place

    def labelled(self, chunk: Chunk) -> tuple[Chunk, Targets]:
        kept, targets = read_examples(self.target, chunk, self.request.loss_traits)
        if targets.unlabelled and self.is_csv:  # bare separators are no loss
            offsets = [strings_of(array).offsets for array in chunk.columns.values()]
            filled = np.any([ends[1:] > ends[:-1] for ends in offsets], axis=0)
            targets = targets._replace(labelled=targets.labelled[filled])
        if targets.unlabelled:
            self.missing_words.update(words_for_no_label(self.target, chunk))
        return kept, targets

    def encode(
        self,
        layout: Layout,
        chunks: list[Chunk],
        packed: bool,
        matching: Matching | None = None,
        keyed: bool = False,
    ) -> tuple[EncodedRows, Diagnostics]:
        """The rows that have a label. The list is emptied, so each chunk is freed once read."""
        unread, names = dict(enumerate(chunks)), [*layout.inputs, *self.target.names]
        chunks.clear()

        def read(number: int) -> tuple[Part | None, Targets]:
            chunk, targets = self.labelled(with_columns(unread.pop(number), names))
            return read_levels(layout, chunk, matching) if chunk.n_rows else None, targets

        done = map_threads(read, range(len(unread)), self.threads)
        parts, targets = [part for part, _ in done if part], Targets.join([own for _, own in done])
        odd = OddCells(layout, parts)
        diagnostics = Diagnostics(odd.rows, odd.found, targets.unlabelled, self.missing_words)
        return EncodedRows.of(layout, parts, targets, self.threads, packed, keyed), diagnostics
