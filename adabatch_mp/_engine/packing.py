"""A worker's passes over its share of X before training: to count features, or to pack a copy.

With kept batches an epoch reads the copy from end to end, and from 12 epochs on `adabatch` stores
each entry's count in it. The copies take as much memory as X, or half of that if rows have one
value. X stays unpacked if that is over half of the free memory, or from 2³² entries on.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._data.growing import GrowingVector
from .._data.rows import Rows
from .._kernels import loops
from .._parallel.memory import private_zeros
from .._parallel.threads import share
from .common import CommonFeatures
from .plan import Plan
from .states import FeatureStates

BLOCK_ENTRIES = 2**15  # few enough to stay in cache from one step of the work to the next
COUNTED_ENTRIES = 2**22  # between two polls
SPARE = 1.25  # the room asked for, over the size expected


class Portion(NamedTuple):
    """Some features of some rows: those from cuts[part] to the next cut."""

    rows: Rows
    cuts: np.ndarray
    part: int
    poll: Callable[[], object] | None = None  # called between blocks; it may raise, to stop
    common: CommonFeatures | None = None  # whose entries go to this worker's replica

    @property
    def row_length(self) -> float:
        return self.rows.nonzeros / len(self.rows) / (len(self.cuts) - 1)

    def gatherer(self, one_valued: bool) -> loops.Gatherer:
        gatherer = loops.Gatherer(self.rows, self.cuts, self.part, one_valued)
        if self.common:
            gatherer.redirect(self.common.index, self.common.first_slot)
        return gatherer

    def blocks(
        self, order: np.ndarray | None, one_valued: bool
    ) -> Iterator[tuple[np.ndarray, ...]]:
        """The entries, values and indptr of a few rows at a time, in `order` or else their own."""
        gatherer, n = self.gatherer(one_valued), len(self.rows if order is None else order)
        size = 1 + int(BLOCK_ENTRIES / (self.row_length + 8))
        for first in range(0, n, size):
            if self.poll:
                self.poll()
            last = min(first + size, n)
            yield gatherer.gather(np.arange(first, last) if order is None else order[first:last])


def count_features(
    own: Portion, tallies: np.ndarray, counts: np.ndarray, meet: Callable[[], None]
) -> None:
    """All workers together add to `counts` how many rows hold each feature.

    Each tallies some of the rows, in a row of `tallies`, and then adds up some of the features.
    """
    rank, workers = own.part, len(tallies)
    rows, listed = own.rows.take(share(len(own.rows), rank, workers)), 0
    overflows = np.empty(rows.nonzeros // 256 + 1, np.int32)
    size = 1 + int(COUNTED_ENTRIES / (own.row_length * workers + 8))
    for first in range(0, len(rows), size):
        if own.poll:
            own.poll()
        spans = rows.spans[first : first + size]
        listed += loops.tally_rows(rows.indices, spans, tallies[rank], overflows[listed:])
    features, times = np.unique(overflows[:listed], return_counts=True)
    loops.add_atomically(counts, features, 256 * times.astype(np.int64))
    meet()
    added = slice(*own.cuts[rank : rank + 2])
    for tally in tallies:
        counts[added] += tally[added]
    meet()


class Packed(NamedTuple):
    """One block that holds all of a worker's rows: see kernels/data/blocks.pxi."""

    entries: np.ndarray
    values: np.ndarray
    indptr: np.ndarray
    one_valued: bool


def pack(own: Portion, order: np.ndarray | None, one_valued: bool, states: FeatureStates) -> Packed:
    n, done = len(own.rows if order is None else order), 0
    entries, values = GrowingVector(np.int32), GrowingVector(own.rows.values.dtype)
    indptr = private_zeros([n + 1], np.uint32)
    for features, block_values, starts in own.blocks(order, one_valued):
        indptr[done : done + len(starts)] = entries.size + starts
        done += len(starts) - 1
        # The first rows may be far longer than the rest, so the whole matrix limits the guess.
        most = (1 + own.rows.nonzeros) / (1 + entries.size + len(features))
        growth = SPARE * min(n / done, most)
        values.extend(block_values, growth)
        states.renumber(features, entries.claim(len(features), growth))
    entries.claim(loops.BLOCK_PADDING, 1)[:] = 0
    return Packed(entries.finish(), values.finish(), indptr, one_valued)


def store_counts(packed: Packed, plan: Plan, poll: Callable[[], object] | None) -> None:
    """Count the features of each kept batch, and put the counts in its entries."""
    size, tallies = plan.settings.batch_size, private_zeros([plan.n_features], np.uint32)
    ends = np.append(packed.indptr[:-1:size], packed.indptr[-1])
    entries = packed.entries.view(np.uint32)
    at_once = 1 + COUNTED_ENTRIES * len(ends) // len(entries)
    for first in range(0, len(ends) - 1, at_once):
        if poll:
            poll()
        some = ends[first : first + at_once + 1]
        loops.store_counts(entries, some, tallies, plan.layout.slot_bits, first * size, size)
