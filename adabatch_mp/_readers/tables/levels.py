"""Headers of several rows: the levels of a pandas MultiIndex, or units below the names."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from .names import column_names, match_columns
from .quoting import FIGURE, MISSING_WORDS
from .stored import as_expected

_MOST_LEVELS = 4
_TELLING_ROWS = 5  # fewer may hold only figures by chance
_AGGREGATE = re.compile(r"sum|mean|median|min|max|std|var|count|size|nunique|first|last")
_NO_NAME = re.compile(r"[#<>]")  # as in #DIV/0! and <5


class Header(NamedTuple):
    cells: list[str]
    depth: int = 1  # in rows
    may_go_on: bool = False  # the next row is read as data, but is unlike the others


def find_header(rows: list[list[str]], expected: Sequence[str]) -> Header:
    """The header that starts at the first of these rows."""
    top, may_go_on = rows[0], False
    repeats = len(set(top) - {""}) < len(top) - top.count("")
    if not (repeats or any(name.startswith("(") for name in expected) or _may_be_level(rows)):
        return Header(top)
    known = set(match_columns(expected, column_names(top)))
    for depth in range(min(_MOST_LEVELS, len(rows)), 1, -1):
        levels, body = rows[:depth], rows[depth:]
        if any(len(row) != len(top) for row in levels) or (not top[0] and _is_index(levels[-1])):
            continue
        spelt = [str(cells) if any(cells) else "" for cells in zip(*levels, strict=True)]
        # The names of an index have a row of their own, and those of the levels stand above them.
        index = list(filter(None, body[0])) if body and _is_index(body[0]) else []
        has_level_names = all(row[0] for row in levels) and spelt[0] not in expected
        if index and not any(top[has_level_names : len(index)]):
            spelt[: len(index)], body = index, body[1:]
        end = len(rows) - len(body)
        lower = [_Level(row, top, body) for row in levels[1:]]
        are_words = all(level.has_words for level in lower)
        if repeats:
            is_stacked = len(set(spelt) - {""}) == len(spelt) - spelt.count("") and all(
                level.has_words or level.skips_index or level.parts_repeats or end > depth
                for level in lower
            )
        else:
            is_stacked = all(level.skips_index and level.is_whole for level in lower) or (
                are_words and all(map(_AGGREGATE.fullmatch, lower[-1].words))
            )
        if is_stacked and not top[0] and end == depth:
            spelt[0] = ""
        names = as_expected(spelt, expected)
        found = match_columns(expected, column_names(names))
        is_asked = any(name.startswith("(") and name not in top for name in found)
        if known <= set(found) and (is_asked or is_stacked):
            return Header(names, end)
        # Where the first row's names serve, only rows that cannot be data are skipped.
        differ = len(body) >= _TELLING_ROWS and all(len(set(level.words)) > 1 for level in lower)
        if are_words and (is_stacked or differ):
            return Header(top, end)
        may_go_on = depth == 2 and (is_stacked or lower[0].is_odd(repeats, end > depth))
    return Header(top, 1, may_go_on)


def _may_be_level(rows: list[list[str]]) -> bool:
    """A glance at the second row, which spares most files the closer look."""
    if len(rows) < 3 or not all(rows[1]) or not any(map(FIGURE.fullmatch, rows[1])):
        return len(rows) > 1
    return _is_index(rows[2]) or ("." in "".join(rows[2]) and "." not in "".join(rows[1]))


def _is_index(row: list[str]) -> bool:
    """Whether a row has some names, and then only empty cells."""
    names = row[: row.index("")] if "" in row else []
    return bool(names) and not any(row[len(names) :]) and not any(map(FIGURE.fullmatch, names))


class _Level:
    """The signs that a row belongs to the header, and not to the `body` below it."""

    def __init__(self, row: list[str], top: list[str], body: list[list[str]]):
        body = [each for each in body if len(each) == len(row)]
        self._row, self._n_rows = row, len(body)
        columns = list(zip(*body, strict=True)) or [()] * len(row)
        self._figures = {at: cells for at, cells in enumerate(columns) if _are_figures(cells)}
        own = list(filter(FIGURE.fullmatch, row))
        self.is_whole = all(map(str.isdecimal, own))
        # The words that stand above columns of figures.
        self.words = [row[at] for at in self._figures if row[at].lower() not in MISSING_WORDS]
        self.has_words = bool(self.words) and not own and not any(map(_NO_NAME.match, self.words))
        self._blanks = {at for at, cell in enumerate(row) if body and not cell and all(columns[at])}
        self.skips_index = not top[0] and 0 in self._blanks and any(row)
        # As in a pivot table: it is blank below just those names that the first row has once.
        once = {at for at, name in enumerate(top) if name and top.index(name) == at}
        once -= {top.index(name) for at, name in enumerate(top) if at not in once}
        self.parts_repeats = bool(once) and self._blanks == once

    def is_odd(self, names_repeat: bool, index_follows: bool) -> bool:
        """Whether it has words above figures, or only whole numbers above decimals."""
        if index_follows and 0 in self._figures and not FIGURE.fullmatch(self._row[0]):
            return True  # the name of a level, above a numbered index
        if self.has_words:
            return len(self.words) > 1
        decimals = [at for at, cells in self._figures.items() if all("." in cell for cell in cells)]
        wholes = [self._row[at] for at in decimals if self._row[at].isdecimal()]
        # Measurements often start from 0 or 1.
        differ = self._n_rows >= 4 * _TELLING_ROWS and len(set(wholes) - {"0"}) > 1
        return len(wholes) > 1 and self.is_whole and (names_repeat or differ or bool(self._blanks))


def _are_figures(cells: Sequence[str]) -> bool:
    return any(map(FIGURE.fullmatch, cells)) and all(
        cell.lower() in MISSING_WORDS or FIGURE.fullmatch(cell) for cell in cells
    )
