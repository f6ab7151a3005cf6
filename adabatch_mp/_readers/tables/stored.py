"""Which plain columns a table's stored columns give, known before any row is converted."""

import ast
import json
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import pyarrow as pa

from .lists import gathered
from .names import match_columns, unique_names
from .plain import decoded, leaf_types, leaves_of

_UNNAMED = ("__index_level_", "__null_dask_index")
_NAME_OF_ROWS = re.compile(r"(?i:(^|[^a-z])g?u{0,2}id|^(index|key|row))$|[a-z]I[dD]$")


class _Origin(NamedTuple):
    place: int  # of the stored column
    leaf: int  # among the plain columns that it gives
    is_null: bool


class StoredColumns:
    """`expected` are the names that the caller will ask for.

    An index that pandas has stored labels the rows, as it does in the frame. So it is a column
    only if it is expected. `of_records` says that objects have only the keys that their rows gave.
    """

    def __init__(self, schema: pa.Schema, expected: Sequence[str], of_records: bool = False):
        self._fields, index = list(schema), _index_of(schema)
        if index:
            index -= set(match_columns(expected, schema.names).values())
        leaves = [
            (name, _Origin(place, leaf, pa.types.is_null(kind)))
            for place, field in enumerate(self._fields)
            if field.name not in index
            for leaf, (name, kind) in enumerate(leaf_types(field))
        ]
        names = as_expected(unique_names(name for name, _ in leaves), expected)
        self._origins = {name: origin for name, (_, origin) in zip(names, leaves, strict=True)}
        # Expected columns that the table only implies, and the columns that they are made of.
        self._implied: dict[str, list[str]] = {}
        present = match_columns(expected, names)
        if absent := [name for name in expected if name not in present]:
            self._find_implied(absent, set(present.values()), of_records)
        self.names = [*names, *self._implied]
        # Whole numbers only count the rows. Any other index may be missed as a column.
        self.index = [
            field.name
            for field in self._fields
            if field.name in index
            and not names_rows(field.name)
            and not pa.types.is_integer(field.type)
        ]

    def _find_implied(self, absent: Sequence[str], taken: set[str], of_records: bool) -> None:
        """A null "user" has a missing "user.city"; the keys of an object may be a list's names."""
        nulls = [name for name, origin in self._origins.items() if origin.is_null]
        inner: dict[str, list[str]] = {}
        for name, origin in self._origins.items():
            if pa.types.is_struct(self._fields[origin.place].type):
                for parent in _parents(name):
                    inner.setdefault(parent, []).append(name)
        may_lack_keys = [*nulls, *inner] if of_records else nulls
        for name in absent:
            if name in inner:
                self._implied[name] = inner[name] if taken.isdisjoint(inner[name]) else []
            elif match_columns(_parents(name), may_lack_keys):
                self._implied[name] = []

    def places(self, wanted: Sequence[str] | None) -> list[int]:
        """The stored columns that the wanted ones are made from."""
        names = self.names if wanted is None else wanted
        sources = (each for name in names for each in self._implied.get(name, [name]))
        return sorted({self._origins[name].place for name in sources if name in self._origins})

    def arrays(
        self,
        column_at: Callable[[int], pa.ChunkedArray],
        n_rows: int,
        wanted: Sequence[str] | None,
        verbatim: bool,
    ) -> dict[str, pa.Array]:
        """`column_at` gives some rows of the stored column at each of `places(wanted)`."""
        leaves = {
            at: leaves_of(self._fields[at], column_at(at), verbatim) for at in self.places(wanted)
        }

        def array(name: str) -> pa.Array:
            if name in self._origins:
                place, leaf, _ = self._origins[name]
                return leaves[place][leaf][1]
            if not (inner := self._implied[name]):
                return pa.nulls(n_rows)
            keys = [each[len(name) + 1 :] for each in inner]
            return gathered(keys, [decoded(array(each)) for each in inner])

        names = self.names if wanted is None else wanted
        return {n: array(n) for n in names if n in self._origins or n in self._implied}


def names_rows(name: str) -> bool:
    """Whether the name is that of an id, which nobody will miss as a column."""
    return name.startswith(_UNNAMED) or bool(_NAME_OF_ROWS.search(name))


def _parents(name: str) -> list[str]:
    return [name[:end] for end, letter in enumerate(name) if letter == "."]


def _index_of(schema: pa.Schema) -> set[str]:
    names = {name for name in schema.names if name.startswith(_UNNAMED)}
    with suppress(KeyError, TypeError, ValueError):  # the notes are absent, or not pandas'
        notes = json.loads((schema.metadata or {})[b"pandas"])
        names.update(name for name in notes["index_columns"] if isinstance(name, str))
    return names


def as_expected(names: list[str], expected: Sequence[str]) -> list[str]:
    """A column of a pandas MultiIndex, "('price', 'max')", also answers to "price.max"."""
    absent = {_levels_joined(name): name for name in set(expected).difference(names)}
    return [
        absent.pop(_levels_joined(name), name) if absent and name not in expected else name
        for name in names
    ]


def _levels_joined(name: str) -> str:
    if name.startswith("(") and name.endswith(")") and "\\" not in name:
        with suppress(MemoryError, RecursionError, SyntaxError, TypeError, ValueError):
            if isinstance(levels := ast.literal_eval(name), tuple):
                return ".".join(str(level) for level in levels if level != "")
    return name
