"""The container of models and checkpoints: an .npz file with a JSON header, and no pickle."""

import json
import math
import os
import secrets
import shutil
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

FilePath = str | os.PathLike[str]
VERSIONS = {"model": 3, "checkpoint": 3}
PIECE = 2**22  # bytes read at a time


def check_writable(path: FilePath) -> None:
    """Raise now what writing to `path` would raise after training."""
    with _beside(path):
        pass


@contextmanager
def _beside(path: FilePath) -> Iterator[tuple[IO[bytes], Path]]:
    """Open a temporary file beside `path`. Yield it, and `path` with its links resolved."""
    target = Path(os.path.realpath(path))
    if target.is_dir() or os.fspath(path).endswith(os.sep):
        raise IsADirectoryError(f"cannot write {path}: it is a directory")
    if target.exists() and not target.is_file():
        raise OSError(f"cannot write {path}: it is not a regular file")
    temporary = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        with open(temporary, "xb") as file:
            yield file, target
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with suppress(OSError):
            temporary.unlink()


class ArchiveWriter:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.archive = archive

    def add(self, name: str, array: np.ndarray) -> None:
        self.add_parts(name, array.shape, array.dtype, [array])

    def add_parts(
        self, name: str, shape: tuple[int, ...], dtype: np.dtype, parts: Iterable[np.ndarray]
    ) -> None:
        """Write an array that comes in runs of rows, without joining them."""
        if dtype.hasobject:
            raise ValueError(f"cannot save {name}: it holds Python objects")
        with self.archive.open(f"{name}.npy", "w", force_zip64=True) as member:
            header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
            npy.write_array_header_1_0(member, header)
            for part in parts:
                member.write(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)


@contextmanager
def replacing(path: FilePath) -> Iterator[IO[bytes]]:
    """The file appears whole or not at all."""
    with _beside(path) as (file, target):
        yield file
        file.flush()
        os.fsync(file.fileno())
        with suppress(OSError):
            shutil.copymode(target, file.name)
        os.replace(file.name, target)


@contextmanager
def write_archive(path: FilePath, kind: str, header: dict[str, Any]) -> Iterator[ArchiveWriter]:
    header = {"format": f"adabatch-mp {kind}", "version": VERSIONS[kind], **header}
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        writer = ArchiveWriter(archive)
        writer.add("header", np.frombuffer(json.dumps(header).encode(), np.uint8))
        yield writer


class ArchiveReader:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.archive = archive
        self.header: dict[str, Any] = {}

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self.archive.namelist()

    def read(self, name: str, rows: slice = slice(None)) -> np.ndarray:
        """Return some rows of an array. The rest is read too, so that the checksum is verified."""
        with self.archive.open(f"{name}.npy") as member:
            npy.read_magic(member)
            shape, fortran_order, dtype = npy.read_array_header_1_0(member)
            row_bytes = math.prod(shape[1:]) * dtype.itemsize
            size = self.archive.getinfo(f"{name}.npy").file_size - member.tell()
            if fortran_order or dtype.hasobject or shape[0] * row_bytes != size:
                raise ValueError(f"{name} is not as its header says")
            first, last, _ = rows.indices(shape[0])
            array = np.empty((last - first, *shape[1:]), dtype)
            target, at = array.reshape(-1).view(np.uint8), -first * row_bytes
            while piece := member.read(PIECE):
                wanted = np.frombuffer(piece, np.uint8)[max(0, -at) : max(0, len(target) - at)]
                target[max(0, at) :][: len(wanted)] = wanted
                at += len(piece)
        return array.astype(dtype.newbyteorder("="), copy=False)


class Refusal(ValueError):
    """The file is sound, but not the one that is needed."""


@contextmanager
def read_archive(path: FilePath, kind: str) -> Iterator[ArchiveReader]:
    """An error in the block, such as a missing array or key, is reported as damage."""
    with open(path, "rb") as file:
        foreign = Refusal(f"{path} is not an adabatch-mp {kind}")
        if file.read(2) != b"PK":
            raise foreign
        try:
            with zipfile.ZipFile(file) as archive:
                reader = ArchiveReader(archive)
                if "header" not in reader:
                    raise foreign
                reader.header = json.loads(reader.read("header").tobytes())
                if reader.header["format"] != f"adabatch-mp {kind}":
                    raise Refusal(f"{foreign}, but an {reader.header['format']}")
                if reader.header["version"] > VERSIONS[kind]:
                    raise Refusal(
                        f"{path} has format version {reader.header['version']}, newer than this "
                        f"release's {VERSIONS[kind]}; upgrade adabatch-mp"
                    )
                yield reader
        except Refusal as refusal:
            raise ValueError(str(refusal)) from None
        except _DAMAGE as error:
            raise ValueError(f"{path} is damaged: {error}") from error


_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    SyntaxError,
    TokenError,  # from NumPy's reading of an array's header
    TypeError,
    ValueError,
)


def options_to_json(options: dict[str, Any]) -> dict[str, Any]:
    """JSON's keys are strings and labels need not be, so class weights become pairs."""
    weights = options.get("class_weight")
    if not isinstance(weights, dict):
        return options
    pairs = [
        [{"bytes": label.hex()} if isinstance(label, bytes) else label, weight]
        for label, weight in weights.items()
    ]
    return {**options, "class_weight": pairs}


def options_from_json(options: dict[str, Any]) -> dict[str, Any]:
    pairs = options.get("class_weight")
    if not isinstance(pairs, list):
        return options
    weights = {
        bytes.fromhex(label["bytes"]) if isinstance(label, dict) else label: weight
        for label, weight in pairs
    }
    return {**options, "class_weight": weights}
