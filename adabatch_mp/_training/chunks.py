"""From the caller's chunks to checked problems."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from .._data.labels import Task, check_classes, check_y, class_numbers, find_task
from .._data.problem import Problem, check_problem
from .._data.rows import Rows, random_rows, spans_of
from .._errors import advice, blaming, named, warn
from .._features.encoder import Encoder
from .._method.options import Request, check_classifies
from .._model.model import Model, matrix_encoder, task_of
from .conditioning import FIRST_ROWS
from .copies import SAMPLE, warns_of_copies
from .source import check_same_exposure, split_rows

ChunkSource = Iterable[tuple[Any, ...]] | Callable[[], Iterable[tuple[Any, ...]]]
WATCHED_ENTRIES = 2**20  # the most that are kept to look for copies


class StreamChunk(NamedTuple):
    epoch: int  # from 0
    problem: Problem
    encoder: Encoder


class ChunkChecker:
    """Holds each chunk to the precision, classes, columns and weights of those before it."""

    def __init__(self, request: Request, classes: Any, init: Model | None, encoder: Any = None):
        self.request, self.encoder = request, encoder or matrix_encoder(init)
        self.task = None if init is None else task_of(init)
        self.dtype: np.dtype | None = None
        self.rows, self.mean_weight, self.has_exposure = 0, 0.0, False
        if classes is not None:
            check_classifies("classes", request)
            classes = check_classes(classes)
            if init is not None and not np.array_equal(classes, np.asarray(init.classes_)):
                raise ValueError(f"classes are {classes}, but those of init are {init.classes_}")
            self.task = Task.of_classes(classes)

    def read(self, source: ChunkSource) -> Iterator[StreamChunk]:
        epochs = self.request.epochs or 1
        if epochs > 1 and isinstance(source, Iterator):
            raise ValueError(
                f"{named('epochs', epochs)} needs chunks that can be read again: pass a list, "
                "or a function that returns a new iterator"
            )
        for epoch in range(epochs):
            rows_before = self.rows
            for number, chunk in enumerate(source() if callable(source) else source, 1):
                with blaming(f"chunk {number}"):
                    problem = self._check(chunk)
                if problem:
                    yield StreamChunk(epoch, self._weighed_against_stream(problem), self.encoder)
                del chunk, problem  # or they would live on while the next one is read
            if self.rows == rows_before:
                raise ValueError(f"the stream has no rows in epoch {epoch + 1}, or all weigh 0")

    def _check(self, chunk: Any) -> Problem | None:
        X, y, exposure = split_rows(chunk, "each chunk")
        n_rows = X.shape[0] if hasattr(X, "shape") else len(X)
        if n_rows == 0 == np.shape(y)[0]:
            return None
        self.encoder = self.encoder.learn(X)
        if self.task is None or self.task.lacks_a_class:
            self._learn_task(check_y(y, n_rows, self.request.loss_traits.classifies))
        X = self.encoder.narrowed_to(X).encode(X).X
        check_same_exposure(exposure is not None, self.has_exposure)
        problem = check_problem(X, y, None, self.request, self.task, self.dtype, exposure)
        self.dtype, self.has_exposure = problem.dtype, exposure is not None
        return problem

    def _learn_task(self, y: np.ndarray) -> None:
        found = find_task(y, self.request.loss_traits.classifies)
        if found.classes is None or found.multilabel:
            self.task = self.task or found
        elif self.task is None or self.task.classes is None:
            classes = np.resize(found.classes, max(2, len(found.classes)))
            self.task = found._replace(classes=classes, provisional=True)
        elif len(both := np.union1d(self.task.classes, found.classes)) == 2:
            self.task = self.task._replace(classes=both)

    def _weighed_against_stream(self, problem: Problem) -> Problem:
        """Scale the weights to a mean of 1 over all rows so far, and not over this chunk alone."""
        self.rows += len(problem)
        self.mean_weight += (problem.mean_weight - self.mean_weight) * (len(problem) / self.rows)
        if problem.sample_weight is None:
            return problem
        factor = problem.mean_weight / self.mean_weight
        return replace(problem, sample_weight=problem.sample_weight * factor)


def with_first_joined(chunks: Iterator[StreamChunk]) -> Iterator[StreamChunk]:
    """The first chunk sets the conditioning, so it takes in others until it has enough rows."""
    first = next(chunks)
    while len(first.problem) < FIRST_ROWS and not first.encoder.conditions:
        first = first._replace(problem=_joined(first.problem))  # the source may reuse its buffers
        chunk = next(chunks, None)
        if chunk is None or chunk.epoch:
            chunks = chain([chunk] if chunk else [], chunks)
            break
        first = chunk._replace(problem=_joined(first.problem, chunk.problem))
    waiting = [first]
    del first  # a chunk must not stay in memory for as long as this generator does
    yield waiting.pop()
    yield from chunks


def watched_for_copies(chunks: Iterator[StreamChunk]) -> Iterator[StreamChunk]:
    """Keep a sample of the first epoch. Look at it whenever the rows have grown fourfold."""
    kept: list[Problem] = []
    rows = looked = entries = 0
    for chunk in chunks:
        is_done = chunk.epoch or chunk.encoder.conditions or entries > WATCHED_ENTRIES
        if not (is_done or chunk.problem.task.lacks_a_class):
            before, rows = rows, rows + (n := len(chunk.problem))
            if size := min(n, int(SAMPLE * math.sqrt(rows)) - int(SAMPLE * math.sqrt(before))):
                kept.append(_joined(chunk.problem.take(random_rows(n, size, before))))
                entries += kept[-1].nonzeros + size
            if rows > 4 * max(looked, SAMPLE**2):
                kept, looked = [_joined(*kept)], rows
                is_done = warns_of_copies(kept[0], rows)
        waiting = [chunk]
        del chunk
        yield waiting.pop()
        if is_done:
            break
    if rows > looked:
        warns_of_copies(_joined(*kept), rows)
    del kept
    yield from chunks


def _joined(*problems: Problem) -> Problem:
    """A copy of the problems' rows, with the task of the last."""
    first, last = problems[0], problems[-1]
    parts, targets = [each.matrix.copy() for each in problems], [each.targets for each in problems]
    if first.task.lacks_a_class and np.asarray(first.task.classes != last.task.classes)[0]:
        targets[0] = -targets[0]  # the only class so far has turned out to sort last
    lengths = np.concatenate([np.diff(part.spans)[:, 0] for part in parts])
    rows = Rows(
        np.concatenate([part.indices[: part.nonzeros] for part in parts]),
        np.concatenate([part.values[: part.nonzeros] for part in parts]),
        spans_of(np.append(0, lengths.cumsum())),
        max(part.n_features for part in parts),
    )
    by_row: dict[str, Any] = {
        name: np.concatenate([getattr(each, name) for each in problems])
        for name in ("squared_norms", "sample_weight", "offsets")
        if getattr(first, name) is not None and getattr(last, name) is not None
    }
    return replace(last, rows=rows, targets=np.concatenate(targets), **by_row)


