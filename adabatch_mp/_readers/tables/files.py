"""From paths, folders and pipes to readers."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from ..._errors import advice
from ..dialect import CsvOptions
from ..formats import Recognised, recognise
from ..sources import File
from .chunk import Reader
from .delimited import DelimitedReader
from .fasttext import FastTextReader
from .names import match_columns
from .vowpal import VowpalReader


class Member(NamedTuple):
    """One file of a table, with the columns that folders named `key=value` give its rows."""

    file: File | Recognised
    constants: dict[str, str]

    def size(self) -> int | None:
        """The size in bytes, or None for what can be read only once."""
        if isinstance(self.file, Recognised):
            return self.file.size
        if isinstance(self.file, str | os.PathLike) and self.file != "-":
            return os.path.getsize(self.file) if os.path.isfile(self.file) else None
        return None


def members_of(files: Sequence[File | Recognised | Member]) -> list[Member]:
    members = []
    for file in files:
        if isinstance(file, str | os.PathLike) and file != "-":
            if os.path.isdir(file):
                members += _members_in(Path(file))
                continue
            os.stat(file)  # a missing file is reported now, and not after the others were read
        members.append(file if isinstance(file, Member) else Member(file, {}))
    return members


def _members_in(folder: Path) -> list[Member]:
    """Spark and Hive write markers and checksums whose names start with _ or a dot."""
    members = []
    for path in sorted(folder.rglob("*")):
        parts = path.relative_to(folder).parts
        if path.is_file() and path.stat().st_size and not any(p[0] in "._" for p in parts):
            pairs = (unquote(part).split("=", 1) for part in parts[:-1] if "=" in part)
            constants = {k: "" if v == "__HIVE_DEFAULT_PARTITION__" else v for k, v in pairs}
            members.append(Member(path, constants))
    if not members:
        raise ValueError(f"the folder {folder} holds no files")
    return members


@contextmanager
def open_reader(
    file: File | Recognised, expected: Sequence[str], usual_format: str | None, csv: CsvOptions
) -> Iterator[Reader]:
    with recognise(file) as found:
        yield _reader(found, expected, usual_format, csv)


def _reader(
    found: Recognised, expected: Sequence[str], usual_format: str | None, csv: CsvOptions
) -> Reader:
    # These two import more of pyarrow, which takes time that other formats need not spend.
    if found.format == "parquet":
        from .parquet import ParquetReader

        return ParquetReader(found)
    if found.format == "jsonl":
        from .jsonl import JsonLinesReader

        return JsonLinesReader(found)
    # Rows without labels are hard to tell from other text, so the format of training decides.
    if found.format == "vw" or (usual_format == "vw" and found.format == "csv"):
        return VowpalReader(found)
    if found.format == "fasttext":
        return FastTextReader(found)
    if usual_format == "fasttext":
        top = [cell.strip(' "') for cell in re.split(r"[,;|\t]", found.first_line)]
        if not match_columns(["text"], top):
            return FastTextReader(found)
    if found.format == "svmlight" and ":" in found.first_line:
        remedy = advice(
            "read it with load_svmlight",
            command="name such files one by one, with no --label and no model of a table",
        )
        raise ValueError(f"{found.name} is an svmlight file, not a table: {remedy}")
    return DelimitedReader(found, expected, csv)
