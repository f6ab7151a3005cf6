"""A look at the start of each file of a table, which gives the whole table's columns and size."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from ..._parallel.threads import map_threads
from ..dialect import CsvOptions
from .chunk import Reader
from .files import Member, is_blank, is_compressed, open_reader
from .names import first_of, folded, match_columns, positions

# A footer is quick to read again, and those of very many files would fill the memory.
_FOOTERS_KEPT = 256
_TYPED = ("parquet", "jsonl")


class Survey:
    """Columns are matched by name, and keep the spelling of the first file that has them.

    A pipe is looked at only if it comes first, since its writer may be waiting for its turn.
    """

    def __init__(
        self,
        members: Sequence[Member],
        expected: Sequence[str],
        usual_format: str | None,
        csv: CsvOptions,
        threads: int,
        closing: ExitStack,
    ):
        self._csv = csv
        self.members = list(members)
        if len(members) > 1:
            self.members = [each for each in members if not is_blank(each)] or [members[0]]
        keys = list(dict.fromkeys(key for each in self.members for key in each.constants))
        in_folders = set(map(folded, keys))
        expected = [name for name in expected if folded(name) not in in_folders]
        opening = open_reader(self.members[0], expected, usual_format, csv)
        self.first = closing.enter_context(opening)
        # Known names help to find a later header. Typed files make up the columns expected.
        self._expected = expected if self.first.format in _TYPED else self.first.columns
        self.columns: list[str] = []
        self.decimal_comma: bool | None = None
        self._headers = {len(self.first.columns): self.first.columns}  # the latest of each width
        self._readers: dict[int, Reader] = {}
        self._exact_rows: dict[int, int] = {}
        self._spread: dict[str, list[str]] = {}  # each file's columns, in the table's spelling
        self._take_in(0, self.first)
        later = [index for index, size in enumerate(self._sizes()) if index and size is not None]
        for start in range(0, len(later), _FOOTERS_KEPT):
            indices = later[start : start + _FOOTERS_KEPT]
            readers = map_threads(self._look, indices, threads)
            for index, reader in zip(indices, readers, strict=True):
                self._take_in(index, reader)
        self._check_related()
        self.columns += [key for key in keys if key not in self.columns]

    def _sizes(self) -> list[int | None]:
        return [member.size() for member in self.members]

    def _look(self, index: int) -> Reader:
        member, first = self.members[index], self.first
        with open_reader(member, self._expected, first.format, self._csv) as reader:
            known = len(match_columns(reader.columns, first.columns))
        if reader.format == "csv" and 0 < 2 * known <= len(reader.columns):
            # A row that happens to hold the name of a column is no header.
            with open_reader(member, (), first.format, self._csv) as unprompted:
                if _lacks_header(unprompted) and len(unprompted.columns) in self._headers:
                    return unprompted
        return reader

    def _take_in(self, index: int, reader: Reader) -> None:
        if index and self._name_by_position(reader):
            self.members[index] = self.members[index]._replace(header=tuple(reader.columns))
        known = match_columns(reader.columns, self.columns)
        self.columns += [name for name in reader.columns if name not in known]
        self._spread[reader.name] = [known.get(name, name) for name in reader.columns]
        if self.decimal_comma is None:
            self.decimal_comma = reader.decimal_comma
        if reader.format == "parquet" and reader.rereadable:
            self._exact_rows[index] = reader.estimate_rows() or 0
        if reader.format != "parquet" or index < _FOOTERS_KEPT:
            self._readers[index] = reader

    def _name_by_position(self, reader: Reader) -> bool:
        """A file that was split has its header in the first piece only."""
        width = len(reader.columns)
        if not _lacks_header(reader):
            self._headers[width] = reader.columns
            return False
        if width not in self._headers:
            raise ValueError(
                f"{reader.name} has no header, and has {width:,} columns where "
                f"{self.first.name} has {len(self.first.columns):,}; give it a header, or leave "
                "it out"
            )
        reader.columns = list(self._headers[width])
        return True

    def _check_related(self) -> None:
        """A stray file would otherwise become rows that are all missing."""
        files = {name: columns for name, columns in self._spread.items() if columns}
        if len(files) < 2 or all(reader.ragged for reader in self._readers.values()):
            return
        counts = Counter(column for columns in files.values() for column in columns)
        for name, columns in reversed(files.items()):
            if all(counts[column] == 1 for column in columns):
                other = next(each for each in files if each != name)
                raise _unrelated(name, columns, other, files[other])

    @contextmanager
    def reader(self, index: int) -> Iterator[Reader]:
        if index in self._readers:
            yield self._readers[index]
            return
        member, first = self.members[index], self.first
        with open_reader(member, self._expected, first.format, self._csv) as reader:
            self._name_by_position(reader)
            is_pipe = member.size() is None
            if is_pipe and not (reader.ragged or match_columns(reader.columns, self.columns)):
                raise _unrelated(reader.name, reader.columns, first.name, first.columns)
            yield reader

    def rows(self) -> list[float]:
        """Of each file, none being a pipe. Parquet's are exact, and those of text are estimated."""
        sizes = [size or 1 for size in self._sizes()]
        rows: dict[int, float] = dict(self._exact_rows)
        alike = defaultdict(list)
        for index, member in enumerate(self.members):
            if index not in rows:
                alike[self._readers[index].format, is_compressed(member)].append(index)
        for indices in alike.values():
            largest = max(indices, key=sizes.__getitem__)
            rows_a_byte = (self._readers[largest].estimate_rows() or 0) / sizes[largest]
            rows |= {index: rows_a_byte * sizes[index] for index in indices}
        return [rows[index] for index in range(len(sizes))]


def _lacks_header(reader: Reader) -> bool:
    return reader.format == "csv" and reader.columns == positions(len(reader.columns))


def _unrelated(name: str, columns: list[str], other: str, theirs: list[str]) -> ValueError:
    return ValueError(
        f"{name} has no column in common with the other files: it has {first_of(columns, 5)}, and "
        f"{other} has {first_of(theirs, 5)}; give it a header that matches, or leave it out"
    )
