"""What a table's model has learnt: how much each column and cross matters, and in which way."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._features.table import naming
from .._features.table.encoder import ColumnEncoder
from .._features.table.layout import Layout, Part
from .._features.table.parts import Field, bin_middles
from .._kernels import encoding
from .grown import Grown, is_grown
from .model import Model, feature_weights

MOST_GROWN = 16  # of the sets of columns that only grown crosses join


class Importance(NamedTuple):
    name: str  # a column's, or for a cross "a × b"
    kind: str  # the column's, or "cross"
    importance: float  # about the standard deviation, over the rows, of what it adds to a margin


class Effect(NamedTuple):
    """What each level of a column adds to the margins by itself. Missing is last."""

    name: str  # the column's, or such as "departure.hour"
    labels: list[str]
    positions: np.ndarray | None  # of a number's bins, or a date's in seconds; NaN for missing
    weights: np.ndarray  # (levels, outputs); their mean over the rows is 0, except for bags
    shares: np.ndarray  # how often a row has each level


def importances(model: Model) -> list[Importance]:
    """Every column and cross, the most important first. Of grown crosses, only the strongest."""
    layout, weights = _layout_of(model), feature_weights(model)
    variances, grown = defaultdict[tuple[str, str], float](float), Grown(layout, weights)

    def key_of(fields: Iterable[int]) -> tuple[str, str]:
        own = sorted({layout.columns[layout.fields[field].column][:2] for field in fields})
        return own[0] if len(own) == 1 else (" × ".join(name for name, _ in own), "cross")

    for column in layout.columns:
        variances[column.name, column.kind] = 0.0
    for number, field in _shown_fields(layout):
        shares = naming.level_shares(field)
        variance = (shares @ _level_effects(layout, weights, grown, number) ** 2).mean()
        variances[key_of([number])] += variance / naming.text_length(field)
    for number, term in enumerate(layout.terms):
        if len(term.views) > 1 and not is_grown(layout, term):
            features, _, spreads = naming.common_features(layout, number)
            variance = (spreads**2 @ (term.scale * weights[features]) ** 2).mean()
            variances[key_of(view.field for view in term.views)] += variance
    most = len(variances) + MOST_GROWN
    for fields, variance in sorted(grown.variances().items(), key=lambda each: -each[1]):
        if key_of(fields) in variances or len(variances) < most:
            variances[key_of(fields)] += variance
    found = [Importance(*key, float(np.sqrt(variance))) for key, variance in variances.items()]
    return sorted(found, key=lambda each: -each.importance)


def effects(model: Model, column: str) -> list[Effect]:
    """One for most columns; several for a date, a short text, or numbers that may be codes."""
    return effects_of_columns(model, [column])[column]


def effects_of_columns(model: Model, columns: Iterable[str]) -> dict[str, list[Effect]]:
    layout, weights = _layout_of(model), feature_weights(model)
    found: dict[str, list[Effect]] = {column: [] for column in columns}
    grown = Grown(layout, weights)
    for number, field in _shown_fields(layout):
        column = layout.columns[field.column].name
        if column not in found or not (layout.single_terms[number] or number in grown.singles):
            continue
        shares = naming.level_shares(field)
        binned = field.reading == "bins"
        levels = np.append(np.arange(1, field.n_known + 1 + binned), 0)
        levels = levels[shares[levels] > 0]
        labels = [naming.describe_levels(layout, field, level, level) for level in levels.tolist()]
        positions = None
        if binned and field.n_known and not field.period and field.codes is None:
            positions = np.append(np.nan, bin_middles(np.asarray(field.known)))[levels]
        by_level = _level_effects(layout, weights, grown, number)[levels]
        labels = [label.removeprefix("= ").removeprefix("has ") for label in labels]
        found[column].append(
            Effect(naming.field_name(layout, field), labels, positions, by_level, shares[levels])
        )
    return found


def _layout_of(model: Model) -> Layout:
    if not isinstance(model._encoder, ColumnEncoder):
        raise ValueError("the model was trained on a matrix, which has no kinds of column")
    return model._encoder.layout


def _shown_fields(layout: Layout) -> list[tuple[int, Field]]:
    """What a category's letters add is counted with its values."""
    return [
        (number, field)
        for number, field in enumerate(layout.fields)
        if field.reading != "letters" or layout.columns[field.column].kind == "text"
    ]


def _level_effects(layout: Layout, weights: np.ndarray, grown: Grown, number: int) -> np.ndarray:
    """The sum of all the terms that look at this field alone, and its part of grown crosses."""
    field = layout.fields[number]
    total = np.zeros((field.n_levels, weights.shape[1])) + grown.level_effects(number)
    for place in layout.single_terms[number]:
        term, start = layout.terms[place], layout.starts[place]
        (view,), own = term.views, term.scale * weights[start : start + term.size]
        own = own if view.groups is None else own[view.groups]
        total += own if view.values is None else own * view.values[:, None]
    if field.reading == "categories" and field.n_known:
        for after in layout.fields[number + 1 : number + 2]:
            for place in layout.single_terms[number + 1] if after.column == field.column else ():
                spelt = _effects_of_spelling(layout, weights, field, place)
                total[1 : field.n_known + 1] += spelt
                total[field.n_known + 1 :] += np.average(spelt, 0, field.shares[1:-1])
    return total if field.gives_bags else total - naming.level_shares(field) @ total


def _effects_of_spelling(
    layout: Layout, weights: np.ndarray, field: Field, place: int
) -> np.ndarray:
    """What the term at this place, which is of letters, adds for each known value."""
    term, columns = layout.terms[place], (layout.columns[field.column],)
    letters = layout.fields[term.views[0].field]._replace(column=0)
    own = Layout(columns, (letters,), (term._replace(views=(term.views[0]._replace(field=0),)),))
    levels = own.reader.read([field.known], own.european, field.n_known)
    assert isinstance(levels, encoding.Levels)
    rows, weights = own.write([Part(levels, str)])[0], weights[layout.starts[place] :]
    return np.array([rows.values[a:b] @ weights[rows.indices[a:b]] for a, b in rows.spans])
