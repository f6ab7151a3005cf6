"""Reading a table that is to be scored, and saying once what was odd about it."""

import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from ..._errors import warn
from ..._readers.dialect import CsvOptions
from ..._readers.tables import Chunk, TableSource, open_table
from ..._readers.tables.names import IGNORED, match_columns
from .drift import Drift
from .layout import Layout, Part
from .matching import Matching, warn_of_misspelt_exposure
from .parts import Target
from .reading import OddCells, read_levels

Result = TypeVar("Result")

MOST_NAMED = 5  # columns in one warning


class Scoring:
    """The reading of one table that is to be scored. Any thread may read a chunk."""

    def __init__(self, layout: Layout, matching: Matching | None) -> None:
        self.layout, self.matching, self.lock = layout, matching, threading.Lock()
        self.odd, self.drift = OddCells(layout), Drift(layout)

    def open(self, data: Any, csv: CsvOptions) -> TableSource:
        layout = self.layout
        ignored = [column.name for column in layout.columns if column.kind == "ignore"]
        by_position = ignored and all(name.isdecimal() for name in layout.inputs)
        return open_table(
            data,
            expected=[*layout.inputs, *([IGNORED, *ignored] if by_position else [])],
            usual_format=layout.format,
            csv=csv,
            verbatim=not layout.revised,
        )

    def read(self, chunk: Chunk) -> Part:
        part = read_levels(self.layout, chunk, self.matching)
        self.drift.see(chunk, part.levels)
        with self.lock:
            self.odd.add(part)
        return part

    def warn(self) -> None:
        """After the last chunk."""
        self.odd.warn()
        if said := list(self.drift.report().values()):
            more = f"; and {len(said) - MOST_NAMED} more" * (len(said) > MOST_NAMED)
            warn(
                f"these {self.drift.rows:,} rows do not look like the training rows: the column "
                f"{'; '.join(said[:MOST_NAMED])}{more}. Check the spelling, units and encoding, "
                "or train again"
            )


def map_table(
    scoring: Scoring, target: Target, data: Any, function: Callable[[Chunk, Part], Result]
) -> Iterator[Result]:
    """Apply `function` to each chunk of a table that is to be scored, and its levels."""
    layout = scoring.layout
    with scoring.open(data, layout.csv) as source:
        optional = [name for name in (target.exposure, target.base) if name is not None]
        present = match_columns(optional, source.columns)
        if target.exposure not in present:
            warn_of_misspelt_exposure(layout, target, source.columns)
        names = [*layout.inputs, *present]
        yield from source.map(lambda chunk: function(chunk, scoring.read(chunk)), names)
    if not isinstance(data, Chunk):  # whoever cut a table into chunks speaks for all of them
        scoring.warn()
