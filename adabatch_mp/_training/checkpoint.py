"""Checkpoints: all that a training needs to go on, stored so that any number of workers can."""

import hashlib
import os
from collections import deque
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np

from .._data.problem import Problem
from .._errors import named
from .._kernels import loops
from .._method.options import Request, Settings
from .._model.archive import (
    FilePath,
    Reader,
    Refusal,
    check_writable,
    options_from_json,
    options_to_json,
    read_archive,
    write_archive,
)
from .._parallel.threads import map_blocks
from .experience import Experience

# These are whole on every rank. Other arrays go by feature, with the intercept last.
BY_ROW = ("derivatives", "errors")


class Saved(NamedTuple):
    settings: Settings
    experience: Experience | None  # without its fields; the first release had none
    history: list[dict[str, Any]]
    curve: list[list[float]]
    finished: bool


class Checkpoint:
    def __init__(
        self,
        path: FilePath,
        problem: Problem,
        validation: Problem | None,
        start: np.ndarray | None,
        requested: Request,
        data: str | None = None,
    ) -> None:
        """`data` is the fingerprint of all the rows, if the problem has only some."""
        self.path, self.group, self.requested = path, problem.group, requested
        self.n_features = int(self.group.sum(np.array(problem.rows.n_features)))
        self.sources = {
            "data": data or fingerprint(problem),
            "validation data": validation and fingerprint(validation),
            "init": None if start is None else _start_fingerprint(problem, start),
        }
        self.saved: Saved | None = None
        exists = self.group.any(os.path.exists(path))
        with self.group.together():
            if self.group.is_root:
                check_writable(path)
            if exists:
                with read_archive(path, "checkpoint") as reader:
                    self.saved = self._accept(reader)

    def _accept(self, reader: Reader) -> Saved:
        header, advice = reader.header, "delete it or choose another path"
        # An option that came after the checkpoint's release had its default in effect.
        requested, chosen = (
            Request().shaping() | options_from_json(header[key]) for key in ("requested", "chosen")
        )
        if header["version"] == 1 and requested["mode"] == "adabatch":  # the default then
            requested["mode"] = "auto"
        for name, value in self.requested.shaping().items():
            if value not in (requested[name], chosen[name]):
                made_with = (chosen if name == "mode" else requested)[name]
                raise Refusal(
                    f"checkpoint {self.path} was made with {named(name, made_with)}, "
                    f"not {value!r}; {advice}"
                )
        # The options come first, as some of them, such as class_weight, change the fingerprint.
        for name, mark in self.sources.items():
            if header["sources"][name] != mark:
                raise Refusal(f"checkpoint {self.path} was made with other {name}; {advice}")
        arrays = {name: reader.read(f"experience_{name}") for name in header.get("experience", ())}
        experience = Experience.from_arrays(arrays) if arrays else None
        progress = {"curve": []} | header["progress"]
        return Saved(self.requested.settle(**chosen), experience, **progress)

    def restore(self, state: dict[str, np.ndarray]) -> None:
        with self.group.together(), read_archive(self.path, "checkpoint") as reader:
            for name, array in state.items():
                if name in BY_ROW:
                    array[:] = reader.read(name)
                else:
                    first = self.group.first_feature
                    array[:-1] = reader.read(name, slice(first, first + len(array) - 1))
                    array[-1] = reader.read(f"{name}_intercept")

    def save(self, saved: Saved, state: dict[str, np.ndarray]) -> None:
        experience = saved.experience.to_arrays() if saved.experience else {}
        header = {
            "sources": self.sources,
            "requested": options_to_json(self.requested.shaping()),
            "chosen": options_to_json(saved.settings.shaping()),
            "progress": {name: getattr(saved, name) for name in ("history", "curve", "finished")},
            "experience": list(experience),
        }
        parts = {
            name: self.group.parts_at_root(array[:-1])
            for name, array in state.items()
            if name not in BY_ROW
        }

        def finish_sending() -> None:
            for rest in parts.values():
                deque(rest, maxlen=0)

        with self.group.together(), ExitStack() as stack:
            stack.callback(finish_sending)  # also if the root fails, or the others would hang
            if self.group.is_root:
                writer = stack.enter_context(write_archive(self.path, "checkpoint", header))
                for name, array in experience.items():
                    writer.add(f"experience_{name}", array)
                for name, array in state.items():
                    if name in BY_ROW:
                        writer.add(name, array)
                    else:
                        shape = (self.n_features, array.shape[1])
                        writer.add_parts(name, shape, array.dtype, parts[name])
                        writer.add(f"{name}_intercept", array[-1])


def fingerprint(problem: Problem) -> str:
    """Saved checkpoints hold this, so it must never change."""
    rows, group = problem.rows, problem.group

    def hash_block(block: slice) -> int:
        spans = rows.spans[block]
        return loops.fingerprint_rows(
            rows.indices, rows.values, spans, block.start, group.first_feature
        )

    hashes = np.array(map_blocks(hash_block, len(rows), 4 * rows.nonzeros, None), np.uint64)
    entries, width = group.sum(np.array([hashes.sum(), rows.n_features], np.uint64)).tolist()
    classes = None if problem.task.classes is None else problem.task.classes.tolist()
    digest = hashlib.sha256(repr((entries, width, problem.dtype.name, classes)).encode())
    digest.update(problem.targets.data)
    if problem.sample_weight is not None:
        digest.update(problem.sample_weight.data)
    if problem.offsets is not None:
        digest.update(b"offsets" + problem.offsets.tobytes())
    return digest.hexdigest()


def _start_fingerprint(problem: Problem, start: np.ndarray) -> str:
    """Each weight's bits times an odd number for its place: a sum, so any split gives the same."""
    weights = start[:-1].reshape(-1).view(f"u{start.itemsize}")
    first = problem.group.first_feature * start.shape[1]
    places = 2 * np.arange(first, first + len(weights), dtype=np.uint64) + np.uint64(1)
    total = problem.group.sum(np.array((weights * places).sum()))
    return f"{int(total):x} {hashlib.sha256(start[-1].data).hexdigest()}"
