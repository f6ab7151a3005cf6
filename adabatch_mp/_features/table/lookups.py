"""From terms to the lookups by which the kernels compute them: see _data/table_rows.py."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ..._data.table_rows import Lookups
from .parts import CUTS, Field, Term, View

MOST_SMALL_CELLS = 2**10  # eight such lookups must number their cells in 16 bits
MOST_CROSS_CELLS = 2**8  # of a small cross, as each cell costs in every batch, even if it is empty
QUESTIONS = 6  # of a tree, as the kernel has them
_CELLS = np.arange(MOST_SMALL_CELLS, dtype=np.int32)


def record_type(fields: Sequence[Field]) -> np.dtype:
    """Each field that gives one level has the fewest bytes that hold it, under its number."""
    return np.dtype(
        [
            (str(number), np.min_scalar_type(field.n_levels - 1).newbyteorder("<"))
            for number, field in enumerate(fields)
            if not field.gives_bags
        ]
    )


def lookups_of(fields: Sequence[Field], terms: Sequence[Term], starts: Sequence[int]) -> Lookups:
    """Terms that look at a bag, or have factors, are left out."""
    builder = _Builder(fields)
    builder.rank([view for term in terms for view in term.views if view.name == CUTS])
    bags, last = {number for number, field in enumerate(fields) if field.gives_bags}, None
    for term, start in zip(terms, starts, strict=False):
        own, larges = [view.field for view in term.views], len(builder.large)
        is_looked_up = bags.isdisjoint(own) and not term.has_factors
        if is_looked_up:
            if len(own) == 1 and fields[own[0]].n_levels <= MOST_SMALL_CELLS:
                builder.add_single(term, start, joins=own == last)
            elif not builder.add_tree(term, start):
                builder.add_cross(term, start)
        is_small = is_looked_up and len(builder.large) == larges
        builder.of_terms.append(len(builder.small) - 1 if is_small else -1)
        last = own if is_looked_up else None
    return builder.finish(starts[-1])


class _Pool:
    def __init__(self, dtype: type) -> None:
        self.parts: list[np.ndarray] = [np.zeros(0, dtype)]
        self.size = 0

    def add(self, array: np.ndarray | None) -> int:
        """Return where it starts, or −1 for None."""
        if array is None:
            return -1
        self.parts.append(array)
        self.size += len(array)
        return self.size - len(array)

    def joined(self) -> np.ndarray:
        return np.concatenate(self.parts, dtype=self.parts[0].dtype)


class _Builder:
    def __init__(self, fields: Sequence[Field]) -> None:
        self.fields, self.record = fields, record_type(fields)
        self.readers: list[list[int]] = []
        self.uses: list[int] = []
        self.reader_of: dict[tuple[int, int, int], int] = {}
        self.groups, self.values = _Pool(np.int32), _Pool(np.float32)
        self.thresholds: dict[int, tuple[int, list[int]]] = {}  # by a view's id, with its ranker
        self.small: list[list[int]] = []
        # For each small lookup, its terms: their first features, and the groups and values by cell.
        self.columns: list[list[tuple[int, np.ndarray, np.ndarray]]] = []
        self.large: list[list[int]] = []
        self.scales: list[float] = []
        self.of_terms: list[int] = []

    def add_reader(self, view: View) -> int:
        kind, offset = self.record.fields[str(view.field)][:2]  # type: ignore[index]
        mask = -1 if kind.itemsize == 4 else 256**kind.itemsize - 1
        last = 0 if view.groups is None else len(view.groups) - 1
        pooled = self.groups.add(view.groups), last, self.values.add(view.values)
        self.readers.append([offset, mask, view.size, *pooled])
        return len(self.readers) - 1

    def use(self, views: Sequence[View]) -> list[int]:
        """Where a lookup's readers are listed, and their number. Equal views share a reader."""
        for view in views:
            key = view.field, id(view.groups), id(view.values)
            if key not in self.reader_of or self.readers[self.reader_of[key]][2] != view.size:
                self.reader_of[key] = self.add_reader(view)
            self.uses.append(self.reader_of[key])
        return [len(self.uses) - len(views), len(views)]

    def add_small(self, start: int, views: Sequence[View], questions: Sequence[int] = ()) -> None:
        padding = [0] * (3 * QUESTIONS - len(questions))
        self.small.append([start, 0, 0, *self.use(views), *questions, *padding])
        self.columns.append([])

    def add_terms_cells(self, term: Term, start: int) -> None:
        values = np.float32(term.scale).repeat(term.size)
        self.columns[-1].append((start, _CELLS[: term.size], values))

    def rank(self, views: list[View]) -> None:
        """The trees' views of a field cut one order of its levels. A level's place in that order is
        found once, and each view is then a few comparisons."""
        by_field = defaultdict[int, dict[int, np.ndarray]](dict)
        for view in views:
            if view.groups is not None and view.values is None:
                by_field[view.field][id(view)] = view.groups
        for field, own in by_field.items():
            if self.fields[field].gives_bags or len(set(map(len, own.values()))) > 1:
                continue
            groups = np.array(list(own.values()))
            _, firsts, ranks = np.unique(groups.sum(0), return_index=True, return_inverse=True)
            by_rank = groups[:, firsts]
            if (np.diff(by_rank) < 0).any() or not np.array_equal(by_rank[:, ranks], groups):
                continue
            ranker = self.add_reader(View(field, len(firsts), ranks.astype(np.int32)))
            below = (by_rank[:, :, None] <= np.arange(QUESTIONS)).sum(axis=1) - 1
            self.thresholds |= {
                key: (ranker, row) for key, row in zip(own, below.tolist(), strict=True)
            }
        self.rankers = len(self.readers)

    def add_tree(self, term: Term, start: int) -> bool:
        """Say whether the term is one."""
        if term.hashed or not all(id(view) in self.thresholds for view in term.views):
            return False
        questions, stride = list[int](), 1
        for view in reversed(term.views):
            ranker, thresholds = self.thresholds[id(view)]
            if view.size > QUESTIONS + 1:
                return False
            for threshold in thresholds[: view.size - 1]:
                questions += ranker, threshold, stride
            stride *= view.size
        if len(questions) > 3 * QUESTIONS:
            return False
        self.add_small(start, (), questions)
        self.add_terms_cells(term, start)
        return True

    def add_single(self, term: Term, start: int, joins: bool) -> None:
        """If it `joins` the term before it, both are one lookup."""
        (view,) = term.views
        levels = _CELLS[: self.fields[view.field].n_levels]
        if not joins:
            self.add_small(start, [View(view.field, len(levels))])
        scale = np.float32(term.scale)
        values = scale.repeat(len(levels)) if view.values is None else scale * view.values
        self.columns[-1].append((start, view.group_of(levels), values))

    def add_cross(self, term: Term, start: int) -> None:
        is_plain = not term.hashed and all(view.values is None for view in term.views)
        if is_plain and term.size <= MOST_CROSS_CELLS:
            self.add_small(start, term.views)
            self.add_terms_cells(term, start)
        else:
            self.large.append([start, term.buckets, *self.use(term.views)])
            self.scales.append(term.scale)

    def finish(self, n_features: int) -> Lookups:
        small = np.array([*self.small, [n_features, *[0] * (4 + 3 * QUESTIONS)]], np.int32)
        small[1:, 1] = np.cumsum([len(own[0][1]) for own in self.columns])
        flat = [
            (first, *each)
            for first, own in zip(small[:, 1].tolist(), self.columns, strict=False)
            for each in own
        ]
        first_cells, starts, groups, values = zip(*flat, strict=True) if flat else [()] * 4
        sizes = np.array(list(map(len, groups)), np.intp)
        cells = np.arange(sizes.sum()) + np.repeat(first_cells - sizes.cumsum() + sizes, sizes)
        features = np.concatenate([_CELLS[:0], *groups]) + np.repeat(starts, sizes)
        amounts = np.concatenate([np.zeros(0, np.float32), *values], dtype=np.float32)
        # By cell, so that two entries in a row seldom wait for each other's feature.
        kept = np.flatnonzero(amounts)
        kept = kept[np.argsort(cells[kept], kind="stable")]
        small[:, 2] = cells[kept].searchsorted(small[:, 1])
        return Lookups(
            np.array(self.readers, np.int32),
            self.rankers,
            np.array(self.uses, np.int32),
            self.groups.joined(),
            self.values.joined(),
            small,
            cells[kept].astype(np.int32),
            features[kept].astype(np.int32),
            amounts[kept],
            np.array(self.large, np.int32).reshape(-1, 4),
            np.array(self.scales, np.float32),
            np.array(self.of_terms, np.int32),
        )
