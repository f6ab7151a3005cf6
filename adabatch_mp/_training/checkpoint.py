"""Checkpoints: all that a training needs to go on, stored so that any number of workers can.

The header's keys are:

- `sources`: Fingerprints of the `data`, the `validation data` and `init`.
- `requested`: The options as given, without the four that may change.
- `chosen`: The same with the automatic choices resolved, and `shrinkage` and `advised`, which
  held-out rows set. A resumed run keeps these.
- `encoder`: For a table: `values` and `arrays` as in a model, with `encoder_NAME` arrays.
- `planning`: For a table: fingerprints of the arguments that were `asked` of the encoding, whether
  training `merges` copies of a row, and whether it keeps the rows `packed`, as levels.
- `progress`: The `history` and `curve` so far, and whether the run has `finished`.
- `experience`: The names of the `experience_NAME` arrays.

Its arrays are:

- `weights`: Of shape (features, outputs), for the conditioned columns. Under `auto`, divided by the
  scale.
- `memory`: Likewise: Adagrad's sums of squares, or SAGA's mean gradient.
- `best`: Likewise, with `patience`: the weights of least validation loss.
- `squares`: Under `auto`, as in the optimiser's state; so are `allowance` and `slack`.
- `NAME_intercept`: The intercept's part of each of these.
- `experience_NAME`: `numbers` and the conditioning, each stored whole.
- `derivatives`: For SAGA, each row's last loss derivative, of shape (rows, outputs).
- `errors`: Under `auto` with the logistic loss on large data: the size of each row's last
  derivative if the data is nearly separable, and else zeros.

Factors are in `factors` and `best_factors`, with the optimiser's arrays for them.

Version 2 holds no encoding: a table's is planned again by that version's rules, and no copies are
merged. Version 1 has no curve and no optimiser state. It resumes in the mode that made it, on
unconditioned columns.
"""

import hashlib
import os
from collections import deque
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._data.parameters import FeatureArrays, Parameters
from .._data.problem import Problem
from .._errors import named
from .._features.table.encoder import ColumnEncoder
from .._method.options import Request, Settings
from .._model.archive import (
    ArchiveReader,
    FilePath,
    Refusal,
    check_writable,
    options_from_json,
    options_to_json,
    read_archive,
    write_archive,
)
from .._parallel.threads import map_blocks
from .._solvers.state import OptimiserState
from .source import Source

REMEDY = "delete it or choose another path"


@dataclass(kw_only=True)
class PlannedSource(Source):
    """A table's. Its checkpoint holds the encoder, so that resuming does not plan again."""

    planning: dict[str, Any]


class SavedPlanning(NamedTuple):
    encoder: ColumnEncoder | None = None
    merges: bool | None = None  # whether copies of a row were merged
    is_of_version_2: bool = False  # which holds no encoder
    packed: bool | None = None  # whether the rows were kept as levels, which rounds differently


def saved_planning(path: FilePath | None, asked: dict[str, str]) -> SavedPlanning:
    """`asked` has the fingerprints of the arguments that planning would look at."""
    if path is None or not os.path.isfile(path):
        return SavedPlanning()
    with read_archive(path, "checkpoint") as reader:
        if reader.header["version"] <= 2:
            return SavedPlanning(merges=False, is_of_version_2=True)
        if "planning" not in reader.header:
            raise Refusal(f"checkpoint {path} was made with other data; {REMEDY}")
        planning, saved = reader.header["planning"], reader.header["encoder"]
        for name, mark in asked.items():
            if planning["asked"].get(name, mark) != mark:
                raise Refusal(f"checkpoint {path} was made with other {name}; {REMEDY}")
        arrays = {name: reader.read(f"encoder_{name}") for name in saved["arrays"]}
        encoder = ColumnEncoder.from_plain(saved["values"], arrays)
        return SavedPlanning(encoder, planning["merges"], packed=planning.get("packed"))


class Saved(NamedTuple):
    settings: Settings
    state: OptimiserState | None  # without its fields; the first release had none
    history: list[dict[str, Any]]
    curve: list[list[float]]
    finished: bool


