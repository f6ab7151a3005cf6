"""`adabatch train --mpi`: the ranks read the files between them, and train."""

import os
import stat
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._errors import warn
from .._io.columns import ColumnMap, mark
from .._io.sources import open_source
from .._io.svmlight import MAX_COLUMNS, Table, _options, read_table
from .._model import Model
from . import MPI
from .group import MpiGroup, open_group
from .shares import check_arguments, set_up


class Assignment(NamedTuple):
    """The ranks that read a file, each an equal range of its bytes."""

    path: str
    size: int | None  # None for a pipe
    readers: range


def is_root() -> bool:
    return MPI.COMM_WORLD.rank == 0


def train_files(
    paths: Sequence[str],
    validation_path: str | None,
    read_options: dict[str, Any],
    train_options: dict[str, Any],
    prepare: Callable[[], None],
) -> Model | None:
    """Train on the files' rows, in order. The root alone runs `prepare`, and gets the model."""
    with open_group(None) as group:
        check_arguments(group, train_options)  # before the long read
        with group.together():
            if group.is_root:
                prepare()
        X, y, column_map = read_share(group, paths, read_options)
        if validation_path is not None:
            alike = {"n_features": X.shape[1], "zero_based": column_map.index_base == 0}
            held_out = read_share(group, [validation_path], read_options | alike)[:2]
            train_options = train_options | {"validation": held_out}
            del held_out
        fit = set_up(group, X, y, train_options)
        del X, y, train_options
        model = fit()
    return model if group.is_root else None


def assign(paths: Sequence[str], ranks: int) -> list[Assignment]:
    """Give each rank about the same number of bytes, so that the ranks' rows keep their order."""
    sizes = [_size(path) for path in paths]
    # mpiexec gives standard input to rank 0, which so has to read all that comes before it too.
    piped = max((at + 1 for at, size in enumerate(sizes) if size is None), default=0)
    ends = np.cumsum([0] * (piped + 1) + sizes[piped:])
    ends = (ends * ranks / max(1, ends[-1])).tolist()
    assignments = []
    for path, size, start, end in zip(paths, sizes, ends, ends[1:], strict=False):
        readers = range(round(start), round(end))
        if len(readers) < 2 or not _is_plain(path):
            reader = min(int((start + end) / 2), ranks - 1)
            readers = range(reader, reader + 1)
        assignments.append(Assignment(path, size, readers))
    return assignments


def _size(path: str) -> int | None:
    return None if path == "-" or not stat.S_ISREG((s := os.stat(path)).st_mode) else s.st_size


def _is_plain(path: str) -> bool:
    with open_source(path, (0, 1), 64) as source:
        return source.size is not None


def read_share(
    group: MpiGroup, paths: Sequence[str], options: Mapping[str, Any]
) -> tuple[sp.csr_matrix, np.ndarray, ColumnMap]:
    """This rank's rows of the files, in the width and index base of them all."""
    group.agree({"the files": list(paths)})
    with group.together():
        wanted = _options(**options)
        plan = assign(paths, group.size) if group.is_root else []
    plan = group.comm.bcast(plan)

    options = {**options, "workers": options.get("workers") or 1}  # other ranks have the cores
    if wanted.base is None:  # keep the indices as written, with room for either base
        room = wanted.width and min(wanted.width + 1, MAX_COLUMNS)
        options |= {"zero_based": True, "n_features": room, "like": None}
    with group.together():
        tables = [_read(file, group.rank, options) for file in plan if group.rank in file.readers]

    def of_all(values: list[Any]) -> list[Any]:
        return [value for theirs in group.collect(values) for value in theirs if value is not None]

    shift = int(wanted.base is None and min(of_all([t.lowest_index for t in tables]) or [0]) > 0)
    column_map = ColumnMap(wanted.base or shift, wanted.hash_bits)
    width = wanted.width or max(1, max(of_all([t.X.shape[1] for t in tables])) - shift)
    with group.together():
        X = _stack([table.X for table in tables], shift, width, wanted.dtype)
        mark(X, column_map)
    ignored = sum(of_all([-X.nnz, *(table.X.nnz + table.ignored for table in tables)]))
    if ignored and group.is_root:
        first = column_map.index_base
        warn(f"ignored {ignored:,} entries with an index outside {first} to {first + width - 1}")
    return X, np.concatenate([table.y for table in tables] or [[]]), column_map


def _read(file: Assignment, rank: int, options: Mapping[str, Any]) -> Table:
    if file.size is not None and _size(file.path) != file.size:
        raise ValueError(f"{file.path} is not the file that rank 0 has under that name")
    return read_table(file.path, part=(file.readers.index(rank), len(file.readers)), **options)


def _stack(parts: list[sp.csr_matrix], shift: int, width: int, dtype: np.dtype) -> sp.csr_matrix:
    for part in parts:
        if shift:
            part.indices -= 1
        part.resize(part.shape[0], width)
    if not parts:
        return sp.csr_matrix((0, width), dtype=dtype)
    return parts[0] if len(parts) == 1 else sp.vstack(parts, format="csr")
