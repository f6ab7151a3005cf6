"""A matrix model as the text file that LIBLINEAR's `predict` and `load_model` read."""

from collections.abc import Iterator

import numpy as np

from ..._errors import warn
from ..._method.losses import loss_of
from ..model_file import Contents

_ROWS_AT_ONCE = 2**16


def to_liblinear(model: Contents) -> Iterator[bytes]:
    _check(model)
    weights = model.weights[1 - first_index(model) :]
    lines = [f"solver_type {_solver(model)}", f"nr_class {max(len(model.intercept), 2)}"]
    if model.task.classes is not None:
        # Of two labels, LIBLINEAR gives the first to a positive margin.
        labels = model.task.classes[::-1] if len(model.intercept) == 1 else model.task.classes
        lines.append("label " + " ".join(str(int(label)) for label in labels))
    yield "\n".join([*lines, f"nr_feature {len(weights)}", "bias 1", "w", ""]).encode()
    for start in range(0, len(weights), _ROWS_AT_ONCE):
        yield _lines(weights[start : start + _ROWS_AT_ONCE])
    yield _lines(model.intercept[None])


def first_index(model: Contents) -> int:
    """The index by which LIBLINEAR, which has no index 0, will know the first column.

    A stream is read as starting at 0 even if it does not. Then the first column has no weight,
    and leaving it out keeps the indices as the file has them.
    """
    return 0 if model.encoder.index_base == 0 and not model.weights[0].any() else 1


def _lines(weights: np.ndarray) -> bytes:
    return "".join(" ".join(map(repr, row)) + "\n" for row in weights.tolist()).encode()


def _solver(model: Contents) -> str:
    """To LIBLINEAR's `predict`, the solver says only which outputs the model has."""
    if model.task.classes is None:
        return "L2R_L2LOSS_SVR"
    if not loss_of(model.options).gives_probabilities:
        return "L2R_L2LOSS_SVC"
    if len(model.intercept) == 1:
        return "L2R_LR"
    warn(
        "LIBLINEAR has no softmax, so it will give this model's labels and margins but no "
        "probabilities; ONNX gives all three"
    )
    return "MCSVM_CS"


def _check(model: Contents) -> None:
    if model.factors is not None:
        raise ValueError("LIBLINEAR's models have no factors; export this one to ONNX")
    if model.encoder.hash_bits:
        raise ValueError("the model hashes its indices, and LIBLINEAR would not")
    if model.task.multilabel or (model.task.classes is None and len(model.intercept) > 1):
        raise ValueError("LIBLINEAR predicts one label or value for a row; export to ONNX")
    if loss_of(model.options).has_log_link:
        raise ValueError("LIBLINEAR would predict the logarithm of the count; export to ONNX")
    for label in [] if model.task.classes is None else model.task.classes.tolist():
        if isinstance(label, str | bytes) or label != int(label) or abs(label) >= 2**31:
            raise ValueError(
                f"LIBLINEAR's labels are 32-bit integers, and the model has {label!r}; "
                "export to ONNX"
            )
