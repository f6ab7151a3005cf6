"""Model files, as in docs/internals/formats.rst. Every released version must stay readable."""

from typing import Any, NamedTuple

import numpy as np

from .._data.labels import Task
from .._features.encoder import Encoder
from .._features.matrix import MatrixEncoder
from .._features.table.encoder import ColumnEncoder
from .._method.losses import LOSSES
from .._readers.labels import label_text
from .archive import (
    ArchiveReader,
    ArchiveWriter,
    FilePath,
    options_from_json,
    options_to_json,
    read_archive,
    write_archive,
)

_FACTOR_MEMBERS = "factors", "factors_positions", "factors_values"


class Contents(NamedTuple):
    weights: np.ndarray  # (features, outputs)
    intercept: np.ndarray
    task: Task
    options: dict[str, Any]
    history: list[dict[str, Any]]
    encoder: Encoder
    optimiser_state: dict[str, np.ndarray]
    curve: list[list[float]]
    factors: np.ndarray | None

    @property
    def output_names(self) -> list[str]:
        """Empty if there is only one output."""
        labels = (
            range(self.task.outputs) if self.task.classes is None else self.task.classes.tolist()
        )
        return list(map(label_text, labels)) if self.task.outputs > 1 else []


def write(path: FilePath, model: Contents) -> None:
    weights, (values, arrays) = model.weights, model.encoder.to_plain()
    _check_parts(weights, model.intercept, model.task.classes, model.factors)
    header = {
        "shape": weights.shape,
        "factors": None if model.factors is None else model.factors.shape[1],
        "multilabel": model.task.multilabel,
        "encoder": {"kind": model.encoder.kind, "values": values, "arrays": list(arrays)},
        "options": options_to_json(model.options),
        "history": model.history,
        "curve": model.curve,
        "experience": {name: array.shape for name, array in model.optimiser_state.items()},
    }
    with write_archive(path, "model", header) as writer:
        writer.add("intercept", model.intercept)
        if model.task.classes is not None:
            writer.add("classes", model.task.classes)
        _add_mostly_zero(writer, ("weights", "positions", "values"), weights)
        if model.factors is not None:
            _add_mostly_zero(writer, _FACTOR_MEMBERS, model.factors)
        for name, array in model.optimiser_state.items():
            _add_mostly_zero(writer, _state_members(name), array)
        for name, array in arrays.items():
            writer.add(f"encoder_{name}", array)


def read(path: FilePath) -> Contents:
    with read_archive(path, "model") as reader:
        header, intercept = reader.header, reader.read("intercept")
        weights = _read_mostly_zero(reader, ("weights", "positions", "values"), header["shape"])
        optimiser_state = {
            name: _read_mostly_zero(reader, _state_members(name), shape)
            for name, shape in header.get("experience", {}).items()
        }
        options = options_from_json(header["options"])
        classes = reader.read("classes") if LOSSES[options["loss"]].classifies else None
        factors = None
        if rank := header.get("factors"):
            factors = _read_mostly_zero(reader, _FACTOR_MEMBERS, [len(weights), rank])
        _check_parts(weights, intercept, classes, factors)
        if header["version"] == 1:
            header["encoder"] = {"kind": MatrixEncoder.kind, "values": header, "arrays": []}
        saved = header["encoder"]
        arrays = {name: reader.read(f"encoder_{name}") for name in saved["arrays"]}
        encoder = restore_encoder(saved["kind"], saved["values"], arrays)
        task = Task(classes, len(intercept), header["multilabel"])
        history, curve = header["history"], header.get("curve", [])
        return Contents(
            weights, intercept, task, options, history, encoder, optimiser_state, curve, factors
        )


def restore_encoder(kind: str, values: dict[str, Any], arrays: dict[str, np.ndarray]) -> Encoder:
    kinds: dict[str, type[Encoder]] = {each.kind: each for each in (MatrixEncoder, ColumnEncoder)}
    return kinds[kind].from_plain(values, arrays)


def _state_members(name: str) -> tuple[str, str, str]:
    return f"experience_{name}", f"experience_{name}_positions", f"experience_{name}_values"


def _add_mostly_zero(
    writer: ArchiveWriter, members: tuple[str, str, str], array: np.ndarray
) -> None:
    """Write the array whole, or else the positions and values of its non-zeros."""
    if 2 * np.count_nonzero(array) < array.size:
        positions = np.flatnonzero(array)
        writer.add(members[1], positions.astype(np.min_scalar_type(array.size)))
        writer.add(members[2], array.reshape(-1)[positions])
    else:
        writer.add(members[0], array)


def _read_mostly_zero(
    reader: ArchiveReader, members: tuple[str, str, str], shape: list
) -> np.ndarray:
    if members[0] in reader:
        array = reader.read(members[0])
    else:
        positions, values = reader.read(members[1]), reader.read(members[2])
        array = np.zeros(shape, values.dtype)
        array.reshape(-1)[positions] = values.reshape(positions.shape)
    if list(array.shape) != shape:
        raise ValueError(f"the {members[0]} are not of the shape in the header")
    return array


def _check_parts(
    weights: np.ndarray,
    intercept: np.ndarray,
    classes: np.ndarray | None,
    factors: np.ndarray | None,
) -> None:
    if weights.shape[1:] != (len(intercept),) or intercept.ndim != 1:
        raise ValueError("the model's weights and intercept do not fit together")
    if classes is not None and classes.shape != (max(2, len(intercept)),):
        raise ValueError("the model's weights and classes do not fit together")
    if factors is not None and not (len(intercept) == 1 and np.isfinite(factors).all()):
        raise ValueError("the model's factors must be finite, and it must have one output")
    for numbers in (weights, intercept):
        if numbers.dtype not in (np.float32, np.float64) or not np.isfinite(numbers).all():
            raise ValueError("the model's weights and intercept must be finite float32 or float64")
