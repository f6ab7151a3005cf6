"""A worker's own copy of its entries, laid out so that an epoch reads it from end to end."""

from dataclasses import replace

import numpy as np

from ._growing import GrowingVector
from ._kernels import loops
from ._parallel.memory import private_zeros
from ._plan import Plan
from ._rows import Rows, spans_of

BLOCK_ENTRIES = 2**16  # few enough to stay in cache from one step of packing to the next
SPARE = 1.25  # room asked for, over the size expected


class Packer:
    """Gives each feature that has no slot in the table the next one from `free` on."""

    def __init__(self, rows: Rows, plan: Plan, shared_slots: np.ndarray | None, free: int) -> None:
        self.rows, self.free = rows, free
        self.batch_size, self.slot_bits = plan.method.batch_size, plan.layout.slot_bits
        shape = plan.n_features, 2 if self.slot_bits else 1
        self.slots = private_zeros(shape, np.int32) if shared_slots is None else shared_slots

    def pack(
        self, order: np.ndarray | None, cuts: np.ndarray, part: int, value_per_row: bool
    ) -> Rows:
        """Copy the features from cuts[part] to the next, of the rows in `order` or else of all."""
        rows, n = self.rows, len(self.rows if order is None else order)
        entries, values = GrowingVector(np.int32), GrowingVector(rows.values.dtype)
        indptr = private_zeros([n + 1], np.int64)
        row_length = rows.nonzeros / len(rows) / (len(cuts) - 1)
        unit = self.batch_size if self.slot_bits else 1  # counting needs whole batches
        block_rows = unit * (1 + int(BLOCK_ENTRIES / (row_length + 8) / unit))
        indices = block_values = np.empty(0)
        for first in range(0, n, block_rows):
            block = slice(first, first + block_rows)
            spans, ends = rows.spans[block if order is None else order[block]], indptr[1:][block]
            room = max(len(spans), replace(rows, spans=spans).nonzeros) + loops.PACKED_PADDING
            if room > len(indices):
                indices = np.zeros(2 * room, rows.indices.dtype)
                block_values = np.empty(2 * room, rows.values.dtype)
            loops.gather_rows(
                rows.indices,
                rows.values,
                spans,
                cuts,
                part,
                value_per_row,
                indices,
                block_values,
                ends,
            )
            # The first rows may be far longer than the rest.
            size = int(ends[-1])
            growth = SPARE * min(
                n / (first + len(spans)), rows.nonzeros / (entries.size + size or 1)
            )
            growth = max(growth, SPARE)
            values.extend(block_values[: len(spans) if value_per_row else size], growth)
            self._renumber(indices, ends, first, entries.claim(size, growth))
            ends += indptr[first]
        for vector in (entries, values):
            vector.claim(loops.PACKED_PADDING, 1)[:] = 0
        return replace(
            rows, indices=entries.finish(), values=values.finish(), spans=spans_of(indptr)
        )

    def _renumber(self, indices: np.ndarray, ends: np.ndarray, first: int, out: np.ndarray) -> None:
        size = self.batch_size
        if self.slot_bits:
            batch_ends = np.append(ends[size - 1 : -1 : size], ends[-1])
            pairs, out = self.slots.view(np.uint32), out.view(np.uint32)
            self.free = loops.renumber_and_count(
                indices, batch_ends, pairs, self.free, out, self.slot_bits, first, size
            )
        else:
            self.free = loops.renumber(indices[: len(out)], self.slots[:, 0], self.free, out)
