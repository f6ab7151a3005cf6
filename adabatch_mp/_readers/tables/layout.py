"""Find how a CSV file is laid out: its separator, its header, and where its rows start."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from ..._kernels.delimited import Cells
from ..._kernels.svmlight import PADDING
from .chunk import check_width
from .levels import Header, find_header
from .names import IGNORED, column_names, folded, positions
from .notes import is_row_count, is_rule
from .quoting import FIGURE, MISSING_WORDS, mend_stray_quotes, uses_escapes

# Where two fit equally well, the earlier is less likely to be part of a value.
_SEPARATORS = b"\t;,|"
# These are common inside values, so they need more evidence. Hive writes the first.
_RARE_SEPARATORS = b"\x01 ~^:"
_SAMPLE_ROWS = 100
_SAMPLE_CELLS = 20_000
_EXCEL_HINT = re.compile(rb'(?:\xef\xbb\xbf)?"?sep=([\t;,|~^:])"?[\r\n]')
_ONLY_DECIMAL_COMMA = re.compile(r"[-+]?(\d+,(\d{1,2}|\d{4,})|(0|\d{4,}|\d+(\.\d{3})+),\d+)")
_EITHER_COMMA = re.compile(r"[-+]?\d{1,3},\d{3}")
# By how they group millions, write dates, or mark decimals.
_EUROPEAN = re.compile(
    rf"[-+]?\d{{1,3}}(\.\d{{3}}){{2}}|\d\d?\.\d\d?\.\d{{4}}( .*)?|{_ONLY_DECIMAL_COMMA.pattern}"
)
_ENGLISH = re.compile(r"[-+]?(\d{1,3}(,\d{3}){2,}|[\d,]+\.(\d\d?|\d{4,})|0\.\d+)")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|\.\d+)([eE][-+]?\d+)?")
_NAME_OF_ID = re.compile(r"(?i:(.*[\W_])?(id|index|key|no|nr|number|row)|n)|.*[a-z]I[dD]")


class CsvLayout(NamedTuple):
    separator: int
    escapes: bool  # whether a backslash protects a quote
    width: int  # of a row, with the empty cells that separators at its end make
    columns: list[str]
    header: bytes  # as it was written, or empty
    names: list[str]  # the header's cells
    first_line: int  # of a header of one row, or else of the first row; counted from 0
    doubtful_line: int | None  # of a first row that may belong to the header
    decimal_comma: bool | None
    likely_decimal_comma: bool | None  # enough to plan a model by, but not to overrule one
    has_quoted_lines: bool
    has_row_names: bool  # in the first column, as pandas and R write them
    header_is_short: bool  # it leaves out the row names
    rows_are_wider: bool  # than the header, by one cell that nothing explains
    is_ruled: bool


class _FirstLines:
    """The first rows, as one separator splits them."""

    def __init__(self, text: bytes, separator: int, expected: set[str], name: str):
        self.separator, self.escapes = separator, uses_escapes(text, separator)
        cells = Cells(text, separator, b"", self.escapes)
        if len(cells.lines) and b'"' in text:
            text = mend_stray_quotes(text, separator, self.escapes, cells.widths[0], True)[0]
            cells = Cells(text, separator, b"", self.escapes)
        self.open_line = cells.open_line
        self.rows: list[list[str]] = []
        self.written: list[bytes] = []
        self.lines: list[int] = []
        self.ruled: set[int] = set()  # the rows that have a rule below them
        widths, n_cells = list[int](), 0
        for row, width in enumerate(cells.widths[:_SAMPLE_ROWS].tolist()):
            written, values = cells.row(row) if width <= 2 * _SAMPLE_CELLS else (b"", [b""])
            if is_rule(written):
                self.ruled.add(len(widths) - 1)
            elif not is_row_count(written):
                widths.append(width)
                self.rows.append([value.decode().strip() for value in values])
                self.written.append(written)
                self.lines.append(int(cells.lines[row]))
            if (n_cells := n_cells + width) > _SAMPLE_CELLS and row > 2:
                break
        counts = Counter(widths)
        self.width = max(counts, key=lambda width: (counts[width], width), default=0)
        self.agreeing = counts[self.width]
        if separator not in _RARE_SEPARATORS:
            check_width(name, self.width)
        matches = [
            0 if _is_title(row) else len(expected.intersection(map(folded, row)))
            for row in (self.rows if expected else ())
        ]
        self.matches = max(matches, default=0)
        self.named_row = matches.index(self.matches) if self.matches else None

    def fit(self) -> tuple[int, bool, int]:
        return self.matches, self.width > 1, self.agreeing

    def beats(self, usual: "_FirstLines") -> bool:
        """Whether this rare separator makes a table where the best usual one makes none."""
        body = self.rows[0 if self.named_row is None else self.named_row + 1 :]
        even = [row for row in body if len(row) == self.width]
        if self.width < 2 or len(even) < max(0.9 * len(body) - 1, min(len(body), 1)):
            return False
        if self.named_row is not None:
            spare = self.width - len(self.rows[self.named_row])
            return self.matches > usual.matches and spare in (0, 1)
        if usual.matches or usual.width > 1 or self.separator not in b"\x01 ":
            return False
        if self.separator == 1:
            return True
        # A single column of short texts may have a number in the same place in each.
        columns = zip(*(even[1:] or even), strict=True)
        numeric = [all(map(_NUMBER.fullmatch, column)) for column in columns]
        is_sure = self.written[0].startswith(b'"') or (self.width > 2 and len(even) >= 10)
        return all(numeric) or (any(numeric) and is_sure)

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
        if first and self._is_uneven_header(first - 1):
            return first - 1, True
        if _is_header(self.rows[first], self.rows[first + 1 :], numbered):
            return first, True
        # With no header, a row of another width may be data. It must be refused, not skipped.
        for index, row in enumerate(self.rows[:first]):
            if len(row) > 1 and not _is_title(row) and not row[0].startswith("#"):
                return index, False
        return first, False

    def _is_uneven_header(self, index: int) -> bool:
        """Whether a row is the header, and no title, although the rows below have another width."""
        top, (below, *rest) = self.rows[index], self.rows[index + 1 :]
        row = _without_empty_end(top, [])
        if len(row) < 2 or not all(row) or row[0][0] == "#" or any(map(FIGURE.fullmatch, row)):
            return False
        fits = len(row) == self.width or self.rows_end_empty(index) or self.rows_start_named(index)
        return fits and not _is_header(below, rest, numbered=True)

    def wider_rows(self, header: int) -> list[list[str]]:
        """The rows of the usual width, if they are most rows, and wider than the header."""
        body = self.rows[header + 1 :]
        rows = [row for row in body if len(row) == self.width > len(self.rows[header])]
        return rows if 2 * len(rows) > len(body) else []

    def rows_end_empty(self, header: int) -> bool:
        rows, width = self.wider_rows(header), len(self.rows[header])
        return bool(rows) and not any(any(row[width:]) for row in rows)

    def rows_start_named(self, header: int) -> bool:
        """Whether the header leaves out a column of row names, as R's does."""
        rows, top = self.wider_rows(header), self.rows[header]
        names = [row[0] for row in rows]
        if self.width != len(top) + 1 or not rows or not are_row_names(names):
            return False
        if self.written[header + 1].startswith(b'"') and self.written[header].startswith(b'"'):
            return True
        if (len(rows) < 2 and names[0] not in ("0", "1")) or _NAME_OF_ID.fullmatch(top[0]):
            return False
        # Commas in each row's amount or address would also make a cell too many.
        counts = all(map(str.isdecimal, names)) and len(rows) > 1
        return self.separator != ord(",") or (counts and _count_up(names))


