"""`adabatch train --mpi`: the ranks read the files between them, and train."""

import os
import stat
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._cluster.mpi import MPI
from .._cluster.mpi.group import MpiGroup, open_group
from .._cluster.mpi.shares import agree_on_arguments, set_up
from .._model.model import Model, widened
from .._readers.columns import ColumnMap
from .._readers.sources import open_source
from .._readers.svmlight import Table, read_table
from . import reading

Result = TypeVar("Result")

WORLD = MPI.COMM_WORLD
HYDRA_VARIABLE = "HYDI_CONTROL_FD"  # set by the launcher of MPICH and of libraries built on it


class Assignment(NamedTuple):
    """The ranks that read a file, each an equal range of its bytes."""

    path: str
    size: int | None  # as the root sees it; None for a pipe, or a rank's own file
    readers: range


def check_standard_input(paths: Sequence[str]) -> None:
    if "-" in paths and HYDRA_VARIABLE in os.environ:
        raise ValueError(
            "MPICH's mpiexec aborts once 64 kB are waiting on standard input, so --mpi cannot read "
            "it (-); pass a file, which may be compressed, or a named pipe"
        )


def on_all_ranks(call: Callable[[], Result]) -> Result:
    """If the call raises on any rank, it raises on all."""
    with open_group(None) as group, group.together():
        return call()


def train_files(
    paths: Sequence[str],
    validation_path: str | None,
    read_options: dict[str, Any],
    train_options: dict[str, Any],
    see_labels: Callable[[Any], None],
) -> Model | None:
    """Train on the files' rows, in order. The root alone gets the model.

    Every rank calls `see_labels` with the labels that it has read.
    """
    with open_group(None) as group:
        agree_on_arguments(group, train_options)  # before the long read
        group.agree({"whether to validate": validation_path is not None, **read_options})
        init = train_options.get("init")
        table = read_share(group, paths, init.coef_.shape[-1] if init else 1, read_options)
        see_labels(table.y)
        fit, classes = _set_up(group, table, validation_path, read_options, train_options)
        del table  # the features have been shared out, so the rows as read can be freed
        model = fit()
    if not group.is_root:
        return None
    return model if classes is None else replace(model, classes_=classes)


def _set_up(
    group: MpiGroup,
    table: Table,
    validation_path: str | None,
    read_options: dict[str, Any],
    train_options: dict[str, Any],
) -> tuple[Callable[[], Model], np.ndarray | None]:
    """The call that trains, and the labels of multilabel columns."""
    options, init, classes = dict(train_options), train_options.get("init"), None
    width = table.X.shape[1]
    if init:
        options["init"] = widened(init, width)
    if read_options["multilabel"]:
        seen = tuple({label for labels in table.y for label in labels})
        classes = init.classes_ if init else reading.labels_among(group.collect(seen))

    def pair(table: Table) -> tuple[Any, Any]:
        with group.together():
            return table.X, table.y if classes is None else reading.indicators(table.y, classes)

    if validation_path is not None:
        alike = {"n_features": width, "zero_based": table.column_map.index_base == 0}
        held_out = read_share(group, [validation_path], width, read_options | alike)
        if group.is_root:
            reading.report_ignored(validation_path, held_out.ignored)
        options["validation"] = pair(held_out)
    return set_up(group, *pair(table), options), classes


def _plan(group: MpiGroup, paths: Sequence[str]) -> list[Assignment]:
    """Ranks that are given the same files share them out. Otherwise each reads its own."""
    different = len(set(group.collect(tuple(paths))))
    if different == 1:
        with group.together():
            plan = assign(paths, group.size) if group.is_root else []
        return group.comm.bcast(plan)
    if different < group.size:
        raise ValueError("give all ranks the same files, or each rank files of its own")
    return [Assignment(path, None, range(group.rank, group.rank + 1)) for path in paths]


def assign(paths: Sequence[str], ranks: int) -> list[Assignment]:
    """Give each rank about the same number of bytes, so that the ranks' rows keep their order."""
    sizes = [_size(path) for path in paths]
    # Only rank 0 gets standard input. To keep the rows in order, it reads every file up to a pipe.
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
    group: MpiGroup, paths: Sequence[str], least_width: int, options: dict[str, Any]
) -> Table:
    """This rank's rows of the files. The width, index base and `ignored` are those of them all."""
    plan = _plan(group, paths)
    hash_bits, zero_based = options["hash_bits"], options["zero_based"]
    # Keep indices as written until all ranks know the lowest. Each rank parses on one core.
    own = options | {"zero_based": zero_based is not False, "workers": 1}
    with group.together():
        tables = [_read(file, group.rank, own) for file in plan if group.rank in file.readers]
    facts = group.collect([(t.X.shape[1], t.ignored, t.lowest_index) for t in tables])
    widths, ignored, lowest = zip(*(fact for theirs in facts for fact in theirs), strict=True)
    lowest_index = min((index for index in lowest if index is not None), default=None)
    shift = int(zero_based == "auto" and not hash_bits and bool(lowest_index))
    column_map = ColumnMap(shift or int(zero_based is False and not hash_bits), hash_bits)

    width = max(least_width, max(widths) - shift)
    with group.together():
        X, y = reading.join_tables(tables, column_map, width, options)
    return Table(X, y, column_map, sum(ignored), lowest_index)


def _read(file: Assignment, rank: int, options: dict[str, Any]) -> Table:
    if file.size is not None and _size(file.path) != file.size:
        raise ValueError(f"{file.path} is not the file that rank 0 has under that name")
    return read_table(file.path, part=(file.readers.index(rank), len(file.readers)), **options)
