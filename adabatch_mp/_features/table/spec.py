"""What the caller asks of an encoding."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

from ..._errors import blaming, named
from ..._readers.tables.names import find_column, shown
from .layout import Layout
from .parts import KINDS, Column, split_kind

SEARCHES = {"auto": 6, "pairs": 2}


class FeatureSpec(NamedTuple):
    """What the caller asked of the encoding, in the table's own spelling of the names."""

    kinds: dict[str, str]
    crosses: list[tuple[str, ...]]
    searches: int  # the most columns of a cross that is found; 0 for no search
    time: str | None = None  # the column in which the rows to be scored will be later
    monotone: Mapping[str, int] = {}
    seeks_factors: bool = False  # they are added if they pay
    as_version_2: bool = False  # plan as that version of the format did

    @classmethod
    def checked(cls, columns: Any, crosses: Any, names: Sequence[str], table: str) -> "FeatureSpec":
        if not isinstance(columns, Mapping | None):
            raise TypeError(
                f"{named('columns')} must be a dict of names and kinds; got {columns!r}"
            )
        kinds = {find_column(name, names, table): kind for name, kind in (columns or {}).items()}
        for name, kind in kinds.items():
            if not isinstance(kind, str) or kind.partition(":")[0] not in KINDS:
                listed = ", ".join(map(repr, KINDS))
                raise ValueError(f"the kind of {shown(name)} must be one of {listed}; got {kind!r}")
            with blaming(f"the column {shown(name)}"):
                split_kind(kind)
        searches = SEARCHES.get(crosses, 0) if isinstance(crosses, str) else 0
        given = [] if searches or crosses is None else crosses
        if not isinstance(given, list | tuple) or not all(
            isinstance(cross, list | tuple) and 2 <= len(cross) <= 4 for cross in given
        ):
            raise ValueError(
                f"{named('crosses')} must be 'auto', 'pairs', None or a list of tuples of 2 to 4 "
                f"columns; got {crosses!r}"
            )
        found = [tuple(find_column(name, names, table) for name in cross) for cross in given]
        return cls(kinds, list({tuple(sorted(cross)): cross for cross in found}.values()), searches)

    def with_monotone(self, given: Any, names: Sequence[str], table: str) -> "FeatureSpec":
        if not isinstance(given, Mapping | None):
            raise TypeError(f"{named('monotone')} must be a dict of names and signs; got {given!r}")
        signs = {find_column(name, names, table): sign for name, sign in (given or {}).items()}
        for name, sign in signs.items():
            if isinstance(sign, bool) or not isinstance(sign, Real) or sign not in (-1, 0, 1):
                raise ValueError(
                    f"{named('monotone')} needs 1 or -1 for {shown(name)}; got {sign!r}"
                )
            if sign and any(name in cross for cross in self.crosses):
                raise ValueError(f"the column {shown(name)} is monotone, so it cannot be crossed")
        return self._replace(monotone={name: int(sign) for name, sign in signs.items() if sign})

    def check_met_by(self, layout: Layout) -> None:
        columns = {column.name: column for column in layout.columns}
        crosses = {tuple(sorted(layout.columns_of(term))) for term in layout.terms}
        for name, met in (
            ("columns", all(_is_of_kind(columns[name], kind) for name, kind in self.kinds.items())),
            (
                "monotone",
                all(columns[name].monotone == sign for name, sign in self.monotone.items()),
            ),
            ("crosses", all(tuple(sorted(cross)) in crosses for cross in self.crosses)),
        ):
            if not met:
                raise ValueError(
                    f"{named('init')} keeps its encoding, which {named(name)} would change"
                )


def _is_of_kind(column: Column, given: str) -> bool:
    kind, spelling = split_kind(given)
    return kind == column.kind and spelling in (None, column.spelling)
