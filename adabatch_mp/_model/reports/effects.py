"""What each column does to the margin, crosses included, and how much that matters."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._features.table import naming
from ..._features.table.layout import Layout, Part
from ..._features.table.parts import DAY, Field, bin_middles
from ..._kernels import encoding
from ..scorecard import Cross, Scorecard

MOST_CROSSES = 16  # that are listed by importance
MOST_PAIRED = 257  # parts of each column, which is all of a number's
MISSING, OTHER = "is missing", "is rare or new"


class Effect(NamedTuple):
    """A column in parts, such as ranges or values. Missing is last."""

    name: str  # the column's, or such as "departure.hour"
    labels: list[str]
    positions: np.ndarray | None  # of a number's bins, or a date's in seconds; NaN for missing
    weights: np.ndarray  # (parts, outputs); their mean over the rows is 0, except for words
    shares: np.ndarray  # of the rows
    # By field: how each part's rows are spread over its known levels, the last being all buckets.
    mixes: dict[int, Any]

    def take(self, parts: np.ndarray) -> "Effect":
        positions = None if self.positions is None else self.positions[parts]
        labels, mixes = (
            [self.labels[at] for at in parts],
            {n: m[parts] for n, m in self.mixes.items()},
        )
        return Effect(self.name, labels, positions, self.weights[parts], self.shares[parts], mixes)

    def commonest(self, most: int) -> "Effect":
        return self.take(np.sort(np.argsort(-self.shares, kind="stable")[:most]))


class Importance(NamedTuple):
    name: str  # a column's, or for a cross "a × b"
    kind: str  # the column's, or "cross"
    importance: float  # about the standard deviation, over the rows, of what it adds to a margin


def effects_of(card: Scorecard, column: str) -> list[Effect]:
    """One; or for a date, one more for each cycle; or none, if the column is no feature."""
    layout = card.layout
    own = [
        n for n, field in enumerate(layout.fields) if layout.columns[field.column].name == column
    ]
    cycles = [number for number in own if layout.fields[number].period]
    if not own:
        return []
    return [
        _effect(card, [n for n in own if n not in cycles]),
        *(_effect(card, [n]) for n in cycles),
    ]


def _effect(card: Scorecard, numbers: list[int]) -> Effect:
    """The first of these fields has the parts, unless the second holds ids."""
    layout, fields = card.layout, card.layout.fields
    first, *rest = numbers
    if fields[first].gives_bags:
        return _of_words(card, first)
    codes = rest[0] if rest and fields[rest[0]].reading == "codes" else None
    is_id = codes in card.factors or not (first in card.singles or card.crosses_of[first])
    number = codes if codes is not None and is_id and not fields[codes].part else first
    field, levels = fields[number], _levels_in_order(fields[number])
    mixes = {number: sp.identity(len(levels), format="csr")[levels]}
    if codes is not None:
        joint = _joint_shares(fields[first], fields[codes])
        other, joint = (first, joint.T) if number == codes else (codes, joint)
        mixes[other] = (sp.diags(1 / np.asarray(joint.sum(axis=1)).ravel()) @ joint).tocsr()[levels]
    weights = np.sum([mix @ _known(card.main_effect(n), fields[n]) for n, mix in mixes.items()], 0)
    shares = card.known_shares(number)[levels]
    if rest and fields[rest[0]].reading == "letters" and field.n_known:
        spelling = _of_spelling(card, field, rest[0])[levels]
        weights += spelling - shares @ spelling
    positions = None
    if field.reading == "bins" and field.n_known and not field.period and field.codes is None:
        positions = np.append(np.nan, bin_middles(np.asarray(field.known)))[levels]
    labels = [_label(layout, field, level) for level in levels.tolist()]
    return Effect(naming.field_name(layout, field), labels, positions, weights, shares, mixes)


def _levels_in_order(field: Field) -> np.ndarray:
    levels = np.arange(1, field.n_known + 2)
    if field.reading == "codes":
        levels[:-1] = 1 + np.asarray(field.known).argsort()
    elif field.part == "weekday":
        levels = np.roll(levels, -naming.WEEKDAYS.index("Monday"))
    return np.append(levels, 0)


def _label(layout: Layout, field: Field, level: int) -> str:
    if level > field.n_known and field.reading != "bins":
        return OTHER
    return (
        naming.describe_levels(layout, field, level, level).removeprefix("= ").removeprefix("has ")
    )


def _known(by_level: np.ndarray, field: Field) -> np.ndarray:
    """With the mean of the buckets in their place."""
    known, buckets = np.split(by_level, [field.n_known + 1])
    return np.concatenate([known, buckets.mean(axis=0, keepdims=True)])


def _joint_shares(bins: Field, codes: Field) -> Any:
    """Of each bin and code of one column. The rest of a bin's rows have rare codes."""
    values = np.asarray(codes.known) * (codes.unit or 1) + (DAY / 2 if codes.unit else 0)
    of_codes = 1 + np.asarray(bins.known).searchsorted(values, "right")
    held = np.bincount(of_codes, codes.shares[1:-1], len(bins.shares))
    rest = (bins.shares - held)[1:].clip(min=1e-12)
    down = np.concatenate([[0], of_codes, 1 + np.arange(len(rest))])
    across = np.concatenate([np.arange(codes.n_known + 1), np.full(len(rest), codes.n_known + 1)])
    return sp.csr_matrix((np.concatenate([[1], codes.shares[1:-1] + 1e-12, rest]), (down, across)))


