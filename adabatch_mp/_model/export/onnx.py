"""A matrix model as an ONNX graph of standard operators, in the model's own precision."""

import json
from typing import Any

import numpy as np

from ..._method.losses import loss_of
from ..model import Model, feature_factors, feature_weights

try:
    from onnx import helper, numpy_helper
except ImportError:
    raise ImportError("ONNX needs the onnx package: pip install 'adabatch-mp[onnx]'") from None

# Old versions, which every runtime since 2021 reads.
_OPSET, _IR_VERSION = 13, 7
_MAX_WEIGHT_BYTES = 2**31 - 2**24  # a protocol buffer holds 2 GiB


class _Graph:
    """Each value has a name, which the method that makes it returns."""

    def __init__(self) -> None:
        self.nodes: list[Any] = []
        self.constants: list[Any] = []
        self.inputs: list[Any] = []
        self.outputs: list[Any] = []

    def input(self, name: str, dtype: Any, shape: list[int | str]) -> str:
        self.inputs.append(_declared(name, dtype, shape))
        return name

    def output(self, name: str, value: str, dtype: Any, shape: list[int | str]) -> None:
        self.nodes.append(helper.make_node("Identity", [value], [name]))
        self.outputs.append(_declared(name, dtype, shape))

    def apply(self, operator: str, *operands: str | np.ndarray, **attributes: Any) -> str:
        names = [each if isinstance(each, str) else self._constant(each) for each in operands]
        result = f"{operator.lower()}_{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, names, [result], **attributes))
        return result

    def _constant(self, array: np.ndarray) -> str:
        self.constants.append(numpy_helper.from_array(array, f"constant_{len(self.constants)}"))
        return self.constants[-1].name


def _declared(name: str, dtype: Any, shape: list[int | str]) -> Any:
    return helper.make_tensor_value_info(name, _element_type(dtype), shape)


def _element_type(dtype: Any) -> int:
    return helper.np_dtype_to_tensor_dtype(np.dtype(dtype))


def to_onnx(model: Model, *, sparse: bool) -> bytes:
    """The input is a dense `X`, or if `sparse` each row's `indices` and `values`."""
    graph = _Graph()
    margins = _margins(graph, model, sparse)
    if model.classes_ is None:
        _add_values(graph, model, margins)
    else:
        _add_labels(graph, model, model.classes_, margins)
        _add_scores(graph, model, margins)
    result = helper.make_model(
        helper.make_graph(graph.nodes, "adabatch", graph.inputs, graph.outputs, graph.constants),
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name="adabatch-mp",
    )
    facts = {"loss": model.options["loss"], **model._encoder.to_plain()[0]}
    if model.classes_ is not None:
        facts["classes"] = _labels(model.classes_).tolist()
    helper.set_model_props(result, {k: json.dumps(v) for k, v in facts.items() if v is not None})
    return result.SerializeToString()


def _margins(graph: _Graph, model: Model, sparse: bool) -> str:
    weights, factors = feature_weights(model), feature_factors(model)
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
    return graph.apply("Add", products, model.intercept_.astype(weights.dtype))


def _add_values(graph: _Graph, model: Model, margins: str) -> None:
    values = graph.apply("Exp", margins) if loss_of(model.options).models_counts else margins
    graph.output("prediction", values, model.coef_.dtype, ["rows", len(model.intercept_)])


def _add_labels(graph: _Graph, model: Model, classes: np.ndarray, margins: str) -> None:
    if model.multilabel:
        above = graph.apply("Greater", margins, np.zeros(1, model.coef_.dtype))
        indicators = graph.apply("Cast", above, to=_element_type(np.int64))
        graph.output("label", indicators, np.int64, ["rows", len(classes)])
    else:
        # The first of equal margins wins, so a margin of 0 gives the smaller label.
        best = graph.apply("ArgMax", _by_class(graph, model, margins), axis=1, keepdims=0)
        labels = _labels(classes)
        graph.output("label", graph.apply("Gather", labels, best), labels.dtype, ["rows"])


def _add_scores(graph: _Graph, model: Model, margins: str) -> None:
    dtype, outputs = model.coef_.dtype, len(model.intercept_)
    if not loss_of(model.options).gives_probabilities:
        graph.output("margins", margins, dtype, ["rows", outputs])
        return
    if model.multilabel:
        chances = graph.apply("Sigmoid", margins)
    else:
        chances = graph.apply("Softmax", _by_class(graph, model, margins), axis=1)
    graph.output("probabilities", chances, dtype, ["rows", max(outputs, 2)])


def _by_class(graph: _Graph, model: Model, margins: str) -> str:
    """A margin for each class. Of two classes, the first has the margin 0."""
    if len(model.intercept_) > 1:
        return margins
    return graph.apply("Mul", margins, np.array([0, 1], model.coef_.dtype))


def _labels(classes: np.ndarray) -> np.ndarray:
    """Strings, or int64 where that holds the labels exactly."""
    if classes.dtype.kind in "US":
        return classes.astype(str).astype(object)
    whole = all(label == int(label) and abs(label) < 2**63 for label in classes.tolist())
    return classes.astype(np.int64 if whole else np.float64)
