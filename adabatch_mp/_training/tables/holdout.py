"""Held-out rows choose a table's kinds of term, its epochs and its shrinkage.

All that looks at labels is done anew in each fold, without that fold's held-out rows.

A table without text is *noisy* while the held-out loss is over a quarter of a constant's. It then
gets batches of up to a hundredth of its rows, and if it is large, trials of 2 epochs. On generated
tables with little noise, those would cost 2 to 8% of the loss.

A rough model estimates how large each term's effects are, which sets the term's *scale*: the value
of its features, and so how fast it learns.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import accumulate
from operator import or_

import numpy as np

from ..._data.labels import combine_weights, find_task
from ..._data.problem import Problem
from ..._data.splits import Split, splits_of
from ..._features.table.candidates import Candidates, Kind
from ..._features.table.layout import Layout, Part
from ..._features.table.planning import Planner
from ..._features.table.reading import Targets, read_levels, take_from_chunks
from ..._method.options import Request
from ..._parallel.threads import cached_property, map_threads
from ..._solvers import solver_for
from ..._solvers.adaptive.assessing import Assessment, Fold, Search, assess
from ..._solvers.adaptive.schedule import BRIEF_EPOCHS
from ..._solvers.solver import Advice, Supply
from ..._solvers.state import Moments, Start
from .rows import Features, targets_of, trains_packed

Kinds = dict[Kind, float]  # each with its size

TRIAL_ROWS, TRIAL_OUTPUTS = 3 * 2**14, 16  # the most rows on each side; with more outputs, fewer
TRIAL_ROWS_WITHOUT_BAGS = 2**15  # words need more rows to show their worth than columns do
FIELDS_IN_FOLDS, MARGINS_IN_FOLDS = 1000, 2**16  # many columns or classes afford fewer folds
MOST_EPOCHS, LARGE_EPOCHS, VISITS = 32, 8, 2**19
LARGE_ROWS = 2**14  # that a lone fold learns from
# Training's own error grows with what there is to explain, and shows only where little else is
# left. While the loss is over the first share of a constant's, a table is noisy, and bears large
# batches. Over the second, a large one needs no more than a brief training.
NOISY_SHARE, BRIEF_SHARE = 0.25, 0.5
TREE_SIZES = 0.5, 1.5, 4.5
# The standard errors by which held-out rows must favour a kind. Fine bins make effects jump, and
# the latest rows are but one period.
DOUBTS = {Kind.FINE: 1.5, Kind.TIME: 2.0, Kind.TREES: 1.0}
WORTHWHILE = 0.002  # the least relative gain that justifies twice the work
FEW_ROWS = 100  # on these, every kind needs one standard error more
PRICE_OF_STEADINESS = 0.005  # a relative rise of the loss
WITHOUT_HOLDOUT = {Kind.FINE: 1.0, Kind.TIME: 1.0, Kind.CROSSES: 1.0}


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
        self.request = request.for_trials()
        self.task = task = find_task(targets.y, request.loss_traits.classifies)
        self.splits: list[Split] = []
        self.losses: tuple[float, ...] = ()  # as `Layout.held_out`
        if task.classes is not None and len(task.classes) < 2:
            return
        dtype = np.dtype(np.float64 if layout.double else np.float32)
        self.encoded = encoded = targets_of(targets.y, task, dtype, request)
        self.weights = combine_weights(targets.weights, None, encoded, task)[0]
        with suppress(ValueError):  # a sample may lack a class; training itself reports a wrong one
            self.weights = combine_weights(targets.weights, request.class_weight, encoded, task)[0]
        most_rows = max(2**12, TRIAL_ROWS * TRIAL_OUTPUTS // max(TRIAL_OUTPUTS, task.outputs))
        most_rows = most_rows if layout.has_bags else min(most_rows, TRIAL_ROWS_WITHOUT_BAGS)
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

    @property
    def is_large(self) -> bool:
        return len(self.splits) == 1 and len(self.splits[0].known) >= LARGE_ROWS

    @cached_property
    def candidates(self) -> list[Candidates]:
        planner, loss = self.planner, self.request.loss_traits

        def of(split: Split) -> Candidates:
            given = self.layout, self.parts, self.targets, loss, planner.feature_spec
            return Candidates(*given, planner.rows / len(split.known), split.known)

        return map_threads(of, self.splits, planner.threads)

    def choose(self) -> tuple[Kinds, Advice | None]:
        """Each kind in turn is kept if it lowers the held-out loss."""
        if not self.splits:
            return WITHOUT_HOLDOUT, None
        self._prepare()
        steps = [
            {kind: size}
            for kind in Kind
            if any(own.has(kind) for own in self.candidates)
            for size in (TREE_SIZES if kind is Kind.TREES else (1.0,))
        ]
        kinds: Kinds = {}
        best = self._best(kinds, steps)
        while steps:
            (kind,) = step = steps.pop(0)
            tried = self._tried(kinds | step, steps)
            price = WORTHWHILE if kind is Kind.TREES and self.is_brief else 0
            if self._is_better(tried, best, DOUBTS.get(kind, 0)) and tried.loss < best.loss * (
                1 - price
            ):
                kinds |= step
                best = self._best(kinds, steps)
            else:
                steps = [later for later in steps if kind not in later]
        if {Kind.CROSSES, Kind.TREES} <= kinds.keys():
            # The pilot's few crosses change from sample to sample, and the predictions with them.
            fewer = kinds.copy()
            del fewer[Kind.CROSSES]
            if (tried := self._tried(fewer, [])).loss < best.loss * (1 + PRICE_OF_STEADINESS):
                kinds, best = fewer, tried
        if self.is_brief and best.loss < BRIEF_SHARE * best.constant_loss:
            best = self._assess(kinds, MOST_EPOCHS, best)
        self.losses = float(f"{best.loss:.4g}"), float(f"{best.constant_loss:.4g}")
        # More rows leave less noise to shrink away; but no less change over time.
        doubt = (1 - best.advice.shrinkage) / (
            max(1, self.growth) if self.targets.time is None else 1
        )
        return kinds, best.advice._replace(shrinkage=round(1 - doubt, 2), is_noisy=self.is_noisy)

    def _prepare(self) -> None:
        planner, n = self.planner, len(self.targets.y)
        self.threads = max(1, planner.threads // len(self.splits))  # for each fold
        map_threads(lambda own: own.search(self.threads), self.candidates, planner.threads)
        is_used = np.zeros(n, bool)
        for split in self.splits:
            is_used[split.train] = is_used[split.test] = True
        self.rows = np.flatnonzero(is_used)
        self.places = is_used.cumsum() - 1  # of the table's rows, among those
        self.growth = planner.rows / (len(self.splits[0].train) + len(self.splits[0].test))
        # Until a trial shows otherwise. A text's common words lose by large batches in any case.
        has_text = any(field.reading == "tokens" for field in self.layout.fields)
        self.is_noisy = self.layout.has_columns and not has_text
        self.found: dict[frozenset[tuple[Kind, float]], Assessment] = {}

    @cached_property
    def levels(self) -> list[Part]:
        """Of the rows that the trials use."""
        if len(self.rows) == len(self.targets.y):
            return self.parts
        chunks = take_from_chunks(self.planner.chunks, self.rows)
        return map_threads(partial(read_levels, self.layout), chunks, self.planner.threads)

    @cached_property
    def records(self) -> np.ndarray:
        """Likewise."""
        return self.layout.records_of(self.parts).take(self.rows, axis=0)

    @property
    def is_brief(self) -> bool:
        """Many noisy rows show a kind's worth in a short training. Epochs are then sought once."""
        return self.is_large and self.is_noisy

    def _best(self, kinds: Kinds, steps: Sequence[Kinds]) -> Assessment:
        """Of the kinds chosen so far. If they leave little noise, trials are slower from now on."""
        best = self._tried(kinds, steps)
        if self.is_noisy and best.loss < NOISY_SHARE * best.constant_loss:
            self.is_noisy, self.found = False, {}
        return self._tried(kinds, steps)

    def _tried(self, kinds: Kinds, steps: Sequence[Kinds]) -> Assessment:
        """Idle threads go ahead with the next steps, in the hope that each will be taken. So the
        choice is the same for any number of threads."""
        if frozenset(kinds.items()) not in self.found:
            # A long trial that was started in vain would hold up the next one.
            ahead = self.threads if self.is_brief else 1
            hoped = list(accumulate(steps, or_, initial=kinds))[:ahead]
            # Trees take far longer than the other kinds, which would have to wait for them.
            hoped = [own for own in hoped if (Kind.TREES in own) == (Kind.TREES in kinds)]
            assess = partial(
                self._assess, most_epochs=BRIEF_EPOCHS if self.is_brief else MOST_EPOCHS
            )
            for own, found in zip(hoped, map_threads(assess, hoped, self.threads), strict=True):
                self.found[frozenset(own.items())] = found
        return self.found[frozenset(kinds.items())]

    def _assess(
        self, kinds: Kinds, most_epochs: int, brief: Assessment | None = None
    ) -> Assessment:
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
            most_epochs,
            max(
                LARGE_EPOCHS,
                2 ** int(math.log2(max(1, VISITS / len(train) / self.task.outputs**0.5))),
            ),
        )
        solver = solver_for(self.request)
        advised = Supply(
            "whole", len(train), advice=Advice(epochs, 1, self.is_noisy)
        )  # so it judges nothing
        settings = solver.choose(train, start, advised)
        # A lone epoch ends on a long, noisy step, which only the rare features of text can bear.
        search = Search(1 if all(f.gives_bags for f in self.layout.fields) else 2, WORTHWHILE)
        return assess(folds, settings, search, threads, brief)

    def _fold(self, layout: Layout, split: Split) -> Fold:
        offsets = self.targets.offsets
        if layout.has_columns and trains_packed(self.request, len(split.train), self.is_noisy):
            features = Features.of(
                layout, self.levels if layout.has_bags else [], 1, True, self.records
            )
        else:
            features = Features.of(layout, self.levels, 1, False)
        own = self.rows
        whole = features.problem(
            self.encoded[own], None if offsets is None else offsets[own], self.task
        )

        def side(chosen: np.ndarray) -> Problem:
            weights = None if self.weights is None else self.weights[chosen]
            return whole.take(self.places[chosen]).weighted(weights)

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
    known = split.known[weights[split.known] > 1e-30 * weights.max()]
    own = Split(split.train[train], split.test[test], split.clusters[test], known)
    return own if len(own.train) and len(own.test) else None
