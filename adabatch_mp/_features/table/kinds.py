"""What kind of column most of a sample's cells make: numbers, dates, categories, text or lists.

Most cells decide the kind. Others, such as `#DIV/0!`, `<5` or `0000-00-00`, are missing values, and
a warning counts them. If the sample has up to eight such words, the model keeps them, and later
rows may have them without a warning. Any other odd cell is reported with its file and line. It is
an error in a single dict, or where most of a column is odd.

Two mixtures are categories. One has under 20 values and a word in over 5% of its cells, as `1`,
`2`, `3`, `4+`. The other has codes of which some have letters, as `250`, `428`, `V57`, and gets a
warning.
"""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._errors import named, warn
from ..._kernels import encoding
from ..._readers.tables.names import shown
from . import dates
from .cells import clocks_of, decoded, is_date, is_list, is_string, parsed, strings_of
from .figures import (
    EXACT_INTEGERS,
    are_codes,
    are_plain_numbers,
    are_versions,
    glance_at,
    reach_thousands,
    share_like,
    spelling_of_numbers,
)
from .parts import Column, split_kind
from .times import are_naive, is_clock, numbers_of, warn_of_order, zone_of_offsets

MOST_MISSING_WORDS = 8  # that a model keeps; others are counted whenever they are read
FEW_WORDS, VALUES_PER_WORD = 3, 10
RARE = 0.05  # the share of cells up to which words among a few values are slips, and no levels
MANY_VALUES = 20
# What parts the words of a text. In scripts without spaces, each character does.
_BREAK = re.compile(r"[\s/|,;]+|[\u0e00-\u109f\u1780-\u17ff\u3040-\u9fff]")
_CLOCK = r"(?i)^\s*-?(\d+(:\d\d| days?\b| ?[ap]\.?m\b)|P(\d+D)?T\d)"
_NUMERAL = r"^\s*[-+]?\d[\d.,]*\s*$"
_MONTH = r"^\s*(19|20)\d\d-(0[1-9]|1[0-2])\s*$"
_CODE = r"^\s*([A-Za-z]+[-_]?\d[\w.-]*|\d+[-_]?[A-Za-z]\w*)\s*$"  # V57, 85123A


def infer_column(
    name: str, array: pa.Array, kind: str | None, decimal_comma: bool | None
) -> Column:
    """`kind` is the caller's choice, if any. `decimal_comma` is what the rest of the file shows."""
    array = decoded(array)
    kind, spelling = (None, None) if kind is None else split_kind(kind)
    if kind is None and not is_string(array.type):
        kind = _kind_of_type(name, array)
    if kind == "list":
        if is_string(array.type) and array.null_count < len(array):
            raise ValueError(
                f"the column {shown(name)} has values of type string, which cannot be read as a "
                "list; split them, or make it a text"
            )
        return Column(name, kind, vector=_is_vector(name, array))
    if kind not in (None, "number", "date"):
        return Column(name, kind)
    column = Column(name, kind or "number", revised=True, spelling=spelling or "")
    if is_clock(array.type):
        return column._replace(spelling="clock")
    if not is_string(array.type):
        return _with_zone(column, array) if kind == "date" else _with_size(column, array)
    present = array.filter(~encoding.find_missing(strings_of(array), len(array)))
    column = column._replace(european=bool(decimal_comma))
    if found := _of_strings(column, present, kind is not None, decimal_comma):
        return _with_size(found, present)
    return Column(name, _category_or_text(present))


def _kind_of_type(name: str, array: pa.Array) -> str:
    kind = array.type
    if array.null_count == len(array) and not pa.types.is_nested(kind):
        return "category"  # which can read whatever comes later
    if is_list(kind) and _are_items(kind.value_type):
        return "list"
    if is_date(kind):
        return "date"
    if pa.types.is_nested(kind):
        warn(
            f"the column {shown(name)} is left out, as values of type {kind} cannot be features; "
            f"make plain columns of it, or say {named('columns', {name: 'ignore'})}"
        )
        return "ignore"
    if pa.types.is_integer(kind):
        ends = pc.min_max(array).as_py().values()
        return "category" if max(abs(end or 0) for end in ends) >= EXACT_INTEGERS else "number"
    amounts = pa.types.is_floating, pa.types.is_decimal, pa.types.is_temporal
    return "number" if any(check(kind) for check in amounts) else "category"


