"""A table of any kind, in one or many files, as chunks that are parsed on several threads."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple, TypeVar

import pyarrow as pa

from ..._errors import warn
from ..._parallel.threads import cached_property, map_threads, share
from ..._parallel.topology import usable_cpu_count
from ..dialect import CsvOptions
from ..formats import is_file
from .chunk import Chunk, PartIndex, Piece, Reader
from .files import Member
from .folders import members_of
from .memory import ChunkReader, MemoryReader
from .names import find_column, match_columns, no_such_column, shown
from .survey import Survey

Result = TypeVar("Result")

# One thread cuts the pieces, and cannot feed more parsers than this.
_MAX_THREADS = 16
_PIECES_PER_THREAD = 4
_RECOGNISE_ALL = CsvOptions()


class _Task(NamedTuple):
    """A piece, and what is needed to give its columns the names that the whole table uses."""

    piece: Piece
    reader: Reader
    constants: dict[str, pa.Scalar]


class TableSource:
    """A frame, a dict, a list of dicts, a file, a folder, a pipe or a list of files, opened.

    `expected` are names of columns that the caller will ask for, which help to find a header.
    `usual_format` is that of a model's training data. `part` is (i, n), for the i-th of n readers.
    `csv` overrules what is recognised of each CSV file. With `verbatim`, values are as models
    of version 2 learnt them: the folder hour=07 gives "07", and plain.py reads verbatim.
    A column that only some of the files have is all missing in the others.
    """

    def __init__(
        self,
        data: Any,
        *,
        expected: Sequence[str] = (),
        usual_format: str | None = None,
        part: PartIndex = (0, 1),
        workers: int | None = None,
        csv: CsvOptions = _RECOGNISE_ALL,
        verbatim: bool = False,
    ):
        threads = min((usable_cpu_count() if workers in (None, -1) else workers) or 1, _MAX_THREADS)
        self._part, self._threads, self._closing = part, threads, ExitStack()
        self.csv, self.verbatim = csv, verbatim
        self._survey: Survey | None = None
        files = [data] if _is_member(data) else data
        if isinstance(files, list | tuple) and files and all(map(_is_member, files)):
            members, names = members_of(files, verbatim), list(map(str, expected))
            with ExitStack() as stack:
                self._survey = Survey(members, names, usual_format, csv, threads, stack)
                self._closing = stack.pop_all()
            first = self._survey.first
        elif isinstance(data, Chunk):
            first = ChunkReader(data)
        else:
            first = MemoryReader(data, expected, verbatim)
        self._first, self.index, self.of_dicts = first, first.index, first.of_dicts
        self.members = self._survey.members if self._survey else []
        others, whole = self.members[1:], self._survey or first
        self.name = f"{first.name} and {len(others):,} more" if others else first.name
        self.format, self.roles, self.ragged = first.format, first.roles, first.ragged
        self.columns, self.decimal_comma = list(whole.columns), whole.decimal_comma
        self.rereadable = first.rereadable and all(other.size() is not None for other in others)
        self.columns_met: set[str] = set()  # all that a ragged table's rows have named so far
        self._unread = None if self.rereadable else self._tasks(None)

    def __enter__(self) -> "TableSource":
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.close()

    @cached_property
    def n_rows(self) -> int | None:
        """The rows of all parts: exact for a table in memory or in Parquet, else an estimate."""
        if not self.rereadable:
            return None
        return round(sum(self.rows_by_member)) if self.members[1:] else self._first.estimate_rows()

    @cached_property
    def rows_by_member(self) -> list[float]:
        """For a table that can be read again."""
        return self._survey.rows() if self._survey else []

    def find(self, name: str | int) -> str:
        """The column with this name, or one spelt like it, or at this position."""
        return find_column(name, self.columns, self.name)

    def head(self, n_rows: int) -> list[Chunk]:
        """Chunks that hold at least the first `n_rows` rows. A pipe still has them afterwards."""
        tasks, held, chunks = self._start_pass(None), [], []
        for task in tasks:
            held.append(task)
            chunks.append(self._chunk(task, None))
            if (n_rows := n_rows - chunks[-1].n_rows) <= 0:
                break
        if not self.rereadable:
            self._unread = itertools.chain(_drained(held), tasks)
        return [chunk for chunk in chunks if chunk.n_rows]

    def chunks(self, columns: Sequence[str] | None = None) -> Iterator[Chunk]:
        return self.map(lambda chunk: chunk, columns)

    def map(
        self, function: Callable[[Chunk], Result], columns: Sequence[str] | None = None
    ) -> Iterator[Result]:
        """Yield `function` of each chunk, in order. The thread that parses a chunk also calls it.

        Work goes in waves, and no thread outlives its wave. So the caller may fork, or stop
        reading, between any two results.
        """
        names = None if columns is None else list(dict.fromkeys(columns))
        if names and not self.ragged:
            present = match_columns(names, self.columns)
            if absent := [name for name in names if name not in present]:
                raise no_such_column(absent[0], self.columns, self.name)
        tasks = self._start_pass(names)
        # A row of JSON may omit a key, but a key that no row has is a column that is absent.
        unseen = set(names or ()) if self.format == "jsonl" and self._part[1] == 1 else set()

        def run(task: _Task) -> list[Result]:
            chunk = self._chunk(task, names)
            if names is not None:
                unseen.difference_update(chunk.columns)
                chunk = _padded(chunk, names)
            return [function(chunk)] if chunk.n_rows else []

        def cut_wave() -> list[Callable[[], Any]]:
            wave: list[Callable[[], Any]] = []
            try:
                for task in itertools.islice(tasks, _PIECES_PER_THREAD * self._threads):
                    wave.append(partial(run, task))
            except (ValueError, OSError) as error:  # an earlier piece may hold an earlier fault
                wave.append(partial(_throw, error))
            return wave

        wave = cut_wave()
        while wave:
            threads = self._threads if len(wave) > 1 else 1
            results: list[Any] = map_threads(lambda job: job(), [cut_wave, *wave], threads)
            wave = results.pop(0)
            if unseen and not wave:
                raise no_such_column(min(unseen), self.columns, self.name)
            for result in _drained(results):
                yield from result

    def _start_pass(self, names: Sequence[str] | None) -> Iterator[_Task]:
        if self.rereadable:
            return self._tasks(names)
        tasks, self._unread = self._unread, None
        if tasks is None:
            raise ValueError(f"{self.name} is a pipe, and can be read only once")
        return tasks

    def _tasks(self, names: Sequence[str] | None) -> Iterator[_Task]:
        if self._survey is None:
            for piece in self._first.pieces(self._part, _own_names(self._first, names)):
                yield _Task(piece, self._first, {})
            return
        part, indices = self._part, range(len(self.members))
        if len(indices) >= part[1]:
            part, indices = (0, 1), indices[share(len(indices), *part)]
        for index in indices:
            with self._survey.reader(index) as reader:
                self._warn_of_late_columns(reader)
                reader.verbatim = self.verbatim
                for piece in reader.pieces(part, _own_names(reader, names)):
                    yield _Task(piece, reader, self.members[index].constants)

    def _warn_of_late_columns(self, reader: Reader) -> None:
        if reader.rereadable or reader.ragged or self.ragged:
            return
        known = match_columns(reader.columns, self.columns)
        if late := [name for name in reader.columns if name not in known]:
            warn(
                f"{reader.name}: left out the columns {', '.join(map(shown, late[:10]))}, which "
                "the other files lack; a pipe can bring new columns only if it comes first"
            )

    def _chunk(self, task: _Task, names: Sequence[str] | None) -> Chunk:
        """Parse a piece. Given names, the chunk has those of them that its rows have."""
        reader = task.reader
        if names is None and self.members[1:] and not self.ragged:
            return _padded(self._chunk(task, self.columns), self.columns)
        chunk = task.piece(_own_names(reader, names))
        columns = {key: pa.repeat(value, chunk.n_rows) for key, value in task.constants.items()}
        columns |= chunk.columns
        self.columns_met.update(columns if reader.ragged else ())
        if names is not None:
            own = match_columns(names, list(columns))
            columns = {name: columns[own[name]] for name in names if name in own}
        return chunk._replace(columns=columns)


def _is_member(item: Any) -> bool:
    return isinstance(item, Member) or is_file(item)


def _own_names(reader: Reader, names: Sequence[str] | None) -> list[str] | None:
    """How one file spells the names, of those that it has."""
    if names is None or reader.ragged:
        return None
    return list(match_columns(names, reader.columns).values())


def _padded(chunk: Chunk, names: Sequence[str]) -> Chunk:
    missing = pa.nulls(chunk.n_rows)
    return chunk._replace(columns={name: chunk.columns.get(name, missing) for name in names})


def _drained(items: list[Result]) -> Iterator[Result]:
    """Yield the items, and let go of each."""
    items.reverse()
    while items:
        yield items.pop()


def _throw(error: Exception) -> None:
    raise error
