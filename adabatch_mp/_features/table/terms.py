"""Which views and crosses become features, and how fast each learns."""

import heapq
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..._kernels import encoding
from ..._parallel.threads import map_threads
from .parts import Field, Term, View
from .pilot import Pilot, Verdict
from .views import COMMONEST, TRENDS, views_of

P: dict[str, Any] = {
    "z": 2,
    "n": 16,
    "gain": 2e-4,
    "floor": 0.05,
    "drop": 1,
    "ucb": 0.5,
    "base": 8,
    "res": (8, 32),
    "order": 3,
    "m": 2**15,
    "text": 3,
    "pw": 1,
    "cs": 1,
    "second": 0.2,
    "cells": 2**16,
    "top": 32,
}

Key = tuple[int, str | int]  # a field, and the name of one of its views
Cross = tuple[Key, ...]

MOST_HASHED = 2**20  # features of one named cross
MOST_SEEN = 2**13  # combinations of one cross that are kept for reports


class TermChooser:
    """Without a pilot, as when there are no labels, all terms are alike and none is sought."""

    def __init__(self, fields: Sequence[Field], pilot: Pilot | None, threads: int) -> None:
        self.fields, self.pilot, self.threads = fields, pilot, threads
        self.views = [views_of(number, field) for number, field in enumerate(fields)]
        self.chosen: dict[Cross, Verdict | None] = {}

    def add_single_views(self) -> None:
        """From coarse to fine, so that a fine view is kept only for what it adds."""
        for name in (*TRENDS, *P["res"], "levels"):
            for number, field in enumerate(self.fields):
                if name in self.views[number]:
                    self._add(((number, name),), judged=not field.gives_bags)
        if self.pilot is not None and self.pilot.growth < 4:
            self.chosen = {
                cross: verdict for cross, verdict in self.chosen.items()
                if verdict is None or verdict.z > P["drop"] or not self._refines(*cross[0])
            }  # fmt: skip

    def _refines(self, field: int, name: str | int) -> bool:
        return self.fields[field].reading == "codes" or (
            name in (*P["res"][1:], "levels") and P["res"][0] in self.views[field]
        )

    def add_named_cross(self, columns: Sequence[int]) -> None:
        cross = tuple(self._view_to_cross(column) for column in columns)
        has_bag = any(self.fields[field].gives_bags for field, _ in cross)
        self._add(cross, judged=not has_bag and self._size(cross) <= MOST_HASHED)

    def _view_to_cross(self, column: int) -> Key:
        """Numbers are crossed in 32 groups, unless they act as codes."""
        own = [number for number, field in enumerate(self.fields) if field.column == column]
        fine = [n for n in own if not self.fields[n].part and self._acts_as_codes(n)]
        if fine or 32 not in self.views[own[0]]:
            return (fine or own)[-1 if fine else 0], "levels"
        return own[0], 32

    def _acts_as_codes(self, field: int) -> bool:
        verdict = self.chosen.get(((field, "levels"),))
        column = self.fields[field].column
        total = sum(self._gain_of(n) for n, each in enumerate(self.fields) if each.column == column)
        return verdict is not None and verdict.z > P["z"] and verdict.gain > P["second"] * total

    def _gain_of(self, field: int) -> float:
        verdicts = (self.chosen.get(((field, name),)) for name in self.views[field])
        return sum(verdict.gain for verdict in verdicts if verdict)

    def search_crosses(self) -> None:
        """Take the cross that gains most, again and again.

        A gain seldom grows when another term is added, so only the leader's is brought up to date.
        Before it is taken, finer and coarser views of its fields get their chance. Once it has
        been taken, so does each cross that has one field more.
        """
        pilot, starts = self.pilot, self._starting_views()
        assert pilot is not None
        least = P["gain"] * (min(1, 3 * pilot.information) if pilot.has_link else 0.5)
        queue: list[tuple[float, int, int, Cross]] = []
        tried, varied, order = set(map(frozenset, self.chosen)), set(), itertools.count()

        def enter(crosses: list[Cross]) -> None:
            threads = self.threads if len(crosses) > 7 else 1
            verdicts = map_threads(pilot.judge, list(map(self._views, crosses)), threads)
            for cross, verdict in zip(crosses, verdicts, strict=True):
                if verdict.z > P["z"] and verdict.gain > least:
                    heapq.heappush(queue, (-verdict.gain, next(order), len(self.chosen), cross))

        def untried(crosses: Iterable[Cross]) -> list[Cross]:
            fresh = [
                cross for cross in crosses
                if frozenset(cross) not in tried
                and len(dict(cross)) == len(cross)
                and self._size(cross) <= P["cells"]
            ]  # fmt: skip
            tried.update(map(frozenset, fresh))
            return fresh

        enter(untried(itertools.combinations(starts, 2)))
        limit = len(self.chosen) + P["n"]
        while queue and len(self.chosen) < limit:
            _, _, judged_at, cross = heapq.heappop(queue)
            if judged_at < len(self.chosen):
                enter([cross])
            elif cross not in varied:
                varied.add(cross)
                enter([cross, *untried(self._variants(cross))])
            else:
                self._add(cross, judged=True)
                if len(cross) < P["order"]:
                    enter(untried((*cross, key) for key in starts))

    def _starting_views(self) -> list[Key]:
        """Of the fields that matter most by themselves, since pairs grow as their square."""
        keys: list[Key] = []
        for number, (field, views) in enumerate(zip(self.fields, self.views, strict=True)):
            own = self.chosen.get(((number, "levels"),))
            if field.gives_bags or (field.reading == "codes" and not (own and own.z > P["z"])):
                continue
            keys.append(
                (number, next(n for n in (P["base"], COMMONEST[-1], "levels") if n in views))
            )
            has_codes = any(f.column == field.column and f.reading == "codes" for f in self.fields)
            if P["base"] in views and not has_codes and self._acts_as_codes(number):
                keys.append((number, "levels"))
        return sorted(keys, key=lambda key: -self._gain_of(key[0]))[: P["top"]]

    def _variants(self, cross: Cross) -> Iterable[Cross]:
        for place, (field, _) in enumerate(cross):
            for name in self.views[field]:
                if name != "levels" or self.fields[field].reading == "bins":
                    yield (*cross[:place], *cross[place + 1 :], (field, name))

    def _views(self, cross: Cross) -> tuple[View, ...]:
        return tuple(self.views[field][name] for field, name in cross)

    def _size(self, cross: Cross) -> int:
        return math.prod(view.size for view in self._views(cross))

    def _add(self, cross: Cross, judged: bool) -> None:
        self.chosen[cross] = self.pilot.add(self._views(cross)) if self.pilot and judged else None

    def terms(self) -> list[Term]:
        """A term's scale follows the size of its effects. A step that suits the largest would
        otherwise fill the others' many weights with noise."""
        doubt = P["ucb"] * (1 - 1 / self.pilot.growth) if self.pilot else 0
        largest = max((v.variance for v in self.chosen.values() if v), default=0) or 1.0
        terms = []
        for cross, verdict in sorted(
            self.chosen.items(), key=lambda each: (len(each[0]), each[0][0][0])
        ):
            if verdict:
                variance = verdict.variance + (doubt * verdict.error if doubt else 0)
                scale = np.clip((variance / largest) ** (P["pw"] / 2), P["floor"], 1) * (
                    P["cs"] if len(cross) > 1 else 1
                )
            elif any(self.fields[field].reading == "tokens" for field, _ in cross):
                scale = np.clip(P["text"] / math.sqrt(largest), 1, 10) / len(cross)
            else:
                scale = 1 / len(cross)
            terms.append(Term(self._views(cross), float(f"{scale:.2g}")))
        return terms


