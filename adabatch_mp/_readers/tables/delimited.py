r"""CSV and TSV. Every cell stays a string, so that no column changes its type partway.

How an irregular file is read:

- A first column with no name, as from `to_csv()`; R's header, which is one name short: Row names,
  if the values are row numbers or distinct words or dates. The column is `unnamed 1`. Like a
  frame's index it is no feature. To make it one, name it in the header.
- A first column `Unnamed: 0`, as from `read_csv()`: Row names too, by the same test, in a file or a
  frame. Name it in `columns` to make it a feature.
- A header row for each level of a pandas MultiIndex: One header, with names such as `('price',
  'max')`, if the model has such names, or the rows show it: by a blank above the index, repeated
  names, or words such as `max`. Other words above numbers, such as units, are skipped if they
  differ. A row that may be data is kept, with a warning.
- `1,234` in a `;` file: As the training file's other cells show: `2,5`, `1.234.567` or `31.12.2024`
  for decimals, `2.5` or `1,234,567` for thousands. Else thousands, with a warning.
- A separator at each row's end: No further column.
- Spark's `\"` inside quotes: A quote, where the rows fit better that way. Otherwise a backslash is
  an ordinary character.
- A quote that opens a cell and swallows the next lines: An ordinary character, if the lines have a
  row's width and agree in another column. If they only have the width, they are one cell. Either
  way a warning gives the line.
- A row of bare separators: A row of missing values. It gets a prediction, and training leaves it
  out because it has no label.
- A later header, as from `cat`: The order of the rows below it. A column that it adds or lacks gets
  a warning.
- Ruled lines, `(200 rows)`, or `#` lines at the end: Skipped, so the output of psql, sqlcmd and
  MySQL can be read. Another remark at the end is skipped with a warning.
- A last row that starts with `Total` or `Sum`: Data, with a warning.

Dask's and MPI's workers each read a range of a file's bytes. If a cut may fall inside a quoted
cell, or a later header differs from the first, each reads the whole file and parses its share of
the chunks. In a file of over 64 MiB, a header in another order is an error for them.
"""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._kernels.delimited import Cells, Quotes
from ..._kernels.svmlight import PADDING
from ..dialect import CsvOptions, option
from ..formats import Recognised
from ..sources import Writing
from .chunk import Chunk, PartIndex, Roles
from .layout import find_layout
from .names import column_names, match_columns, shown
from .notes import LaterHeaders, is_prose, is_row_count, is_rule
from .quoting import mend_stray_quotes, uses_escapes
from .text import (
    MAX_QUOTED_BYTES,
    WHOLE,
    TextBlock,
    TextReader,
    place_of,
    rest_of,
    row_places,
    strings,
)

_TOTAL = re.compile(rb" *(grand )?(totals?|sum):? *", re.IGNORECASE)
_PROBE_BYTES = 2**18
# Each reader of a share searches a file up to this size for later headers.
_SEARCHED_BYTES = 2**26
_FOOTER_ROWS = 3


class _Style(NamedTuple):
    """How the rows of one block are written. It may change along a file."""

    escapes: bool
    header: bytes
    widths: tuple[int, int]  # without and with the separators that may end a row
    places: dict[str, int]  # of the columns
    is_moved: bool = False  # by a later header


