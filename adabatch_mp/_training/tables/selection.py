"""Held-out rows choose a table's kinds of term, its epochs and its shrinkage.

All that looks at labels is done anew in each fold, without that fold's held-out rows. The model's
own terms are then found from all rows. docs/tables.rst describes the choice for users.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._data.copies import first_copies, merged_weights
from ..._data.labels import combine_weights, find_task
from ..._data.problem import Problem
from ..._data.splits import Split, splits_of
from ..._features.table.candidates import Candidates, Kind
from ..._features.table.copies import row_keys
from ..._features.table.layout import Layout, Part
from ..._features.table.planning import Planner, spread_rows
from ..._features.table.reading import Targets, read_levels, take_from_chunks
from ..._method.options import Request
from ..._parallel.threads import map_threads
from ..._solvers import solver_for
from ..._solvers.adaptive.assessing import Assessment, Fold, Search, assess
from ..._solvers.solver import Advice, Supply
from ..._solvers.state import Moments, Start
from .rows import targets_of

PLANNED_ROWS = 2**18  # the most that any choice looks at
TRIAL_ROWS, TRIAL_OUTPUTS = 3 * 2**14, 16  # the most rows on each side; with more outputs, fewer
FIELDS_IN_FOLDS, MARGINS_IN_FOLDS = 1000, 2**16  # many columns or classes afford fewer folds
MOST_EPOCHS, LARGE_EPOCHS, VISITS = 32, 8, 2**19
TREE_SIZES = 0.5, 1.5, 4.5
# The standard errors by which held-out rows must favour a kind. Fine bins make effects jump, and
# the latest rows are but one period.
DOUBTS = {Kind.FINE: 1.5, Kind.TIME: 2.0, Kind.TREES: 1.0}
WORTHWHILE = 0.002  # the least relative gain that justifies twice the epochs
FEW_ROWS = 100  # on these, every kind needs one standard error more
PRICE_OF_STEADINESS = 0.005  # a relative rise of the loss
WITHOUT_HOLDOUT = {Kind.FINE: 1.0, Kind.TIME: 1.0, Kind.CROSSES: 1.0}


class Selection(NamedTuple):
    layout: Layout
    parts: list[Part] | None = None  # the levels of all the chunks, if they have been read
    advice: Advice | None = None
    copies: float = 0.0  # the share of the rows that are copies of others


def select(
    planner: Planner, names: Sequence[str], targets: Targets | None, request: Request
) -> Selection:
    loss, spec, whole = request.loss_traits, planner.feature_spec, planner.chunks
    sizes = [chunk.n_rows for chunk in whole]

    def keep(rows: np.ndarray) -> None:
        nonlocal targets
        planner.chunks = take_from_chunks(planner.chunks, rows)
        targets = targets and targets.take(rows)

    if sum(sizes) > PLANNED_ROWS and not spec.as_version_2:
        starts = np.cumsum([0, *sizes[:-1]])
        keep(np.concatenate(list(map(np.add, spread_rows(sizes, PLANNED_ROWS), starts))))
    layout = planner.plan(names, targets, loss)
    parts, copies = planner.levels_of(layout), 0.0
    if targets and not spec.as_version_2:
        firsts = first_copies(*row_keys(layout, parts, targets))
        if firsts is not None:
            targets = targets._replace(weights=merged_weights(firsts, targets.weights))
            copies = float(np.mean(firsts != np.arange(len(firsts))))
            planner.rows *= 1 - copies
        if targets.weights is not None and 0 < np.count_nonzero(targets.weights) < len(targets.y):
            keep(np.flatnonzero(targets.weights))
            layout = planner.plan(names, targets, loss, again=True)
            parts = planner.levels_of(layout)

    n = sum(chunk.n_rows for chunk in planner.chunks)
    final = Candidates(layout, parts, targets, loss, spec, planner.rows / n)
    final.warn_of_label_leaks()
    if spec.as_version_2:
        return Selection(
            planner.with_terms(layout, final.terms_of_version_2(planner.threads)), parts
        )
    kinds, advice = WITHOUT_HOLDOUT, None
    if targets:
        kinds, advice = Holdout(planner, layout, parts, targets, request).choose()
    layout = planner.with_terms(layout, final.search(planner.threads, kinds).terms(kinds))
    return Selection(layout, parts if planner.chunks is whole else None, advice, copies)


class Holdout:
    def __init__(
        self,
        planner: Planner,
        layout: Layout,
        parts: list[Part],
        targets: Targets,
        request: Request,
    ) -> None:
        self.planner, self.layout, self.parts, self.targets = planner, layout, parts, targets
        # Whatever the mode, the default solver judges.
        kept = "loss", "huber_delta", "quantile", "fit_intercept"
        self.request = Request(**{name: vars(request)[name] for name in kept}, workers=1)
        self.task = task = find_task(targets.y, request.loss_traits.classifies)
        self.splits: list[Split] = []
        if task.classes is not None and len(task.classes) < 2:
            return
        dtype = np.dtype(np.float64 if layout.double else np.float32)
        self.encoded = encoded = targets_of(targets.y, task, dtype, request)
        self.weights = combine_weights(targets.weights, None, encoded, task)[0]
        with suppress(ValueError):  # a sample may lack a class; training itself reports a wrong one
            self.weights = combine_weights(targets.weights, request.class_weight, encoded, task)[0]
        most_rows = max(2**12, TRIAL_ROWS * TRIAL_OUTPUTS // max(TRIAL_OUTPUTS, task.outputs))
        folds = max(
            1,
            min(
                FIELDS_IN_FOLDS // len(layout.fields),
                MARGINS_IN_FOLDS // (len(encoded) * task.outputs),
            ),
        )
        self.splits = splits_of(encoded[:, 0], targets.time, targets.groups, most_rows, folds)
        if self.weights is not None:
            self.splits = [own for split in self.splits if (own := _weighing(split, self.weights))]

    def choose(self) -> tuple[dict[Kind, float], Advice | None]:
        """Each kind in turn is kept if it lowers the held-out loss."""
        if not self.splits:
            return WITHOUT_HOLDOUT, None
        planner, n = self.planner, len(self.targets.y)
        self.rows = np.unique(np.concatenate([side for s in self.splits for side in s[:2]]))
        self.used = self.parts
        if len(self.rows) < n:
            read = partial(read_levels, self.layout)
            chunks = take_from_chunks(planner.chunks, self.rows)
            self.used = map_threads(read, chunks, planner.threads)
        self.candidates = map_threads(self._candidates, self.splits, planner.threads)
        self.growth = planner.rows / (len(self.splits[0].train) + len(self.splits[0].test))
        kinds: dict[Kind, float] = {}
        best = self._assess(kinds)
        for kind in Kind:
            if not any(
                map_threads(partial(Candidates.has, kind=kind), self.candidates, planner.threads)
            ):
                continue
            for size in TREE_SIZES if kind is Kind.TREES else (1.0,):
                tried = self._assess(kinds | {kind: size})
                if not self._is_better(tried, best, DOUBTS.get(kind, 0)):
                    break
                kinds[kind], best = size, tried
        if {Kind.CROSSES, Kind.TREES} <= kinds.keys():
            # The pilot's few crosses change from sample to sample, and the predictions with them.
            fewer = kinds.copy()
            del fewer[Kind.CROSSES]
            if (tried := self._assess(fewer)).loss < best.loss * (1 + PRICE_OF_STEADINESS):
                kinds, best = fewer, tried
        # More rows leave less noise to shrink away; but no less change over time.
        doubt = (1 - best.advice.shrinkage) / (
            max(1, self.growth) if self.targets.time is None else 1
        )
        return kinds, best.advice._replace(shrinkage=round(1 - doubt, 2))

    def _candidates(self, split: Split) -> Candidates:
        planner, loss = self.planner, self.request.loss_traits
        known = self.layout, self.parts, self.targets, loss, planner.feature_spec
        threads = max(1, planner.threads // len(self.splits))
        return Candidates(*known, planner.rows / len(split.train), split.train).search(threads)

    def _assess(self, kinds: dict[Kind, float]) -> Assessment:
        layouts = [
            self.planner.with_terms(self.layout, own.terms(kinds), for_reports=False)
            for own in self.candidates
        ]
        threads = self.planner.threads if len(self.rows) > 2**10 else 1
        folds = map_threads(
            lambda pair: self._fold(*pair), list(zip(layouts, self.splits, strict=True)), threads
        )
        train, start = folds[0].train, folds[0].start
        epochs = min(
            MOST_EPOCHS,
            max(
                LARGE_EPOCHS,
                2 ** int(math.log2(max(1, VISITS / len(train) / self.task.outputs**0.5))),
            ),
        )
        solver = solver_for(self.request)
        advised = Supply("whole", len(train), advice=Advice(epochs, 1))  # so that it judges nothing
        settings = solver.choose(train, start, advised)
        # A lone epoch ends on a long, noisy step, which only the rare features of text can bear.
        search = Search(1 if all(f.gives_bags for f in self.layout.fields) else 2, WORTHWHILE)
        return assess(folds, settings, search, threads)

    def _fold(self, layout: Layout, split: Split) -> Fold:
        rows, norms = layout.write(self.used, max(1, self.planner.threads // len(self.splits)))
        offsets, own = self.targets.offsets, self.rows
        whole = Problem(rows, self.encoded[own], None, norms, self.task)
        if offsets is not None:
            whole = replace(whole, offsets=offsets[own].astype(whole.dtype))

        def side(chosen: np.ndarray) -> Problem:
            weights = None if self.weights is None else self.weights[chosen]
            return whole.take(own.searchsorted(chosen)).weighted(weights)

        train, state = side(split.train), solver_for(self.request).resume(None)
        start = Start(None, replace(state, moments=Moments.of(train, self.request)))
        shifts = self.targets.time is not None or self.targets.groups is not None
        return Fold(train, side(split.test), start, shifts)

    def _is_better(self, tried: Assessment, best: Assessment, doubt: float) -> bool:
        """A table larger than the trials can bear more terms, and gets the benefit of the doubt."""
        gains = best.losses - tried.losses
        clusters = np.concatenate([split.clusters for split in self.splits])
        spread = gains - gains.mean()  # a few clusters would understate it
        error = math.sqrt(max(np.sum(np.bincount(clusters, spread) ** 2), np.sum(spread**2)))
        doubt += math.sqrt(FEW_ROWS / len(gains)) - min(1, math.log(max(1, self.growth), 8))
        return bool(gains.sum() > doubt * error)


def _weighing(split: Split, weights: np.ndarray) -> Split | None:
    """Without the rows whose weight is too small to count."""
    train, test = (weights[side] > 1e-30 * weights.max() for side in split[:2])
    own = Split(split.train[train], split.test[test], split.clusters[test])
    return own if len(own.train) and len(own.test) else None