def find_layout(text: bytes, expected: Sequence[str], name: str, given: str | None) -> CsvLayout:
    """Lay out a file from its first block. A row that holds `expected` names is the header."""
    names = {folded(name) for name in expected if not name.isdecimal()} - {""}
    hint = _EXCEL_HINT.match(text)
    # Cutting the text saves parsing all of it for each separator.
    if len(lines := text.split(b"\n", 10 * _SAMPLE_ROWS)) > 10 * _SAMPLE_ROWS:
        text = text[: len(text) - len(lines[-1])] + PADDING
    if hint:
        text, given = text[hint.end() - 1 :], given or hint[1].decode()
    sample = (
        _FirstLines(text, ord(given), names, name) if given else _best_sample(text, names, name)
    )
    check_width(name, sample.width)
    if not sample.rows:
        if sample.open_line is not None:
            line = sample.open_line + 1
            raise ValueError(f"{name}, line {line}: a quote opens and is never closed")
        raise ValueError(f"{name} is empty")
    used = list(itertools.takewhile(IGNORED.__ne__, expected))
    expected = [name for name in expected if name != IGNORED]
    by_position = bool(expected) and all(name.isdecimal() for name in expected)
    first, has_header = sample.first_row(numbered=by_position and len(expected) > 1)
    header = find_header(sample.rows[first:], expected) if has_header else Header([], 0)
    top, start = header.cells or sample.rows[first], first + header.depth
    body, starts = sample.rows[start:], [*sample.lines, sample.lines[-1] + 1]
    ends_empty = has_header and sample.rows_end_empty(first)
    is_short = has_header and not ends_empty and sample.rows_start_named(first)
    width = sample.width if ends_empty or is_short else len(top)
    separator = sample.separator if width > 1 or given else ord(",")
    has_row_names = False
    if has_header:
        cells = _without_empty_end([""] * is_short + top, body)
        columns = column_names(cells)
        if not cells[0] and "unnamed:0" in names:  # the model learnt from pandas.read_csv
            columns[0] = "Unnamed: 0"
        if not cells[0] and len(cells) > 1 and folded(columns[0]) not in names:
            has_row_names = are_row_names([row[0] for row in body if len(row) == width])
    elif by_position and width in (len(expected), len(used)):
        columns = sorted(expected[:width], key=int)  # a file with no header, less its label
    else:
        columns = positions(width)
    shown = _has_decimal_commas(body, separator)
    return CsvLayout(
        separator=separator,
        escapes=sample.escapes,
        width=width,
        columns=columns,
        header=sample.written[first] if has_header else b"",
        names=header.cells,
        first_line=starts[start if header.depth > 1 else first],
        doubtful_line=starts[start] if header.may_go_on else None,
        decimal_comma=shown,
        likely_decimal_comma=_likely_decimal_commas(body) if shown is None else shown,
        has_quoted_lines=any("\n" in cell or "\r" in cell for row in body for cell in row),
        has_row_names=has_row_names,
        header_is_short=is_short,
        rows_are_wider=has_header and sample.width == width + 1,
        is_ruled=has_header and start - 1 in sample.ruled,
    )


