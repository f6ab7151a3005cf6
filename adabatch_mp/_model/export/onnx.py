"""A model as an ONNX graph of standard operators, with results in the model's own precision."""

import json

import numpy as np

from ..._features.table.encoder import ColumnEncoder
from ..._method.losses import loss_of
from ..model_file import Contents
from ..scorecard import Scorecard
from .graph import Graph, element_type
from .onnx_table import Onnx
from .program import Program

# Every runtime since 2021 reads a matrix's versions. A table's hashes need those of 2023.
_MATRIX_VERSIONS, _TABLE_VERSIONS = ({"": 13}, 7), ({"": 18, "ai.onnx.ml": 2}, 8)
_MAX_WEIGHT_BYTES = 2**31 - 2**24  # a protocol buffer holds 2 GiB


def to_onnx(model: Contents, card: Scorecard | None, *, sparse: bool) -> bytes:
    """A matrix's input is a dense `X`, or if `sparse` each row's `indices` and `values`."""
    graph, classes, facts = Graph(), model.task.classes, {"loss": model.options["loss"]}
    if card is None:
        margins = _margins(graph, model, sparse)
        facts |= model.encoder.to_plain()[0]
    else:
        margins = _table_margins(graph, model, card)
    if classes is None:
        _add_values(graph, model, margins)
    else:
        _add_labels(graph, model, classes, margins)
        _add_scores(graph, model, margins)
        facts["classes"] = _labels(classes).tolist()
    texts = {name: json.dumps(fact) for name, fact in facts.items() if fact is not None}
    return graph.serialised(*(_TABLE_VERSIONS if card else _MATRIX_VERSIONS), texts)


def _table_margins(graph: Graph, model: Contents, card: Scorecard) -> str:
    assert isinstance(model.encoder, ColumnEncoder)
    language = Onnx(graph)
    for column in card.layout.columns:  # also those that have no effect, so that none is refused
        if column.kind != "ignore":
            graph.input(
                column.name, np.float64 if column.kind in ("number", "date") else object, ["rows"]
            )
    program = Program(card, model.encoder.target, language)
    margins = [
        graph.apply("Unsqueeze", program.margin(at), np.array([1]))
        for at in range(model.task.outputs)
    ]
    return graph.apply(
        "Cast", graph.apply("Concat", *margins, axis=1), to=element_type(model.weights.dtype)
    )


def _margins(graph: Graph, model: Contents, sparse: bool) -> str:
    weights, factors = model.weights, model.factors
    if (
        size := weights.nbytes + (0 if factors is None else 2 * factors.nbytes)
    ) > _MAX_WEIGHT_BYTES:
        raise ValueError(f"the weights take {size:,} bytes, and ONNX holds only 2 GiB")
    if sparse:
        indices = graph.input("indices", np.int64, ["rows", "entries"])
        X = graph.input("values", weights.dtype, ["rows", "entries"])
    else:
        X = graph.input("X", weights.dtype, ["rows", len(weights)])

    def times(values: str, by_feature: np.ndarray) -> str:
        if not sparse:
            return graph.apply("MatMul", values, by_feature)
        held = graph.apply("Gather", by_feature, indices)
        terms = graph.apply("Mul", held, graph.apply("Unsqueeze", values, np.array([2])))
        return graph.apply("ReduceSum", terms, np.array([1]), keepdims=0)

    products = times(X, weights)
    if factors is not None:  # (‖Σ x v‖² − Σ x² ‖v‖²) / 2
        whole = graph.apply("ReduceSumSquare", times(X, factors), axes=[1], keepdims=1)
        own = times(graph.apply("Mul", X, X), (factors**2).sum(axis=1, keepdims=True))
        pairs = graph.apply("Mul", graph.apply("Sub", whole, own), np.array(0.5, weights.dtype))
        products = graph.apply("Add", products, pairs)
    return graph.apply("Add", products, model.intercept.astype(weights.dtype))


def _add_values(graph: Graph, model: Contents, margins: str) -> None:
    values = graph.apply("Exp", margins) if loss_of(model.options).has_log_link else margins
    graph.output("prediction", values, model.weights.dtype, ["rows", len(model.intercept)])


def _add_labels(graph: Graph, model: Contents, classes: np.ndarray, margins: str) -> None:
    if model.task.multilabel:
        above = graph.apply("Greater", margins, np.zeros(1, model.weights.dtype))
        indicators = graph.apply("Cast", above, to=element_type(np.int64))
        graph.output("label", indicators, np.int64, ["rows", len(classes)])
    else:
        # The first of equal margins wins, so a margin of 0 gives the smaller label.
        best = graph.apply("ArgMax", _by_class(graph, model, margins), axis=1, keepdims=0)
        labels = _labels(classes)
        graph.output("label", graph.apply("Gather", labels, best), labels.dtype, ["rows"])


def _add_scores(graph: Graph, model: Contents, margins: str) -> None:
    dtype, outputs = model.weights.dtype, len(model.intercept)
    if not loss_of(model.options).gives_probabilities:
        graph.output("margins", margins, dtype, ["rows", outputs])
        return
    if model.task.multilabel:
        chances = graph.apply("Sigmoid", margins)
    else:
        chances = graph.apply("Softmax", _by_class(graph, model, margins), axis=1)
    graph.output("probabilities", chances, dtype, ["rows", max(outputs, 2)])


def _by_class(graph: Graph, model: Contents, margins: str) -> str:
    """A margin for each class. Of two classes, the first has the margin 0."""
    if len(model.intercept) > 1:
        return margins
    return graph.apply("Mul", margins, np.array([0, 1], model.weights.dtype))


def _labels(classes: np.ndarray) -> np.ndarray:
    """Strings, or int64 where that holds the labels exactly."""
    if classes.dtype.kind in "US":
        return classes.astype(str).astype(object)
    whole = all(label == int(label) and abs(label) < 2**63 for label in classes.tolist())
    return classes.astype(np.int64 if whole else np.float64)
