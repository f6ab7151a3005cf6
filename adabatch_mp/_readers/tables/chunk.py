"""What every kind of table is read as."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import pyarrow as pa

# Chunks are cut by these sizes alone, so that they do not depend on the number of workers.
CHUNK_BYTES = 2**21
CHUNK_ROWS = 2**15
# Each column of each chunk is a Python object, so a very wide table would be read very slowly.
MAX_COLUMNS = 10_000

PartIndex = tuple[int, int]  # (i, n): the i-th of n readers


class Chunk(NamedTuple):
    """Some rows of a table. `where` gives a row's file and line for an error message."""

    columns: dict[str, pa.Array]
    n_rows: int
    where: Callable[[int], str]
    decimal_comma: bool | None = None


class Roles(NamedTuple):
    """The columns to which a format itself gives a meaning."""

    label: str | None = None
    weight: str | None = None
    base: str | None = None
    tag: str | None = None
    row_names: str | None = None  # unlike a tag, they are not printed


# Rows that are cut but not parsed. It is given the wanted columns, or None for all.
Piece = Callable[[Sequence[str] | None], Chunk]


class Reader(ABC):
    """One file, or one table in memory."""

    name: str
    format: str
    columns: list[str]
    roles = Roles()
    index: Sequence[str] = ()  # stored by pandas, and left out of the columns
    decimal_comma: bool | None = None
    rereadable = True
    # Whether each row names its own columns. A column that rows lack is then missing, not a fault.
    ragged = False
    of_dicts = False  # the rows came as Python's dicts
    verbatim = False  # see plain.py

    @abstractmethod
    def pieces(self, part: PartIndex, wanted: Sequence[str] | None) -> Iterator[Piece]:
        """Cut the i-th of n parts of the rows. The chunks may have more columns than wanted."""

    @abstractmethod
    def estimate_rows(self) -> int | None: ...


def check_width(name: str, n_columns: int) -> None:
    if n_columns > MAX_COLUMNS:
        raise ValueError(
            f"{name} has {n_columns:,} columns, and the limit for a table is {MAX_COLUMNS:,}: "
            "give so many features as a sparse matrix, or in svmlight or Vowpal Wabbit format"
        )
