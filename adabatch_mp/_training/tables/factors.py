"""Held-out rows decide whether a table gets factors, and choose their penalty."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..._data.copies import mixed
from ..._data.labels import find_task
from ..._data.splits import latest
from ..._features.table.factors import with_factors
from ..._features.table.layout import Layout, Part
from ..._features.table.reading import Targets, read_levels, take_from_chunks
from ..._kernels import loops
from ..._method.options import Request
from ..._parallel.threads import map_threads
from ..._readers.tables import Chunk
from ..._solvers.factor_search import FEWEST_ROWS, FOLDS, FactorJudge, dense_sample, trusted
from ..._solvers.factors import USUAL_PENALTY, USUAL_RANK, factor_epochs
from .rows import Features, targets_of, trains_packed

SAMPLE_ROWS, GLANCE_EPOCHS = 2**16, 8
# Relative gains. Factors make training several times as long, and a model harder to read.
PROMISING, WORTHWHILE = 0.003, 0.005


class FactorHoldout:
    """`layout` has the linear terms, and `numbers` the fields that might have factors."""

    def __init__(
        self,
        layout: Layout,
        numbers: Sequence[int],
        chunks: Sequence[Chunk],
        targets: Targets,
        request: Request,
        threads: int,
    ) -> None:
        self.layout, self.request, self.threads = layout, request, threads
        self.chunks, self.targets = chunks, targets
        lines = np.hstack(
            [part.levels.single for part in self._read(_only(layout, numbers), chunks)]
        )
        sizes = np.array([layout.fields[number].n_levels for number in numbers])
        self.typical = dense_sample(lines[sizes.argmax()], SAMPLE_ROWS)
        kept = (
            list(range(len(numbers))) if request.factors else _meeting_anew(lines[:, self.typical])
        )
        self.numbers, self.lines = [numbers[place] for place in kept], lines[kept]

    def _read(self, layout: Layout, chunks: Sequence[Chunk]) -> list[Part]:
        return map_threads(partial(read_levels, layout), chunks, self.threads)

    def penalty(self, table_rows: float) -> float | None:
        """None if the factors were not asked for, and do not pay."""
        if not self.numbers:
            return None
        self.task = find_task(self.targets.y, self.request.loss_traits.classifies)
        rank, classes = self.request.factors, self.task.classes
        can_judge = len(self.typical) >= FEWEST_ROWS and (classes is None or len(classes) == 2)
        if not (can_judge and self.task.outputs == 1):
            return USUAL_PENALTY if rank else None
        alone = with_factors(_only(self.layout, self.numbers), range(len(self.numbers)))
        if not rank:
            # The columns alone are quick to train on, and most tables end there.
            rows, whole = _densest(self.lines), with_factors(self.layout, self.numbers)
            for layout, least in (alone, PROMISING), (whole, WORTHWHILE):
                if not self._gains(self._judge(layout, rows), least):
                    return None
        judge = self._judge(alone, self.typical)
        if judge is None:
            return USUAL_PENALTY
        penalty = judge.best_penalty(rank or USUAL_RANK, factor_epochs(table_rows))
        return trusted(penalty, len(self.typical) / table_rows)

    def _judge(self, layout: Layout, rows: np.ndarray) -> FactorJudge | None:
        """None if the rows cannot be parted into two sides."""
        targets = self.targets.take(rows)
        is_held = _held_out(self.lines[:, rows], targets)
        counted = is_held if targets.weights is None else is_held[targets.weights > 0]
        if counted.all() or not counted.any():
            return None
        parts = self._read(layout, take_from_chunks(self.chunks, rows))
        packs = len(layout.terms) > len(self.numbers) and trains_packed(Request(), len(rows), True)
        features = Features.of(layout, parts, self.threads, packs)
        encoded = targets_of(targets.y, self.task, features.rows.dtype, self.request)
        problem = features.problem(encoded, targets.offsets, self.task)
        problem = replace(problem, sample_weight=targets.weights)  # the judge scales them
        return FactorJudge(problem, is_held, self.request)

    def _gains(self, judge: FactorJudge | None, least: float) -> bool:
        """By that share of the loss, and by more than a standard error."""
        if judge is None:
            return False
        trials = partial(judge.linear_losses), partial(judge.losses, USUAL_RANK, GLANCE_EPOCHS)
        linear, own = map_threads(lambda trial: trial(), trials, self.threads)
        with np.errstate(invalid="ignore"):
            gains = linear - own
            return bool(gains.mean() > max(least * linear.mean(), gains.std() / len(gains) ** 0.5))


def _only(layout: Layout, numbers: Sequence[int]) -> Layout:
    """With just these fields, and no terms."""
    places = [layout.fields[number].column for number in numbers]
    fields = (layout.fields[number]._replace(column=at) for at, number in enumerate(numbers))
    columns = tuple(layout.columns[place] for place in places)
    return replace(layout, columns=columns, fields=tuple(fields), terms=())


def _densest(lines: np.ndarray) -> np.ndarray:
    """The rows of the commonest values. If factors are of any use, it shows there first."""
    if lines.shape[1] <= SAMPLE_ROWS:
        return np.arange(lines.shape[1])
    scores = sum(np.log(np.bincount(line) + 1, dtype=np.float32).take(line) for line in lines)
    return np.sort(np.argpartition(scores, -SAMPLE_ROWS)[-SAMPLE_ROWS:])


def _meeting_anew(lines: np.ndarray) -> list[int]:
    """The lines in some pair whose combinations are mostly new. A cross learns the others."""
    kept, rows = set[int](), np.arange(lines.shape[1])
    for a, b in itertools.combinations(range(len(lines)), 2):
        keys = lines[a].astype(np.uint64) << np.uint64(32) | lines[b].astype(np.uint64)
        if np.mean(loops.first_equal(keys) == rows) > 1 / 2:
            kept |= {a, b}
    return sorted(kept)


def _held_out(lines: np.ndarray, targets: Targets) -> np.ndarray:
    """Unless rows differ by time or by group, a combination of values is on one side only. Factors
    are for those never seen, and copies of a row must not vouch for each other."""
    if targets.time is not None and (late := latest(targets.time, 1 / FOLDS)) is not None:
        return late
    keys = np.zeros(lines.shape[1], np.uint64)
    for line in lines if targets.groups is None else [targets.groups]:
        keys = mixed(keys + line.astype(np.uint64) + np.uint64(1))
    return keys % np.uint64(FOLDS) == 0