class DelimitedReader(TextReader):
    format = "csv"

    def __init__(self, found: Recognised, expected: Sequence[str], csv: CsvOptions):
        super().__init__(found, Writing(csv.encoding))
        # Threads do not know whose options these are, so the advice is worded here.
        self.encoding_advice = f"name its encoding, as in {option('encoding', 'cp1251')}"
        self._separator_advice = option("separator", ";")
        layout = find_layout(self.first_block().text, expected, self.name, csv.separator)
        self.layout, self.columns = layout, layout.columns
        self.decimal_comma = layout.likely_decimal_comma
        if layout.has_row_names:
            self.roles = Roles(row_names=layout.columns[0])
        self._missing = pa.array(csv.missing, pa.string()) if csv.missing else None
        self._widths = len(layout.columns), layout.width
        self._headers = LaterHeaders(layout.names, layout.separator) if layout.header else None
        self._can_cut: dict[int, bool] = {}

    def can_cut(self, count: int) -> bool:
        if self.layout.has_quoted_lines or self.layout.first_line:
            return False
        if count not in self._can_cut:
            cuts_are_safe = all(self._starts_with_rows((i, count)) for i in range(1, count))
            self._can_cut[count] = cuts_are_safe and not self._is_known_to_move_columns()
        return self._can_cut[count]

    def _starts_with_rows(self, part: PartIndex) -> bool:
        """The rest of a quoted cell would show as ragged rows, or by its closing quote."""
        separator = self.layout.separator
        for block in itertools.islice(self.line_blocks(part, _PROBE_BYTES), 1):
            escapes = uses_escapes(block.text, separator, self.layout.escapes)
            cells = Cells(block.text, separator, b"", escapes)
            if cells.open_line is not None or not np.isin(cells.widths, self._widths).all():
                return False
            return not Quotes(block.text, separator, escapes).loose
        return True

    def _is_known_to_move_columns(self) -> bool:
        if not self._headers or (self.size or 0) > _SEARCHED_BYTES:
            return False
        return any(
            any(self._headers.within(block.text, self.layout.escapes, self.layout.header))
            for block in self.line_blocks(WHOLE, _PROBE_BYTES)
        )

    def share(self, part: PartIndex) -> Iterator[TextBlock]:
        for block in super().share(part):
            if block.style.is_moved:
                raise ValueError(
                    f"{block.where(0)}: this header differs from the first, and the readers of "
                    "later shares cannot know that; give the joined files one by one"
                )
            yield block

    def whole_rows(self, blocks: Iterator[TextBlock], from_start: bool) -> Iterator[TextBlock]:
        if from_start and (line := self.layout.doubtful_line) is not None:
            self.warn_once(
                "levels",
                f"{self.name}, line {line + 1}: this row is read as data, but looks like a second "
                "row of the header; if it is one, remove it, or join the two rows' names",
            )
        style = self._first_style(self.layout.escapes, self.layout.header)
        for block in self._closed(blocks, self.layout.first_line if from_start else 0):
            style = style._replace(escapes=block.style)
            found = self._headers.within(block.text, *style[:2]) if self._headers else ()
            done = 0
            for start, header, names in found:
                if start > done:
                    text = block.text[: start - done] + PADDING
                    yield block._replace(text=text, style=style)
                block, done = rest_of(block, start - done), start
                style = self._style_under(header, names, style.escapes, block.where)
            yield block._replace(style=style)

    def _first_style(self, escapes: bool, header: bytes) -> _Style:
        places = {name: index for index, name in enumerate(self.columns)}
        return _Style(escapes, header, self._widths, places)

    def _closed(self, blocks: Iterator[TextBlock], skipped: int) -> Iterator[TextBlock]:
        """Blocks that end outside quotes. Each one's style says whether it uses escapes."""
        separator, width, escapes = self.layout.separator, self.layout.width, self.layout.escapes
        unfinished: TextBlock | None = None
        for fresh in itertools.chain(blocks, [None]):
            if fresh and skipped:
                fresh, skipped = _without_lines(fresh, skipped), 0
            if fresh and unfinished:
                text = unfinished.text.removesuffix(PADDING) + fresh.text
                fresh = TextBlock(text, unfinished.where, fresh.done)
            if not (block := fresh or unfinished):
                return
            escapes = uses_escapes(block.text, separator, escapes)
            text, size, doubts, stray = mend_stray_quotes(
                block.text, separator, escapes, width, not fresh
            )
            block = block._replace(text=text, style=escapes)
            if stray is not None:
                self.warn_once(
                    "stray",
                    f"{place_of(block, stray)}: a quote would make one cell of lines that look "
                    "like rows, so it is read as an ordinary character",
                )
            if doubts:
                self._warn_of_quotes(block, *doubts[0])
            unfinished = rest_of(block, size) if size + len(PADDING) < len(text) else None
            if size:
                yield block._replace(text=text[:size] + PADDING) if unfinished else block
            if unfinished and len(unfinished.text) > MAX_QUOTED_BYTES:
                raise ValueError(
                    f"{unfinished.where(0)}: a quote opens and is not closed within the limit of "
                    f"{MAX_QUOTED_BYTES:,} bytes"
                )
        if unfinished:
            raise ValueError(f"{unfinished.where(0)}: a quote opens and is never closed")

    def _warn_of_quotes(self, block: TextBlock, start: int, end: int) -> None:
        self.warn_once(
            "quotes",
            f"{place_of(block, start)}: a quote opens a cell of "
            f"{len(block.text[start:end].splitlines()):,} lines that look like rows. They are "
            'read as one cell; if the quote is part of the text, write the cell as """like this"',
        )

    def _style_under(
        self, header: bytes, cells: list[str], escapes: bool, where: Callable[[int], str]
    ) -> _Style:
        """How to read the rows below a later header."""
        layout = self.layout
        cells = [""] * layout.header_is_short + cells
        width = max(index + 1 for index, name in enumerate(cells) if name)
        if column_names(cells) == layout.columns:
            width = len(cells)
        names = column_names(cells[:width])
        own = match_columns(self.columns, names)
        added = (name for name, cell in zip(names, cells, strict=False) if cell)
        if new := [name for name in added if name not in own.values()]:
            self.warn_once(
                "columns",
                f"{where(0)}: this header adds the column {shown(new[0])}, which is not read; "
                "give the joined files one by one",
            )
        places = {name: names.index(spelt) for name, spelt in own.items()}
        if list(places.values()) == list(range(width)) and width == len(self.columns):
            return self._first_style(escapes, header)
        surplus = layout.width - len(layout.columns)
        return _Style(escapes, header, (width, max(width + surplus, len(cells))), places, True)

    def parse(self, block: TextBlock, wanted: Sequence[str] | None) -> Chunk:
        style: _Style = block.style
        cells = Cells(
            block.text, self.layout.separator, style.header, style.escapes, style.widths[1]
        )
        self._keep_data(cells, block)
        where = row_places(block, cells.lines)
        if block.done in (None, 1) and (last := len(cells.lines) - 1) > 0:
            word = cells.row(last)[1][0]
            if _TOTAL.fullmatch(word) and block.text.count(word) == 1:
                message = "this looks like a row of totals, but it is read as data"
                self.warn_once("totals", f"{where(last)}: {message}")
        places = style.places
        names = self.columns if wanted is None else wanted
        present = [name for name in names if name in places]
        if len(present) < len(names) and len(cells.lines):
            absent = next(name for name in names if name not in places)
            self.warn_once(
                f"absent {absent}",
                f"{where(0)}: the header above this row lacks the column {shown(absent)}, so its "
                "values are missing from here on",
            )
        offsets, data = cells.columns(np.array([places[name] for name in present], np.int64))
        read = {name: strings(ends, data) for name, ends in zip(present, offsets, strict=True)}
        n_rows = len(cells.lines)
        columns = {n: self._tidied(read[n]) if n in read else pa.repeat("", n_rows) for n in names}
        return Chunk(columns, n_rows, where, self.layout.decimal_comma)

    def _tidied(self, column: pa.Array) -> pa.Array:
        if self.layout.is_ruled:  # such a table is padded to its rules
            column = pc.ascii_trim(column, " ")
        if self._missing is not None:
            is_missing = pc.is_in(pc.ascii_trim_whitespace(column), self._missing)
            column = pc.if_else(is_missing, "", column)
        return column

    def _keep_data(self, cells: Cells, block: TextBlock) -> None:
        """Leave out rules and footers, and refuse any other row that has the wrong width."""
        (least, most), n_rows = block.style.widths, len(cells.lines)
        ragged = (cells.widths != least) & (cells.widths != most)
        doubtful = ragged.copy()
        doubtful[:1] = doubtful[-_FOOTER_ROWS:] = True
        is_data, in_footer = np.ones(n_rows, bool), False
        for row in np.flatnonzero(doubtful).tolist():
            (line, values), where = cells.row(row), block.where
            if is_row_count(line):
                is_data[row], in_footer = False, True
            elif is_rule(line) and (ragged[row] or self.layout.is_ruled):
                is_data[row] = False
            elif ragged[row]:
                is_data[row] = False
                ends_file = block.done in (None, 1) and ragged[row:].all()
                if ends_file and (in_footer or line.startswith(b"#")):
                    continue
                place = where(int(cells.lines[row]))
                if not (ends_file and row and len(values) == 1 and is_prose(line)):
                    raise ValueError(f"{place}: {self._width_fault(values, block.style)}")
                in_footer = True
                self.warn_once("footer", f"{place}: {shown(line.decode())} is skipped as a footer")
        if not is_data.all():
            cells.keep(is_data)
        if least < most:
            self._check_surplus(cells, block)

    def _check_surplus(self, cells: Cells, block: TextBlock) -> None:
        """The separators that end the rows must have nothing after them."""
        least, most = block.style.widths
        for row in cells.filled_beyond(least)[:1]:
            place, values = block.where(int(cells.lines[row])), cells.row(row)[1]
            if len(self.layout.names) < most:
                raise ValueError(f"{place}: {self._width_fault(values, block.style)}")
            extra = next(value for value in values[least:] if value)
            self.warn_once(
                "surplus",
                f"{place}: {shown(extra.decode())} is not read, as its column has no name and is "
                "empty in the first rows; name the column in the header",
            )

    def _width_fault(self, cells: list[bytes], style: _Style) -> str:
        names = {index: shown(name) for name, index in style.places.items()}
        width, model = style.widths[0], "header" if style.header else "first row"
        counts = f"the row has {len(cells):,} cell{'s' * (len(cells) > 1)}, "
        counts += f"but the {model} has {width:,}"
        separator = chr(self.layout.separator)
        other = f"If the separator is not {separator!r}, name it, as in {self._separator_advice}"
        if len(cells) < width:
            last = names.get(len(cells) - 1, len(cells))
            return f"{counts}; it ends after the column {last}" + f". {other}" * (len(cells) == 1)
        extra = next((cell for cell in cells[width:] if cell), b"")
        fault = (
            f"{counts}; {shown(extra.decode())} follows the last column, "
            f"{names.get(width - 1, width)}. A cell that holds {separator!r} must be in quotes"
        )
        if self.layout.rows_are_wider:
            return f"{fault}, and if each row starts with its name, the header needs one for that"
        return f"{fault}. {other}" if width == 1 else fault


def _without_lines(block: TextBlock, count: int) -> TextBlock:
    ends = itertools.islice(re.finditer(rb"\r\n?|\n", block.text), count)
    return rest_of(block, max((end.end() for end in ends), default=0))
