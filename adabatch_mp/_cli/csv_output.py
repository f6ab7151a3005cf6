"""CSV that a spreadsheet or a terminal can be shown, whatever its cells came from."""

import csv
import re
from collections.abc import Iterable, Sequence
from typing import TextIO

from .._errors import printable, warn

_FORMULA = re.compile(r"(?![-+]?\.?\d[\d.]*([eE][-+]?\d+)?\Z)(\s*[-+=@]|[\t\r])")
_CONTROL = re.compile(r"[\0-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


class CsvOutput:
    def __init__(self, stream: TextIO, verbatim: bool) -> None:
        self._stream, self._verbatim, self._has_warned = stream, verbatim, False
        # The writer quotes a cell only for the characters of its own line end, so it gets both.
        self._writer = csv.writer(self, lineterminator="\r\n")

    def write(self, line: str) -> None:
        """For the CSV writer, which gives a row at a time."""
        self._stream.write(line[:-2] + "\n")

    def add_columns(self, columns: Sequence[Iterable[str]]) -> None:
        self._writer.writerows(zip(*columns, strict=True))

    def as_text(self, cells: Iterable[str]) -> Iterable[str]:
        return cells if self._verbatim else map(self._as_text, cells)

    def _as_text(self, cell: str) -> str:
        if cell.isalnum():
            return cell
        safe = "'" * bool(_FORMULA.match(cell)) + _CONTROL.sub(lambda c: printable(c[0]), cell)
        if safe != cell and not self._has_warned:
            self._has_warned = True
            warn(
                f"wrote {cell[:40]!r} as {safe[:40]!r}, and others like it, so that no spreadsheet "
                "or terminal acts on it; --verbatim keeps such cells as they are"
            )
        return safe
