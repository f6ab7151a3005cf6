"""What the text formats share: blocks of whole rows in UTF-8, and their line numbers."""

import itertools
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from typing import BinaryIO, NamedTuple, cast

import numpy as np
import pyarrow as pa

from ..._kernels.delimited import Cells, count_lines
from ..._kernels.svmlight import PADDING
from ..compression import SourceError
from ..formats import Recognised
from ..sources import open_source
from . import chunk
from .chunk import Chunk, Part, Piece, Reader

MAX_QUOTED_BYTES = 2**26
_WHOLE = (0, 1)


class Block(NamedTuple):
    """Whole rows, then PADDING. `where` names a line, counted from 0 at the block's start."""

    text: bytes
    where: Callable[[int], str]
    done: float | None


class TextReader(Reader):
    """A subclass looks at `first_block()` when it is made, and parses blocks."""

    # Whether a part may start at any line. It may not where cells hold line ends.
    splits_at_lines = True

    def __init__(self, found: Recognised):
        self.name, self._found = found.name, found
        self.rereadable = found.size is not None
        self._begun: Iterator[Block] | None = None

    @abstractmethod
    def parse(self, block: Block, wanted: Sequence[str] | None) -> Chunk: ...

    def whole_rows(self, blocks: Iterator[Block], from_start: bool) -> Iterator[Block]:
        """Make blocks of lines into blocks of rows."""
        return blocks

    def first_block(self) -> Block:
        blocks = self._blocks(_WHOLE, chunk.CHUNK_BYTES)
        first = next(blocks, None)
        if first is None:
            raise ValueError(f"{self.name} is empty")
        if not self.rereadable:
            self._begun = itertools.chain([first], blocks)
        return first._replace(text=as_utf8(first.text))

    def pieces(self, part: Part, wanted: Sequence[str] | None) -> Iterator[Piece]:
        index, count = part
        if count > 1 and self.splits_at_lines and self._is_plain():
            blocks = self.whole_rows(self._blocks(part, chunk.CHUNK_BYTES), index == 0)
        else:
            lines = self._begun or self._blocks(_WHOLE, chunk.CHUNK_BYTES)
            blocks = itertools.islice(self.whole_rows(lines, True), index, None, count)
        return (Piece(partial(self._parse, block), block.done) for block in blocks)

    def _parse(self, block: Block, wanted: Sequence[str] | None) -> Chunk:
        return self.parse(block._replace(text=as_utf8(block.text)), wanted)

    def estimate_rows(self) -> int | None:
        if not self.rereadable:
            return None
        lines = 0
        # Small blocks, because the position in a compressed file moves by a block at a time.
        for number, block in enumerate(self._blocks(_WHOLE, 2**14)):
            lines += count_lines(block.text)
            if block.done and number >= 2**8:
                return round(lines / block.done)
        return lines

    def _is_plain(self) -> bool:
        if not self.rereadable:
            return False
        with open_source(self._found.file, _WHOLE, 2**12) as source:
            return source.size is not None

    def _blocks(self, part: Part, size: int) -> Iterator[Block]:
        with ExitStack() as stack:
            stream, total = cast(BinaryIO, self._found.file), self._found.size
            if total is not None:
                stream = stack.enter_context(open(cast(str, self._found.file), "rb"))
            source = stack.enter_context(open_source(stream, part, size))
            lines = 0
            try:
                for text in source.blocks:
                    done = min(stream.tell() / total * part[1] - part[0], 1) if total else None
                    yield Block(text, partial(self._where, part, lines), done)
                    lines += count_lines(text)
            except SourceError as error:
                raise ValueError(f"{self._where(part, lines, 0)}: {error}") from None

    def _where(self, part: Part, first: int, line: int) -> str:
        if part[0]:
            with open_source(self._found.file, part, 2**12) as source:
                first += source.lines_before()
        return f"{self.name}, line {first + line + 1}"


def rest_of(block: Block, start: int) -> Block:
    """What follows the first `start` bytes, which are whole lines."""
    skipped = count_lines(block.text[:start] + PADDING) if start else 0
    return Block(block.text[start:], lambda line: block.where(skipped + line), block.done)


def row_places(block: Block, lines: np.ndarray) -> Callable[[int], str]:
    """A chunk's `where`. It keeps the rows' lines alive, but not the block's text."""
    where = block.where
    return lambda row: where(int(lines[row]))


def lines_of(block: Block) -> tuple[pa.Array, Callable[[int], str]]:
    """The lines that are not blank, and their places."""
    cells = Cells(block.text, ord("\n"))
    offsets, data = cells.columns(np.zeros(1, np.int64))
    return strings(offsets[0], data), row_places(block, cells.lines)


def strings(offsets: np.ndarray, data: np.ndarray) -> pa.Array:
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.string(), len(offsets) - 1, buffers)


_WINDOWS_1252 = np.array(
    [ord(bytes([byte]).decode("cp1252", "ignore") or chr(byte)) for byte in range(256)]
)


def as_utf8(text: bytes) -> bytes:
    """Read each byte that is not part of a UTF-8 character as Windows-1252.

    Deciding byte by byte means that a value is read alike in every block and every file.
    """
    if text.isascii():
        return text
    try:
        text.decode()
    except UnicodeDecodeError:
        wide = text.decode(errors="surrogateescape").encode("utf-32-le", "surrogatepass")
        points = np.frombuffer(wide, "<u4").copy()
        stray = points >> 8 == 0xDC
        points[stray] = _WINDOWS_1252[points[stray] & 0xFF]
        return points.tobytes().decode("utf-32-le").encode()
    return text
