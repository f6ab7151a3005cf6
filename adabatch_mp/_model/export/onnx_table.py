"""A table's margins in ONNX. Numbers and dates come as doubles, and categories as strings."""

import numpy as np

from .graph import Graph, element_type
from .program import Language, Value

OPERATORS = {"+": "Add", "-": "Sub", "*": "Mul", "/": "Div", "//": "Div", "%": "Mod"}
OPERATORS |= {"^": "BitwiseXor", "floor": "Floor", "log": "Log"}


class Onnx(Language):
    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    def number(self, name: str) -> str:
        return self.graph.input(name, np.float64, ["rows"])

    amount = number

    def seconds(self, name: str, is_instant: bool) -> str:
        return self.number(name)

    def category(self, name: str, levels: dict[str, int], other: int, folds: bool) -> str:
        cells = self.graph.input(name, object, ["rows"])
        return self._encode(cells, list(levels.values()), other, keys_strings=list(levels))

    def code(self, x: str, codes: np.ndarray) -> str:
        apply, other = self.graph.apply, len(codes) + 1
        key = apply("Cast", x, to=element_type(np.int64))
        keys, levels = [*codes.astype(np.int64).tolist(), 2**62], list(range(1, other + 1))
        is_whole = apply("Equal", apply("Cast", key, to=element_type(np.float64)), x)
        found = self._encode(key, levels, other, keys_int64s=keys)
        return self._unless_missing(x, apply("Where", is_whole, found, np.array(other)))

    def _encode(self, cells: str, levels: list[int], other: int, **keys: list) -> str:
        settings = {"values_int64s": levels, "default_int64": other, **keys}
        return self.graph.apply("LabelEncoder", cells, domain="ai.onnx.ml", **settings)

    def bin(self, x: str, edges: np.ndarray) -> str:
        """A binary search, in which all rows take each step together."""
        apply, step = self.graph.apply, 1 << len(edges).bit_length()
        padded = self.graph.constant(np.concatenate([[np.nan], edges, np.full(step, np.nan)]))
        below = apply("Cast", apply("IsNaN", x), to=element_type(np.int64))  # any, for its shape
        below = apply("Mul", below, np.array(0))
        while step := step // 2:
            further = apply("Add", below, np.array(step))
            reaches = apply("GreaterOrEqual", x, apply("Gather", padded, further))
            below = apply("Where", reaches, further, below)
        return self._unless_missing(x, apply("Add", below, np.array(1)))

    def _unless_missing(self, x: str, level: str) -> str:
        return self.graph.apply("Where", self.graph.apply("IsNaN", x), np.array(0), level)

    def take(self, table: np.ndarray, place: str) -> str:
        kind = np.int64 if table.dtype.kind == "i" else np.float64
        return self.graph.apply("Gather", table.astype(kind), place)

    def apply(self, operator: str, *operands: Value) -> str:
        own = [each if isinstance(each, str) else np.array(each) for each in operands]
        return self.graph.apply(OPERATORS[operator], *own)