def _best_sample(text: bytes, names: set[str], name: str) -> _FirstLines:
    best = max((_FirstLines(text, each, names, name) for each in _SEPARATORS), key=_FirstLines.fit)
    if best.width > 1 and (best.matches or not names):
        return best
    rare = (_FirstLines(text, each, names, name) for each in _RARE_SEPARATORS if each in text)
    return next((sample for sample in rare if sample.beats(best)), best)


def _is_title(row: list[str]) -> bool:
    """A spreadsheet pads a title with empty cells."""
    return len(row) > 1 and not any(row[1:]) and not FIGURE.fullmatch(row[0])


def _is_header(top: list[str], body: list[list[str]], numbered: bool) -> bool:
    """`numbered` says that the caller knows the columns by position, and so expects no header."""
    width, named = len(top), top if top[0] else top[1:]
    if len(named) > 2 and named == ["0", *positions(len(named) - 1)]:
        return True  # what pandas calls an array's columns
    rows = [row for row in body if len(row) == width and row != top]
    names_figures = looks_like_data = False
    for index, name in enumerate(top):
        if name.lower() in MISSING_WORDS:
            continue
        values = {row[index] for row in rows if row[index].lower() not in MISSING_WORDS}
        is_figure = bool(FIGURE.fullmatch(name))
        looks_like_data |= is_figure or name in values
        # Several values, so that a hexadecimal code is not taken for the name of one number.
        names_figures |= not is_figure and len(values) > 1 and all(map(FIGURE.fullmatch, values))
    return names_figures or not (looks_like_data or numbered)


def are_row_names(values: list[str]) -> bool:
    """Frames that were stacked repeat their row numbers. Measurements are never names."""
    if all(map(str.isdecimal, values)):
        return 2 * len(set(values)) > len(values) or _count_up(values)
    return len(set(values)) == len(values) and not all(map(_NUMBER.fullmatch, values))


def _count_up(numbers: list[str]) -> bool:
    """Whether nearly each number is above the one before."""
    rises = sum((len(a), a) < (len(b), b) for a, b in itertools.pairwise(numbers))
    return rises >= 0.8 * (len(numbers) - 1)


def _without_empty_end(top: list[str], body: list[list[str]]) -> list[str]:
    """Leave out the columns that are made by a separator at the end of each line."""
    width = len(top)
    while not top[width - 1] and not any(any(row[width - 1 :]) for row in body) and width > 1:
        width -= 1
    return top[:width]


def _has_decimal_commas(body: list[list[str]], separator: int) -> bool | None:
    if any(_ONLY_DECIMAL_COMMA.fullmatch(cell) for row in body for cell in row):
        return True if separator != ord(",") else None
    return False if separator == ord(",") else None


def _likely_decimal_commas(body: list[list[str]]) -> bool | None:
    """What the other cells tell of a number such as 1,234."""
    cells = {cell.strip("%$€£ \xa0") for row in body for cell in row}
    if not any(map(_EITHER_COMMA.fullmatch, cells)):
        return None
    european, english = (any(map(signs.fullmatch, cells)) for signs in (_EUROPEAN, _ENGLISH))
    return None if european == english else european
