"""Vowpal Wabbit's text as a table: four columns for a row's head, and one for each namespace."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ..._kernels.vowpal import MAX_NAMESPACES, Examples
from ..formats import Recognised
from .chunk import Chunk, Roles
from .names import shown
from .text import TextBlock, TextReader, row_places, strings

_ENTRY = pa.struct([("name", pa.string()), ("value", pa.float32())])

_CAUSES = {
    "bar": "the line has no |, which must come before the features",
    "label": "the label {token} is not a finite number; "
    "multi-label, cost-sensitive and bandit labels are not read",
    "number": "the importance or base {token} is not a finite number; "
    "a tag must start with ' or touch the |",
    "head": "expected at most a label, an importance, a base and a tag before the |, found {token}",
    "scale": "the scale of the namespace {token} is not a number",
    "value": "the value of {token}, in the namespace {namespace}, is not a finite number",
    "overflow": "the value of {token}, in the namespace {namespace}, is too large",
    "namespaces": f"{{token}} is a namespace beyond the limit of {MAX_NAMESPACES}; "
    "a feature needs a blank between it and the |",
}


class VowpalReader(TextReader):
    format, ragged = "vw", True
    roles = Roles("label", "importance", "base", "tag")

    def __init__(self, found: Recognised):
        super().__init__(found)
        self.columns = list(self.parse(self.first_block(), None).columns)

    def parse(self, block: TextBlock, wanted: Sequence[str] | None) -> Chunk:
        examples = Examples(block.text)
        if examples.fault:
            line, kind, offset = examples.fault
            raise ValueError(f"{block.where(line)}: {self._cause(block.text, kind, offset)}")
        rows = examples.rows
        columns = {
            "label": _spans(block.text, rows["label"]),
            "importance": pa.array(rows["importance"], from_pandas=True),
            "base": pa.array(rows["base"], from_pandas=True),
            "tag": _spans(block.text, rows["tag"]),
        }
        by_row, offsets, names, values = examples.features()
        entries = pa.StructArray.from_arrays([strings(offsets, names), values], fields=list(_ENTRY))
        for namespace, ends in zip(examples.namespaces, by_row, strict=True):
            columns[self._column(namespace)] = pa.ListArray.from_arrays(ends, entries)
        return Chunk(columns, len(rows), row_places(block, rows["line"].copy()), False)

    def _column(self, namespace: bytes) -> str:
        name = namespace.decode()
        return f"|{name}" if name in (*self.roles, "default") else name or "default"

    def _cause(self, text: bytes, kind: str, offset: int) -> str:
        def word(start: int, ends: bytes) -> bytes:
            return re.split(ends, text[start : start + 200], maxsplit=1)[0]

        token = word(offset, rb"[\s|]").decode(errors="replace")
        namespace = word(text.rfind(b"|", 0, offset) + 1, rb"[\s|:]").decode(errors="replace")
        return _CAUSES[kind].format(token=shown(token), namespace=shown(namespace or "default"))


def _spans(text: bytes, spans: np.ndarray) -> pa.Array:
    """The strings with these starts and sizes, which are in order. An empty one is null."""
    starts, sizes = spans.T
    offsets = np.zeros(len(sizes) + 1, np.int32)
    np.cumsum(sizes, out=offsets[1:])
    picked = np.repeat(starts - offsets[:-1], sizes) + np.arange(offsets[-1])
    valid = np.packbits(sizes > 0, bitorder="little")
    buffers = valid, offsets, np.frombuffer(text, np.uint8)[picked]
    return pa.Array.from_buffers(pa.string(), len(sizes), list(map(pa.py_buffer, buffers)))
