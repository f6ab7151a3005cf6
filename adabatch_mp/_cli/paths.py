"""Checks of the paths that a command will write, made before any time is spent."""

import os
from collections.abc import Iterable

from .._model.archive import check_writable


def check_outputs(outputs: Iterable[str | None], inputs: Iterable[str]) -> None:
    taken = [path for path in inputs if path != "-"]
    for path in outputs:
        if path == "-":
            raise ValueError("cannot write to standard output (-); name a file")
        if path is not None:
            if any(_same_file(path, other) for other in taken):
                raise ValueError(f"{path} is named twice, and would be overwritten")
            check_writable(path)
            taken.append(path)


def _same_file(path: str, other: str) -> bool:
    try:
        return os.path.samefile(path, other)
    except OSError:
        return os.path.realpath(path) == os.path.realpath(other)
