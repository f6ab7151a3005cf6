"""A table's margins, written once for any language that can look up numbers and add them."""

import bisect
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._errors import named
from ..._features.table import dates
from ..._features.table.parts import DAY, Column, Field, Target, View
from ..scorecard import Cross, Scorecard
from .spellings import spellings_of

Value = Any  # a language's handle for one number in each row, or a Python number
WORD, HALF_WORD = 2**32, 2**16
MIXING = (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)  # see kernels/data/hashing.pxi
ZONED_YEARS = 1900, 2100  # beyond which a zone's offset is taken to stay


class Language(ABC):
    """Whole numbers have 64 bits and are never negative. A missing number stays missing."""

    folds_case = False  # it can look a name up in small letters too

    @abstractmethod
    def number(self, name: str) -> Value: ...

    @abstractmethod
    def amount(self, name: str) -> Value:
        """Of a column that is no feature, such as the exposure."""

    @abstractmethod
    def seconds(self, name: str, is_instant: bool) -> Value:
        """Since 1970: in UTC if the column holds instants, or else on the clock as written."""

    @abstractmethod
    def category(self, name: str, levels: dict[str, int], other: int, folds: bool) -> Value: ...

    @abstractmethod
    def code(self, x: Value, codes: np.ndarray) -> Value:
        """0 if missing; or 1 + x's place among these whole numbers, or after the last."""

    @abstractmethod
    def bin(self, x: Value, edges: np.ndarray) -> Value:
        """0 if missing; or 1 + the number of edges that are at most x."""

    @abstractmethod
    def take(self, table: np.ndarray, place: Value) -> Value:
        """From a vector of whole numbers, or of doubles."""

    @abstractmethod
    def apply(self, operator: str, *operands: Value) -> Value:
        """One of + - * / floor log; or on whole numbers // % ^."""

    def kept(self, value: Value) -> Value:
        """The same, for a value that is used more than once."""
        return value

    def total(self, values: Sequence[Value]) -> Value:
        """Added in pairs, as parsers limit an expression's depth."""
        if len(values) < 2:
            return values[0] if values else 0.0
        half = len(values) // 2
        return self.apply("+", self.total(values[:half]), self.total(values[half:]))


