"""What a table's weights must obey. Training imposes it after every pass over the rows."""

import numpy as np

from .layout import Layout
from .naming import level_shares


def has_constraints(layout: Layout, is_fresh: bool) -> bool:
    has_ties = is_fresh and any(field.complete for field in layout.fields)
    return has_ties or any(column.monotone for column in layout.columns)


def constrain(layout: Layout, weights: np.ndarray, is_fresh: bool) -> None:
    """`is_fresh` says that the rows are those from which the layout was planned."""
    for number, field in enumerate(layout.fields):
        if (sign := layout.columns[field.column].monotone) and layout.single_terms[number]:
            _make_monotone(layout, weights, number, sign)
        elif field.complete and is_fresh:
            _tie_buckets(layout, weights, number)


def _tie_buckets(layout: Layout, weights: np.ndarray, number: int) -> None:
    """The buckets of a complete field hold only values that occur once. What they have learnt says
    nothing of a new value with the same hash, so all get their mean."""
    field = layout.fields[number]
    for place in layout.single_terms[number]:
        if layout.terms[place].views[0].groups is None:
            own = weights[layout.starts[place] :][field.n_known + 1 : field.n_levels]
            own[:] = own.mean(axis=0, dtype=float)


def _make_monotone(layout: Layout, weights: np.ndarray, number: int, sign: int) -> None:
    """Take the nearest monotone effect. It goes into the term that has a weight for each bin, and
    the others are cleared, so that rounding cannot break the order."""
    total = layout.level_scores(number, weights)
    shares = level_shares(layout.fields[number])[1:].astype(float)
    total[1:, 0] = sign * _rising(sign * total[1:, 0], shares + 1e-6)
    for place in layout.single_terms[number]:
        term, own = layout.terms[place], weights[layout.starts[place] : layout.starts[place + 1]]
        is_by_level = term.views[0].groups is None
        own[:] = total / term.scale if is_by_level else 0


def _rising(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Isotonic regression, by pooling adjacent violators."""
    runs: list[tuple[float, float, int]] = []  # the mean, weight and length of each
    for mean, weight in zip(values.tolist(), weights.tolist(), strict=True):
        length = 1
        while runs and runs[-1][0] > mean:
            before, heavy, long = runs.pop()
            mean = (before * heavy + mean * weight) / (heavy + weight)
            weight, length = weight + heavy, length + long
        runs.append((mean, weight, length))
    return np.repeat([run[0] for run in runs], [run[2] for run in runs])
