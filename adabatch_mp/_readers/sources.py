"""Turn a file, pipe or file object, however compressed or encoded, into blocks of whole lines."""

import contextlib
import io
import itertools
import os
import re
import stat
import sys
from collections.abc import Iterable, Iterator
from typing import BinaryIO, NamedTuple

from .._errors import advice
from .._kernels.svmlight import PADDING
from .compression import SourceError, compression_of, unpack
from .encodings import decoded, wide_encoding

File = str | os.PathLike[str] | BinaryIO

# Small enough to stay in cache, large enough to hide the cost of handing it to a thread.
BLOCK_BYTES = 2**19
MAX_LINE_BYTES = 2**28

_HEAD_BYTES = 6
_URL = re.compile(r"([a-zA-Z][a-zA-Z\d+]+)://?")


class Writing(NamedTuple):
    """What is known beforehand of how a file is written."""

    encoding: str | None = None
    returns_end_lines: bool = True  # if not, a carriage return is read as a space


USUAL_WRITING = Writing()


class UrlError(FileNotFoundError, ValueError):
    """A URL was given where a path belongs."""


def refuse_url(file: object) -> None:
    """Say what to pass in place of a URL. `pathlib` leaves one with a single slash."""
    path = os.fsdecode(file) if isinstance(file, str | os.PathLike) else ""
    if (url := _URL.match(path)) and not os.path.exists(path):
        remedy = advice(
            "download it first, or pass a file opened in binary mode, as urllib.request.urlopen "
            "and fsspec.open give",
            command="download it first, or pipe it in and name - as the file",
        )
        remedy = "give the path without file://" if url[1] == "file" else remedy
        # What comes before an @ or after a ? may be a password or a token.
        address = re.sub(r"(?<=/)[^/]*@|\?.*", "", path)
        raise UrlError(f"{address} is a URL, and only local files are read: {remedy}")