class Program:
    def __init__(self, card: Scorecard, target: Target, language: Language) -> None:
        self.card, self.layout, self.target, self.language = card, card.layout, target, language
        self.cells: dict[int, Value] = {}  # by column
        self.levels: dict[int, Value] = {}  # by field
        self.places = list(map(self._place, card.crosses))
        self.offsets = self._offsets()

    def margin(self, output: int) -> Value:
        language, card = self.language, self.card
        parts = [float(card.intercept[output]), *self.offsets]
        for number, scores in card.singles.items():
            parts.append(self._by_level(number, scores[:, output]))
        for cross, place in zip(card.crosses, self.places, strict=True):
            score = language.take(cross.scores[:, output], place)
            for view in cross.term.views:
                if view.values is not None:
                    value = self._by_level(view.field, view.values.astype(float))
                    score = language.apply("*", score, value)
            parts.append(score)
        for vectors in zip(*(own.T for own in card.factors.values()), strict=True):
            own = [
                language.kept(self._by_level(*pair))
                for pair in zip(card.factors, vectors, strict=True)
            ]
            parts += [
                language.apply("*", own[at], language.total(own[:at])) for at in range(1, len(own))
            ]
        return language.total(parts)

    def _offsets(self) -> list[Value]:
        language, target = self.language, self.target
        offsets = [] if target.base is None else [language.amount(target.base)]
        if target.exposure is not None:
            offsets.append(language.apply("log", language.amount(target.exposure)))
        return offsets

    def _by_level(self, number: int, table: np.ndarray) -> Value:
        """A program has one level for all values that the field does not know."""
        field = self.layout.fields[number]
        table = table.take(np.arange(field.n_levels), mode="clip")
        if (table[field.n_known + 1 :] != table[-1]).any():
            raise refusal(
                self.layout.columns[field.column],
                "tells its rare values apart by their hashes, as it does after a stream, a cluster "
                f"or {named('init')}, or if they are very many",
                "Train on a table in memory",
            )
        return self.language.take(table[: field.n_known + 2], self._level(number))

    def _level(self, number: int) -> Value:
        if number not in self.levels:
            self.levels[number] = self.language.kept(self._read(number, self.layout.fields[number]))
        return self.levels[number]

    def _read(self, number: int, field: Field) -> Value:
        language, column = self.language, self.layout.columns[field.column]
        if field.reading == "categories":
            levels, folds = spellings_of(self.layout, number, language.folds_case)
            return language.category(column.name, levels, field.n_known + 1, folds)
        if field.column not in self.cells:
            self.cells[field.column] = language.kept(self._cell(column))
        x, apply = self.cells[field.column], language.apply
        if period := float(field.period):
            x = language.kept(
                apply("-", x, apply("*", apply("floor", apply("/", x, period)), period))
            )
        if field.unit:
            x = language.kept(apply("floor", apply("/", x, float(field.unit))))
        known = np.asarray(field.known)
        if field.reading == "codes" and np.abs(known).max(initial=0) >= 2**53:
            raise refusal(column, "has codes too large for a double", "Read it as a category")
        return language.code(x, known) if field.reading == "codes" else language.bin(x, known)

    def _cell(self, column: Column) -> Value:
        language = self.language
        if column.kind == "number":
            return language.number(column.name)
        has_named_zone = bool(column.zone) and dates.shift_of(column.zone) is None
        seconds = language.seconds(column.name, has_named_zone or not column.revised)
        if not has_named_zone or dates.is_utc(column.zone):
            return seconds
        changes, offsets = _offsets_of(column.zone)
        seconds = language.kept(seconds)
        return language.apply("+", seconds, language.take(offsets, language.bin(seconds, changes)))

    def _place(self, cross: Cross) -> Value:
        apply, views = self.language.apply, cross.term.views
        if math.prod(view.size for view in views) >= 2**62:
            column = self.layout.columns[self.layout.fields[views[0].field].column]
            raise refusal(column, "is in a cross of too many combinations", "Cross fewer columns")
        cell = self._group(views[0])
        for view in views[1:]:
            cell = apply("+", apply("*", cell, view.size), self._group(view))
        if cross.term.hashed:
            cell = self._bucket(self.language.kept(cell), cross.term.buckets)
        return cell if len(self.card.intercept) == 1 else self.language.kept(cell)

    def _group(self, view: View) -> Value:
        return self._by_level(
            view.field, view.group_of(np.arange(self.layout.fields[view.field].n_levels))
        )

    def _bucket(self, cell: Value, buckets: int) -> Value:
        """`bucket_of(mix(cell))`, in two words of 32 bits. SQL has no unsigned 64 that wrap."""
        apply, kept = self.language.apply, self.language.kept

        def product(word: Value, factor: int) -> tuple[Value, Value]:
            """Of the word's lower half, and of its upper. Each has at most 48 bits."""
            return tuple(apply("*", apply(part, word, HALF_WORD), factor) for part in ("%", "//"))

        def lower(halves: tuple[Value, Value]) -> Value:
            """Of that product; bits above the 32nd remain."""
            return apply("+", halves[0], apply("*", apply("%", halves[1], HALF_WORD), HALF_WORD))

        high, low = apply("//", cell, WORD), apply("%", cell, WORD)
        for shift, factor in MIXING:
            moved = apply("*", apply("%", high, 2**shift), 2 ** (32 - shift))
            low = kept(apply("^", low, apply("+", apply("//", low, 2**shift), moved)))
            high = kept(apply("^", high, apply("//", high, 2**shift)))
            halves = product(low, factor % WORD)
            carried = apply("//", lower(halves), WORD), apply("//", halves[1], HALF_WORD)
            crossed = lower(product(low, factor // WORD)), lower(product(high, factor % WORD))
            high = kept(apply("%", self.language.total([*carried, *crossed]), WORD))
            low = kept(apply("%", lower(halves), WORD))
        return apply("//", apply("*", apply("^", high, apply("//", high, 2**31)), buckets), WORD)


def check_exportable(card: Scorecard) -> None:
    layout = card.layout
    for place in card.bag_terms:
        for view in layout.terms[place].views:
            if (field := layout.fields[view.field]).gives_bags:
                column = layout.columns[field.column]
                how = "read letter by letter" if column.kind == "category" else f"a {column.kind}"
                raise refusal(column, f"is {how}", "Score it with Model.predict")


def refusal(column: Column, fact: str, remedy: str) -> ValueError:
    ignored = named("columns", {column.name: "ignore"})
    return ValueError(
        f"the column {column.name!r} {fact}, which cannot be exported exactly. {remedy}, or train "
        f"with {ignored}"
    )


def _offsets_of(name: str) -> tuple[np.ndarray, np.ndarray]:
    """The instants at which a zone's offset changes; and for each level of those, the offset."""
    zone = dates.named_zone(name)
    first, last = (int(np.datetime64(str(year), "s").astype(int)) for year in ZONED_YEARS)
    changes, offsets = [], [0.0, dates.offset_in(zone, first)]
    for end in range(first, last, int(DAY)):
        if (offset := dates.offset_in(zone, end)) != offsets[-1]:
            seconds = range(end - int(DAY), end + 1)
            at = bisect.bisect(
                seconds, False, key=lambda second: dates.offset_in(zone, second) == offset
            )
            changes.append(seconds[at])
            offsets.append(offset)
    return np.array(changes, float), np.array(offsets)
