"""svmlight files over MPI: the ranks read them between them, and train."""

import os
import stat
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._model.model import Model
from ..._readers.sources import open_source
from ..._readers.svmlight import ParsedRows, read_rows
from ..._training.svmlight import SvmlightTraining
from .group import MpiGroup
from .shares import agree_on_arguments, set_up


class Assignment(NamedTuple):
    """The ranks that read a file, each an equal range of its bytes."""

    path: str
    size: int | None  # as the root sees it; None for a pipe, or a rank's own file
    readers: range


class MpiSvmlightTraining(SvmlightTraining):
    group: MpiGroup

    def on_ranks(self, group: MpiGroup, paths: Sequence[str]) -> Model:
        """Train on the files' rows, in order."""
        self.group = group
        agree_on_arguments(group, self.options)  # before the long read
        validates = self.options.get("validation") is not None
        group.agree({"whether to validate": validates, **self.reading})
        parsed = self._read(paths, self.reading)
        fit = set_up(group, parsed.X, self._targets(parsed.y), self._options_for(parsed))
        del parsed  # the features have been shared out, so the rows as read can be freed
        return self._labelled(fit())

    def _parse(self, files: Sequence[str], reading: dict[str, Any]) -> list[ParsedRows]:
        plan, rank, parts = _plan(self.group, files), self.group.rank, []
        with self.group.together():
            for path, size, readers in (file for file in plan if rank in file.readers):
                if size is not None and _size(path) != size:
                    raise ValueError(f"{path} is not the file that rank 0 has under that name")
                part = readers.index(rank), len(readers)
                parts.append(read_rows(path, part=part, **reading | {"workers": 1}))
        return parts

    def _of_all_ranks(self, items: list[Any]) -> list[Any]:
        return [item for theirs in self.group.collect(items) for item in theirs]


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
