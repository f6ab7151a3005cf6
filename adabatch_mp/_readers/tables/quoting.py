"""What the quotes of a CSV file mean, where the file does not keep to the standard."""

import re
from collections.abc import Sequence

from ..._kernels.delimited import Quotes
from ..._kernels.svmlight import PADDING

# Numbers, amounts, dates and times: what a column is seldom called.
FIGURE = re.compile(r"[-+−($€£]*[.,]?\d[-+\d.,:/%)eETZ\s]*")
MISSING_WORDS = {"", "na", "n/a", "nan", "null", "none", "?", "-", "\\n"}
_LINE_END = re.compile(rb"[\r\n]")
_ENOUGH_LINES = 50  # to judge a quoted cell by, even before it closes


def uses_escapes(text: bytes, separator: int, before: bool = False) -> bool:
    """Whether the text reads better if a backslash protects a quote. A tie leaves it as before."""
    if b"\\" not in text or b'\\"' not in text:  # the first search is much the quicker
        return before

    def faults(escapes: bool) -> tuple[int, int]:
        quotes = Quotes(text, separator, escapes)
        return quotes.loose, -quotes.size

    return min(before, not before, key=faults)


def mend_stray_quotes(
    text: bytes, separator: int, escapes: bool, width: int, is_last: bool
) -> tuple[bytes, int, list[tuple[int, int]], int | None]:
    """Make a plain character of each quote that would swallow what are plainly rows.

    Returns the text, the size of its whole rows, the spans of the cells that stay in doubt, and
    the place of the first quote that was made plain.
    """
    first = None
    while True:
        quotes = Quotes(text, separator, escapes, width)
        strays, doubts = [], []
        for row, start, end in quotes.suspects:
            is_open = row == quotes.size
            lines = _lines(text[row : _line_end(text, end)])
            if is_open and not is_last and len(lines) < _ENOUGH_LINES:
                continue
            rows = [line.decode("latin-1").split(chr(separator)) for line in lines]
            fitting = [cells for cells in rows if len(cells) == width]
            column = text.count(separator, row, start)
            are_alike = len(fitting) == len(rows) and _are_alike(rows, column)
            if are_alike and (len(rows) > 3 or separator == ord("\t")):
                strays.append(start)
            elif not is_open and (are_alike or len(fitting) > 4):
                doubts.append((start, end))
        if not strays:
            return text, quotes.size, doubts, first
        first = strays[0] if first is None else first
        text = _with_plain_quotes(text, strays, separator, escapes)


def _lines(touched: bytes) -> list[bytes]:
    """The first of the lines that a quoted cell touches."""
    lines = re.split(rb"[\r\n]+", touched, maxsplit=_ENOUGH_LINES)[:_ENOUGH_LINES]
    return [line for line in lines if line]


def _are_alike(rows: list[list[str]], quoted: int) -> bool:
    """Whether a column besides the quoted one holds figures, or a few values again and again."""
    for index, column in enumerate(zip(*rows, strict=True)):
        values = [
            value for cell in column if (value := cell.strip(' "').lower()) not in MISSING_WORDS
        ]
        if index == quoted or 2 * len(values) <= len(rows):
            continue
        repeats = 2 * len(set(values)) <= len(values) and values.count(values[0]) > 1
        if repeats or all(map(FIGURE.fullmatch, values)):
            return True
    return False


def _with_plain_quotes(text: bytes, starts: Sequence[int], separator: int, escapes: bool) -> bytes:
    """Quote the cells that begin at `starts`, so that their own quotes become characters."""
    rest_of_cell = re.compile(rb"[^\r\n%b]*" % re.escape(bytes([separator])))
    pieces, done = [], 0
    for start in starts:
        cell = rest_of_cell.findall(text, start, _line_end(text, start))[0]
        value = cell.replace(b"\\", b"\\\\") if escapes else cell
        pieces += [text[done:start], b'"', value.replace(b'"', b'""'), b'"']
        done = start + len(cell)
    return b"".join([*pieces, text[done:]])


def _line_end(text: bytes, start: int) -> int:
    found = _LINE_END.search(text, start)
    return found.start() if found else len(text) - len(PADDING)