class Checkpoint:
    def __init__(
        self,
        path: FilePath,
        problem: Problem,
        data: str,
        source: Source,
        init: Parameters | None,
        requested: Request,
    ) -> None:
        """`data` is the fingerprint of all the rows, of which the problem may have only some."""
        self.path, self.group, self.requested = path, problem.group, requested
        self.n_features, self.own = problem.n_features, problem.own_features
        self.table: dict[str, Any] = {}
        self.table_arrays: dict[str, np.ndarray] = {}
        if isinstance(source, PlannedSource):
            values, self.table_arrays = source.encoder.to_plain()
            encoder = {"values": values, "arrays": list(self.table_arrays)}
            self.table = {"encoder": encoder, "planning": source.planning}
        self.sources = {
            "data": data,
            "validation data": source.validation and fingerprint(source.validation),
            "init": init and _init_fingerprint(init),
        }
        self.saved: Saved | None = None
        exists = self.group.any(os.path.exists(path))
        with self.group.together():
            if self.group.is_root:
                check_writable(path)
            if exists:
                with read_archive(path, "checkpoint") as reader:
                    self.saved = self._accept(reader)

    def _accept(self, reader: ArchiveReader) -> Saved:
        header = reader.header
        # An option that came after the checkpoint's release had its default in effect.
        requested, chosen = (
            Request().shaping() | options_from_json(header[key]) for key in ("requested", "chosen")
        )
        if header["version"] == 1 and requested["mode"] == "adabatch":  # the default then
            requested["mode"] = "auto"
        if header["version"] == 2 and self.table and not self.requested.batch_size:
            requested["batch_size"] = None  # a table's was recorded as if it were given
        for name, value in self.requested.shaping().items():
            if value not in (requested[name], chosen[name]):
                made_with = (chosen if name == "mode" else requested)[name]
                raise Refusal(
                    f"checkpoint {self.path} was made with {named(name, made_with)}, "
                    f"not {value!r}; {REMEDY}"
                )
        # The options come first, as some of them, such as class_weight, change the fingerprint.
        for name, mark in self.sources.items():
            if header["sources"][name] != mark:
                raise Refusal(f"checkpoint {self.path} was made with other {name}; {REMEDY}")
        arrays = {name: reader.read(f"experience_{name}") for name in header.get("experience", ())}
        state = OptimiserState.from_arrays(arrays) if arrays else None
        progress = {"curve": []} | header["progress"]
        return Saved(self.requested.settle(**chosen), state, **progress)

    def restore(self, by_feature: FeatureArrays, by_row: dict[str, np.ndarray]) -> None:
        with self.group.together(), read_archive(self.path, "checkpoint") as reader:
            for name, array in by_row.items():
                array[:] = reader.read(name)
            for name in by_feature:
                features, intercept = by_feature.parts(name)
                features[:] = reader.read(name, self.own)
                intercept[:] = reader.read(f"{name}_intercept")

    def save(self, saved: Saved, by_feature: FeatureArrays, by_row: dict[str, np.ndarray]) -> None:
        """Arrays that go by row are whole on every rank."""
        state = saved.state.to_arrays() if saved.state else {}
        header = {
            "sources": self.sources,
            "requested": options_to_json(self.requested.shaping()),
            "chosen": options_to_json(saved.settings.shaping()),
            "progress": {name: getattr(saved, name) for name in ("history", "curve", "finished")},
            "experience": list(state),
            **self.table,
        }
        parts = {name: self.group.parts_at_root(by_feature.parts(name)[0]) for name in by_feature}

        def finish_sending() -> None:
            for rest in parts.values():
                deque(rest, maxlen=0)

        with self.group.together(), ExitStack() as stack:
            stack.callback(finish_sending)  # also if the root fails, or the others would hang
            if self.group.is_root:
                writer = stack.enter_context(write_archive(self.path, "checkpoint", header))
                for name, array in state.items():
                    writer.add(f"experience_{name}", array)
                for name, array in self.table_arrays.items():
                    writer.add(f"encoder_{name}", array)
                for name, array in by_row.items():
                    writer.add(name, array)
                for name, array in by_feature.items():
                    shape = (self.n_features, array.shape[1])
                    writer.add_parts(name, shape, array.dtype, parts[name])
                    writer.add(f"{name}_intercept", by_feature.parts(name)[1])


def fingerprint(problem: Problem) -> str:
    """Saved checkpoints hold this, so it must never change."""
    rows, group = problem.rows, problem.group
    hash_block = partial(rows.fingerprint, first_feature=group.first_feature)
    hashes = np.array(map_blocks(hash_block, len(rows), 4 * problem.nonzeros, None), np.uint64)
    entries, width = group.sum(np.array([hashes.sum(), rows.n_features], np.uint64)).tolist()
    classes = None if problem.task.classes is None else problem.task.classes.tolist()
    digest = hashlib.sha256(repr((entries, width, problem.dtype.name, classes)).encode())
    digest.update(problem.targets.data)
    if problem.sample_weight is not None:
        digest.update(problem.sample_weight.data)
    if problem.offsets is not None:
        digest.update(b"offsets" + problem.offsets.tobytes())
    return digest.hexdigest()


def _init_fingerprint(init: Parameters) -> str:
    """The sum of each weight's bits times an odd number for its place."""
    bits = init.weights.reshape(-1).view(f"u{init.weights.itemsize}")
    total = (bits * (2 * np.arange(len(bits), dtype=np.uint64) + np.uint64(1))).sum()
    rest = init.intercept.tobytes() + (b"" if init.factors is None else init.factors.tobytes())
    return f"{int(total):x} {hashlib.sha256(rest).hexdigest()}"
