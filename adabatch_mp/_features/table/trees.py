"""Crosses that are grown like the oblivious trees of gradient boosting.

Such a tree asks up to six yes-or-no questions of every row, so it is a cross of up to 64 cells.
Boosting only finds the questions. The leaves' values are dropped, and training fits them anew.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from ..._kernels import encoding
from .fields import even_groups
from .parts import CUTS, Field, View
from .pilot import LONGEST_STEP, Pilot, derivatives

DEPTH = encoding.TREE_DEPTH
DEPTHS = (DEPTH, 4)  # in turn, as noisy tables are better off with shallow trees
TREES_FOR_A_FIELD, MOST_TREES = 24, 256
TOTAL_RATE = 20  # the sum of all trees' learning rates
TRUSTED_RATE = 1  # that of the trees between two looks at the loss's true derivatives

ROWS_OF_A_TREE, SHARE_OF_ROWS = 2**13, 1 / 3
MOST_FIELDS, MOST_TRIED, SHARE_TRIED = 96, 16, 0.5  # in all, and at each depth
PRIOR_ROWS = 5  # a leaf or a category is shrunk as if it had so many more rows without an effect
MOST_RANKED = 2**12  # of a category's values; the others count as average
SKETCH = 3  # many outputs are mixed at random into so many


def grow_trees(
    pilot: Pilot, fields: Sequence[Field], ordered: dict[int, bool], count: int, most_fields: int
) -> list[tuple[View, ...]]:
    """The pilot has no terms yet. `ordered` has the fields to use, and says which have an order."""
    numbers, random = list(ordered)[:MOST_FIELDS], np.random.default_rng(0)
    maps = [
        _by_order(fields[n]) if ordered[n] else _by_effect(pilot, n, fields[n]) for n in numbers
    ]
    n = pilot.levels.shape[1]
    size = max(1, min(ROWS_OF_A_TREE, int(SHARE_OF_ROWS * n)))
    # A tree takes consecutive rows. Few rows are listed in several orders, so that trees differ as
    # much as random samples would. The first ones come again at the end, so that all are as likely.
    order = np.concatenate([random.permutation(n) for _ in range(1 + ROWS_OF_A_TREE // n)])
    order = np.append(order, order[:size])
    bins = np.array(
        [own.take(pilot.levels[n], mode="clip") for n, own in zip(numbers, maps, strict=True)]
    ).take(order, axis=1)
    margins, targets = pilot.margins.take(order, axis=1), pilot.targets.take(order, axis=1)
    weights = pilot.weights[order]
    tried = min(MOST_TRIED, max(2, math.ceil(SHARE_TRIED * len(numbers))))
    rate, longest = min(0.5, TOTAL_RATE / count), 2 * LONGEST_STEP if pilot.has_link else math.inf
    booster = encoding.Booster(bins, size, most_fields, rate, longest, PRIOR_ROWS)

    @cache
    def view_of(line: int, cuts: tuple[int, ...]) -> View:
        groups = (
            np.searchsorted(cuts, np.arange(encoding.TREE_BINS)).astype(np.int32).take(maps[line])
        )
        return View(numbers[line], len(cuts) + 1, groups, name=CUTS)

    trees: dict[tuple[tuple[int, int], ...], tuple[View, ...]] = {}
    done = 0
    while done < count:
        at_once = 1 + min(done // 4, int(TRUSTED_RATE / rate))  # the first trees move the most
        group = np.arange(done, min(done + at_once, count))
        done += at_once
        slopes, curvatures = (each * weights for each in derivatives(pilot.loss, margins, targets))
        moves, grown = booster.grow(
            slopes,
            curvatures,
            random.integers(len(order) - size, size=len(group)),
            np.take(DEPTHS, group % 2).astype(np.int64),
            random.random((len(group), DEPTH, len(numbers))).argsort()[..., :tried].copy(),
            _mixtures(len(group), len(margins), random),
        )
        margins += moves
        for own in grown.tolist():
            splits = sorted({(line, cut) for line, cut in own if line >= 0})
            if len(lines := dict(splits)) > 1:
                cuts = [tuple(cut for own, cut in splits if own == line) for line in lines]
                trees[tuple(splits)] = tuple(map(view_of, lines, cuts))
    return list(trees.values())


def tree_count(fields: int, rows: float, outputs: int) -> int:
    """Large tables get half as many, unless their trees have to serve several outputs."""
    most = MOST_TREES // 2 if rows > 2**15 and outputs == 1 else MOST_TREES
    return min(most, TREES_FOR_A_FIELD * fields, int(rows) // 2) if fields > 1 else 0


def _by_order(field: Field) -> np.ndarray:
    """Each level's bin. Missing values come first; or if training had none, in the middle."""
    shares = field.shares[1:].astype(float)
    bins = 1 + even_groups(shares, encoding.TREE_BINS - 2, finer_at_ends=True)
    missing = 0 if field.shares[0] else bins[np.searchsorted(shares.cumsum(), shares.sum() / 2)]
    return np.append(missing, bins).clip(max=encoding.TREE_BINS - 1).astype(np.uint8)


def _by_effect(pilot: Pilot, number: int, field: Field) -> np.ndarray:
    """Values without an order are ranked by their effect, if enough rows show it."""
    size = min(field.n_known + (field.reading == "bins"), MOST_RANKED) + 2
    levels = pilot.levels[number].clip(max=size - 1)
    counts, output = np.bincount(levels, minlength=size), number % len(pilot.slopes)
    slopes, curvatures = (
        np.bincount(levels, a[output], size) for a in (pilot.slopes, pilot.curvatures)
    )
    effects = slopes / (curvatures + 2 * PRIOR_ROWS * pilot.curvatures[output].mean() + 1e-30)
    effects[counts < 4 * PRIOR_ROWS] = effects[-1] = 0
    places = np.unique(effects, return_inverse=True)[1]
    bins = even_groups(np.bincount(places, counts), encoding.TREE_BINS - 2)[places]
    return bins.clip(max=encoding.TREE_BINS - 1).astype(np.uint8)


def _mixtures(trees: int, outputs: int, random: np.random.Generator) -> np.ndarray:
    """For each tree, the combinations of the outputs that it is to fit."""
    if outputs <= SKETCH:
        return np.tile(np.eye(outputs, dtype=np.float32), (trees, 1, 1))
    return random.choice(np.array([-1, 1], np.float32), (trees, SKETCH, outputs))