def _are_items(kind: pa.DataType) -> bool:
    if not pa.types.is_struct(kind) or kind.num_fields != 2:
        return not pa.types.is_nested(kind)
    amounts = pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_null
    return not pa.types.is_nested(kind[0].type) and any(check(kind[1].type) for check in amounts)


def _is_vector(name: str, array: pa.Array) -> bool | None:
    """Whether a list's numbers are amounts, each in its place, rather than names such as ids."""
    if not is_list(array.type) or (items := decoded(array.flatten())).null_count == len(items):
        return None
    if not (pa.types.is_integer(items.type) or pa.types.is_floating(items.type)):
        return False
    values = numbers_of(items)
    if (np.nan_to_num(values, posinf=0.5, neginf=0.5) % 1).any():
        return True
    widths = set(pc.unique(array.value_lengths()).to_pylist()) - {0, None}
    if len(widths) > 1:
        return False
    rows = np.sort(values.reshape(-1, *widths))
    repeats = (np.diff(rows) == 0).any(axis=1).mean() > RARE
    if repeats or pa.types.is_floating(items.type) or (values < 0).any() or np.nanmax(values) <= 1:
        return True
    if rows.shape[1] > 1:
        warn(
            f"the column {shown(name)} can be read in two ways, as all its lists have "
            f"{rows.shape[1]} whole numbers; we take them for names, such as ids. Write them as "
            "floats if they are a vector, or as strings if they are names"
        )
    return False


def _with_zone(column: Column, array: pa.Array) -> Column:
    if not is_date(array.type):
        return column
    zone = getattr(array.type, "tz", None) or ""
    naive = are_naive(clocks_of(array, column))
    return column._replace(zone="UTC" if dates.shift_of(zone) == 0 else zone, naive=naive)


def _with_size(column: Column, array: pa.Array) -> Column:
    if column.kind != "number" or column.european or column.spelling:
        return column
    return column._replace(thousands=reach_thousands(parsed(array, column)[0]))


def _of_strings(
    column: Column, array: pa.Array, insisted: bool, decimal_comma: bool | None
) -> Column | None:
    """The column of numbers or dates that these strings make, if they make one."""
    glance = glance_at(array)
    if not insisted and (_are_a_few_words(array, glance) or are_versions(array)):
        return None
    if column.kind == "number" and are_plain_numbers(array, column):
        return column
    if not insisted and (
        not len(array) or share_like(glance, r"(?i)^\s*(true|false)\s*$") > 0.5 or are_codes(array)
    ):
        return None
    may_be_months = not column.spelling and (column.kind == "date" or not insisted)
    if may_be_months and share_like(glance, _MONTH) == 1 == share_like(array, _MONTH):
        return column._replace(kind="date", spelling="%Y-%m")
    if not column.spelling and share_like(glance, _CLOCK) > 0.5:
        column = column._replace(spelling="clock")
    counts = column.kind == "number" or column.spelling == "clock"
    if counts and (found := _of_numbers(column, array, insisted, decimal_comma)):
        return found
    if not insisted and share_like(glance, _NUMERAL) > 0.5 > share_like(glance, r"\..*\."):
        return None
    spelling = column.spelling if insisted else ""
    return _of_dates(column._replace(kind="date", spelling=spelling), array, insisted)


def _are_a_few_words(array: pa.Array, glance: pa.Array) -> bool:
    """This saves trying every spelling on all the cells of a plain category."""
    few = 0 < len(pc.unique(glance)) <= FEW_WORDS
    return few and not share_like(glance, r"\d") and not share_like(pc.unique(array), r"\d")


def _of_numbers(
    column: Column, array: pa.Array, insisted: bool, decimal_comma: bool | None
) -> Column | None:
    glance = glance_at(array)
    if not insisted:
        usual = spelling_of_numbers(column, glance, decimal_comma)[0]
        if _are_mostly_words(glance, parsed(glance, usual)[1]):
            return None
    column, doubt = spelling_of_numbers(column, array, decimal_comma)
    numbers, failed = parsed(array, column)
    if not (insisted or _are_slips(array, numbers, failed)):
        _warn_of_mixture(column, array, numbers, failed)
        return None
    if doubt:
        warn(doubt)
    return _with_missing_words(column, array, numbers, failed)


