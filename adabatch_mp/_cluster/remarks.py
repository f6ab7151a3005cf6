"""What each reader of a part of a table finds amiss, added up so that it is said once."""

from collections.abc import Sequence
from typing import NamedTuple

from .._errors import warn
from .._features.table.layout import Layout, Part
from .._features.table.reading import OddCells
from .._training.tables.intake import Batch, Intake


class Remarks(NamedTuple):
    rows: int
    odd_cells: dict[int, tuple[int, str]]  # as in `OddCells`
    unlabelled: int
    gap_words: set[str]  # that rows without a label have in its place
    warnings: Sequence[tuple[tuple[str, str], str]] = ()  # the readers', each with file and topic


def remarks_on(layout: Layout, parts: Sequence[Part], batch: Batch, gap_words: set[str]) -> Remarks:
    odd = OddCells(layout)
    for part in parts:
        odd.add(part)
    return Remarks(odd.rows, odd.found, batch.truth.unlabelled, gap_words)


def warn_of(intake: Intake, layout: Layout, remarks: Sequence[Remarks]) -> None:
    """The warnings that one machine would give for all these rows."""
    said = set()
    for topic, message in (pair for each in remarks for pair in each.warnings):
        if topic not in said:
            said.add(topic)
            warn(message)
    odd = OddCells(layout)
    for each in remarks:
        intake.gap_words |= each.gap_words
        odd.rows += each.rows
        for place, (count, own_first) in each.odd_cells.items():
            before, first = odd.found.get(place, (0, own_first))
            odd.found[place] = before + count, first
    intake.warn_of_unlabelled(sum(each.unlabelled for each in remarks))
    odd.warn()
