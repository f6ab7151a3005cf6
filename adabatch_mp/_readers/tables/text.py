"""What the text formats share: blocks of whole rows in UTF-8, and their line numbers."""

import itertools
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, BinaryIO, NamedTuple, cast

import numpy as np
import pyarrow as pa

from ..._errors import warn
from ..._kernels.delimited import Cells, count_lines
from ..._kernels.svmlight import PADDING
from ..compression import SourceError
from ..encodings import EncodingError, as_utf8, garbled_word
from ..formats import Recognised
from ..sources import USUAL_WRITING, Writing, open_source
from . import chunk
from .chunk import Chunk, PartIndex, Piece, Reader
from .names import shown

MAX_QUOTED_BYTES = 2**26
WHOLE = (0, 1)

Warnings = dict[tuple[str, str], str]  # by file and topic
_held: ContextVar[Warnings | None] = ContextVar("held", default=None)


@contextmanager
def holding_warnings() -> Iterator[Warnings]:
    """Collect what the readers on this thread would warn of, for a worker to send it home."""
    held: Warnings = {}
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


class TextBlock(NamedTuple):
    """Whole rows, then PADDING. `where` names a line, counted from 0 at the block's start."""

    text: bytes
    where: Callable[[int], str]
    done: float | None
    style: Any = None  # what `whole_rows` has learnt for `parse`


class TextReader(Reader):
    """A subclass looks at `first_block()` when it is made, and parses blocks."""

    encoding_advice = "save it as UTF-8"

    def __init__(self, found: Recognised, writing: Writing = USUAL_WRITING):
        self.name, self.size, self._found, self._writing = found.name, found.size, found, writing
        self._warned: dict[str, object] = {}
        self.rereadable = found.size is not None
        self._begun: Iterator[TextBlock] | None = None

    @abstractmethod
    def parse(self, block: TextBlock, wanted: Sequence[str] | None) -> Chunk: ...

    def whole_rows(self, blocks: Iterator[TextBlock], from_start: bool) -> Iterator[TextBlock]:
        """Make blocks of lines into blocks of rows."""
        return blocks

    def can_cut(self, count: int) -> bool:
        """Whether each of `count` readers may start at a line, knowing nothing of those before."""
        return True

    def share(self, part: PartIndex) -> Iterator[TextBlock]:
        return self.whole_rows(self.line_blocks(part, chunk.CHUNK_BYTES), part[0] == 0)

    def warn_once(self, topic: str, message: str) -> None:
        """A file is read in several passes, and on several threads."""
        if (held := _held.get()) is not None:
            held.setdefault((self.name, topic), message)
        elif self._warned.setdefault(topic, mine := object()) is mine:
            warn(message)

    def first_block(self) -> TextBlock:
        blocks = self.line_blocks(WHOLE, chunk.CHUNK_BYTES)
        first = next(blocks, None)
        if first is None:
            raise ValueError(f"{self.name} is empty")
        if not self.rereadable:
            self._begun = itertools.chain([first], blocks)
        return self._in_utf8(first)

    def pieces(self, part: PartIndex, wanted: Sequence[str] | None) -> Iterator[Piece]:
        index, count = part
        if count > 1 and self._is_plain() and self.can_cut(count):
            blocks = self.share(part)
        else:
            lines = self._begun or self.line_blocks(WHOLE, chunk.CHUNK_BYTES)
            blocks = itertools.islice(self.whole_rows(lines, True), index, None, count)
        return (partial(self._parse, block) for block in blocks)

    def _parse(self, block: TextBlock, wanted: Sequence[str] | None) -> Chunk:
        return self.parse(self._in_utf8(block), wanted)

    def _in_utf8(self, block: TextBlock) -> TextBlock:
        text = as_utf8(block.text)
        is_new = text is not block.text and "encoding" not in self._warned
        block = block._replace(text=text)
        if is_new and (word := garbled_word(text)):
            place = place_of(block, text.find(word.encode()))
            self.warn_once(
                "encoding",
                f"{place}: the file is not UTF-8, and as Windows-1252 it has words "
                f"such as {shown(word)}; {self.encoding_advice}",
            )
        return block

    def estimate_rows(self) -> int | None:
        if not self.rereadable:
            return None
        lines = 0
        # Small blocks, because the position in a compressed file moves by a block at a time.
        for number, block in enumerate(self.line_blocks(WHOLE, 2**14)):
            lines += count_lines(block.text)
            if block.done and number >= 2**8:
                return round(lines / block.done)
        return lines

    def _is_plain(self) -> bool:
        if not self.rereadable:
            return False
        with open_source(self._found.file, WHOLE, 2**12, self._writing) as source:
            return source.size is not None

    def line_blocks(self, part: PartIndex, size: int) -> Iterator[TextBlock]:
        with ExitStack() as stack:
            stream, total = cast(BinaryIO, self._found.file), self._found.size
            if total is not None:
                stream = stack.enter_context(open(cast(str, self._found.file), "rb"))
            source = stack.enter_context(open_source(stream, part, size, self._writing))
            lines = 0
            try:
                for text in source.blocks:
                    done = min(stream.tell() / total * part[1] - part[0], 1) if total else None
                    yield TextBlock(text, partial(self._where, part, lines), done)
                    lines += count_lines(text)
            except SourceError as error:
                remedy = f"; {self.encoding_advice}" * isinstance(error, EncodingError)
                raise ValueError(f"{self._where(part, lines, 0)}: {error}{remedy}") from None

    def _where(self, part: PartIndex, first: int, line: int) -> str:
        if part[0]:
            with open_source(self._found.file, part, 2**12, self._writing) as source:
                first += source.lines_before()
        return f"{self.name}, line {first + line + 1}"


def rest_of(block: TextBlock, start: int) -> TextBlock:
    """What follows the first `start` bytes, which are whole lines."""
    skipped = count_lines(block.text[:start] + PADDING) if start else 0
    return TextBlock(block.text[start:], lambda line: block.where(skipped + line), block.done)


def place_of(block: TextBlock, offset: int) -> str:
    return block.where(len((block.text[:offset] + b".").splitlines()) - 1)


def row_places(block: TextBlock, lines: np.ndarray) -> Callable[[int], str]:
    """A chunk's `where`. It keeps the rows' lines alive, but not the block's text."""
    where = block.where
    return lambda row: where(int(lines[row]))


def lines_of(block: TextBlock) -> tuple[pa.Array, Callable[[int], str]]:
    """The lines that are not blank, and their places."""
    cells = Cells(block.text, ord("\n"))
    offsets, data = cells.columns(np.zeros(1, np.int64))
    return strings(offsets[0], data), row_places(block, cells.lines)


def strings(offsets: np.ndarray, data: np.ndarray) -> pa.Array:
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.string(), len(offsets) - 1, buffers)