class LineSource:
    """The lines that start in one of n equal byte ranges of a file.

    `blocks` yields whole lines followed by PADDING. `size` is their total, where it is known.
    """

    def __init__(
        self, stream: BinaryIO, name: str, part: tuple[int, int], block_bytes: int, writing: Writing
    ):
        self.name, self.size = name, _bytes_left(stream)
        self._stream, self._start, self._writing = stream, 0, writing
        self._origin = stream.tell() if self.size is not None else 0
        head, pieces = _peek(_pieces(stream, block_bytes))
        compression = compression_of(head)
        if compression:
            pieces = unpack(compression, pieces, block_bytes, None if self.size is None else stream)
        if compression or wide_encoding(head) or writing.encoding:
            self.size, pieces = None, _decode(pieces, writing.encoding)
        index, count = part
        if count > 1:
            if self.size is None:
                raise ValueError(
                    f"{name}: only a plain file can be read in parts, not a pipe or a compressed "
                    "or UTF-16 file; unpack it, or give each reader a file of its own"
                )
            self._start = self._line_start(self.size * index // count)
            self.size = self._line_start(self.size * (index + 1) // count) - self._start
            stream.seek(self._origin + self._start)
            pieces = _pieces(stream, block_bytes, self.size)
        self.blocks = _blocks(self._with_line_ends(pieces), block_bytes)

    def _with_line_ends(self, pieces: Iterator[bytes]) -> Iterator[bytes]:
        if self._writing.returns_end_lines:
            return pieces
        return (piece.replace(b"\r", b" ") for piece in pieces)

    def lines_before(self) -> int:
        """Count the lines of earlier parts. This reads them, so it is done only for an error."""
        if not self._start:
            return 0
        self._stream.seek(self._origin)
        lines, last = 0, b""
        for piece in self._with_line_ends(_pieces(self._stream, BLOCK_BYTES, self._start)):
            lines += piece.count(b"\n") + piece.count(b"\r") - (last + piece).count(b"\r\n")
            last = piece[-1:]
        return lines

    def _line_start(self, offset: int) -> int:
        """Return where the first line at or after `offset` starts, or the end of the file."""
        if offset == 0:
            return 0
        offset -= 1
        self._stream.seek(self._origin + offset)
        for piece in self._with_line_ends(_pieces(self._stream, 2**16)):
            if (end := _first_line_end(piece)) < len(piece):
                self._stream.seek(self._origin + offset + end)
                return offset + end + 1 + (self._stream.read(2) == b"\r\n")
            offset += len(piece)
        return offset


@contextlib.contextmanager
def open_source(
    file: File, part: tuple[int, int], block_bytes: int, writing: Writing = USUAL_WRITING
) -> Iterator[LineSource]:
    """Open a path, "-" or a binary file object. What the caller opened stays open."""
    if not 0 <= part[0] < part[1]:
        raise ValueError(f"part must be (i, n) with 0 <= i < n, got {part}")
    if file == "-":
        yield LineSource(sys.stdin.buffer, "<stdin>", part, block_bytes, writing)
    elif isinstance(file, str | os.PathLike):
        refuse_url(file)
        with open(file, "rb") as stream:
            yield LineSource(stream, os.fsdecode(file), part, block_bytes, writing)
    elif hasattr(file, "read") and isinstance(file.read(0), bytes):
        name = getattr(file, "name", None)
        yield LineSource(
            file, name if name and isinstance(name, str) else "<file>", part, block_bytes, writing
        )
    else:
        raise TypeError(
            f'path must be a path, "-" or a file opened in binary mode, got {type(file).__name__}'
        )


def _bytes_left(stream: BinaryIO) -> int | None:
    # A wrapper such as GzipFile has a descriptor too, but its size is that of the packed file.
    raw = getattr(stream, "raw", stream)
    if isinstance(raw, io.FileIO) and stat.S_ISREG((status := os.fstat(raw.fileno())).st_mode):
        return max(status.st_size - stream.tell(), 0)
    return None


def _pieces(stream: BinaryIO, size: int, limit: int = sys.maxsize) -> Iterator[bytes]:
    while limit and (piece := stream.read(min(size, limit))):
        limit -= len(piece)
        yield piece


def _peek(pieces: Iterator[bytes]) -> tuple[bytes, Iterator[bytes]]:
    """Return the first few bytes, and all the pieces: a pipe cannot be rewound."""
    head = b""
    while len(head) < _HEAD_BYTES and (piece := next(pieces, b"")):
        head += piece
    return head[:_HEAD_BYTES], itertools.chain([head] if head else [], pieces)


def _decode(pieces: Iterator[bytes], encoding: str | None) -> Iterator[bytes]:
    head, pieces = _peek(pieces)
    yield from decoded(pieces, head, encoding)


def _first_line_end(piece: bytes) -> int:
    newline = piece.find(b"\n") % (len(piece) + 1)  # the length, where there is none
    return piece.find(b"\r", 0, newline) % (newline + 1)


def _blocks(pieces: Iterable[bytes], size: int) -> Iterator[bytes]:
    held: list[bytes | memoryview] = []  # whole lines
    tail: list[bytes] = []  # the start of the next line
    held_bytes = tail_bytes = 0
    after_return = False
    try:
        for piece in pieces:
            # A CR LF that straddles two pieces is one line end.
            piece, after_return = piece.removeprefix(b"\n" * after_return), piece.endswith(b"\r")
            if tail_bytes + _first_line_end(piece) > MAX_LINE_BYTES:
                raise SourceError(f"the line is longer than the limit of {MAX_LINE_BYTES:,} bytes")
            cut = piece.rfind(b"\n") + 1
            if cut := max(cut, piece.rfind(b"\r", cut) + 1):
                held += [*tail, memoryview(piece)[:cut]]
                held_bytes += tail_bytes + cut
                tail, tail_bytes = [], 0
            tail.append(piece[cut:])
            tail_bytes += len(piece) - cut
            if held and held_bytes + tail_bytes >= size:
                yield b"".join([*held, PADDING])
                held, held_bytes = [], 0
    except SourceError:
        if held:
            yield b"".join([*held, PADDING])
        raise
    if held or tail_bytes:
        yield b"".join([*held, *tail, b"\n" if tail_bytes else b"", PADDING])
