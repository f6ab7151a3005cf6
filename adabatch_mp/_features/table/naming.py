"""Names for a table's features, such as "origin = JFK × departure.hour in [6, 9)"."""

import bisect
import math
from functools import cache, partial

import numpy as np

from ..._kernels import encoding
from .layout import Layout
from .parts import CUTS, DAY, HAT, Field, Strings, Term, View, bin_middles, spelt

WEEKDAYS = ("Thursday", "Friday", "Saturday", "Sunday", "Monday", "Tuesday", "Wednesday")
MOST_LISTED = 3  # of a set's values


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


def names_of(layout: Layout, term: Term, groups: np.ndarray) -> list[str]:
    """As `name_among`, for all the places."""
    names = [cache(partial(_group_name, layout, view)) for view in term.views]
    return [
        " × ".join(name(group) for name, group in zip(names, own, strict=True))
        for own in groups.tolist()
    ]


def common_features(layout: Layout, number: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A term's features that the sample had: their numbers, groups and root mean squares."""
    term, view = layout.terms[number], layout.terms[number].views[0]
    if term.seen is not None and term.shares is not None:
        groups, shares = term.seen, term.shares
    else:
        shares = level_shares(layout.fields[view.field])
        if view.values is not None and view.name == HAT:
            shares = shares * view.values**2
        elif view.values is not None and not view.name:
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


def peaks_of(term: Term, groups: np.ndarray) -> np.ndarray | float:
    """A knot may lie between two bins, so a hat's value at the one that names it can be under 1."""
    view = term.views[0]
    if view.name != HAT or view.groups is None or view.values is None:
        return 1.0
    peaks = np.zeros(view.size)
    np.maximum.at(peaks, view.groups, view.values)
    return peaks[groups[:, 0]]


def text_length(field: Field) -> float:
    """A text's values are about 1 over the root of this. It is 1 for any other field."""
    return max(1.0, float(field.shares[1:].sum())) if field.is_text else 1.0


def level_shares(field: Field) -> np.ndarray:
    """How often a row has each level, taking the buckets to be alike."""
    return np.append(field.shares[:-1], np.full(field.buckets, field.shares[-1] / field.buckets))


def field_name(layout: Layout, field: Field) -> str:
    return layout.columns[field.column].name + f".{field.part}" * bool(field.part)


def _group_name(layout: Layout, view: View, group: int) -> str:
    field = layout.fields[view.field]
    name = field_name(layout, field)
    if view.name not in ("", HAT, CUTS):
        return f"{name} ({view.name})"
    if view.groups is None:
        return f"{name} {describe_levels(layout, field, group, group)}"
    held = view.group_of(np.arange(field.n_known + 2)) == group  # the buckets stay together
    levels = 1 + np.flatnonzero(held[1:])
    if not len(levels):
        return f"{name} is missing"
    if view.name and view.values is not None:
        return f"{name} near {_middle(layout, field, levels[view.values[levels].argmax()])}"
    if field.reading == "bins" and field.codes is None and (np.diff(levels) == 1).all():
        said = describe_levels(layout, field, int(levels[0]), int(levels[-1]))
    else:
        said = _describe_set(layout, field, levels)
    return f"{name} {said}" + " or missing" * bool(held[0] and field.shares[0])


def _describe_set(layout: Layout, field: Field, levels: np.ndarray) -> str:
    """A set that has the values that training never saw is told by what it lacks."""
    has_others = field.reading != "bins" and int(levels[-1]) > field.n_known
    if has_others:
        is_tail = levels[-1] - levels[0] == len(levels) - 1
        if is_tail and (len(levels) == 1 or levels[0] > MOST_LISTED + 1):
            return "is rare"
        levels = np.setdiff1d(np.arange(1, field.n_known + 1), levels)
    if not len(levels):
        return "is present"
    listed = levels[np.argsort(-field.shares[levels], kind="stable")]
    listed = listed[: MOST_LISTED - (len(levels) > MOST_LISTED)].tolist()
    said = [describe_levels(layout, field, level, level) for level in listed]
    if len(levels) == 1:
        return "!" * has_others + said[0]
    said = [each.removeprefix("= ").removeprefix("in ") for each in said]
    said += [f"{len(levels) - len(said)} more"] * (len(levels) > len(said))
    return "not " * has_others + "in {" + ", ".join(said) + "}"


def _middle(layout: Layout, field: Field, level: int) -> str:
    """Of a bin, with no more digits than its width calls for."""
    edges = np.asarray(field.known)
    middle = float(bin_middles(edges)[level - 1])
    width = 2 * float(np.abs(edges - middle).min())
    if layout.columns[field.column].kind == "date":
        return _time(round(middle / DAY) * DAY if DAY <= width < np.inf else middle)
    digits = -math.floor(math.log10(width)) if 0 < width < np.inf else 0
    return f"{round(middle, digits) + 0.0:.12g}"


def describe_levels(layout: Layout, field: Field, first: int, last: int) -> str:
    """What the levels from first to last say of a cell, such as "= JFK" or "in [6, 9)"."""
    dated = layout.columns[field.column].kind == "date"
    if first == 0:
        return "is missing"
    if field.reading != "bins":
        if first > field.n_known:
            return f"has hash {first - field.n_known - 1}"
        if isinstance(field.known, Strings):
            return f"{'has' if field.gives_bags else '='} {field.known.string(first - 1)}"
        code = float(field.known[first - 1])
        return f"= {_time(code * DAY) if dated else spelt(code)}"
    if field.codes is not None:
        return f"= {spelt(float(field.codes[first - 1]))}"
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
