"""From the caller's chunks to checked problems, read one ahead by a thread."""

import queue
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from .._data.labels import Task, check_classes, check_y, class_numbers, find_task
from .._data.problem import Problem, check_problem
from .._errors import blaming, warn
from .._method.options import Options
from .._model.model import Model, column_map_kept, task_of
from .._parallel.memory import copy_into
from .._parallel.team import TICK, Team
from .._readers.columns import column_map_of

ChunkSource = Iterable[tuple[Any, Any]] | Callable[[], Iterable[tuple[Any, Any]]]
Chunk = tuple[int, Problem]  # with its epoch, from 0


class ChunkChecker:
    """Holds each chunk to the precision, classes and columns of those before it."""

    def __init__(self, options: Options, classes: Any, init: Model | None) -> None:
        self.options, self.column_map = options, column_map_kept(init)
        self.task = None if init is None else task_of(init)
        self.dtype: np.dtype | None = None
        if classes is not None:
            if not options.loss_traits.classifies:
                raise ValueError(f"classes needs a classification loss; got loss={options.loss!r}")
            classes = check_classes(classes)
            if init is not None and not np.array_equal(classes, np.asarray(init.classes_)):
                raise ValueError(f"classes are {classes}, but those of init are {init.classes_}")
            self.task = Task.of_classes(classes)
        self.classes_given = self.task is not None

    def read(self, source: ChunkSource) -> Iterator[Chunk]:
        epochs = self.options.epochs or 1
        if epochs > 1 and isinstance(source, Iterator):
            raise ValueError(
                f"epochs={epochs} needs chunks that can be read again: pass a list, "
                "or a function that returns a new iterator"
            )
        for epoch in range(epochs):
            empty = True
            for number, chunk in enumerate(source() if callable(source) else source, 1):
                with blaming(f"chunk {number}"):
                    problem = self._check(chunk)
                if problem is not None:
                    empty = False
                    yield epoch, problem
            if empty:
                raise ValueError(f"the stream has no rows in epoch {epoch + 1}")

    def _check(self, chunk: Any) -> Problem | None:
        if not isinstance(chunk, tuple | list) or len(chunk) != 2:
            raise TypeError(f"each chunk must be a pair (X, y); got {type(chunk).__name__}")
        X, y = chunk
        n_rows = X.shape[0] if hasattr(X, "shape") else len(X)
        if n_rows == 0 == np.shape(y)[0]:
            return None
        self.column_map = self.column_map or column_map_of(X)
        if (column_map_of(X) or self.column_map) != self.column_map:
            raise ValueError(f"X was read with {column_map_of(X)}, not {self.column_map}")
        if self.task is None or lacks_a_class(self.task):
            self._learn_task(check_y(y, n_rows, self.options.loss_traits.classifies))
        try:
            problem = check_problem(X, y, None, self.options, self.task, self.dtype)
        except ValueError as error:
            if "among the classes" in str(error) and not self.classes_given:
                raise ValueError(f"{error}; name them all with classes=") from None
            raise
        self.dtype = problem.dtype
        return problem

    def _learn_task(self, y: np.ndarray) -> None:
        """While only one class has come, it stands for both: see `lacks_a_class`."""
        found = find_task(y, self.options.loss_traits.classifies)
        if found.classes is None or found.multilabel:
            self.task = self.task or found
        elif self.task is None or self.task.classes is None:
            self.task = found._replace(classes=np.resize(found.classes, max(2, len(found.classes))))
        elif len(both := np.union1d(self.task.classes, found.classes)) == 2:
            self.task = Task.of_classes(both)


def lacks_a_class(task: Task) -> bool:
    return task.classes is not None and task.classes[0] == task.classes[-1]


class OrderWatch:
    """Warns once if the label changes far less often than it would in a mixed stream."""

    def __init__(self, task: Task) -> None:
        self.active = task.classes is not None and not task.multilabel
        self.counts = np.zeros(max(2, task.outputs))
        self.changes = 0

    def see(self, problem: Problem) -> None:
        if not self.active:
            return
        numbers = class_numbers(problem.targets, problem.task)
        self.counts += np.bincount(numbers, minlength=len(self.counts))
        self.changes += int(np.count_nonzero(np.diff(numbers)))
        rows = self.counts.sum()
        if 20 * (self.changes + 1) < rows - self.counts @ self.counts / rows:
            self.active = False
            warn(
                "the stream looks sorted by label, so the model will favour the last class; "
                "shuffle the rows first, or use train, which does"
            )


def detached(problem: Problem, team: Team) -> Problem:
    """A copy where the workers can see it. The source may then reuse its buffers."""

    def copy(array: np.ndarray) -> np.ndarray:
        return copy_into(team.zeros(array.shape, array.dtype), array, threads=1)

    rows = problem.rows
    indices, values = copy(rows.indices), copy(rows.values)
    rows = replace(rows, indices=indices, values=values, spans=rows.spans.copy())
    return replace(problem, rows=rows, targets=problem.targets.copy())


def read_ahead(first: Chunk, rest: Iterator[Chunk], team: Team) -> Generator[Chunk, None, None]:
    """Yield the chunks, while a thread reads and checks the next one."""
    ready: queue.SimpleQueue[Chunk | BaseException | None] = queue.SimpleQueue()
    wanted, stopped = threading.Semaphore(0), threading.Event()

    def read() -> None:
        try:
            while wanted.acquire() and not stopped.is_set():
                chunk = next(rest, None)
                ready.put(chunk and (chunk[0], detached(chunk[1], team)))
                del chunk
        except BaseException as error:
            ready.put(error)

    reader = threading.Thread(target=read, name="adabatch reader", daemon=True)
    item: Chunk | BaseException | None = first[0], detached(first[1], team)
    del first
    reader.start()
    try:
        while item is not None:
            if isinstance(item, BaseException):
                raise item
            wanted.release()
            yield item
            item = _wait_for(ready, team)
    finally:
        stopped.set()
        wanted.release()
        reader.join(5 * TICK)  # it may be blocked in the source, and then ends when that returns


def _wait_for(ready: "queue.SimpleQueue[Any]", team: Team) -> Any:
    while True:
        with suppress(queue.Empty):
            return ready.get(timeout=2 * TICK)
        team.run("answer")  # a death must be noticed while the source stalls
