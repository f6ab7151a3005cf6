"""The encoder that a table's model carries.

Arrow is imported only when a table is read, so a process that scores dicts never loads it.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._kernels import loops
from ..._parallel.threads import cached_property
from ..encoder import Candidates, Encoded, Encoder
from . import constraints, naming, scales, storage
from .layout import Layout, Part
from .matching import Matching, warn_of_misspelt_exposure
from .parts import FEWEST_ROWS, Target
from .records import absent_keys, as_table, offset_of, read_record
from .values import Unusual

LEAST_SUMMED = 1e-2  # a spread; rarer features are so many that only those shown are named


@dataclass(frozen=True)
class ColumnEncoder(Encoder):
    kind = "table"
    conditions = True

    layout: Layout
    target: Target

    @property
    def kinds(self) -> dict[str, str]:
        return {column.name: column.kind for column in self.layout.columns}

    @cached_property
    def matching(self) -> Matching | None:
        return Matching(self.layout) if self.layout.revised else None

    def encode(self, data: Any) -> Encoded:
        return self._encoded(list(self._read(data, lambda *read: read)), self.layout.write)

    def encode_parts(self, data: Any) -> Iterator[Encoded]:
        parts = self._read(data, lambda *read: self._encoded([read], self.layout.pack))
        yield next(parts, None) or self._encoded([], self.layout.write)
        yield from parts

    def quick_margins(
        self, data: Any, weights: np.ndarray, factors: np.ndarray | None
    ) -> np.ndarray | None:
        layout = self.layout
        if type(data) is not dict or weights.dtype.char != "f" or len(weights) != layout.starts[-1]:
            return None
        try:
            part, offsets = self._read_record(data)
        except Unusual:
            return None
        margins = layout.writer.score(
            part.levels, weights, layout.room_for(part), layout.lookups.of_terms
        )
        if margins is not None and factors is not None:
            row = layout.entries_of_row(part)
            loops.add_pairs(row.indices, row.values, row.spans, factors, margins)
        if margins is not None and offsets is not None:
            margins += offsets
        return margins

    def _read(self, data: Any, then: Any) -> Iterator[Any]:
        """Yield `then` of each chunk's levels and offsets."""
        records = [data] if type(data) is dict else data
        are_dicts = type(records) is list and records and all(type(row) is dict for row in records)
        has_short_way = are_dicts and (records is not data or "list" in self.kinds.values())
        # Too few rows to be watched for drift may as well take it.
        if has_short_way and len(records) < FEWEST_ROWS:
            with suppress(Unusual):
                return iter([then(*self._read_record(record)) for record in records])

        from .scoring import map_table

        return map_table(self, self.as_table(data), then)

    def as_table(self, data: Any) -> Any:
        """Dicts get the keys that they may lack, and one form for their lists."""
        if type(data) is list and data and all(type(row) is dict for row in data):
            return as_table(self.layout, data)
        if type(data) is dict and not all(
            hasattr(v, "__len__") and type(v) is not str for v in data.values()
        ):
            return data | absent_keys(self.layout, data)
        return data

    def _read_record(self, record: dict[str, Any]) -> tuple[Part, np.ndarray | None]:
        layout, matching = self.layout, self.matching
        if layout.optional:
            record = record | absent_keys(layout, record)
        offset = offset_of(record, self.target.exposure, self.target.base)
        offsets = None if offset is None else np.array([offset], float)
        part = read_record(layout, record, (matching or layout).converters)
        if matching:
            matching.mend_row(part.levels, record)
        if offset is None and self.target.exposure is not None:
            warn_of_misspelt_exposure(self.layout, self.target, record)
        return part, offsets

    def _encoded(
        self, read: list[tuple[Part, np.ndarray | None]], store: Callable[[list[Part]], Any]
    ) -> Encoded:
        rows, _ = store([part for part, _ in read])
        if all(offsets is None for _, offsets in read):
            return Encoded(rows)
        filled = [np.zeros(part.levels.rows) if own is None else own for part, own in read]
        return Encoded(rows, np.concatenate(filled))

    def constraint(self, is_fresh: bool) -> Callable[[np.ndarray], None] | None:
        if constraints.has_constraints(self.layout, is_fresh):
            return partial(constraints.constrain, self.layout, is_fresh=is_fresh)
        return None

    def candidates(self, weights: np.ndarray) -> Iterator[Candidates]:
        """Several terms may have a feature of one name. It is given once, with their sum."""
        layout, summed = self.layout, dict[str, tuple[np.ndarray, float]]()
        for number, term in enumerate(layout.terms):
            if term.has_factors:  # its own weights are next to nothing
                continue
            features, groups, spreads = naming.common_features(layout, number)
            factors = scales.factors_of(layout, term, groups) * naming.peaks_of(term, groups)
            effects, spreads = (
                weights[features] * (term.scale * factors)[:, None],
                spreads / factors,
            )
            has_bag = any(layout.fields[view.field].gives_bags for view in term.views)
            now = (spreads >= LEAST_SUMMED) & (not has_bag)
            names = naming.names_of(layout, term, groups[now])
            for name, effect, spread in zip(names, effects[now], spreads[now], strict=True):
                before, widest = summed.get(name, (0, 0))
                summed[name] = before + effect, max(widest, spread)
            if not now.all():
                name_of = partial(naming.name_among, layout, term, groups[~now])
                yield Candidates(effects[~now], spreads[~now], name_of)
        if summed:
            effects, spreads = map(np.array, zip(*summed.values(), strict=True))
            yield Candidates(effects, spreads, list(summed).__getitem__)

    def to_plain(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        return storage.to_plain(self.layout, self.target)

    @classmethod
    def from_plain(cls, values: dict[str, Any], arrays: dict[str, np.ndarray]) -> "ColumnEncoder":
        return cls(*storage.from_plain(values, arrays))

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_plain, self.to_plain()


TableEncoder = ColumnEncoder  # the name in older pickles
