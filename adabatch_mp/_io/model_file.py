"""Model files. docs/formats.rst describes them, and every released version must stay readable."""

import numpy as np

from .._labels import Task
from .._model import Model, build_model, feature_weights
from .archive import FilePath, options_from_json, options_to_json, read_archive, write_archive
from .columns import ColumnMap


def save_model(model: Model, path: FilePath) -> None:
    weights = feature_weights(model)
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
            weights = reader.read("weights")
        else:
            values = reader.read("values")
            weights = np.zeros(header["shape"], values.dtype)
            weights.reshape(-1)[reader.read("positions")] = values
        options = options_from_json(header["options"])
        classifies = options["loss"] not in ("squared", "huber")
        task = Task(reader.read("classes") if classifies else None, len(intercept))
        if (
            weights.shape != (header["shape"][0], *intercept.shape)
            or weights.dtype not in (np.float32, np.float64)
            or (task.classes is not None and len(task.classes) != max(2, task.outputs))
        ):
            raise ValueError("its weights, intercept and classes do not fit together")
        base = header["index_base"]
        return build_model(
            weights,
            intercept,
            task._replace(multilabel=header["multilabel"]),
            options,
            header["history"],
            None if base is None else ColumnMap(base, header["hash_bits"]),
        )
