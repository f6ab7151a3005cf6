"""The terms that some rows suggest, by kind. Held-out rows then decide which kinds to use."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from enum import Enum, auto
from functools import partial

import numpy as np

from ..._errors import named, warn
from ..._method.losses import Loss
from ..._parallel.threads import cached_property, map_threads
from ..._readers.tables.names import shown
from .choice import COARSE, FINE, LONGEST_CROSS, Choice, Cross
from .layout import Layout, Part
from .parts import Term, View
from .pilot import Outcomes, Pilot
from .reading import Targets, by_chunk
from .spec import FeatureSpec
from .terms import LEAST_SCALE, terms_of
from .trees import DEPTH, grow_trees, tree_count
from .views import hats

LEAK_SHARE = 0.99  # of the label's variance
QUIETER = 4
TREE_ROWS, TREE_WORK, TREE_OUTPUTS = 2**16, 2**20, 32


class Kind(Enum):
    """Besides these, there are always smooth numbers, categories, words and the named crosses."""

    QUIET_TEXT = auto()  # no terms, but words learn more slowly, and leave the other columns room
    LETTERS = auto()  # runs of letters
    CROSSES = auto()  # of groups, which the pilot finds
    FINE = auto()  # a number's narrowest bins, and its exact values
    ID_PAIRS = auto()
    TIME = auto()  # where in time a row lies, if the rows to be scored will be later
    TREES = auto()


class Candidates:
    def __init__(
        self,
        layout: Layout,
        parts: Sequence[Part],
        targets: Targets | None,
        loss: Loss,
        spec: FeatureSpec,
        growth: float,
        rows: np.ndarray | None = None,
    ) -> None:
        """Of the parts, only `rows` are looked at. The table has `growth` for each of them."""
        self.layout, self.parts, self.loss, self.spec = layout, parts, loss, spec
        self.targets = targets if targets is None or rows is None else targets.take(rows)
        self.rows, self.growth, self.pilot = rows, growth, None
        if targets is not None and not all(field.gives_bags for field in layout.fields):
            self.pilot = self._new_pilot()
        self.choice = choice = Choice(layout.fields, self.pilot)
        places = {layout.columns[field.column].name: field.column for field in layout.fields}
        self.times = {
            number
            for number, field in enumerate(layout.fields)
            if field.column == places.get(spec.time or "") and not field.period
        }
        self.monotone = {
            n for n, field in enumerate(layout.fields) if layout.columns[field.column].monotone
        }
        choice.uncrossed = self.times | self.monotone
        for name, place in () if spec.as_version_2 else places.items():
            is_open = layout.columns[place].kind == "number" and name not in (
                *spec.kinds,
                *spec.monotone,
                spec.time,
            )
            if self.pilot and is_open:
                choice.find_codes(self.pilot, place)
        choice.add_single_views()
        for cross in spec.crosses:
            if unused := [name for name in cross if name not in places]:
                raise ValueError(
                    f"the column {shown(unused[0])} is no feature, so it cannot be crossed"
                )
            choice.add_named_cross([places[name] for name in cross])

    def _new_pilot(self, *outputs_rows_and_work: int) -> Pilot:
        assert self.targets is not None
        y, weights, offsets = self.targets[:3]
        outcomes = Outcomes.of(y, weights, offsets, self.loss, *outputs_rows_and_work[:1])
        chosen, outcomes, share = outcomes.draw(self.loss, *outputs_rows_and_work[1:])
        chosen = chosen if self.rows is None else self.rows[chosen]
        taken = zip(self.parts, by_chunk(chosen, [p.levels.rows for p in self.parts]), strict=True)
        levels = np.hstack([part.levels.single.take(own, axis=1) for part, own in taken])
        return Pilot(levels, outcomes, self.loss, self.growth / share)

    def search(self, threads: int, kinds: Collection[Kind] = tuple(Kind)) -> "Candidates":
        """The trees do not depend on the other crosses, so they grow meanwhile."""
        tasks: list[Callable[[], object]] = [partial(self._search, max(1, threads - 1), kinds)]
        if Kind.TREES in kinds:
            tasks.append(lambda: self.trees)
        map_threads(lambda task: task(), tasks, threads)
        return self

    def _search(self, threads: int, kinds: Collection[Kind]) -> None:
        choice, pilot, pairs = self.choice, self.pilot, set[Cross]()
        if pilot and self.spec.searches and Kind.CROSSES in kinds:
            choice.search_crosses(pilot, threads, min(LONGEST_CROSS, self.spec.searches))
        if pilot and self.spec.searches and Kind.ID_PAIRS in kinds:
            before = set(choice.verdicts)
            choice.search_id_pairs(pilot, threads)
            pairs = set(choice.verdicts) - before
        self.by_kind = defaultdict[Kind | None, list[Term]](list)
        for cross, term in terms_of(choice).items():
            kind = Kind.ID_PAIRS if cross in pairs else self._kind_of(cross)
            (number, name), field = cross[0], self.layout.fields[cross[0][0]]
            if len(cross) == 1 and name in (COARSE, FINE) and not field.period:
                smooth = hats(choice.views[number][name], field)
                self.by_kind[kind] += [Term((view,), term.scale) for view in smooth]
            else:
                self.by_kind[kind].append(term)

    def _kind_of(self, cross: Cross) -> Kind | None:
        if len(cross) > 1:
            return None if cross in self.choice.named else Kind.CROSSES
        (number, name), field = cross[0], self.layout.fields[cross[0][0]]
        if field.reading == "letters":
            return Kind.LETTERS
        if number in self.times and len(self.times) < len(self.layout.fields):
            return Kind.TIME
        is_narrow = FINE in self.choice.views[number] or field.reading == "codes"
        is_fine = name == "levels" and is_narrow and number not in self.choice.unordered
        return Kind.FINE if is_fine and not field.part else None

    @cached_property
    def trees(self) -> list[tuple[View, ...]]:
        if not (self.pilot and self.targets and self.spec.searches):
            return []
        ordered = {field: not self.choice.has_no_order(field) for field in self.choice.crossable()}
        rows = len(self.targets.y) * self.growth
        if not (count := tree_count(len(ordered), rows, len(self.pilot.targets))):
            return []
        pilot = self._new_pilot(TREE_OUTPUTS, TREE_ROWS, TREE_WORK)
        return grow_trees(pilot, self.layout.fields, ordered, count, min(DEPTH, self.spec.searches))

    def has(self, kind: Kind) -> bool:
        if kind is Kind.QUIET_TEXT:
            return len(set(map(self._is_text, self.by_kind[None]))) > 1
        return bool(self.trees if kind is Kind.TREES else self.by_kind.get(kind))

    def terms(self, sizes: Mapping[Kind, float]) -> list[Term]:
        """With these kinds. The size of the trees is their norm, over that of all other terms."""
        terms = [
            term
            for kind in (None, *Kind)
            if not kind or kind in sizes
            for term in self.by_kind[kind]
        ]
        terms = self._with_monotone_bins(terms)
        # A field's own terms are one lookup if they are next to each other.
        terms.sort(key=lambda term: term.views[0].field if len(term.views) == 1 else math.inf)
        if Kind.QUIET_TEXT in sizes:
            terms = [t._replace(scale=t.scale / QUIETER) if self._is_text(t) else t for t in terms]
        if Kind.TREES in sizes and self.trees:
            norm = math.sqrt(sum(term.scale**2 for term in terms) / len(self.trees))
            scale = float(f"{sizes[Kind.TREES] * norm:.2g}")
            terms += [Term(views, scale) for views in self.trees]
        return terms

    def _with_monotone_bins(self, terms: list[Term]) -> list[Term]:
        """A monotone field needs a weight for each bin, to hold its effect: see constraints.py."""
        for number in sorted(self.monotone):
            own = [term for term in terms if term.views[0].field == number]
            fine = [term for term in own if term.views[0].groups is None]
            view = View(number, self.layout.fields[number].n_levels)
            terms = [term for term in terms if not any(term is each for each in fine)]
            terms.append(Term((view,), fine[0].scale if fine else LEAST_SCALE))
        return terms

    def _is_text(self, term: Term) -> bool:
        column = self.layout.fields[term.views[0].field].column
        return self.layout.columns[column].kind == "text"

    def terms_of_version_2(self, threads: int) -> list[Term]:
        """Its checkpoints do not hold their encoding, so resuming one has to find that again."""
        return list(terms_of(self.search(threads, [Kind.CROSSES]).choice).values())

    def warn_of_label_leaks(self) -> None:
        """Look for a column whose levels in half of the rows tell the label in the other half."""
        if not (pilot := self.pilot):
            return
        layout = self.layout
        step = 1 + pilot.levels.shape[1] // 2**12
        targets, levels = pilot.targets[:, ::step].astype(float), pilot.levels[:, ::step]
        learnt = np.random.default_rng(0).random(levels.shape[1]) < 0.5
        seen, unseen = targets[:, learnt], targets[:, ~learnt]
        if len(layout.inputs) < 2 or (unseen != np.median(targets, axis=1)[:, None]).sum() < 10:
            return
        for field, own in zip(layout.fields, levels, strict=True):
            if field.gives_bags or field.part or field.reading == "codes":
                continue
            own = own.clip(max=field.n_known + 1)
            counts = np.bincount(own[learnt], minlength=field.n_known + 2)
            held = np.flatnonzero(counts)
            error = 0.0
            for before, after in zip(seen, unseen, strict=True):
                means = np.bincount(own[learnt], before)[held] / counts[held]
                error += np.mean((np.interp(own[~learnt], held, means) - after) ** 2)
            if error < (1 - LEAK_SHARE) * unseen.var(axis=1).sum():
                name = layout.columns[field.column].name
                warn(
                    f"the column {shown(name)} all but gives the label away; if it will not be "
                    f"known at prediction, leave it out with {named('columns', {name: 'ignore'})}"
                )