def _of_words(card: Scorecard, number: int) -> Effect:
    """What each known word adds to a text of the usual length, or each item to a list."""
    layout, field = card.layout, card.layout.fields[number]
    levels, scores = np.arange(1, field.n_known + 1), layout.level_scores(number, card.weights)
    views = [layout.terms[place].views[0] for place in layout.single_terms[number]]
    if field.is_text and views and views[0].values is not None:
        scores /= np.sqrt(naming.level_shares(field) @ views[0].values ** 2) or 1
    elif field.scales is not None:
        scores *= field.scales[:, None]
    labels = [_label(layout, field, level) for level in levels.tolist()]
    shares = field.shares[levels].astype(float)
    return Effect(naming.field_name(layout, field), labels, None, scores[levels], shares, {})


def _of_spelling(card: Scorecard, field: Field, letters: int) -> np.ndarray:
    """What a category's runs of letters add, by known level. The others get the mean."""
    layout, scores = card.layout, np.zeros((field.n_known + 2, len(card.intercept)))
    for place in layout.single_terms[letters]:
        term, runs = layout.terms[place], layout.fields[letters]._replace(column=0)
        term = term._replace(views=(term.views[0]._replace(field=0),))
        own = Layout((layout.columns[field.column],), (runs,), (term,))
        levels = own.reader.read([field.known], own.european, field.n_known)
        assert isinstance(levels, encoding.Levels)
        weights = card.weights[layout.starts[place] : layout.starts[place + 1]].astype(np.float32)
        scores[1:-1] += own.write([Part(levels, str)])[0].margins(weights)
    scores[-1] = np.average(scores[1:-1], 0, field.shares[1:-1])
    return scores


def interaction_of(card: Scorecard, a: Effect, b: Effect) -> np.ndarray:
    """What two columns add only together, of shape (a's parts, b's parts, outputs)."""
    total = np.zeros((len(a.labels), len(b.labels), len(card.intercept)))
    for (first, down), (second, across) in itertools.product(a.mixes.items(), b.mixes.items()):
        left, right = card.interaction(first, second)
        left = (down @ left.reshape(len(left), -1)).reshape(len(a.labels), *left.shape[1:])
        total += np.einsum("iko,jk->ijo", left, across @ right, optimize=True)
        for cross, place in card.crosses_of[first]:
            views = cross.term.views
            if cross.term.hashed and [view.field for view in views][:: -1 if place else 1] == [
                first,
                second,
            ]:
                likeliest = [np.asarray(mix.argmax(axis=1)).ravel() for mix in (down, across)]
                levels = list(np.meshgrid(*likeliest, indexing="ij"))[:: -1 if place else 1]
                total += cross.scores[
                    cross.places([v.group_of(own) for v, own in zip(views, levels, strict=True)])
                ]
    return total


def effect_named(card: Scorecard, name: str) -> Effect:
    """That of a column, or of a date's cycle such as "departure.hour"."""
    for column in name, name.rpartition(".")[0]:
        for effect in effects_of(card, column):
            if effect.name == name:
                return effect
    layout = card.layout
    if name in (column.name for column in layout.columns):
        raise ValueError(f"the column {name!r} is no feature of the model")
    known = [naming.field_name(layout, f) for f in layout.fields if f.period or not f.part]
    listed = list(dict.fromkeys(known))
    raise ValueError(
        f"the model has no column {name!r}; it has {str(listed[:20])[1:-1]}"
        + ", ..." * (len(listed) > 20)
    )


