"""Names for a table's features, such as "origin = JFK × departure.hour in [6, 9)"."""

import bisect

import numpy as np

from ..._kernels import encoding
from .layout import Layout
from .parts import DAY, Field, Strings, Term, View, spelt

WEEKDAYS = ("Thursday", "Friday", "Saturday", "Sunday", "Monday", "Tuesday", "Wednesday")


def feature_name(layout: Layout, feature: int) -> str:
    number = bisect.bisect_right(layout.starts, feature) - 1
    term, cell = layout.terms[number], feature - layout.starts[number]
    if term.hashed:
        return f"{' × '.join(layout.columns_of(term))}: hash {cell}"
    groups = np.unravel_index(cell, [view.size for view in term.views])
    return name_among(layout, term, np.array([groups]), 0)


def name_among(layout: Layout, term: Term, groups: np.ndarray, place: int) -> str:
    pairs = zip(term.views, groups[place].tolist(), strict=True)
    return " × ".join(_group_name(layout, view, group) for view, group in pairs)


def common_features(layout: Layout, number: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A term's features that the sample had: their numbers, groups and root mean squares."""
    term, view = layout.terms[number], layout.terms[number].views[0]
    if term.seen is not None and term.shares is not None:
        groups, shares = term.seen, term.shares
    else:
        shares = level_shares(layout.fields[view.field])
        if view.values is not None and not view.name:
            shares = shares * (view.values != 0)
        if view.groups is not None:
            shares = np.bincount(view.groups, shares, view.size)
        groups = np.flatnonzero(shares)[:, None]
        shares = shares[groups[:, 0]]
    cells = term.cells(groups)
    if term.hashed:
        cells = encoding.hash_cells(cells, term.size)
    length = np.prod([text_length(layout.fields[view.field]) for view in term.views])
    return layout.starts[number] + cells.astype(np.int64), groups, np.sqrt(shares / length)


def text_length(field: Field) -> float:
    """A text's values are about 1 over the root of this. It is 1 for any other field."""
    return max(1.0, float(field.shares[1:].sum())) if field.reading == "tokens" else 1.0


def level_shares(field: Field) -> np.ndarray:
    """How often a row has each level, taking the buckets to be alike."""
    return np.append(field.shares[:-1], np.full(field.buckets, field.shares[-1] / field.buckets))


def field_name(layout: Layout, field: Field) -> str:
    return layout.columns[field.column].name + f".{field.part}" * bool(field.part)


def _group_name(layout: Layout, view: View, group: int) -> str:
    field = layout.fields[view.field]
    name = field_name(layout, field)
    if view.name:
        return f"{name} ({view.name})"
    levels = [group] if view.groups is None else np.flatnonzero(view.groups == group)
    return f"{name} {describe_levels(layout, field, int(levels[0]), int(levels[-1]))}"


def describe_levels(layout: Layout, field: Field, first: int, last: int) -> str:
    """What the levels from first to last say of a cell, such as "= JFK" or "in [6, 9)"."""
    dated = layout.columns[field.column].kind == "date"
    if first == 0:
        return "is missing"
    if field.reading != "bins":
        if first < last:
            return "is rare"
        if first > field.n_known:
            return f"has hash {first - field.n_known - 1}"
        if isinstance(field.known, Strings):
            return f"{'has' if field.gives_bags else '='} {field.known.string(first - 1)}"
        code = float(field.known[first - 1])
        return f"= {_time(code * DAY) if dated else spelt(code)}"
    if field.period:
        names = WEEKDAYS if field.part == "weekday" else range(field.part == "week", 54)
        return (
            f"= {names[first - 1]}"
            if first == last
            else f"in {names[first - 1]}..{names[last - 1]}"
        )
    edges = np.concatenate([[-np.inf], np.asarray(field.known), [np.inf]])
    low, high = float(edges[first - 1]), float(edges[last])
    if high - low == 1 and low % 1 == 0.5 and not dated:
        return f"= {spelt(low + 0.5)}"
    spell = _time if dated else _number
    if np.isinf(low):
        return "is present" if np.isinf(high) else f"< {spell(high)}"
    return f">= {spell(low)}" if np.isinf(high) else f"in [{spell(low)}, {spell(high)})"


def _number(number: float) -> str:
    return f"{number:.12g}" if (2 * number).is_integer() else f"{number:.7g}"


def _time(seconds: float) -> str:
    time = np.datetime64(int(np.clip(seconds, -(2**50), 2**50)), "s")
    return str(time).replace("T", " ").removesuffix(" 00:00:00")
