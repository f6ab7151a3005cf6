"""Reading a table that is to be scored, and saying once what was odd about it."""

import threading
from collections.abc import Callable, Iterator
from typing import Any, Protocol, TypeVar

import numpy as np

from ..._errors import warn
from ..._readers.dialect import CsvOptions
from ..._readers.tables import Chunk, TableSource
from ..._readers.tables.names import IGNORED, match_columns
from .drift import Drift
from .layout import Layout, Part
from .matching import Matching, warn_of_misspelt_exposure
from .parts import Target
from .reading import OddCells, read_levels
from .targets import read_offsets

Result = TypeVar("Result")

MOST_NAMED = 5  # columns in one warning


class Reading(Protocol):
    @property
    def layout(self) -> Layout: ...
    @property
    def target(self) -> Target: ...
    @property
    def matching(self) -> Matching | None: ...


class Scoring:
    """One open table that is to be scored. Any thread may read a chunk."""

    def __init__(self, encoder: Reading, data: Any, csv: CsvOptions) -> None:
        layout = self.layout = encoder.layout
        self.target, self.matching, self.lock = encoder.target, encoder.matching, threading.Lock()
        self.odd, self.drift = OddCells(layout), Drift(layout)
        ignored = [column.name for column in layout.columns if column.kind == "ignore"]
        by_position = ignored and all(name.isdecimal() for name in layout.inputs)
        self.source = TableSource(
            data,
            expected=[*layout.inputs, *([IGNORED, *ignored] if by_position else [])],
            usual_format=layout.format,
            csv=csv,
            verbatim=not layout.revised,
        )

    def present(self, *names: str | None) -> list[str]:
        """Those of the names that the table has a column for."""
        return list(match_columns([n for n in names if n is not None], self.source.columns))

    @property
    def lacks_exposure(self) -> bool:
        return self.target.exposure is not None and not self.present(self.target.exposure)

    def read(self, chunk: Chunk, labelled: bool = False) -> tuple[Part, np.ndarray | None]:
        """The levels and offsets. Rows that are to be evaluated need their exposure."""
        part = read_levels(self.layout, chunk, self.matching)
        self.drift.see(chunk, part.levels)
        with self.lock:
            self.odd.add(part.levels.rows, part.odd_cells)
        return part, read_offsets(self.target, chunk, training=labelled)

    def map(self, function: Callable[[Chunk], Result], *extra: str) -> Iterator[Result]:
        """Yield `function` of each chunk, which has the model's columns and the extra ones."""
        optional = self.present(self.target.exposure, self.target.base)
        yield from self.source.map(function, [*self.layout.inputs, *optional, *extra])
        self.odd.warn()
        if said := list(self.drift.report().values()):
            more = f"; and {len(said) - MOST_NAMED} more" * (len(said) > MOST_NAMED)
            warn(
                f"these {self.drift.rows:,} rows do not look like the training rows: the column "
                f"{'; '.join(said[:MOST_NAMED])}{more}. Check the spelling, units and encoding, "
                "or train again"
            )


def map_table(encoder: Reading, data: Any, then: Callable[..., Result]) -> Iterator[Result]:
    """Yield `then` of each chunk's levels and offsets."""
    scoring = Scoring(encoder, data, encoder.layout.csv)
    with scoring.source as source:
        if scoring.lacks_exposure:
            warn_of_misspelt_exposure(encoder.layout, encoder.target, source.columns)
        yield from scoring.map(lambda chunk: then(*scoring.read(chunk)))
