"""Which views and crosses become features."""

import heapq
import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from ..._parallel.threads import map_threads
from .parts import Field, View
from .pilot import MOST_JUDGED_CELLS, Pilot, Verdict
from .views import COMMONEST, TRENDS, views_of

Key = tuple[int, str | int]  # a field, and the name of one of its views
Cross = tuple[Key, ...]

COARSE, MIDDLE, FINE = 6, 12, 32  # groups of a number's bins: see `views.GROUPINGS`
MOST_CROSSES, LONGEST_CROSS = 16, 4
MOST_CELLS = 2**16  # of a cross of groups
FEWEST_CODES, ALIKE_NEIGHBOURS = 16, 0.25
WORK_OF_A_CALL = 2**12  # in rows
SEARCH_WORK = 2**24  # rows of the sample × outputs × pairs of fields
SIGNIFICANT = 2.5  # standard errors
LEAST_GAIN = 2e-4  # as a share of the loss, roughly
TRUSTED_GROWTH = 16  # a sample of a far larger table cannot show that a fine view is useless


class Choice:
    """Without a pilot, as when there are no labels, nothing is judged and no cross is sought."""

    def __init__(self, fields: Sequence[Field], pilot: Pilot | None) -> None:
        self.fields, self.pilot = fields, pilot
        self.views = [views_of(number, field) for number, field in enumerate(fields)]
        self.verdicts: dict[Cross, Verdict | None] = {}  # of all that have been chosen
        self.named: set[Cross] = set()
        self.unordered: set[int] = set()  # the fields of numbers that have turned out to be codes
        self.uncrossed: set[int] = set()  # the fields that no search may use
        self._of_column: dict[int, list[int]] = {}
        for number, field in enumerate(fields):
            self._of_column.setdefault(field.column, []).append(number)

    def find_codes(self, pilot: Pilot, column: int) -> None:
        """Whole numbers are codes if their effects differ, and neighbours' are no more alike."""
        bins, *codes = own = self._of_column[column]
        field, values = self.fields[own[-1]], np.asarray(self.fields[own[-1]].known)
        if field.n_known < FEWEST_CODES or (2 * values % 1).any():  # an edge may lie at a half
            return
        view = self.views[own[-1]]["levels"]
        if pilot.judge((view,)).z < 2 * SIGNIFICANT:
            return
        order = 1 + (values.argsort() if codes else np.arange(field.n_known + 1))
        effects, precisions = (each[:, order].astype(float) for each in pilot.effects(view))
        weights = 1 / (pilot.judge((view,)).variance + 1 / precisions)
        effects -= np.average(effects, 1, weights)[:, None]
        pairs = weights[:, 1:] * weights[:, :-1]
        covariance = np.average(effects[:, 1:] * effects[:, :-1], weights=pairs)
        variance = np.average(effects**2 - 1 / precisions, weights=weights**2)
        if covariance + 1 / np.sqrt(pairs.sum()) < ALIKE_NEIGHBOURS * variance:
            self.unordered.add(own[-1])
            self.views[bins] = {} if codes else {"levels": view}

    def add_single_views(self) -> None:
        """From coarse to fine, so that a fine view is kept only for what it adds."""
        for name in (*TRENDS, COARSE, FINE, "levels"):
            for number, field in enumerate(self.fields):
                if name in self.views[number]:
                    self._add(((number, name),), judged=not field.gives_bags)
        if self.pilot is not None and self.pilot.growth < TRUSTED_GROWTH:
            for cross, verdict in list(self.verdicts.items()):
                if verdict and verdict.z < 1 and self.refines(cross[0]):
                    del self.verdicts[cross]

    def refines(self, key: Key) -> bool:
        """Whether a coarser view of the same column comes before this one."""
        field, name = key
        return (self.fields[field].reading == "codes" and field not in self.unordered) or (
            name in (FINE, "levels") and COARSE in self.views[field]
        )

    def add_named_cross(self, columns: Sequence[int]) -> None:
        cross = tuple(map(self._view_to_cross, columns))
        has_bag = any(self.fields[field].gives_bags for field, _ in cross)
        self.named.add(cross)
        self._add(cross, judged=not has_bag and self._size(cross) <= MOST_JUDGED_CELLS)

    def _view_to_cross(self, column: int) -> Key:
        """Numbers and dates are crossed in groups, unless they act as codes."""
        own = [number for number in self._of_column[column] if not self.fields[number].part]
        if own[-1] in self.unordered or any(map(self._acts_as_codes, own)):
            return own[-1], "levels"
        return own[0], FINE if FINE in self.views[own[0]] else "levels"

    def _acts_as_codes(self, field: int) -> bool:
        """Whether its single levels hold a good part of what its column tells."""
        verdict = self.verdicts.get(((field, "levels"),))
        total = sum(map(self._gain_of, self._of_column[self.fields[field].column]))
        return verdict is not None and verdict.z > SIGNIFICANT and verdict.gain > total / 5

    def _gain_of(self, field: int) -> float:
        verdicts = (self.verdicts.get(((field, name),)) for name in self.views[field])
        return sum(verdict.gain for verdict in verdicts if verdict)

    def search_crosses(self, pilot: Pilot, threads: int, longest: int = LONGEST_CROSS) -> None:
        """Take the cross that gains most, again and again.

        A gain seldom grows when another term is added, so only the leader's is brought up to date.
        Before it is taken, finer and coarser views of its fields get their chance. Once it has
        been taken, so does each cross that has one field more.
        """
        affordable = math.isqrt(2 * SEARCH_WORK // (pilot.work + WORK_OF_A_CALL))
        starts = self._starting_views()[:affordable]
        queue: list[tuple[float, int, int, Cross]] = []
        tried, varied, order = set(map(frozenset, self.verdicts)), set(), itertools.count()
        least, limit = LEAST_GAIN * pilot.typical_loss, len(self.verdicts) + MOST_CROSSES

        def enter(crosses: list[Cross]) -> None:
            views = list(map(self.views_of, crosses))
            verdicts = map_threads(pilot.judge, views, threads if len(crosses) > 7 else 1)
            for cross, verdict in zip(crosses, verdicts, strict=True):
                if verdict.z > SIGNIFICANT and verdict.gain > least:
                    heapq.heappush(queue, (-verdict.gain, next(order), len(self.verdicts), cross))

        def untried(crosses: Iterable[Cross]) -> list[Cross]:
            fresh = [each for each in crosses if frozenset(each) not in tried and self._fits(each)]
            tried.update(map(frozenset, fresh))
            return fresh

        enter(untried(itertools.combinations(starts, 2)))
        while queue and len(self.verdicts) < limit:
            _, _, judged_at, cross = heapq.heappop(queue)
            if judged_at < len(self.verdicts):
                enter([cross])
            elif cross not in varied:
                varied.add(cross)
                enter([cross, *untried(self._variants(cross))])
            else:
                self._add(cross, judged=True)
                enter(untried((*cross, key) for key in starts if len(cross) < longest))

    def search_id_pairs(self, pilot: Pilot, threads: int) -> None:
        """Cross whole values of columns that have many. That gains only where pairs repeat."""
        fields = [field for field in self.crossable() if self.has_no_order(field)]
        fields = fields[: math.isqrt(SEARCH_WORK // 8 // (pilot.work + WORK_OF_A_CALL))]
        taken = [set(dict(cross)) for cross in self.verdicts if self._is_whole(cross)]
        pairs: list[Cross] = [
            ((a, "levels"), (b, "levels"))
            for a, b in itertools.combinations(fields, 2)
            if {a, b} not in taken and self.fields[a].column != self.fields[b].column
        ]
        pairs = [pair for pair in pairs if self._size(pair) > MOST_CELLS // 16]
        verdicts = map_threads(pilot.judge, list(map(self.views_of, pairs)), threads)
        ranked = sorted(zip(pairs, verdicts, strict=True), key=lambda each: -each[1].gain)
        for pair, _ in ranked[:MOST_CROSSES]:
            verdict = pilot.judge(self.views_of(pair))
            if verdict.z > SIGNIFICANT and verdict.gain > LEAST_GAIN * pilot.typical_loss:
                self._add(pair, judged=True)

    def _is_whole(self, cross: Cross) -> bool:
        """Whether its views tell all known values apart."""
        return all(view.size > self.fields[view.field].n_known for view in self.views_of(cross))

    def has_no_order(self, field: int) -> bool:
        return self.fields[field].reading != "bins" or field in self.unordered

    def crossable(self) -> list[int]:
        """The fields that a search may use. First come those that matter most by themselves."""
        fields = [
            number
            for number, field in enumerate(self.fields)
            if self.views[number] and not field.gives_bags and number not in self.uncrossed
            if field.reading != "codes" or self._levels_matter(number)
        ]
        return sorted(fields, key=lambda field: -self._gain_of(field))

    def _levels_matter(self, field: int) -> bool:
        verdict = self.verdicts.get(((field, "levels"),))
        return verdict is not None and verdict.z > SIGNIFICANT

    def _starting_views(self) -> list[Key]:
        keys: list[Key] = []
        for number in self.crossable():
            field, views = self.fields[number], self.views[number]
            name = next((name for name in (MIDDLE, COMMONEST[-1]) if name in views), "levels")
            keys.append((number, name))
            alone = len(self._of_column[field.column]) == 1
            if name == MIDDLE and alone and self._acts_as_codes(number):
                keys.append((number, "levels"))
        return keys

    def _variants(self, cross: Cross) -> Iterable[Cross]:
        for place, (field, _) in enumerate(cross):
            for name in self.views[field]:
                if name != "levels" or self.fields[field].reading == "bins":
                    yield (*cross[:place], *cross[place + 1 :], (field, name))

    def _fits(self, cross: Cross) -> bool:
        return len(dict(cross)) == len(cross) and self._size(cross) <= MOST_CELLS

    def views_of(self, cross: Cross) -> tuple[View, ...]:
        return tuple(self.views[field][name] for field, name in cross)

    def _size(self, cross: Cross) -> int:
        return math.prod(view.size for view in self.views_of(cross))

    def _add(self, cross: Cross, judged: bool) -> None:
        pilot = self.pilot if judged else None
        self.verdicts[cross] = pilot.add(self.views_of(cross)) if pilot else None
