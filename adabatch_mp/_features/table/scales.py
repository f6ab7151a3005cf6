"""The factors that bring the amounts of a list's items to a size at which they can be learnt.

A price of 200,000 beside a rate of 0.01 leaves no step that suits both. But amounts of a fair size
stay as they are, since their proportions may mean something, as in word counts or an embedding.

A list's amounts are scaled item by item, so a price of 200,000 and a rate of 0.01 can share one. An
item stays as it is if its usual amount is at most 4, and at least a quarter of what is usual in its
list; so word counts and embeddings keep their proportions. A scaled amount is clipped to ±16.
`top_features` gives an item's weight for one unit of the amount as given. Vowpal Wabbit's names are
taken as they are spelt: `null`, `na`, `true` and `1` are four features.
"""

import numpy as np

from .layout import Layout
from .parts import Column, Field, Strings, Term

TOLERANCE = 4.0  # an item is scaled only if it is more than this many times too large or too small
BULK, FARTHEST = 0.9, 4.0  # an amount counts as at most so many times this quantile of its item's
LEAST_COUNT = 10  # amounts, to show that an item is always small
MOST_DOUBLINGS = 100  # which float32 can hold


def scaled(field: Field, column: Column, cells: Strings) -> Field:
    """The field with the scales that these sampled cells call for, unless no item has an amount."""
    assert cells.lists is not None
    assert cells.amounts is not None
    amounts = np.abs(cells.amounts[cells.lists[0] : cells.lists[-1]])
    usable = np.isfinite(amounts) & (amounts > 0)
    if ((amounts == 1) | ~usable).all():
        return field
    rows, alone = len(cells.lists) - 1, Layout((column,), (field._replace(column=0),))
    read = alone.reader.read([cells], alone.european, rows)
    assert not isinstance(read, tuple)
    levels, amounts = read.bag(0)[0][usable], amounts[usable]
    sizes, counts = _sizes(levels, amounts, field.n_levels)

    # Each of many items may be small, as long as a row's are not small all together.
    filled = np.count_nonzero(np.diff(cells.lists))
    typical = np.sqrt(np.average(sizes.clip(max=1) ** 2, weights=counts))
    least = min(1.0, max(typical, np.sqrt(filled / len(amounts))))

    # The items that are rare or yet to come are taken to be no smaller than rare ones have been.
    rare = counts < LEAST_COUNT
    rare[field.n_known + 1 :] = True
    pool = amounts[rare[levels]]
    usual = np.median(pool) if len(pool) >= LEAST_COUNT else 1.0
    plain = np.bincount(levels, amounts != 1, field.n_levels) == 0
    plain[field.n_known + 1 :] = False
    sizes = np.where(plain & (counts > 0), 1, np.where(rare, np.maximum(sizes, usual), sizes))

    wanted = np.where(sizes > TOLERANCE, 1, np.where(sizes < least / TOLERANCE, least, sizes))
    # Powers of two are exact, and keep the last bits of a sum from reaching the model.
    doublings = np.round(np.log2(wanted / sizes))
    scales = np.exp2(doublings.clip(-MOST_DOUBLINGS, MOST_DOUBLINGS))
    return field._replace(scales=scales.astype(np.float32))


def factors_of(layout: Layout, term: Term, groups: np.ndarray) -> np.ndarray:
    """What multiplies the product of the amounts as given, for each combination of groups."""
    factors = np.ones(len(groups))
    for view, levels in zip(term.views, groups.T, strict=True):
        if (scales := layout.fields[view.field].scales) is not None:
            factors *= scales[levels]
    return factors


def _sizes(levels: np.ndarray, amounts: np.ndarray, n_levels: int) -> tuple[np.ndarray, ...]:
    """Each level's root mean square, in which huge amounts count little, and its count."""
    counts = np.bincount(levels, minlength=n_levels)
    # Positive floats are ordered as their bits are, so one sort of integers orders each level's.
    keys = np.sort(levels.astype(np.int64) << 32 | amounts.view(np.int32))
    places = counts.cumsum() - counts + np.ceil(BULK * (counts - 1)).astype(np.int64)
    bulks = keys.take(places, mode="clip").astype(np.int32).view(np.float32).astype(float)
    capped = np.minimum(amounts, FARTHEST * bulks[levels])
    return np.sqrt(np.bincount(levels, capped**2, n_levels) / counts.clip(1)), counts
