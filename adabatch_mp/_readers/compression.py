"""Unpack gzip, bzip2, xz, zstd and zip, a piece at a time."""

import importlib
import io
import re
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from typing import BinaryIO

# The names of the first three are those of their modules.
_MAGIC = {
    "zlib": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9]",
    "lzma": rb"\xfd7zXZ\0",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",  # pzstd starts with a frame to skip
    "zip": rb"PK\x03\x04",
    "7z": rb"7z\xbc\xaf",
    "RAR": rb"Rar!\x1a",
    "LZ4": rb"\x04\x22\x4d\x18",
}
# From each module: what unpacks one stream, and the error that it raises.
_DECOMPRESSORS = {
    "zlib": lambda zlib: (partial(zlib.decompressobj, 16 + zlib.MAX_WBITS), zlib.error),
    "bz2": lambda bz2: (bz2.BZ2Decompressor, OSError),
    "lzma": lambda lzma: (partial(lzma.LZMADecompressor, lzma.FORMAT_XZ), lzma.LZMAError),
}
_WORKBOOK_MEMBERS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}


class SourceError(Exception):
    """Reading failed at the first line after the blocks that were yielded."""


def compression_of(head: bytes) -> str | None:
    return next((name for name, magic in _MAGIC.items() if re.match(magic, head)), None)


def unpack(
    compression: str, pieces: Iterator[bytes], size: int, regular_file: BinaryIO | None
) -> Iterator[bytes]:
    """Yield up to `size` bytes at a time. `regular_file` is where the pieces come from, if any."""
    if compression == "zip":
        yield from _unzip(pieces, size, regular_file)
    elif compression == "zstd":
        yield from _unpack_zstd(pieces, size)
    elif compression in _DECOMPRESSORS:
        yield from _unpack_streams(pieces, compression, size)
    else:
        raise SourceError(f"this is a {compression} file; unpack it, or pipe it in")


def _unpack_streams(pieces: Iterator[bytes], compression: str, size: int) -> Iterator[bytes]:
    """Unpack any number of joined streams, which zeros may pad. Anything else is damage.

    Python's `bz2.open` and `lzma.open` would stop at padding or at a bad stream, without a word.
    """
    module = importlib.import_module(compression)  # on demand, as Python can be built without it
    begin_stream, damage = _DECOMPRESSORS[compression](module)
    # The input that is left at a stream's end gets copied, so feed only a little at a time.
    feed = (piece[at : at + 2**15] for piece in pieces for at in range(0, len(piece), 2**15))
    stream = None
    for packed in feed:
        while stream or (packed := packed.lstrip(b"\0")):
            stream = stream or begin_stream()
            try:
                text = stream.decompress(packed, size)
            except damage as error:
                raise SourceError(f"the compressed file is damaged ({error})") from None
            if text:
                yield text
            packed = getattr(stream, "unconsumed_tail", b"")  # only zlib hands it back
            if stream.eof:
                packed, stream = stream.unused_data, None
            elif not text:
                break
    if stream:
        raise SourceError("the compressed file is truncated")


class _Joined(io.RawIOBase):
    """Pieces as the file object that Arrow needs."""

    def __init__(self, pieces: Iterator[bytes]):
        self._pieces, self._rest = pieces, b""

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        rest = self._rest or next(self._pieces, b"")
        self._rest = rest[size:]
        return rest[:size]


def _unpack_zstd(pieces: Iterator[bytes], size: int) -> Iterator[bytes]:
    import pyarrow as pa  # Python has zstd only from 3.14 on

    try:
        with pa.CompressedInputStream(pa.PythonFile(_Joined(pieces), "r"), "zstd") as stream:
            yield from iter(partial(stream.read, size), b"")
    except OSError as error:
        if "Truncated" in str(error):
            raise SourceError("the compressed file is truncated") from None
        if "too much memory" in str(error):
            raise SourceError("the window is over 128 MiB; pipe in zstd -dc --long=31") from None
        raise SourceError(f"the compressed file is damaged ({error})") from None


def _unzip(pieces: Iterator[bytes], size: int, file: BinaryIO | None) -> Iterator[bytes]:
    with ExitStack() as stack:
        if file is None:  # the list of members is at the end
            file = stack.enter_context(tempfile.TemporaryFile())
            file.writelines(pieces)
        try:
            archive = stack.enter_context(zipfile.ZipFile(file))
            member = stack.enter_context(archive.open(_only_member(archive)))
            yield from iter(partial(member.read, size), b"")
        except NotImplementedError as error:
            raise SourceError(f"the zip file cannot be read ({error}); unpack it") from None
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError) as error:
            raise SourceError(f"the zip file is truncated or damaged ({error})") from None


def _only_member(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    """Folders do not count, nor do the hidden files that macOS adds."""
    if _WORKBOOK_MEMBERS.intersection(archive.namelist()):
        raise SourceError("this is a spreadsheet's workbook; save the sheet as CSV")
    members = [m for m in archive.infolist() if not re.search(r"(^|/)(\.[^/]*)?$", m.filename)]
    if len(members) != 1:
        names = ", ".join(repr(m.filename[:60]) for m in members[:5]) + ", ..." * (len(members) > 5)
        raise SourceError(f"the zip file holds {len(members)} files ({names}); unpack it")
    if members[0].flag_bits & 1:
        raise SourceError("the zip file is encrypted; unpack it")
    return members[0]
