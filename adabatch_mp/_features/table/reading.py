"""From a table to levels, a chunk at a time."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from ..._errors import named
from ..._kernels import encoding
from ..._method.losses import Loss
from ..._readers.tables import Chunk, open_table
from ..._readers.tables.names import match_columns
from .cells import cells_of
from .layout import Layout, Part
from .parts import Target
from .targets import bad_cell, read_labels, read_offsets, read_weights, refuse

Result = TypeVar("Result")


class Truth(NamedTuple):
    """What is to be learnt from the rows that have a label. `labelled` says which those are."""

    y: np.ndarray
    weights: np.ndarray | None
    offsets: np.ndarray | None
    labelled: np.ndarray

    @property
    def unlabelled(self) -> int:
        return len(self.labelled) - int(np.count_nonzero(self.labelled))

    @classmethod
    def join(cls, truths: Sequence["Truth"]) -> "Truth":
        def joined(name: str, usual: float) -> np.ndarray | None:
            arrays = [getattr(truth, name) for truth in truths]
            if all(array is None for array in arrays):
                return None
            pairs = zip(arrays, truths, strict=True)
            return np.concatenate([np.full(len(t.y), usual) if a is None else a for a, t in pairs])

        ys = [truth.y for truth in truths if len(truth.y)] or [np.empty(0)]
        labelled = np.concatenate([np.empty(0, bool), *(truth.labelled for truth in truths)])
        return cls(np.concatenate(ys), joined("weights", 1), joined("offsets", 0), labelled)


def read_examples(target: Target, chunk: Chunk, loss: Loss) -> tuple[Chunk, Truth]:
    """The rows that have a label. Without a column of labels, all are kept and y is to be set."""
    y, labelled = np.zeros(chunk.n_rows), np.ones(chunk.n_rows, bool)
    if target.label is not None:
        y, labelled = read_labels(target, chunk)
        if len(y) < chunk.n_rows:
            chunk = take_rows(chunk, np.flatnonzero(labelled))
        if loss.models_counts:
            refuse(y < 0, chunk, target.label, f"but {named('loss', loss.name)} needs 0 or more")
    offsets = read_offsets(target, chunk, training=True)
    return chunk, Truth(y, read_weights(target, chunk), offsets, labelled)


def take_rows(chunk: Chunk, rows: np.ndarray) -> Chunk:
    columns = {name: array.take(rows) for name, array in chunk.columns.items()}
    where = chunk.where
    return chunk._replace(columns=columns, n_rows=len(rows), where=lambda i: where(int(rows[i])))


def with_columns(chunk: Chunk, names: Sequence[str]) -> Chunk:
    """With just these columns, however it spells them. Those that it lacks are all gaps."""
    own, gaps = match_columns(names, list(chunk.columns)), pa.nulls(chunk.n_rows)
    return chunk._replace(columns={n: chunk.columns[own[n]] if n in own else gaps for n in names})


def read_levels(layout: Layout, chunk: Chunk) -> Part:
    columns, cells = layout.columns, list[Any]()
    # A file may show that it writes numbers in another way than the training data did.
    switched = chunk.decimal_comma not in (None, bool(layout.decimal_comma))
    european = layout.european.copy()
    for place, column in enumerate(columns):
        if column.kind == "ignore":
            cells.append(b"")
            continue
        cells.append(cells_of(chunk.columns[column.name], column))
        if switched and column.kind == "number":
            european[place] = chunk.decimal_comma
    levels = layout.reader.read(cells, european, chunk.n_rows)
    if isinstance(levels, encoding.Levels):
        return Part(levels, chunk.where)
    column, row = columns[levels[0]], levels[1]
    remedy = (
        f"if its values are categories, train with {named('columns', {column.name: 'category'})}"
    )
    raise bad_cell(chunk, column.name, row, f"which is not a {column.kind} like the rest; {remedy}")


def map_table(
    layout: Layout, target: Target, data: Any, function: Callable[[Chunk], Result]
) -> Iterator[Result]:
    """Apply `function` to each chunk of a table that is to be scored."""
    with open_table(data, expected=layout.inputs, usual_format=layout.format) as source:
        optional = [name for name in (target.exposure, target.base) if name is not None]
        present = match_columns(optional, source.columns)
        yield from source.map(function, [*layout.inputs, *present])
