"""An ONNX graph, built a node at a time."""

from typing import Any

import numpy as np

try:
    from onnx import helper, numpy_helper
except ImportError:
    raise ImportError("ONNX needs the onnx package: pip install 'adabatch-mp[onnx]'") from None


class Graph:
    """Each value has a name, which the method that makes it returns."""

    def __init__(self) -> None:
        self.nodes: list[Any] = []
        self.constants: list[Any] = []
        self.inputs: list[Any] = []
        self.outputs: list[Any] = []

    def input(self, name: str, dtype: Any, shape: list[int | str]) -> str:
        if all(name != each.name for each in self.inputs):
            self.inputs.append(_declared(name, dtype, shape))
        return name

    def output(self, name: str, value: str, dtype: Any, shape: list[int | str]) -> None:
        if any(name == each.name for each in self.inputs):
            raise ValueError(
                f"the column {name!r} has the name of one of ONNX's outputs; rename it"
            )
        self.nodes.append(helper.make_node("Identity", [value], [name]))
        self.outputs.append(_declared(name, dtype, shape))

    def apply(self, operator: str, *operands: str | np.ndarray, **attributes: Any) -> str:
        names = [each if isinstance(each, str) else self.constant(each) for each in operands]
        result = f"adabatch/{operator.lower()}_{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, names, [result], **attributes))
        return result

    def constant(self, array: np.ndarray) -> str:
        self.constants.append(
            numpy_helper.from_array(array, f"adabatch/constant_{len(self.constants)}")
        )
        return self.constants[-1].name

    def serialised(self, opsets: dict[str, int], ir_version: int, facts: dict[str, str]) -> bytes:
        result = helper.make_model(
            helper.make_graph(self.nodes, "adabatch", self.inputs, self.outputs, self.constants),
            opset_imports=[helper.make_opsetid(*pair) for pair in opsets.items()],
            ir_version=ir_version,
            producer_name="adabatch-mp",
        )
        helper.set_model_props(result, facts)
        return result.SerializeToString()


def _declared(name: str, dtype: Any, shape: list[int | str]) -> Any:
    return helper.make_tensor_value_info(name, element_type(dtype), shape)


def element_type(dtype: Any) -> int:
    return helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
