"""Lines among the rows of a CSV file that are not data: rules, footers and later headers."""

import re
from collections.abc import Iterator, Sequence

from ..._kernels.delimited import Cells, Names, Quotes
from ..._kernels.svmlight import PADDING
from ..encodings import as_utf8
from .names import folded
from .quoting import FIGURE

# As psql, sqlcmd, sqlite3, MySQL and Markdown draw them; and the fence of pasted code.
_RULE = re.compile(rb"(?=[-=+|:,;\s]+$).*(---|===|-\+-).*|```\w*")
# As those, Oracle, Db2 and pandas count the rows.
_ROW_COUNT = re.compile(
    rb"\s*([(\[]\d[\d,.]* [^\s\d,;|]+( (affected|x \d+ columns))?[)\]]"
    rb"|\d[\d,.]* (row|record)(s|\(s\))? (selected|returned|affected|fetched|in set)\b[^,;|\t]*)\s*"
)
_KNOWN_COUNT = re.compile(
    rb"row|record|line|zeile|fila|linha|ligne|rig[ah]|rij|rad|wiersz|[\x80-\xff]", re.IGNORECASE
)
_PROSE = re.compile(rb"\s*(\S*[^\W\d]:\s+\S|(\S+ +){2}\S)")


def is_rule(line: bytes) -> bool:
    return bool(_RULE.fullmatch(line))


def is_row_count(line: bytes) -> bool:
    return bool(_ROW_COUNT.fullmatch(line) and _KNOWN_COUNT.search(line))


def is_prose(line: bytes) -> bool:
    """Whether a line is more like a remark than like a row that was cut short."""
    return bool(_PROSE.match(line))


class LaterHeaders:
    """Finds the headers of files that were joined, in whatever order they name the columns."""

    def __init__(self, names: Sequence[str], separator: int):
        words = [name for name in names if name and not FIGURE.fullmatch(name)]
        self._known, self._separator = set(map(folded, words)), separator
        spellings = [word.encode(each, "ignore") for word in words for each in ("utf-8", "cp1252")]
        self._finder = Names(spellings, any(name[:1].isdigit() for name in names))

    def within(
        self, text: bytes, escapes: bool, current: bytes
    ) -> Iterator[tuple[int, bytes, list[str]]]:
        """Yield the start, text and cells of each header that is not written as the one before."""
        checked = 0  # a row starts here
        for start, end in self._finder.lines(text, self._separator):
            cells = Cells(as_utf8(text[start:end]) + PADDING, self._separator, current, escapes)
            if not len(cells.lines):
                continue
            written, row = cells.row(0)
            names = [cell.decode().strip() for cell in row]
            if not self._is_header(names):
                continue
            before = text[checked:start] + PADDING
            if start > checked and Quotes(before, self._separator, escapes).size < start - checked:
                continue  # the line is inside a quoted cell
            checked, current = start, written
            yield start, written, names

    def _is_header(self, cells: list[str]) -> bool:
        words = [folded(cell) for cell in cells if cell]
        known = len(self._known.intersection(words))
        if known == len(self._known):
            return True
        # Rows may hold a column's name by chance, but hardly the names of three.
        return known > 2 and 3 * known >= 2 * len(words)
