"""Find how a CSV file is laid out: its separator, its header, and where its rows start."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from ..._kernels.delimited import Cells
from ..._kernels.svmlight import PADDING
from .chunk import check_width
from .names import folded, positions, unique_names

# Where two fit equally well, the earlier is less likely to be part of a value.
_SEPARATORS = b"\t;,|"
_SAMPLE_ROWS = 100
_SAMPLE_CELLS = 20_000
_EXCEL_HINT = re.compile(rb'(?:\xef\xbb\xbf)?"?sep=([\t;,|])"?[\r\n]')
# Numbers, amounts, dates and times: what a column is seldom called.
_FIGURE = re.compile(r"[-+−($€£]*[.,]?\d[-+\d.,:/%)eETZ\s]*")
_GAPS = {"", "na", "n/a", "nan", "null", "none", "?", "-", "\\n"}
_ONLY_DECIMAL_COMMA = re.compile(r"[-+]?(\d+,(\d{1,2}|\d{4,})|(0|\d{4,}|\d+(\.\d{3})+),\d+)")


class Layout(NamedTuple):
    separator: int
    width: int
    columns: list[str]
    header: bytes  # as it was written, or empty
    first_line: int  # of the header, or else of the first row; counted from 0
    decimal_comma: bool | None
    has_quoted_lines: bool


class _Sample:
    """The first rows, as one separator splits them."""

    def __init__(self, text: bytes, separator: int, expected: set[str], name: str):
        self.separator, self.cells = separator, Cells(text, separator)
        widths = self.cells.widths[:_SAMPLE_ROWS].tolist()
        counts = Counter(widths)
        self.width = max(counts, key=lambda width: (counts[width], width), default=0)
        self.agreeing = counts[self.width]
        check_width(name, self.width)
        self.rows: list[list[str]] = []
        n_cells = 0
        for row, width in enumerate(widths):
            if n_cells > _SAMPLE_CELLS and row > 3:
                break
            cells = self.cells.row(row)[1] if width <= 2 * _SAMPLE_CELLS else [b""]
            self.rows.append([cell.decode().strip() for cell in cells])
            n_cells += width
        matches = [
            0 if _is_title(row) else len(expected.intersection(map(folded, row)))
            for row in (self.rows if expected else ())
        ]
        self.matches = max(matches, default=0)
        self.named_row = matches.index(self.matches) if self.matches else None

    def fit(self) -> tuple[int, bool, int]:
        return self.matches, self.width > 1, self.agreeing

    def first_row(self, numbered: bool) -> tuple[int, bool]:
        """Return the row at which the table starts, and whether that is a header."""
        if self.named_row is not None:
            return self.named_row, True
        fitting = (
            index
            for index, row in enumerate(self.rows)
            if len(row) == self.width and not _is_title(row)
        )
        first = next(fitting, 0)
        if _is_header(self.rows[first], self.rows[first + 1 :], numbered):
            return first, True
        # With no header, a row of another width may be data. It must be refused, not skipped.
        for index, row in enumerate(self.rows[:first]):
            if len(row) > 1 and not _is_title(row) and not row[0].startswith("#"):
                return index, False
        return first, False


def find_layout(text: bytes, expected: Sequence[str], name: str) -> Layout:
    """Lay out a file from its first block. A row that holds `expected` names is the header."""
    names = {folded(name) for name in expected if not name.isdecimal()} - {""}
    hint = _EXCEL_HINT.match(text)
    # Cutting the text saves parsing all of it four times.
    if len(lines := text.split(b"\n", 10 * _SAMPLE_ROWS)) > 10 * _SAMPLE_ROWS:
        text = text[: len(text) - len(lines[-1])] + PADDING
    if hint:
        text = text[hint.end() - 1 :]
    samples = [_Sample(text, each, names, name) for each in (hint[1] if hint else _SEPARATORS)]
    sample = max(samples, key=_Sample.fit)
    if not sample.rows:
        if sample.cells.open_line is not None:
            line = sample.cells.open_line + 1
            raise ValueError(f"{name}, line {line}: a quote opens and is never closed")
        raise ValueError(f"{name} is empty")
    numbered = len(expected) > 1 and all(name.isdecimal() for name in expected)
    first, has_header = sample.first_row(numbered)
    top, body = sample.rows[first], sample.rows[first + has_header :]
    separator = sample.separator if len(top) > 1 else ord(",")
    columns = _names(top, body) if has_header else positions(len(top))
    if numbered and not has_header and len(expected) == len(top):
        columns = sorted(expected, key=int)  # the rows of a file with no header, less its label
    return Layout(
        separator=separator,
        width=len(top),
        columns=columns,
        header=sample.cells.row(first)[0] if has_header else b"",
        first_line=int(sample.cells.lines[first]),
        decimal_comma=_has_decimal_commas(body, separator),
        has_quoted_lines=any("\n" in cell or "\r" in cell for row in body for cell in row),
    )


def _is_title(row: list[str]) -> bool:
    """A spreadsheet pads a title with empty cells."""
    return len(row) > 1 and not any(row[1:]) and not _FIGURE.fullmatch(row[0])


def _is_header(top: list[str], body: list[list[str]], numbered: bool) -> bool:
    """`numbered` says that the caller knows the columns by position, and so expects no header."""
    width = len(top)
    if width > 2 and top == ["0", *positions(width - 1)]:  # what pandas calls an array's columns
        return True
    rows = [row for row in body if len(row) == width and row != top]
    names_figures = looks_like_data = False
    for index, name in enumerate(top):
        if name.lower() in _GAPS:
            continue
        values = {row[index] for row in rows if row[index].lower() not in _GAPS}
        is_figure = bool(_FIGURE.fullmatch(name))
        looks_like_data |= is_figure or name in values
        # Several values, so that a hexadecimal code is not taken for the name of one number.
        names_figures |= not is_figure and len(values) > 1 and all(map(_FIGURE.fullmatch, values))
    return names_figures or not (looks_like_data or numbered)


def _names(top: list[str], body: list[list[str]]) -> list[str]:
    """Name the columns, leaving out those made by a separator at the end of each line."""
    width = len(top)
    while not top[width - 1] and not any(any(row[width - 1 :]) for row in body) and width > 1:
        width -= 1
    return unique_names(name or f"unnamed {index + 1}" for index, name in enumerate(top[:width]))


def _has_decimal_commas(body: list[list[str]], separator: int) -> bool | None:
    if any(_ONLY_DECIMAL_COMMA.fullmatch(cell) for row in body for cell in row):
        return True if separator != ord(",") else None
    return False if separator == ord(",") else None
