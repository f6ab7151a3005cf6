"""What a table's model has learnt: how much each column and cross matters, and in which way."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from .._features.table import naming
from .._features.table.encoder import ColumnEncoder
from .._features.table.layout import Layout
from .._features.table.parts import bin_middles
from .model import Model, feature_weights


class Importance(NamedTuple):
    name: str  # a column's, or for a cross "a × b"
    kind: str  # the column's, or "cross"
    importance: float  # about the standard deviation, over the rows, of what it adds to a margin


class Effect(NamedTuple):
    """What each level of a column adds to the margins, apart from crosses. Missing is last."""

    name: str  # the column's, or such as "departure.hour"
    labels: list[str]
    positions: np.ndarray | None  # of a number's bins, or a date's in seconds; NaN for missing
    weights: np.ndarray  # (levels, outputs); their mean over the rows is 0, except for bags
    shares: np.ndarray  # how often a row has each level


def importances(model: Model) -> list[Importance]:
    """Every column and cross, the most important first."""
    layout, weights = _layout_of(model), feature_weights(model)
    variances = defaultdict[tuple[str, str], float](float)
    for column in layout.columns:
        variances[column.name, column.kind] = 0.0
    for number, field in enumerate(layout.fields):
        column, shares = layout.columns[field.column], naming.level_shares(field)
        variance = (shares @ _level_effects(layout, weights, number) ** 2).mean()
        variances[column.name, column.kind] += variance / naming.text_length(field)
    for number, term in enumerate(layout.terms):
        if len(term.views) > 1:
            features, _, spreads = naming.common_features(layout, number)
            variance = (spreads**2 @ (term.scale * weights[features]) ** 2).mean()
            variances[" × ".join(sorted(set(layout.columns_of(term)))), "cross"] += variance
    found = [Importance(*key, float(np.sqrt(variance))) for key, variance in variances.items()]
    return sorted(found, key=lambda each: -each.importance)


def effects(model: Model, column: str) -> list[Effect]:
    """One for most columns; several for a date, or for whole numbers that may be codes."""
    layout, weights, found = _layout_of(model), feature_weights(model), []
    for number, field in enumerate(layout.fields):
        if layout.columns[field.column].name != column:
            continue
        shares = naming.level_shares(field)
        binned = field.reading == "bins"
        levels = np.append(np.arange(1, field.n_known + 1 + binned), 0)
        levels = levels[shares[levels] > 0]
        labels = [naming.describe_levels(layout, field, level, level) for level in levels.tolist()]
        positions = None
        if binned and field.n_known and not field.period:
            positions = np.append(np.nan, bin_middles(np.asarray(field.known)))[levels]
        by_level = _level_effects(layout, weights, number)[levels]
        labels = [label.removeprefix("= ").removeprefix("has ") for label in labels]
        found.append(
            Effect(naming.field_name(layout, field), labels, positions, by_level, shares[levels])
        )
    return found


def _layout_of(model: Model) -> Layout:
    if not isinstance(model._encoder, ColumnEncoder):
        raise ValueError("the model was trained on a matrix, which has no kinds of column")
    return model._encoder.layout


def _level_effects(layout: Layout, weights: np.ndarray, number: int) -> np.ndarray:
    """The sum of all the terms that look at this field alone."""
    field = layout.fields[number]
    total = np.zeros((field.n_levels, weights.shape[1]))
    for place in layout.single_terms[number]:
        term, start = layout.terms[place], layout.starts[place]
        (view,), own = term.views, term.scale * weights[start : start + term.size]
        own = own if view.groups is None else own[view.groups]
        total += own if view.values is None else own * view.values[:, None]
    return total if field.gives_bags else total - naming.level_shares(field) @ total
