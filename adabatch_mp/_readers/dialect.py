"""What the caller says of a CSV file, in place of what would be recognised."""

import codecs
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from .._errors import named


class CsvOptions(NamedTuple):
    """None leaves a property to be recognised."""

    separator: str | None = None  # a space stands for any run of spaces and tabs
    encoding: str | None = None
    missing: tuple[str, ...] | None = None  # the words for a missing value, besides an empty cell


def check_csv(given: Any) -> CsvOptions:
    """Check the caller's `csv`, which is a dict or None."""
    if given is None:
        return CsvOptions()
    if isinstance(given, CsvOptions):
        given = given._asdict()
    if not isinstance(given, Mapping):
        raise TypeError(f"csv must be a dict such as {{'separator': ';'}}, got {given!r}")
    for key in given:
        if key not in CsvOptions._fields:
            raise ValueError(f"csv has no key {key!r}; it takes 'separator', 'encoding', 'missing'")
    return CsvOptions(
        _separator(given.get("separator")),
        _encoding(given.get("encoding")),
        _missing(given.get("missing")),
    )


def option(key: str, value: object) -> str:
    """One of these options as the caller would write it."""
    return named("csv", {key: value})


def _separator(given: Any) -> str | None:
    if given is None:
        return None
    # A shell passes on a tab's escape as it is, and pandas has a pattern for runs of spaces.
    separator = {r"\t": "\t", r"\s+": " "}.get(given, given) if isinstance(given, str) else ""
    if len(separator) != 1 or not separator.isascii() or separator in '"\\\r\n\0':
        raise ValueError(
            "a CSV file's separator must be one ASCII character, and not a quote, a backslash or "
            f"a line end, got {given!r}"
        )
    return separator


def _encoding(given: Any) -> str | None:
    if given is None:
        return None
    try:
        "a".encode(given)  # unlike a look-up, this refuses codecs such as base64
        return codecs.lookup(given).name
    except (LookupError, TypeError, ValueError):
        raise ValueError(
            "a CSV file's encoding must be one that Python knows, such as 'cp1251' or "
            f"'shift_jis', got {given!r}"
        ) from None


def _missing(given: Any) -> tuple[str, ...] | None:
    if given is None:
        return None
    is_list = isinstance(given, Iterable) and not isinstance(given, str | bytes | Mapping)
    words = list(given) if is_list else [given]
    if not all(isinstance(word, str | int | float) for word in words):
        raise TypeError(f"the words for a missing value must be a list of strings, got {given!r}")
    return tuple(sorted({str(word).strip() for word in words}))
