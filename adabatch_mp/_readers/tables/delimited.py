"""CSV and TSV. Every cell stays a string, so that no column changes its type partway."""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..._errors import warn
from ..._kernels.delimited import Cells, whole_rows
from ..._kernels.svmlight import PADDING
from ..dialect import CsvOptions
from ..formats import Recognised
from .chunk import Chunk
from .layout import find_layout
from .names import shown
from .text import MAX_QUOTED_BYTES, Block, TextReader, rest_of, row_places, strings

_TOTAL = re.compile(rb" *(grand )?(totals?|sum):? *", re.IGNORECASE)


class DelimitedReader(TextReader):
    format = "csv"

    def __init__(self, found: Recognised, expected: Sequence[str], csv: CsvOptions = CsvOptions()):
        super().__init__(found)
        self.layout = find_layout(self.first_block().text, expected, self.name)
        self.columns, self.decimal_comma = self.layout.columns, self.layout.decimal_comma
        self.splits_at_lines = not (self.layout.has_quoted_lines or self.layout.first_line)

    def whole_rows(self, blocks: Iterator[Block], from_start: bool) -> Iterator[Block]:
        unfinished = None
        for block in blocks:
            if from_start:
                block, from_start = _without_lines(block, self.layout.first_line), False
            if unfinished:
                text = unfinished.text.removesuffix(PADDING) + block.text
                block = Block(text, unfinished.where, block.done)
            size = whole_rows(block.text, self.layout.separator)
            unfinished = rest_of(block, size) if size + len(PADDING) < len(block.text) else None
            if size:
                yield block._replace(text=block.text[:size] + PADDING) if unfinished else block
            if unfinished and len(unfinished.text) > MAX_QUOTED_BYTES:
                raise ValueError(
                    f"{unfinished.where(0)}: a quote opens and is not closed within the limit of "
                    f"{MAX_QUOTED_BYTES:,} bytes"
                )
        if unfinished:
            raise ValueError(f"{unfinished.where(0)}: a quote opens and is never closed")

    def parse(self, block: Block, wanted: Sequence[str] | None) -> Chunk:
        # Leaving out each row that equals the header also reads files that were joined by cat.
        cells = Cells(block.text, self.layout.separator, self.layout.header)
        where = row_places(block, cells.lines)
        if (ragged := np.flatnonzero(cells.widths != self.layout.width)).size:
            raise ValueError(f"{where(ragged[0])}: {self._width_fault(cells.row(ragged[0])[1])}")
        if block.done in (None, 1) and len(cells.lines) > 1:
            _warn_of_totals(cells, block, where)
        position = {name: index for index, name in enumerate(self.columns)}
        names = self.columns if wanted is None else wanted
        offsets, data = cells.columns(np.array([position[name] for name in names], np.int64))
        columns = {name: strings(ends, data) for name, ends in zip(names, offsets, strict=True)}
        return Chunk(columns, len(cells.lines), where, self.decimal_comma, cells.empty_rows)

    def _width_fault(self, cells: list[bytes]) -> str:
        width, model = self.layout.width, "header" if self.layout.header else "first row"
        counts = f"the row has {len(cells):,} cell{'s' * (len(cells) > 1)}, "
        counts += f"but the {model} has {width:,}"
        if len(cells) < width:
            return f"{counts}; it ends after the column {shown(self._name(len(cells) - 1))}"
        return (
            f"{counts}; {shown(cells[width].decode())} follows the last column, "
            f"{shown(self._name(width - 1))}. A cell that holds "
            f"{chr(self.layout.separator)!r} must be in quotes"
        )

    def _name(self, index: int) -> str:
        return self.columns[min(index, len(self.columns) - 1)]


def _warn_of_totals(cells: Cells, block: Block, where: Callable[[int], str]) -> None:
    last = len(cells.lines) - 1
    first_cell = cells.row(last)[1][0]
    if _TOTAL.fullmatch(first_cell) and block.text.count(first_cell) == 1:
        warn(f"{where(last)}: this looks like a row of totals, but it is read as data")


def _without_lines(block: Block, count: int) -> Block:
    ends = itertools.islice(re.finditer(rb"\r\n?|\n", block.text), count)
    return rest_of(block, max((end.end() for end in ends), default=0))
