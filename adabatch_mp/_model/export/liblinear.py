"""A matrix model as the text file that LIBLINEAR's `predict` and `load_model` read."""

from collections.abc import Iterator

import numpy as np

from ..._errors import warn
from ..._method.losses import loss_of
from ..model import Model, feature_weights

_ROWS_AT_ONCE = 2**16


def to_liblinear(model: Model) -> Iterator[bytes]:
    _check(model)
    weights = feature_weights(model)[1 - first_index(model) :]
    lines = [f"solver_type {_solver(model)}", f"nr_class {max(len(model.intercept_), 2)}"]
    if model.classes_ is not None:
        # Of two labels, LIBLINEAR gives the first to a positive margin.
        labels = model.classes_[::-1] if len(model.intercept_) == 1 else model.classes_
        lines.append("label " + " ".join(str(int(label)) for label in labels))
    yield "\n".join([*lines, f"nr_feature {len(weights)}", "bias 1", "w", ""]).encode()
    for start in range(0, len(weights), _ROWS_AT_ONCE):
        yield _lines(weights[start : start + _ROWS_AT_ONCE])
    yield _lines(model.intercept_[None])


def first_index(model: Model) -> int:
    """The index by which LIBLINEAR, which has no index 0, will know the first column.

    A stream is read as starting at 0 even if it does not. Then the first column has no weight,
    and leaving it out keeps the indices as the file has them.
    """
    return 0 if model.index_base == 0 and not feature_weights(model)[0].any() else 1


def _lines(weights: np.ndarray) -> bytes:
    return "".join(" ".join(map(repr, row)) + "\n" for row in weights.tolist()).encode()


def _solver(model: Model) -> str:
    """To LIBLINEAR's `predict`, the solver says only which outputs the model has."""
    if model.classes_ is None:
        return "L2R_L2LOSS_SVR"
    if not loss_of(model.options).gives_probabilities:
        return "L2R_L2LOSS_SVC"
    if len(model.intercept_) == 1:
        return "L2R_LR"
    warn(
        "LIBLINEAR has no softmax, so it will give this model's labels and margins but no "
        "probabilities; ONNX gives all three"
    )
    return "MCSVM_CS"


def _check(model: Model) -> None:
    if model.factors_ is not None:
        raise ValueError("LIBLINEAR's models have no factors; export this one to ONNX")
    if model.hash_bits:
        raise ValueError("the model hashes its indices, and LIBLINEAR would not")
    if model.multilabel or (model.classes_ is None and len(model.intercept_) > 1):
        raise ValueError("LIBLINEAR predicts one label or value for a row; export to ONNX")
    if loss_of(model.options).models_counts:
        raise ValueError("LIBLINEAR would predict the logarithm of the count; export to ONNX")
    for label in [] if model.classes_ is None else model.classes_.tolist():
        if isinstance(label, str | bytes) or label != int(label) or abs(label) >= 2**31:
            raise ValueError(
                f"LIBLINEAR's labels are 32-bit integers, and the model has {label!r}; "
                "export to ONNX"
            )
