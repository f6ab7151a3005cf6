"""Tell a file's format from its first bytes, without losing those of a pipe."""

import contextlib
import io
import itertools
import os
import re
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple, cast

from .compression import SourceError
from .sources import File, open_source, refuse_url

FORMAT_NAMES = {
    "svmlight": "an svmlight file",
    "csv": "a CSV or TSV table",
    "parquet": "a Parquet table",
    "jsonl": "a table in JSON Lines",
    "vw": "Vowpal Wabbit's format",
    "fasttext": "fastText's format",
}
_SAMPLE_BYTES = 2**16
_SAMPLE_LINES = 20
_START_OF_LINE = 2**12  # enough to tell a line's format
_PARQUET, _ZIP = b"PAR1", b"PK\3\4"
_NOT_READ = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"ARROW1": "an Arrow file; load it with pyarrow.feather.read_table",
    b"SQLite format 3\0": "an SQLite database; export the table as CSV",
    b"\x93NUMPY": "a NumPy array; load it with numpy.load",
    _PARQUET: "a compressed Parquet file; unpack it, since Parquet compresses its own pages",
}
_NUMBER = rb"[-+]?[.\d]+(?:[eE][-+]?\d+)?"
_RULE = re.compile(rb"[+|][ :]*---[-+|: ]*")  # the bars of a drawn table are not namespaces
_LINES = {
    "jsonl": re.compile(rb'\{\s*("|\}|$)|\[\s*(\{|$)'),
    "fasttext": re.compile(rb"__label__|.*\s__label__\S+$"),
    # Labels such as 1,3 and 1:0.5 count too, so that the parser can refuse them by name.
    "vw": re.compile(rb"([-+.\d][-+.,:\deE]* +){1,3}('\S* *|[^\s|]*)\||('\S* *)?\|[^|]* "),
    "svmlight": re.compile(rb"(%b([,:]%b)*)?((^|\s+)\w+:\S*)*\s*(#|$)" % (_NUMBER, _NUMBER)),
}


class Recognised(NamedTuple):
    """A file, ready to be read from its start. `size` is None for what can be read only once."""

    file: File
    name: str
    format: str
    first_line: str
    size: int | None
    has_line_feeds: bool = True  # as its line ends, and not carriage returns alone


class _Replaying(io.RawIOBase):
    """A stream that can go back to its start, because it keeps what has been read."""

    def __init__(self, stream: BinaryIO, name: str):
        self.name, self._stream = name, stream
        self._kept, self._keeping = io.BytesIO(), True

    def rewind(self, *, for_the_last_time: bool) -> None:
        self._kept.seek(0)
        self._keeping = not for_the_last_time

    def read(self, size: int = -1) -> bytes:
        data = self._kept.read(size)
        if len(data) != size:
            more = self._stream.read(size - len(data) if size > 0 else -1)
            if self._keeping:
                self._kept.write(more)
            data += more
        return data


def is_file(data: Any) -> bool:
    return isinstance(data, str | os.PathLike | Recognised) or hasattr(data, "read")


@contextlib.contextmanager
def recognise(file: File | Recognised) -> Iterator[Recognised]:
    """Find the format of a path, "-" or a binary file object. What is nothing else is "csv"."""
    with contextlib.ExitStack() as stack:
        if isinstance(file, Recognised):
            yield file
        elif file == "-":
            yield _recognise_pipe(sys.stdin.buffer, "<stdin>", stack)
        elif isinstance(file, str | os.PathLike):
            refuse_url(file)
            stream, name = stack.enter_context(open(file, "rb")), os.fsdecode(file)
            if stat.S_ISREG((status := os.fstat(stream.fileno())).st_mode):
                found = _recognise_file(stream, name)._replace(file=file, size=status.st_size)
                stream.close()
                yield found
            else:
                yield _recognise_pipe(stream, name, stack)
        elif isinstance(file.read(0), bytes):
            given = getattr(file, "name", None)
            yield _recognise_pipe(
                file, given if given and isinstance(given, str) else "<file>", stack
            )
        else:
            raise TypeError("a file must be opened in binary mode, as by open(path, 'rb')")


def _recognise_pipe(stream: BinaryIO, name: str, stack: contextlib.ExitStack) -> Recognised:
    replaying = _Replaying(stream, name)
    file = cast(BinaryIO, replaying)
    is_indexed_at_end = replaying.read(4) in (_PARQUET, _ZIP)
    replaying.rewind(for_the_last_time=is_indexed_at_end)
    if is_indexed_at_end:
        copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        shutil.copyfileobj(file, copy)
        copy.raw.name = name  # type: ignore[attr-defined]
        return _recognise_file(copy, name)
    found = _recognise_text(file, name)
    replaying.rewind(for_the_last_time=True)
    return found


def _recognise_file(file: BinaryIO, name: str) -> Recognised:
    file.seek(0)
    is_parquet = file.read(4) == _PARQUET
    file.seek(0)
    found = (
        Recognised(file, name, "parquet", "", None) if is_parquet else _recognise_text(file, name)
    )
    file.seek(0)
    return found


def _recognise_text(file: BinaryIO, name: str) -> Recognised:
    try:
        with open_source(file, (0, 1), _SAMPLE_BYTES) as source:
            text = next(source.blocks, b"").removesuffix(bytes(8))
    except SourceError as error:
        raise ValueError(f"{name}, line 1: {error}") from None
    if text[257:262] == b"ustar" and b"\0" in text[:257]:
        raise ValueError(f"{name}: this is a tar archive; unpack it, or pipe in tar -xOf")
    for start, kind in _NOT_READ.items():
        if text.startswith(start):
            raise ValueError(f"{name}: this is {kind}")
    # The last line feed may be one that the source added.
    has_line_feeds = b"\n" in text[:-1] or (text.endswith(b"\n") and text.count(b"\r") < 2)
    if has_line_feeds and b"__label__" in text[:_START_OF_LINE]:
        text = text.replace(b"\r", b" ")
    stripped = (line.removeprefix(b"\xef\xbb\xbf").strip() for line in text.splitlines())
    kept = (_start(line) for line in stripped if line and not line.startswith(b"#"))
    lines = list(itertools.islice(kept, _SAMPLE_LINES))
    first_line = lines[0].decode(errors="replace") if lines else ""
    return Recognised(file, name, _format_of(lines), first_line, None, has_line_feeds)


def _format_of(lines: list[bytes]) -> str:
    """The format that the first line and most of the next ones have."""
    if not lines:
        return "svmlight"
    objects = sum(line.startswith(b'{"') and line.endswith(b"}") for line in lines)
    if _LINES["jsonl"].match(lines[0]) or 2 * objects > len(lines):
        return "jsonl"
    if any(_RULE.fullmatch(line) for line in lines[:2]):
        return "csv"
    for name in ("svmlight", "fasttext", "vw"):  # an svmlight comment may look like the others
        matching = [line for line in lines if _LINES[name].match(line)]
        # A header would match none of these, but a first row may be a label alone.
        if lines[0] in matching and 2 * len(matching) >= len(lines):
            only_commas = name == "svmlight" and not any(b":" in line for line in lines)
            return "csv" if only_commas and b"," in lines[0] else name
    return "csv"


def _start(line: bytes) -> bytes:
    return line if len(line) <= _START_OF_LINE else line[:_START_OF_LINE].rsplit(None, 1)[0]