def described(term: Term, levels: encoding.Levels, table_rows: float) -> Term:
    """Note the combinations that some rows have. If those possible are too many, hash them."""
    if len(term.views) == 1:
        return term
    bags = [levels.bag(view.field) for view in term.views]
    sizes = np.prod([np.diff(ends) for _, ends in bags], axis=0, dtype=float)
    n = int(np.searchsorted(sizes.cumsum(), 2 * MOST_SEEN, "right"))
    rows, groups = np.arange(n), list[np.ndarray]()
    for view, (own, ends) in zip(term.views, bags, strict=True):
        counts = ends[rows + 1] - ends[rows]
        places = np.repeat(ends[rows] - counts.cumsum() + counts, counts) + np.arange(counts.sum())
        rows, groups = rows.repeat(counts), [each.repeat(counts) for each in groups]
        groups.append(own[places] if view.groups is None else view.groups[own[places]])
    combinations = np.column_stack(groups)
    _, firsts, counts = np.unique(term.cells(combinations), return_index=True, return_counts=True)
    commonest = np.argsort(-counts, kind="stable")[:MOST_SEEN]
    shares = (counts[commonest] / max(1, n)).astype(np.float32)
    expected = 4 * (len(counts) + 1) * (table_rows / max(1, n)) ** 0.75
    buckets = min(MOST_HASHED, 2 ** math.ceil(math.log2(expected)))
    buckets *= term.size > max(buckets, P["cells"])
    return term._replace(buckets=buckets, seen=combinations[firsts[commonest]], shares=shares)