class OrderWatch:
    """Warns once if a class changes, or a target turns back, far less often than if mixed."""

    def __init__(self, task: Task) -> None:
        self.active = not task.multilabel
        self.trend = _Trend()
        self.counts = np.zeros(max(2, task.outputs))
        self.changes, self.last = 0, np.zeros(0, np.intp)

    def mirror(self) -> None:
        self.counts, self.last = self.counts[::-1], 1 - self.last

    def see(self, problem: Problem) -> None:
        if not self.active:
            return
        if problem.task.classes is None:
            is_sorted, favoured = self.trend.is_sorted_with(problem.targets[:, 0]), "rows"
        else:
            is_sorted, favoured = self._is_sorted_with(problem), "class"
        if is_sorted:
            self.active = False
            warn(
                f"the stream looks sorted by label, so the model will favour the last {favoured}; "
                "shuffle the rows first, or "
                + advice("use train, which does", command="leave out --stream")
            )

    def _is_sorted_with(self, problem: Problem) -> bool:
        numbers = class_numbers(problem.targets, problem.task)
        self.counts += np.bincount(numbers, minlength=len(self.counts))
        self.changes += int(np.count_nonzero(np.diff(np.append(self.last, numbers))))
        self.last = numbers[-1:]
        rows = self.counts.sum()
        return bool(20 * (self.changes + 1) < rows - self.counts @ self.counts / rows)


class _Trend:
    """How often a target has risen and fallen. Mixed rows, and series in time, do both alike."""

    def __init__(self) -> None:
        self.rises = self.falls = self.rows = 0
        self.last = np.zeros(0)
        self.run_began = self.longest_run = 0  # of equal targets, which show no order

    def is_sorted_with(self, targets: np.ndarray) -> bool:
        steps = np.diff(targets, prepend=self.last if self.rows else targets[:1])
        self.rises += int(np.count_nonzero(steps > 0))
        self.falls += int(np.count_nonzero(steps < 0))
        starts = np.append(self.run_began, self.rows + np.flatnonzero(steps))
        self.rows, self.last = self.rows + len(targets), targets[-1:].copy()
        self.run_began = int(starts[-1])
        self.longest_run = max(self.longest_run, int(np.diff(starts, append=self.rows).max()))
        fewer, more = sorted((self.rises, self.falls))
        return 20 * fewer < more and 20 * (fewer + 1) < self.rows - self.longest_run
