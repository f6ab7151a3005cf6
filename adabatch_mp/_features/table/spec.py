"""What the caller asks of an encoding."""

from collections.abc import Mapping, Sequence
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

    def check_met_by(self, layout: Layout) -> None:
        columns = {column.name: column for column in layout.columns}
        crosses = {tuple(sorted(layout.columns_of(term))) for term in layout.terms}
        for name, met in (
            ("columns", all(_is_of_kind(columns[name], kind) for name, kind in self.kinds.items())),
            ("crosses", all(tuple(sorted(cross)) in crosses for cross in self.crosses)),
        ):
            if not met:
                raise ValueError(
                    f"{named('init')} keeps its encoding, which {named(name)} would change"
                )


def _is_of_kind(column: Column, given: str) -> bool:
    kind, spelling = split_kind(given)
    return kind == column.kind and spelling in (None, column.spelling)
