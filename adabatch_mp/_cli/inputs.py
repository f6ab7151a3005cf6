"""Tell whether the files on the command line are svmlight files or tables."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from .._readers.formats import FORMAT_NAMES, Recognised, recognise
from .._readers.sources import File


class Inputs(NamedTuple):
    """The first file decides. If it is a pipe, `first` holds the bytes that were looked at."""

    paths: Sequence[str]
    first: Recognised | None  # None for a folder

    @property
    def is_table(self) -> bool:
        if self.first is None:
            return True
        # Unknown text counts as CSV. With one column, it is more likely a faulty svmlight file.
        if self.first.format == "csv":
            return bool(re.search(r"[,;|\t]", self.first.first_line))
        return self.first.format != "svmlight"

    @property
    def description(self) -> str:
        if self.first is None:
            return f"{self.paths[0]} is a folder"
        return f"{self.first.name} looks like {FORMAT_NAMES[self.first.format]}"

    def for_tables(self) -> list[File | Recognised]:
        return [self.first or self.paths[0], *self.paths[1:]]

    def for_svmlight(self) -> list[File]:
        return [self.first.file if self.first else self.paths[0], *self.paths[1:]]


@contextmanager
def open_inputs(paths: Sequence[str]) -> Iterator[Inputs]:
    if os.path.isdir(paths[0]):
        yield Inputs(paths, None)
    else:
        with recognise(paths[0]) as first:
            yield Inputs(paths, first)
