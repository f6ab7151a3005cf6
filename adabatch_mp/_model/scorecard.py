"""A table's model as plain tables of scores. Reasons, effects and exports all follow from these.

Averages take each field's levels to be as common as in training, and the fields to be unrelated.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from .._features.table.layout import Layout
from .._features.table.naming import level_shares
from .._features.table.parts import Term, View
from .._kernels import encoding
from .._parallel.threads import cached_property


class Cross(NamedTuple):
    term: Term
    scores: np.ndarray  # (cells or buckets, outputs); a row's is multiplied by its views' values

    @property
    def grid(self) -> np.ndarray:
        """With an axis for each view, unless it is hashed."""
        return self.scores.reshape(*(view.size for view in self.term.views), -1)

    def places(self, groups: list[np.ndarray]) -> np.ndarray:
        """In `scores`, given each view's groups."""
        cells = groups[0].astype(np.int64)
        for view, own in zip(self.term.views[1:], groups[1:], strict=True):
            cells = cells * view.size + own
        if self.term.hashed:
            hashes = encoding.hash_cells(cells.ravel().view(np.uint64), self.term.buckets)
            return hashes.view(np.int64).reshape(cells.shape)
        return cells


class Scorecard:
    """A margin is the intercept, plus each field's score for its level, plus each cross's, plus the
    products of all pairs of the fields' factors, plus what the terms of text and lists add."""

    def __init__(
        self, layout: Layout, weights: np.ndarray, intercept: np.ndarray, factors: np.ndarray | None
    ) -> None:
        if len(weights) != layout.starts[-1]:
            raise ValueError(f"coef_ has {len(weights)} features, the encoding {layout.starts[-1]}")
        self.layout, self.weights, self.intercept = layout, weights, intercept.astype(float)
        self.singles: dict[int, np.ndarray] = {}  # by field: (levels, outputs)
        self.factors: dict[int, np.ndarray] = {}  # by field: (levels, rank)
        self.crosses: list[Cross] = []
        self.bag_terms: list[int] = []
        for place, term in enumerate(layout.terms):
            own, view = slice(*layout.starts[place : place + 2]), term.views[0]
            if any(layout.fields[each.field].gives_bags for each in term.views):
                self.bag_terms.append(place)
            elif len(term.views) > 1:
                self.crosses.append(Cross(term, term.scale * weights[own].astype(float)))
            elif view.field not in self.singles:
                self.singles[view.field] = layout.level_scores(view.field, weights)
            if term.has_factors and factors is not None:
                values = 1 if view.values is None else view.values[:, None]
                self.factors[view.field] = term.scale * values * factors[own].astype(float)

    @cached_property
    def shares(self) -> list[np.ndarray]:
        """Of each field's levels."""
        shares = [level_shares(field).astype(float) for field in self.layout.fields]
        return [own / (own.sum() or 1) for own in shares]

    @cached_property
    def mean_factors(self) -> dict[int, np.ndarray]:
        return {field: self.shares[field] @ own for field, own in self.factors.items()}

    def averager(self, view: View) -> np.ndarray:
        """The weights, by group, with which scores give their mean over the view's field."""
        shares = self.shares[view.field] * (1 if view.values is None else view.values)
        return np.bincount(view.group_of(np.arange(len(shares))), shares, view.size)

    def averaged(self, cross: Cross, *kept: int) -> np.ndarray:
        """The grid's mean over all views but those at these places, which come in this order."""
        grid, views = cross.grid, cross.term.views
        for place in reversed(range(len(views))):
            if place not in kept:
                grid = np.tensordot(self.averager(views[place]), grid, (0, place))
        return grid.transpose(*np.argsort(np.argsort(kept)), len(kept))

    def all_averages(self, cross: Cross) -> np.ndarray:
        """Shape (2**views, cells, outputs). Bit i of the first index is set if view i is kept."""
        stack = cross.grid[None]
        for place, view in enumerate(cross.term.views):
            mean = np.expand_dims(
                np.tensordot(self.averager(view), stack, (0, 1 + place)), 1 + place
            )
            stack = np.concatenate([np.broadcast_to(mean, stack.shape), stack])
        return stack.reshape(len(stack), *cross.scores.shape)

    @cached_property
    def crosses_of(self) -> dict[int, list[tuple[Cross, int]]]:
        """By field, each with the place of its view."""
        found = defaultdict[int, list[tuple[Cross, int]]](list)
        for cross in self.crosses:
            for place, view in enumerate(cross.term.views):
                found[view.field].append((cross, place))
        return found

    def main_effect(self, field: int) -> np.ndarray:
        """By level: how far the mean margin lies from that of all rows. A hashed cross is left out,
        as its pairs of ids say little of either id."""
        levels = np.arange(self.layout.fields[field].n_levels)
        total = np.zeros((len(levels), len(self.intercept))) + self.singles.get(field, 0)
        for cross, place in self.crosses_of[field]:
            if not cross.term.hashed:
                total += _by_level(cross.term.views[place], self.averaged(cross, place), levels)
        if field in self.factors:
            others = sum(self.mean_factors.values()) - self.mean_factors[field]
            total += (self.factors[field] @ others)[:, None]
        return total - self.shares[field] @ total

    def interaction(self, a: int, b: int) -> tuple[np.ndarray, np.ndarray]:
        """What two fields add only together: `left` (levels, k, outputs) and `right` (levels, k),
        whose products are summed over k. All buckets count as the first one."""
        levels = [np.arange(self.layout.fields[field].n_known + 2) for field in (a, b)]
        outputs = len(self.intercept)
        lefts, rights = [np.zeros((len(levels[0]), 0, outputs))], [np.zeros((len(levels[1]), 0))]
        for cross, first in self.crosses_of[a]:
            for second, view in enumerate(cross.term.views):
                if view.field == b and not cross.term.hashed:
                    grid = self.averaged(cross, first, second)
                    lefts.append(_by_level(cross.term.views[first], grid, levels[0]))
                    marks = view.group_of(levels[1])[:, None] == np.arange(view.size)
                    rights.append(
                        marks * (1.0 if view.values is None else view.values[levels[1], None])
                    )
        if a in self.factors and b in self.factors:
            lefts.append(self.factors[a][levels[0], :, None])
            rights.append(self.factors[b][levels[1]])
        left, right = np.concatenate(lefts, axis=1), np.concatenate(rights, axis=1)
        return left - np.tensordot(self.known_shares(a), left, 1), right - self.known_shares(
            b
        ) @ right

    def known_shares(self, field: int) -> np.ndarray:
        """As `shares`, with all buckets in one."""
        shares = self.layout.fields[field].shares.astype(float)
        return shares / (shares.sum() or 1)


def _by_level(view: View, by_group: np.ndarray, levels: np.ndarray) -> np.ndarray:
    own = by_group[view.group_of(levels)]
    return own if view.values is None else (own.T * view.values[levels]).T
