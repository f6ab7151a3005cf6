"""From the chosen views and crosses to terms: how fast each learns, and how large it is."""

import math
from collections import defaultdict

import numpy as np

from ..._kernels import encoding
from .choice import MOST_CELLS, Choice, Cross
from .parts import CUTS, Field, Term, View
from .views import TRENDS

LEAST_SCALE, LEAST_NAMED_SCALE = 0.05, 0.5  # of the largest
TEXT_EFFECT = 3  # the typical weight of a token, whose value is small, in units of the margin
USUAL_SHARE = 0.6
MOST_HASHED = 2**20  # features of one cross
ROWS_FOR_A_CELL = 64  # of a tree, from which its shares are found
MOST_SEEN = 2**13  # combinations of one cross that are kept for reports


def terms_of(choice: Choice) -> dict[Cross, Term]:
    """A term's scale follows the size of its effects.

    A step that suits the largest effects would otherwise fill the other terms with noise.
    """
    variances = _variances(choice)
    largest = max(variances.values(), default=0) or 1.0
    terms = {}
    for cross in sorted(choice.verdicts, key=lambda cross: (len(cross), cross[0][0])):
        views, field = choice.views_of(cross), choice.fields[cross[0][0]]
        if cross in variances:
            least = LEAST_NAMED_SCALE if cross in choice.named else LEAST_SCALE
            scale = max(least, math.sqrt(variances[cross] / largest))
        elif any(choice.fields[view.field].is_text for view in views):
            scale = np.clip(TEXT_EFFECT / math.sqrt(largest), 1, 10) / len(cross)
        else:
            scale = 1 / len(cross)
        if len(views) == 1 and views[0].values is None and not field.gives_bags:
            views = (_without_usual_group(views[0], field),)
        if len(views) > 1:
            views = tuple(_without_hashes(view, choice.fields[view.field]) for view in views)
        # Two digits, so that the last bits of a sum do not reach the model.
        terms[cross] = Term(views, float(f"{scale:.2g}"))
    return terms


def _variances(choice: Choice) -> dict[Cross, float]:
    """The pilot's estimates, corrected for the order in which it met the terms."""

    def family(cross: Cross) -> object:
        field, name = cross[0]
        return name in TRENDS or (name, choice.fields[field].reading, choice.refines(cross[0]))

    verdicts = {cross: verdict for cross, verdict in choice.verdicts.items() if verdict}
    families = defaultdict(list)
    for cross, verdict in verdicts.items():
        families[family(cross) if len(cross) == 1 else None].append(verdict.variance)
    means = {name: np.mean(own) for name, own in families.items()}
    variances: dict[Cross, float] = {}
    for cross, (variance, error, _) in verdicts.items():
        if len(cross) == 1:
            # Of two related columns the first took all the credit, so each gets some of the mean.
            variances[cross] = variance + min(means[family(cross)] / 2, 20 * error)
        else:
            # A cross was chosen for its high estimate, but earlier terms took a part of its effect.
            variances[cross] = 2 * max(0, variance - 1.5 * error)
    return variances


def _without_hashes(view: View, field: Field) -> View:
    """In a cross, the rare values of a complete field are one group."""
    if view.groups is not None or not field.complete:
        return view
    return view._replace(
        size=field.n_known + 2, groups=np.arange(field.n_known + 2, dtype=np.int32)
    )


def _without_usual_group(view: View, field: Field) -> View:
    """A group that most rows are in gets no entry. It would only repeat the intercept."""
    if field.reading != "bins":
        return view
    groups = np.arange(view.size) if view.groups is None else view.groups
    shares = np.bincount(groups, field.shares)
    if shares.max() < USUAL_SHARE:
        return view
    return view._replace(values=(groups != shares.argmax()).astype(np.float32))


def described(
    term: Term, levels: encoding.Levels, table_rows: float, room: int = MOST_HASHED
) -> Term:
    """Note the combinations that some rows have. If those possible are too many, hash them."""
    if len(term.views) == 1:
        return term
    groups, n = _combinations(term, levels, ROWS_FOR_A_CELL * term.size)
    cells = term.cells(groups.T)
    if term.size <= len(cells):  # counting is far quicker than sorting
        counts, holders = np.bincount(cells.view(np.int64)), np.empty(term.size, np.intp)
        holders[cells.view(np.int64)] = np.arange(len(cells))
        holders, counts = holders[counts.nonzero()], counts[counts > 0]
    else:
        _, holders, counts = np.unique(cells, return_index=True, return_counts=True)
    commonest = np.argsort(-counts, kind="stable")[:MOST_SEEN]
    shares = (counts[commonest] / max(1, n)).astype(np.float32)
    expected = 4 * (len(counts) + 1) * (table_rows / max(1, n)) ** 0.75
    buckets = min(room, 2 ** math.ceil(math.log2(expected)))
    buckets *= term.size > max(buckets, MOST_CELLS)
    return term._replace(buckets=buckets, seen=groups.T[holders[commonest]], shares=shares)


def _combinations(term: Term, levels: encoding.Levels, most: int) -> tuple[np.ndarray, int]:
    """Those of the first rows, with a line for each view; and the number of these rows."""
    if all(view.name == CUTS for view in term.views):  # trees are many, and have few cells
        lines = [view.group_of(levels.single[view.field, :most]) for view in term.views]
        return np.array(lines), len(lines[0])
    bags = [levels.bag(view.field) for view in term.views]
    if all(np.may_share_memory(own, levels.single) for own, _ in bags):
        lines = [view.group_of(levels.single[view.field]) for view in term.views]
        return np.array(lines), levels.rows
    sizes = np.prod([np.diff(ends) for _, ends in bags], axis=0, dtype=float)
    n = int(np.searchsorted(sizes.cumsum(), 2 * MOST_SEEN, "right"))
    rows, groups = np.arange(n), list[np.ndarray]()
    for view, (own, ends) in zip(term.views, bags, strict=True):
        counts = ends[rows + 1] - ends[rows]
        places = np.repeat(ends[rows] - counts.cumsum() + counts, counts) + np.arange(counts.sum())
        rows, groups = rows.repeat(counts), [each.repeat(counts) for each in groups]
        groups.append(view.group_of(own[places]))
    return np.array(groups), n