def pair_named(
    card: Scorecard, names: Sequence[str], most: int = MOST_PAIRED
) -> tuple[Effect, Effect, np.ndarray]:
    """With their whole effect, for each two of their parts. Only the commonest values are kept."""
    effects = [effect_named(card, str(name)) for name in names]
    if not (len(names) == len(set(names)) == 2 and all(effect.mixes for effect in effects)):
        raise ValueError("a pair needs two different columns, of numbers, dates or categories")
    a, b = (each.commonest(most) if each.positions is None else each for each in effects)
    return a, b, interaction_of(card, a, b) + a.weights[:, None] + b.weights


def as_columns(
    card: Scorecard, names: Sequence[str], outputs: Sequence[str], has_log_link: bool
) -> dict[str, Any]:
    """What `Model.effects` returns."""
    if len(names) == 1:
        effect = effect_named(card, names[0])
        labels, weights, shares = [effect.labels], effect.weights, effect.shares
    else:
        a, b, grid = pair_named(card, names)
        labels = list(map(list, zip(*itertools.product(a.labels, b.labels), strict=True)))
        weights, shares = grid.reshape(len(labels[0]), -1), np.outer(a.shares, b.shares).ravel()
    columns: dict[str, Any] = {}
    for output, own in zip([f" {name}" for name in outputs] or [""], weights.T, strict=True):
        columns[f"effect{output}"] = own
        if has_log_link:
            columns[f"relativity{output}"] = np.exp(own)
    columns["share"] = shares
    keys = [f"{name} (column)" if name in columns else name for name in names]
    return dict(zip(keys, labels, strict=True)) | columns


def importances(card: Scorecard) -> list[Importance]:
    """Every column and the strongest crosses, the most important first."""
    layout = card.layout
    variances = defaultdict[tuple[str, str], float](float)

    def key_of(fields: Iterable[int]) -> tuple[str, str]:
        own = sorted({layout.columns[layout.fields[field].column][:2] for field in fields})
        return own[0] if len(own) == 1 else (" × ".join(name for name, _ in own), "cross")

    for column in layout.columns:
        variances[column.name, column.kind] = 0.0
    for number, field in enumerate(layout.fields):
        if field.gives_bags:
            scores, shares = layout.level_scores(number, card.weights), naming.level_shares(field)
            variances[key_of([number])] += (shares @ scores**2).mean() / naming.text_length(field)
        else:
            variances[key_of([number])] += (
                card.shares[number] @ card.main_effect(number) ** 2
            ).mean()
    together = [[view.field for view in cross.term.views] for cross in card.crosses] + [
        list(card.factors)
    ]
    by_size = (sorted(own, key=lambda n: (-layout.fields[n].n_known, n)) for own in together)
    for a, b in sorted({pair for own in by_size for pair in itertools.combinations(own, 2)}):
        left, right = card.interaction(a, b)
        squares = right.T @ (right * card.known_shares(b)[:, None])
        by_level = (np.tensordot(left, squares, (1, 0)) * left.transpose(0, 2, 1)).sum(axis=2)
        variances[key_of([a, b])] += max(0, (card.known_shares(a) @ by_level).mean())
    for cross in card.crosses:
        if len(cross.term.views) > 2 and not cross.term.hashed:
            variances[key_of(view.field for view in cross.term.views)] += _beyond_pairs(card, cross)
    for place, term in enumerate(layout.terms):
        if len(term.views) > 1 and (term.hashed or place in card.bag_terms):
            features, _, spreads = naming.common_features(layout, place)
            variance = (spreads**2 @ (term.scale * card.weights[features]) ** 2).mean()
            variances[key_of(view.field for view in term.views)] += variance
    ranked = sorted(variances, key=lambda key: -variances[key])
    crosses = [key for key in ranked if key[1] == "cross"][:MOST_CROSSES]
    return [
        Importance(*key, float(np.sqrt(variances[key])))
        for key in ranked
        if key[1] != "cross" or key in crosses
    ]


def _beyond_pairs(card: Scorecard, cross: Cross) -> float:
    """The variance of what is left of a cross, once its single views and pairs are taken out."""
    views, averages = cross.term.views, card.all_averages(cross)
    k, kept = len(views), np.array([bits.bit_count() for bits in range(len(averages))])
    signs = np.select(
        [kept == k, kept == 2, kept == 1, kept == 0], [1, -1, k - 2, -(k - 1) * (k - 2) / 2]
    )
    squares = (np.tensordot(signs, averages, 1) ** 2).mean(axis=1).reshape(cross.grid.shape[:-1])
    for view in views:
        squared = view._replace(values=None if view.values is None else view.values**2)
        squares = np.tensordot(card.averager(squared), squares, 1)
    return float(squares)
