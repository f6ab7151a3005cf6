"""What the caller says of a CSV file, in place of what would be recognised."""

from typing import NamedTuple


class CsvOptions(NamedTuple):
    """None leaves a property to be recognised."""

    separator: str | None = None
    encoding: str | None = None
    missing: tuple[str, ...] | None = None  # the words for a missing value, besides an empty cell
