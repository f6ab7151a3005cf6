"""Model files. docs/formats.rst describes them, and every released version must stay readable."""

import numpy as np

from .._data.labels import Task
from .._method.modes import LOSSES
from .._readers.columns import ColumnMap
from .archive import FilePath, options_from_json, options_to_json, read_archive, write_archive
from .model import Model, build_model, feature_weights


def save_model(model: Model, path: FilePath) -> None:
    weights = feature_weights(model)
    _check_parts(weights.shape, weights, model.intercept_, model.classes_)
    header = {
        "shape": weights.shape,
        "multilabel": model.multilabel,
        "index_base": model.index_base,
        "hash_bits": model.hash_bits,
        "options": options_to_json(model.options),
        "history": model.history,
    }
    with write_archive(path, "model", header) as writer:
        writer.add("intercept", model.intercept_)
        if model.classes_ is not None:
            writer.add("classes", model.classes_)
        if 2 * np.count_nonzero(weights) < weights.size:
            positions = np.flatnonzero(weights)
            writer.add("positions", positions.astype(np.min_scalar_type(weights.size)))
            writer.add("values", weights.reshape(-1)[positions])
        else:
            writer.add("weights", weights)


def load_model(path: FilePath) -> Model:
    """Read what `Model.save` wrote, in this release or an earlier one. No code in it is run."""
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
        base = header["index_base"]
        return build_model(
            weights,
            intercept,
            Task(classes, len(intercept), header["multilabel"]),
            options,
            header["history"],
            None if base is None else ColumnMap(base, header["hash_bits"]),
        )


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
