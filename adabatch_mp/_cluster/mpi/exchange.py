"""The one exchange of non-zeros: from some rows with all features, to all rows with some."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._data.rows import Rows, spans_of
from ..._engine.engine import balanced_cuts
from ..._kernels import loops
from ..._parallel.memory import private_zeros
from . import MPI
from .group import MpiGroup, messages, pieces

SAMPLE_PER_RANK = 2**14  # entries
LENGTHS, INDICES, VALUES = range(3)  # tags


def agree_on_cuts(group: MpiGroup, rows: Rows) -> np.ndarray:
    """Rank r will own features cuts[r] to cuts[r + 1]."""
    fraction = rows.nonzeros / max(1, sum(group.collect(rows.nonzeros)))
    sample = rows.sample(1 + int(fraction * SAMPLE_PER_RANK * group.size))
    indices, values = group.join(sample.indices), group.join(sample.values)
    pooled = Rows(indices, values, spans_of(np.array([0, len(indices)])), rows.n_features)
    return balanced_cuts(pooled, rows.n_features, group.size)


def exchange(group: MpiGroup, rows: Rows, cuts: np.ndarray) -> Rows:
    """Every rank's canonical rows, end to end, cut to this rank's features and renumbered from 0.

    Entries are received straight into their places, and sent a message at a time.
    """
    comm, ranks = group.comm, range(group.size)
    owners = [(group.rank + step) % group.size for step in ranks]  # so that ranks send in turn
    first_rows = np.cumsum([0, *group.collect(len(rows))])
    with group.together():
        bounds = np.column_stack([loops.cut_rows(rows.indices, rows.spans, cut) for cut in cuts])
        indptr = np.zeros(first_rows[-1] + 1, np.int64)

    arriving = _expect(comm, indptr[1:], first_rows, LENGTHS)
    for owner in owners:
        for message in messages(bounds[:, owner + 1] - bounds[:, owner]):
            comm.Send(message, owner, LENGTHS)
    MPI.Request.Waitall(arriving)
    np.cumsum(indptr, out=indptr)

    with group.together():
        indices = private_zeros([int(indptr[-1])], np.int32)
        values = private_zeros([int(indptr[-1])], rows.values.dtype)
    # Indices and values are split into messages at the same entries, by the values' item size.
    for array, tag in ((indices, INDICES), (values, VALUES)):
        arriving += _expect(comm, array, indptr[first_rows], tag, values.itemsize)
    for owner in owners:
        for part in _in_pieces(replace(rows, spans=bounds[:, owner : owner + 2])):
            comm.Send(part.indices - int(cuts[owner]), owner, INDICES)
            comm.Send(part.values, owner, VALUES)
    MPI.Request.Waitall(arriving)
    return Rows(indices, values, spans_of(indptr), int(cuts[group.rank + 1] - cuts[group.rank]))


def _expect(
    comm: MPI.Intracomm, array: np.ndarray, starts: np.ndarray, tag: int, item_bytes: int = 8
) -> list[MPI.Request]:
    """Start to receive array[starts[r]:starts[r + 1]] from each rank r."""
    return [
        comm.Irecv(part[piece], rank, tag)
        for rank, part in enumerate(np.split(array, starts[1:-1]))
        for piece in pieces(len(part), item_bytes)
    ]


def _in_pieces(rows: Rows) -> Iterator[Rows]:
    """Copies of the entries, a message's worth at a time. A piece may end within a row."""
    ends = np.cumsum(rows.spans[:, 1] - rows.spans[:, 0])
    for piece in pieces(rows.nonzeros, rows.values.itemsize):
        first, last = np.searchsorted(ends, [piece.start, piece.stop - 1], side="right")
        spans = rows.spans[first : last + 1].copy()
        spans[0, 0] = spans[0, 1] - (ends[first] - piece.start)
        spans[-1, 1] -= ends[last] - piece.stop
        yield replace(rows, spans=spans).copy()
