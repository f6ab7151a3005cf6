"""The files of folders, in order, and the columns that subfolders named `key=value` give them."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa

from ..._errors import warn
from ..formats import Recognised
from ..sources import File, refuse_url
from .files import Member
from .lakes import lake_around, live_files

_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_WHOLE_NUMBER = re.compile(r"-?0*[0-9]{1,10}")

# A folder's name gives a string, whose type the other folders decide. A log gives a typed value.
_Keys = dict[str, str | pa.Scalar]


def members_of(files: Sequence[File | Recognised | Member], verbatim: bool) -> list[Member]:
    found: list[tuple[Member, _Keys]] = []
    for file in files:
        if isinstance(file, str | os.PathLike) and file != "-":
            if os.path.isdir(file):
                found += [(Member(path, {}), keys) for path, keys in _files_in(Path(file))]
                continue
            refuse_url(file)
            os.stat(file)  # a missing file is reported now, and not after the others were read
        found.append((file if isinstance(file, Member) else Member(file, {}), {}))
    # As in pyarrow, a key is a number if all its values are whole numbers of 32 bits.
    texts = {
        key
        for _, keys in found
        for key, value in keys.items()
        if isinstance(value, str) and value and (verbatim or not _is_int32(value))
    }

    def typed(key: str, value: str | pa.Scalar) -> pa.Scalar:
        if not isinstance(value, str):
            return value
        if key in texts:
            return pa.scalar(value or None, pa.string())
        return pa.scalar(int(value) if value else None, pa.int64())

    return [
        member._replace(constants=member.constants | {k: typed(k, v) for k, v in keys.items()})
        for member, keys in found
    ]


def _is_int32(text: str) -> bool:
    return bool(_WHOLE_NUMBER.fullmatch(text)) and -(2**31) <= int(text) < 2**31


def _files_in(folder: Path) -> list[tuple[Path, _Keys]]:
    if not (files := list(_Walk().table_files(folder, {}, ()))):
        raise ValueError(f"the folder {folder} holds no files with rows")
    return files


class _Walk:
    """Follows links. A folder that is met again, with the same keys, is not read again."""

    def __init__(self, *, heeds_logs: bool = True) -> None:
        self._heeds_logs = heeds_logs
        self._met: set[tuple[Path, str]] = set()

    def table_files(
        self, folder: Path, keys: _Keys, above: tuple[Path, ...]
    ) -> Iterator[tuple[Path, _Keys]]:
        real = folder.resolve()
        leads_back = any(each.is_relative_to(real) for each in above)
        if leads_back or (real, repr(keys)) in self._met:
            return
        self._met.add((real, repr(keys)))
        if self._heeds_logs and (root := lake_around(real)):
            yield from _lake_files(folder, root, keys)
            return
        for name in sorted(os.listdir(folder), key=_in_numeric_order):
            path = folder / name
            # Spark and Hive write markers and checksums whose names start with _ or a dot.
            if name[0] == "." or (name[0] == "_" and not ("=" in name and path.is_dir())):
                continue
            if path.is_symlink() and _is_second_name(path, (*above, real)[0]):
                continue
            if path.is_dir() and os.access(path, os.R_OK | os.X_OK):
                yield from self.table_files(path, keys | _keys_in([name]), (*above, real))
            elif path.is_file():
                if path.stat().st_size:
                    yield path, keys
            elif path.is_dir():
                warn(f"left out the folder {path}, for lack of permission to read it")
            elif not path.exists():
                warn(f"left out {path}, which is a link that leads nowhere")


def _is_second_name(link: Path, root: Path) -> bool:
    """Whether a link such as `latest` leads to a folder that is read under its own name."""
    if "=" in link.name or not link.is_dir() or not link.resolve().is_relative_to(root):
        return False
    return not any(name[0] in "._" for name in link.resolve().relative_to(root).parts)


def _lake_files(folder: Path, root: Path, keys: _Keys) -> Iterator[tuple[Path, _Keys]]:
    """The live files in a folder that is the root of a lake table, or one of its partitions."""
    real = folder.resolve()
    stored = [path for path, _ in _Walk(heeds_logs=False).table_files(real, {}, ())]
    live = live_files(root, stored)
    for path in sorted(live, key=lambda path: [_in_numeric_order(part) for part in path.parts]):
        if path.is_relative_to(real):
            inner = path.relative_to(real)
            yield folder / inner, keys | (live[path] or _keys_in(inner.parts[:-1]))
        elif real == root:  # a shallow clone, whose files lie in another table's folder
            yield path, keys | (live[path] or {})


def _keys_in(folders: Sequence[str]) -> _Keys:
    pairs = (map(unquote, name.split("=", 1)) for name in folders if "=" in name)
    return {key: "" if value == _NO_VALUE else value for key, value in pairs}


def _in_numeric_order(name: str) -> tuple[list[str | int], str]:
    """Puts part.10 after part.9. Each number stands where a digit would among the characters."""
    pieces = re.split(r"([0-9]+)", name)
    pieces[:-1:2] = [text + "0" for text in pieces[:-1:2]]
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)], name
