"""From a table's rows to its encoding: the fields, then the terms that held-out rows favour."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._data.copies import first_copies, merged_weights
from ..._features.table.candidates import Candidates
from ..._features.table.copies import row_keys
from ..._features.table.factors import fields_for_factors, with_factors
from ..._features.table.layout import Layout, Part
from ..._features.table.planning import Planner, spread_rows
from ..._features.table.reading import Targets, take_from_chunks
from ..._method.options import Request
from ..._solvers.factors import factor_epochs
from ..._solvers.solver import Advice
from .factors import FactorHoldout
from .holdout import WITHOUT_HOLDOUT, Holdout

PLANNED_ROWS = 2**18  # the most that any choice looks at


class Selection(NamedTuple):
    layout: Layout
    parts: list[Part] | None = None  # the levels of all the chunks, if they have been read
    advice: Advice | None = None
    copies: float = 0.0  # the share of the rows that are copies of others


def select(
    planner: Planner, names: Sequence[str], targets: Targets | None, request: Request
) -> Selection:
    loss, spec, whole = request.loss_traits, planner.feature_spec, planner.chunks
    all_targets, table_rows = targets, planner.rows
    sizes = [chunk.n_rows for chunk in whole]

    def keep(rows: np.ndarray) -> None:
        nonlocal targets
        planner.chunks = take_from_chunks(planner.chunks, rows)
        targets = targets and targets.take(rows)

    if sum(sizes) > PLANNED_ROWS and not spec.as_version_2:
        starts = np.cumsum([0, *sizes[:-1]])
        keep(np.concatenate(list(map(np.add, spread_rows(sizes, PLANNED_ROWS), starts))))

    def plan(again: bool = False) -> Layout:
        layout = planner.plan(names, targets, loss, again)
        is_whole = sum(sizes) >= table_rows and not spec.as_version_2
        return (
            planner.completed(
                layout, planner.chunks if again and sum(sizes) <= PLANNED_ROWS else whole
            )
            if is_whole
            else layout
        )

    layout = plan()
    parts, copies = planner.levels_of(layout), 0.0
    if targets and not spec.as_version_2:
        firsts = first_copies(*row_keys(layout, parts, targets))
        if firsts is not None:
            targets = targets._replace(weights=merged_weights(firsts, targets.weights))
            copies = float(np.mean(firsts != np.arange(len(firsts))))
            planner.rows *= 1 - copies
        if targets.weights is not None and 0 < np.count_nonzero(targets.weights) < len(targets.y):
            keep(np.flatnonzero(targets.weights))
            layout = plan(again=True)
            parts = planner.levels_of(layout)

    n = sum(chunk.n_rows for chunk in planner.chunks)
    holdout = None
    if targets and not spec.as_version_2:
        holdout = Holdout(planner, layout, parts, targets, request)
    # A lone fold has nearly all the evidence, and its terms are the ones that were judged.
    # With `time` it lacks the latest rows, which matter most.
    is_lone = holdout is not None and holdout.is_large and holdout.targets.time is None
    if holdout and is_lone:
        final = holdout.candidates[0]
    else:
        final = Candidates(layout, parts, targets, loss, spec, planner.rows / n)
    final.warn_of_label_leaks()
    if spec.as_version_2:
        return Selection(
            planner.with_terms(layout, final.terms_of_version_2(planner.threads)), parts
        )
    kinds, advice = holdout.choose() if holdout else (WITHOUT_HOLDOUT, None)
    if not is_lone:
        final.search(planner.threads, kinds)
    layout = planner.with_terms(layout, final.terms(kinds))
    numbers = []
    if all_targets and (request.factors or spec.seeks_factors):
        numbers = fields_for_factors(final.choice, insisted=bool(request.factors))
    if all_targets and numbers:
        judge = FactorHoldout(layout, numbers, whole, all_targets, request, planner.threads)
        if penalty := judge.penalty(table_rows):
            layout = with_factors(layout, judge.numbers)
            advice = Advice(
                factor_epochs(table_rows), 1.0, bool(advice and advice.is_noisy), penalty
            )
            return Selection(layout, parts if planner.chunks is whole else None, advice, copies)
    if holdout and np.isfinite(holdout.losses).all():
        layout = replace(layout, held_out=holdout.losses)
    return Selection(layout, parts if planner.chunks is whole else None, advice, copies)
