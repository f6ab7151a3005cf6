"""Column names: making them unique, and finding the one that a user means."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence

from ..dialect import option

IGNORED = "\0"  # among expected names: those after it are of columns that a file may leave out


def folded(name: str) -> str:
    """A name without the differences that exports bring: case, spaces, underscores, hyphens."""
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFKC", name).casefold())


def unique_names(names: Iterable[str]) -> list[str]:
    """Name a second column "a" as "a.2"."""
    given = list(names)
    taken, counts = set(given), dict.fromkeys(given, 0)
    for position, name in enumerate(given):
        counts[name] += 1
        if counts[name] > 1:
            while f"{name}.{counts[name]}" in taken:
                counts[name] += 1
            given[position] = f"{name}.{counts[name]}"
            taken.add(given[position])
    return given


def column_names(header: list[str]) -> list[str]:
    return unique_names(name or f"unnamed {index + 1}" for index, name in enumerate(header))


def match_columns(names: Sequence[str], columns: Sequence[str]) -> dict[str, str]:
    """Map each name to the column that has it, or else to the only one that is spelt like it."""
    exact = set(columns)
    matches = {name: name for name in names if name in exact}
    if len(matches) < len(names):
        alike: dict[str, list[str]] = {}
        for column in exact - set(matches):
            alike.setdefault(folded(column), []).append(column)
        for name in names:
            if name not in matches and len(alike.get(folded(name), ())) == 1:
                matches[name] = alike.pop(folded(name))[0]
    return matches


def find_column(name: str | int, columns: Sequence[str], table: str) -> str:
    """The column with this name, or else at this position, counted from 1."""
    name = str(name)
    if match := match_columns([name], columns):
        return match[name]
    if name.isdecimal() and 1 <= int(name) <= len(columns):
        return columns[int(name) - 1]
    raise no_such_column(name, columns, table)


def no_such_column(name: str, columns: Sequence[str], table: str) -> ValueError:
    by_folded = {folded(column)[:100]: column for column in columns}
    if list(columns) == positions(len(columns)):
        hint = f"it has no header, so its columns are numbered from 1 to {len(columns)}"
    elif len(columns) == 1 and name in re.split(r"\W+", columns[0]):
        hint = f"its only column is {shown(columns[0])}. If that is several, name their separator, "
        hint += f"as in {option('separator', ';')}"
    elif near := difflib.get_close_matches(folded(name), by_folded):
        hint = f"the nearest {'is' if len(near) == 1 else 'are'} "
        hint += ", ".join(shown(by_folded[match]) for match in near)
    else:
        hint = f"it has {first_of(columns, 10)}"
    return ValueError(f"{table} has no column {shown(name)}; {hint}")


def positions(width: int) -> list[str]:
    """The names of the columns of a file that has no header."""
    return [str(position + 1) for position in range(width)]


def first_of(names: Sequence[str], count: int) -> str:
    return ", ".join(map(shown, names[:count])) + ", ..." * (len(names) > count)


def shown(text: str) -> str:
    """A name or a cell for a message: short, quoted, and with control characters escaped."""
    return repr(text[:40] + "..." * (len(text) > 40))
