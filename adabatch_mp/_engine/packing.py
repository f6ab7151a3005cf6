"""A worker's own copy of its entries, laid out so that an epoch reads it from end to end."""

from typing import NamedTuple

import numpy as np

from .._data.growing import GrowingVector
from .._data.rows import Rows, spans_of
from .._kernels import loops
from .._parallel.memory import private_zeros
from .plan import Plan

BLOCK_ENTRIES = 2**16  # few enough to stay in cache from one step of packing to the next
PIECE_ENTRIES = 128
SPARE = 1.25  # room asked for, over the size expected


class Packed(NamedTuple):
    """kernels/packed.pxi says what an entry holds. Entries and values end in padding."""

    entries: np.ndarray
    values: np.ndarray
    indptr: np.ndarray

    def pieces(self) -> np.ndarray:
        """Spans that cover the entries, whatever rows they are in."""
        size = int(self.indptr[-1])
        return spans_of(np.append(np.arange(0, size, PIECE_ENTRIES), size))


class Packer:
    """Gives each feature that has no slot in the table the next one from `free` on."""

    def __init__(self, rows: Rows, plan: Plan, shared_slots: np.ndarray | None, free: int) -> None:
        self.rows, self.free = rows, free
        self.batch_size, self.slot_bits = plan.method.batch_size, plan.layout.slot_bits
        shape = plan.n_features, 2 if self.slot_bits else 1
        self.slots = private_zeros(shape, np.int32) if shared_slots is None else shared_slots
        self.indices = self.values = np.empty(0)  # of the block in hand

    def pack(
        self, order: np.ndarray | None, cuts: np.ndarray, part: int, value_per_row: bool
    ) -> Packed:
        """Copy the features from cuts[part] to the next, of the rows in `order` or else of all."""
        rows, n = self.rows, len(self.rows if order is None else order)
        entries, values = GrowingVector(np.int32), GrowingVector(rows.values.dtype)
        indptr = private_zeros([n + 1], np.uint32)
        row_length = rows.nonzeros / len(rows) / (len(cuts) - 1)
        unit = self.batch_size if self.slot_bits else 1  # counting needs whole batches
        block_rows = unit * (1 + int(BLOCK_ENTRIES / (row_length + 8) / unit))
        for first in range(0, n, block_rows):
            block = slice(first, first + block_rows)
            chosen = np.arange(*block.indices(n)) if order is None else order[block]
            ends = self._gather(chosen, cuts, part, value_per_row)
            size, indptr[1:][block] = int(ends[-1]), entries.size + ends
            # The first rows may be far longer than the rest.
            expected = min(n / (first + len(ends)), (1 + rows.nonzeros) / (1 + entries.size + size))
            values.extend(self.values[: len(ends) if value_per_row else size], SPARE * expected)
            self._renumber(ends, first, entries.claim(size, SPARE * expected))
        entries.claim(loops.PACKED_PADDING, 1)[:] = cuts[part]  # the loops visit this slot
        values.claim(loops.PACKED_PADDING, 1)[:] = 0
        return Packed(entries.finish(), values.finish(), indptr)

    def _gather(
        self, order: np.ndarray, cuts: np.ndarray, part: int, value_per_row: bool
    ) -> np.ndarray:
        """Fill `indices` and `values`, and return where each row ends in them."""
        rows, ends, room = self.rows, np.empty(len(order), np.int64), len(order)
        source = rows.indices, rows.values, rows.spans, order, cuts, part, value_per_row
        while True:
            if room > len(self.indices):
                self.indices = np.zeros(int(SPARE * room), rows.indices.dtype)
                self.values = np.empty(int(SPARE * room), rows.values.dtype)
            loops.gather_rows(*source, self.indices, self.values, ends)
            room = int(ends[-1]) + loops.PACKED_PADDING
            if room <= len(self.indices):
                return ends

    def _renumber(self, ends: np.ndarray, first: int, out: np.ndarray) -> None:
        size, indices = self.batch_size, self.indices
        if self.slot_bits:
            batch_ends = np.append(ends[size - 1 : -1 : size], ends[-1])
            pairs, out = self.slots.view(np.uint32), out.view(np.uint32)
            self.free = loops.renumber_and_count(
                indices, batch_ends, pairs, self.free, out, self.slot_bits, first, size
            )
        else:
            self.free = loops.renumber(indices[: len(out)], self.slots[:, 0], self.free, out)
