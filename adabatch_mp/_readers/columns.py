"""How a file's feature indices became a matrix's columns."""

from typing import Any, NamedTuple


class ColumnMap(NamedTuple):
    """Column = index − index_base, or a hash of the index when hash_bits is set."""

    index_base: int
    hash_bits: int | None


def mark(X: Any, column_map: ColumnMap) -> None:
    """Note the mapping on X, so that a model trained on X can keep it."""
    X._adabatch_column_map = tuple(column_map)  # plain, as X may be pickled


def column_map_of(X: Any) -> ColumnMap | None:
    """Return the mapping of a matrix that came straight from the reader."""
    noted = getattr(X, "_adabatch_column_map", None)
    return noted and ColumnMap(*noted)
