"""The terms that carry a table's factors: one for each of some columns that have many values."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .choice import Choice
from .layout import Layout
from .parts import FACTORED, Term, View

MANY_VALUES, MOST_COLUMNS = 64, 4
LEAST_SHARE = 0.1  # of the second column's effect, that a further one must have
SCALE = 1 / 16  # so small that the terms' own weights hardly matter


def fields_for_factors(choice: Choice, insisted: bool) -> list[int]:
    """Two or more, of different columns; or none. Values that interact have effects by themselves
    too, so those columns are taken whose values, one by one, add the most."""
    smooth, whole = defaultdict[int, float](float), defaultdict[int, float](float)  # by column
    for ((number, name), *others), verdict in choice.verdicts.items():
        if verdict and not others:
            (whole if name == "levels" else smooth)[choice.fields[number].column] += verdict.gain
    gains: dict[int, tuple[float, int]] = {}  # by column, with its finest field, which comes last
    for number, field in enumerate(choice.fields):
        is_whole = field.reading == "bins" and not (2 * np.asarray(field.known) % 1).any()
        has_values = field.reading in ("categories", "codes") or is_whole
        # A number whose effect is mostly smooth is an amount, and no id.
        is_id = field.n_known >= MANY_VALUES and whole[field.column] >= smooth[field.column]
        if has_values and not field.part and number not in choice.uncrossed and (insisted or is_id):
            gains[field.column] = whole[field.column], number
    many = [own for own in gains.values() if choice.fields[own[1]].n_known >= MANY_VALUES]
    ranked = sorted(many if len(many) > 1 else gains.values(), reverse=True)[:MOST_COLUMNS]
    if len(ranked) < 2:
        return []
    return sorted(number for gain, number in ranked if gain >= LEAST_SHARE * ranked[1][0])


def with_factors(layout: Layout, numbers: Sequence[int]) -> Layout:
    """In a complete field, rare and new values have no factors. In any other, the values that share
    a hash share those too."""
    terms = []
    for number in numbers:
        field, values = layout.fields[number], None
        if field.complete:
            values = (np.arange(field.n_levels) <= field.n_known).astype(np.float32)
        terms.append(Term((View(number, field.n_levels, None, values, FACTORED),), SCALE))
    return replace(layout, terms=(*terms, *layout.terms))
