"""From paths and pipes to readers."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import NamedTuple, cast

import pyarrow as pa

from ..._errors import advice
from ..._kernels.svmlight import PADDING
from ..compression import SourceError, compression_of
from ..dialect import CsvOptions
from ..formats import Recognised, recognise
from ..sources import File, open_source
from .chunk import Reader
from .delimited import DelimitedReader
from .fasttext import FastTextReader, has_text_header
from .names import positions
from .vowpal import VowpalReader

_BLANKS = b" \t\r\n\xef\xbb\xbf"  # with a byte-order mark


class Member(NamedTuple):
    """One file of a table, with the columns that folders named `key=value` give its rows."""

    file: File | Recognised
    constants: dict[str, pa.Scalar]
    header: tuple[str, ...] = ()  # for a later piece of a CSV file that was split

    def size(self) -> int | None:
        """The size in bytes, or None for what can be read only once."""
        if isinstance(self.file, Recognised):
            return self.file.size
        if isinstance(self.file, str | os.PathLike) and self.file != "-":
            return os.path.getsize(self.file) if os.path.isfile(self.file) else None
        return None


def is_blank(member: Member) -> bool:
    """Spark writes a part even for no rows. Compressed, that is not a file of size 0."""
    if (path := _path_of(member)) is None:
        return False
    with suppress(SourceError), open_source(path, (0, 1), 2**10) as source:
        return not any(block.removesuffix(PADDING).strip(_BLANKS) for block in source.blocks)
    return False  # its reader will say what is wrong with it


def is_compressed(member: Member) -> bool:
    if (path := _path_of(member)) is None:
        return False
    with open(path, "rb") as stream:
        return compression_of(stream.read(8)) is not None


def _path_of(member: Member) -> str | None:
    file = member.file.file if isinstance(member.file, Recognised) else member.file
    return None if member.size() is None else os.fspath(cast(str, file))


@contextmanager
def open_reader(
    member: Member, expected: Sequence[str], usual_format: str | None, csv: CsvOptions
) -> Iterator[Reader]:
    with recognise(member.file) as found:
        if member.header:
            reader: Reader = DelimitedReader(found, positions(len(member.header)), csv)
            reader.columns = list(member.header)
        else:
            reader = _reader(found, expected, usual_format, csv)
        yield reader


def _reader(
    found: Recognised, expected: Sequence[str], usual_format: str | None, csv: CsvOptions
) -> Reader:
    # These two import more of pyarrow, which takes time that other formats need not spend.
    if found.format == "parquet":
        from .parquet import ParquetReader

        return ParquetReader(found, expected)
    if found.format == "jsonl":
        from .jsonl import JsonLinesReader

        return JsonLinesReader(found, expected)
    if csv.separator is not None and usual_format in (None, "csv"):
        return DelimitedReader(found, expected, csv)
    # Rows without labels are hard to tell from other text, so the format of training decides.
    if found.format == "vw" or (usual_format == "vw" and found.format == "csv"):
        return VowpalReader(found)
    if found.format == "fasttext" or (usual_format == "fasttext" and not has_text_header(found)):
        return FastTextReader(found)
    # Among CSV files, 1,12:30,0 is a row with a time, and not some labels with a weight.
    is_row = usual_format == "csv" and "," in found.first_line and " " not in found.first_line
    if found.format == "svmlight" and ":" in found.first_line and not is_row:
        remedy = advice(
            "read it with load_svmlight",
            command="name such files one by one, with no --label and no model of a table",
        )
        raise ValueError(f"{found.name} is an svmlight file, not a table: {remedy}")
    return DelimitedReader(found, expected, csv)