def _of_dates(column: Column, array: pa.Array, insisted: bool) -> Column | None:
    glance = glance_at(array)
    if not insisted and _are_mostly_words(glance, _unread(clocks_of(glance, column).seconds)):
        return None
    clocks = clocks_of(array, column)
    seconds = clocks.seconds
    if not insisted and (early := np.flatnonzero(np.abs(seconds) < 1e7)).size:
        # A stray 0 among written dates is no moment of 1970.
        stray = pc.match_substring_regex(array.take(early), r"^\s*-?\d+\s*$")
        seconds[early[stray.to_numpy(zero_copy_only=False)]] = encoding.UNREADABLE_DATE
    failed = _unread(seconds)
    seconds[failed] = np.nan
    if not (insisted or _are_slips(array, seconds, failed)):
        _warn_of_mixture(column, array, seconds, failed)
        return None
    if clocks.guessed:
        warn_of_order(column, "d/m" in clocks.orders)
    # Numerals are in UTC, but do not say that the times were not local ones.
    zone = "" if share_like(glance, _NUMERAL) > 0.5 else zone_of_offsets(clocks.offsets)
    european = column.european or any(order[0] == "d" for order in clocks.orders)
    naive = are_naive(clocks)
    column = column._replace(european=european, orders=clocks.orders, zone=zone, naive=naive)
    return _with_missing_words(column, array, seconds, failed)


def _unread(seconds: np.ndarray) -> np.ndarray:
    return np.flatnonzero(seconds == encoding.UNREADABLE_DATE)


def _are_mostly_words(array: pa.Array, failed: np.ndarray) -> bool:
    return len(failed) > 0.75 * len(array) and len(pc.unique(array.take(failed))) > FEW_WORDS


def _are_slips(array: pa.Array, values: np.ndarray, failed: np.ndarray) -> bool:
    """Whether the cells that failed stand for missing values, rather than show a category."""
    if not len(failed):
        return True
    odd, values = pc.ascii_trim_whitespace(array.take(failed)), values[~np.isnan(values)]
    words, distinct = len(pc.unique(odd)), len(np.unique(values))
    if words <= FEW_WORDS and distinct >= VALUES_PER_WORD * words:
        return True
    if len(failed) >= len(values):
        return False
    if words > FEW_WORDS and len(failed) > len(array) / 200 and share_like(odd, _CODE) > 0.5:
        # Codes, of which some have letters. Amounts have fractions, or seldom repeat.
        return np.mean(values % 1 != 0) > 0.5 or (
            distinct > len(values) / 2 and len(failed) <= RARE * len(array)
        )
    # With few values, a word that keeps coming back is one of them, as "4+" is after 1, 2 and 3.
    levels = len(failed) * (1 - share_like(odd, "^#|^0000-00-00"))
    return distinct >= MANY_VALUES or levels <= max(RARE * len(array), distinct > 2)


def _warn_of_mixture(
    column: Column, array: pa.Array, values: np.ndarray, failed: np.ndarray
) -> None:
    """A few values lose little as categories, but many lose their order."""
    if len(failed) < len(array) * 2 / 3 and len(np.unique(values)) > MANY_VALUES:
        warn(
            f"the column {shown(column.name)} is not read as {column.kind}s, as {len(failed):,} of "
            f"the {len(array):,} cells that were looked at are none, such as "
            f"{shown(array[int(failed[0])].as_py())}; say what it holds with "
            f"{named('columns', {column.name: column.kind})} or "
            f"{named('columns', {column.name: 'category'})}"
        )


def _with_missing_words(
    column: Column, array: pa.Array, values: np.ndarray, failed: np.ndarray
) -> Column:
    """A few odd words are kept, so that later rows may have them. Reading reports all others."""
    words = pc.unique(pc.ascii_trim_whitespace(array.take(failed))).to_pylist()
    if not 0 < len(words) <= MOST_MISSING_WORDS or not _are_slips(array, values, failed):
        return column
    kind = "times" if column.spelling == "clock" else f"{column.kind}s"
    warn(
        f"the column {shown(column.name)} has {kind}, so {', '.join(map(shown, words))} is read as "
        f"a missing value, in {len(failed):,} of the {len(array):,} cells that were looked at; if "
        f"its values are categories, train with {named('columns', {column.name: 'category'})}"
    )
    return column._replace(gaps=tuple(words))


def _category_or_text(array: pa.Array) -> str:
    """Phrases that keep coming back, such as the names of countries, are categories."""
    spaced = glance_at(array).to_pylist()
    if not spaced:
        return "category"
    words = np.mean([1 + len(_BREAK.findall(cell[:200].strip())) for cell in spaced])
    varied = len(set(spaced)) > len(spaced) / 2
    return "text" if words >= (2 if varied else 5) else "category"
