"""Model files. docs/formats.rst describes them, and every released version must stay readable."""

from typing import Any, NamedTuple

import numpy as np

from .._data.labels import Task
from .._features.encoder import Encoder
from .._features.matrix import MatrixEncoder
from .._features.table.encoder import TableEncoder
from .._method.losses import LOSSES
from .archive import FilePath, options_from_json, options_to_json, read_archive, write_archive


class Contents(NamedTuple):
    weights: np.ndarray  # (features, outputs)
    intercept: np.ndarray
    task: Task
    options: dict[str, Any]
    history: list[dict[str, Any]]
    encoder: Encoder


def write(path: FilePath, model: Contents) -> None:
    weights, (values, arrays) = model.weights, model.encoder.to_plain()
    _check_parts(weights.shape, weights, model.intercept, model.task.classes)
    header = {
        "shape": weights.shape,
        "multilabel": model.task.multilabel,
        "encoder": {"kind": model.encoder.kind, "values": values, "arrays": list(arrays)},
        "options": options_to_json(model.options),
        "history": model.history,
    }
    with write_archive(path, "model", header) as writer:
        writer.add("intercept", model.intercept)
        if model.task.classes is not None:
            writer.add("classes", model.task.classes)
        if 2 * np.count_nonzero(weights) < weights.size:
            positions = np.flatnonzero(weights)
            writer.add("positions", positions.astype(np.min_scalar_type(weights.size)))
            writer.add("values", weights.reshape(-1)[positions])
        else:
            writer.add("weights", weights)
        for name, array in arrays.items():
            writer.add(f"encoder_{name}", array)


def read(path: FilePath) -> Contents:
    with read_archive(path, "model") as reader:
        header, intercept = reader.header, reader.read("intercept")
        if "weights" in reader:
            weights = values = reader.read("weights")
        else:
            positions, values = reader.read("positions"), reader.read("values")
            weights = np.zeros(header["shape"], values.dtype)
            weights.reshape(-1)[positions] = values.reshape(positions.shape)
        if list(weights.shape) != header["shape"]:
            raise ValueError("the weights are not of the shape in the header")
        options = options_from_json(header["options"])
        classes = reader.read("classes") if LOSSES[options["loss"]].classifies else None
        _check_parts(weights.shape, values, intercept, classes)
        if header["version"] == 1:
            header["encoder"] = {"kind": MatrixEncoder.kind, "values": header, "arrays": []}
        saved = header["encoder"]
        arrays = {name: reader.read(f"encoder_{name}") for name in saved["arrays"]}
        encoder = restore_encoder(saved["kind"], saved["values"], arrays)
        task = Task(classes, len(intercept), header["multilabel"])
        return Contents(weights, intercept, task, options, header["history"], encoder)


def restore_encoder(kind: str, values: dict[str, Any], arrays: dict[str, np.ndarray]) -> Encoder:
    kinds: dict[str, type[Encoder]] = {each.kind: each for each in (MatrixEncoder, TableEncoder)}
    return kinds[kind].from_plain(values, arrays)


def _check_parts(
    shape: tuple[int, ...], values: np.ndarray, intercept: np.ndarray, classes: np.ndarray | None
) -> None:
    if shape[1:] != (len(intercept),) or intercept.ndim != 1:
        raise ValueError("the model's weights and intercept do not fit together")
    if classes is not None and classes.shape != (max(2, len(intercept)),):
        raise ValueError("the model's weights and classes do not fit together")
    for numbers in (values, intercept):
        if numbers.dtype not in (np.float32, np.float64) or not np.isfinite(numbers).all():
            raise ValueError("the model's weights and intercept must be finite float32 or float64")
