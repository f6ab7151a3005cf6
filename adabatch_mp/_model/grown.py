"""What a table's grown crosses add, taken apart by columns and pairs of columns.

Hundreds of them overlap, and they hold much of what single columns do. So each is fitted by single
fields, what is left by pairs, and the fits are added up before anything is measured.
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from .._features.table import naming
from .._features.table.layout import Layout
from .._features.table.parts import Term, View

MOST_QUESTIONS = 6


def is_grown(layout: Layout, term: Term) -> bool:
    views = term.views
    return (
        len(views) > 1
        and sum(view.size - 1 for view in views) <= MOST_QUESTIONS
        and all(view.groups is not None and view.values is None for view in views)
        and not any(layout.fields[view.field].gives_bags for view in views)
    )


class Grown:
    def __init__(self, layout: Layout, weights: np.ndarray) -> None:
        self.layout = layout
        self.singles = defaultdict[int, list[tuple[View, np.ndarray]]](list)
        self.pairs = defaultdict[tuple[int, int], list[tuple[View, View, np.ndarray]]](list)
        self.rest = defaultdict[tuple[int, ...], float](float)  # variances, by the fields
        for number, term in enumerate(layout.terms):
            if is_grown(layout, term):
                features, groups, spreads = naming.common_features(layout, number)
                self._take_apart(term.views, groups, spreads, term.scale * weights[features])

    def _take_apart(
        self, views: Sequence[View], groups: np.ndarray, spreads: np.ndarray, effects: np.ndarray
    ) -> None:
        left = effects * spreads[:, None]

        def fit(designs: list[np.ndarray]) -> list[np.ndarray]:
            design = np.hstack(designs) * spreads[:, None]
            solution = np.linalg.lstsq(design, left, rcond=1e-6)[0]
            left[:] -= design @ solution
            return np.split(solution, np.cumsum([each.shape[1] for each in designs[:-1]]))

        marks = [np.eye(view.size)[own] for view, own in zip(views, groups.T, strict=True)]
        for view, own in zip(views, fit(marks), strict=True):
            self.singles[view.field].append((view, own))
        order = sorted(range(len(views)), key=lambda place: views[place].field)
        pairs = list(itertools.combinations(order, 2))
        products = [np.hstack([marks[b] * mark[:, None] for mark in marks[a].T]) for a, b in pairs]
        for (a, b), own in zip(pairs, fit(products), strict=True):
            table = own.reshape(views[a].size, views[b].size, -1)
            self.pairs[views[a].field, views[b].field].append((views[a], views[b], table))
        if len(views) > 2:
            self.rest[tuple(views[place].field for place in order)] += (left**2).sum(axis=0).mean()

    def level_effects(self, field: int) -> np.ndarray | int:
        levels = np.arange(self.layout.fields[field].n_known + 2)
        if not (own := self.singles.get(field)):
            return 0
        total = np.sum([effects[view.group_of(levels)] for view, effects in own], axis=0)
        return total.take(np.arange(self.layout.fields[field].n_levels), axis=0, mode="clip")

    def variances(self) -> dict[tuple[int, ...], float]:
        """Of what fields add only together. A pair's is measured as if the two were unrelated."""
        runs = {field: self._runs(field) for field in self.singles}
        variances = dict(self.rest)
        for (a, b), own in self.pairs.items():
            (down, heights), (across, widths) = runs[a], runs[b]
            total = sum(t[u.group_of(down)][:, v.group_of(across)] for u, v, t in own)
            variances[a, b] = np.einsum("i,j,ijo->o", heights, widths, total**2).mean()
        return variances

    def _runs(self, field: int) -> tuple[np.ndarray, np.ndarray]:
        """One level of each set that no view tells apart, and the sets' shares of the rows."""
        shares = self.layout.fields[field].shares
        levels, keys = np.arange(len(shares)), np.zeros(len(shares), np.uint64)
        for view, _ in self.singles[field]:
            keys = keys * np.uint64(1_000_003) + view.group_of(levels).astype(np.uint64)
        _, firsts, sets = np.unique(keys, return_index=True, return_inverse=True)
        return firsts, np.bincount(sets, shares)
