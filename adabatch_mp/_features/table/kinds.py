"""What kind of column a sample's cells make: numbers, dates, categories, text or lists."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._errors import named, warn
from ..._kernels import encoding
from ..._readers.tables.names import shown
from .cells import decoded, is_date, is_list, is_string, parsed, strings_of
from .parts import Column, split_kind

GLANCE = 200  # cells that settle what a column is not, before all of the sample is parsed
MOST_GAP_WORDS, NUMBERS_PER_GAP_WORD = 3, 10
EXACT_INTEGERS = 2**53
# What parts the words of a text. In scripts without spaces, each character does.
_BREAK = re.compile(r"[\s/|,;]+|[\u0e00-\u109f\u1780-\u17ff\u3040-\u9fff]")


def infer_column(
    name: str, array: pa.Array, kind: str | None, decimal_comma: bool | None
) -> Column:
    """`kind` is the caller's choice, if any. `decimal_comma` is what the rest of the file shows."""
    array = decoded(array)
    kind = kind and split_kind(kind)[0]
    if kind not in (None, "number", "date"):
        return Column(name, kind)
    if not is_string(array.type):
        return Column(name, kind or _kind_of_type(array))
    cells = strings_of(array)
    if kind is None and encoding.has_padded_code(cells, len(array)):
        return Column(name, _category_or_text(array))
    present = array.filter(~encoding.find_gaps(cells, len(array)))
    glance = pc.ascii_lower(present.slice(0, GLANCE)).to_pylist()
    if kind is None and set(glance) <= {"true", "false"}:
        return Column(name, "category")
    for candidate in [kind] if kind else ["number", "date"]:
        if found := _spelling(Column(name, candidate), present, decimal_comma, kind is not None):
            return found
    return Column(name, kind or _category_or_text(present))


def _kind_of_type(array: pa.Array) -> str:
    kind = array.type
    if array.null_count == len(array) and not pa.types.is_nested(kind):
        return "category"  # which can read whatever comes later
    if is_list(kind):
        return "list"
    if is_date(kind):
        return "date"
    if pa.types.is_nested(kind):
        return "ignore"
    if pa.types.is_integer(kind):
        ends = pc.min_max(array).as_py().values()
        return "category" if max(abs(end or 0) for end in ends) >= EXACT_INTEGERS else "number"
    amounts = pa.types.is_floating, pa.types.is_decimal, pa.types.is_temporal
    return "number" if any(check(kind) for check in amounts) else "category"


def _spelling(
    column: Column, array: pa.Array, decimal_comma: bool | None, insisted: bool
) -> Column | None:
    """The column with the convention in which its strings can be read, if there is one."""
    glance = array.slice(0, GLANCE)
    usual = column._replace(european=bool(decimal_comma))
    options = [usual, usual._replace(european=not usual.european)]
    if not insisted and all(_many_words(glance, parsed(glance, each)[1]) for each in options):
        return None
    readings = [(each, *parsed(array, each)) for each in options]
    best, numbers, failed = min(readings, key=lambda reading: len(reading[2]))
    if len(failed):
        words = pc.unique(pc.ascii_trim_whitespace(array.take(failed))).to_pylist()
        distinct = len(np.unique(numbers[~np.isnan(numbers)]))
        few = len(words) <= min(MOST_GAP_WORDS, distinct // NUMBERS_PER_GAP_WORD)
        if not few or any(re.search(r"\d", word) for word in words):
            # Reading the rows will name the first cell that does not fit a kind insisted on.
            return best if insisted else None
        warn(
            f"the column {shown(column.name)} has {column.kind}s, so "
            f"{', '.join(map(shown, words))} is read as a missing value"
        )
        best = best._replace(gaps=tuple(words))
    if column.kind == "number" and not insisted and _are_long_codes(array, numbers):
        return None
    (_, one, one_failed), (_, other, other_failed) = readings
    differ = np.flatnonzero((one != other) & ~np.isnan(one))
    if len(differ) and len(one_failed) == len(other_failed):
        _warn_of_two_readings(best, array[int(differ[0])].as_py(), decimal_comma)
    return best


def _many_words(array: pa.Array, failed: np.ndarray) -> bool:
    return len(failed) > 0 and len(pc.unique(array.take(failed))) > MOST_GAP_WORDS


def _are_long_codes(array: pa.Array, numbers: np.ndarray) -> bool:
    """A float cannot tell such whole numbers apart."""
    large = np.abs(numbers) >= EXACT_INTEGERS
    return large.any() and pc.all(pc.match_substring_regex(array, r"^\s*-?\d+\s*$")).as_py()


def _warn_of_two_readings(column: Column, cell: str, decimal_comma: bool | None) -> None:
    if column.kind == "date":
        reading = "the day comes first" if column.european else "the month comes first"
        remedy = "write dates as 2024-04-13"
    elif decimal_comma is None and "," in cell:
        reading, remedy = "the comma parts thousands", "write numbers as 1234.5"
    else:
        return
    warn(
        f"the column {shown(column.name)} can be read in two ways, as in {shown(cell)}; we take it "
        f"that {reading}. If not, {remedy}, or make it a category with {named('columns')}"
    )


def _category_or_text(array: pa.Array) -> str:
    """Phrases that keep coming back, such as the names of countries, are categories."""
    spaced = array.take(np.arange(0, len(array), 1 + len(array) // GLANCE)).drop_null().to_pylist()
    if not spaced:
        return "category"
    words = np.mean([1 + len(_BREAK.findall(cell[:200].strip())) for cell in spaced])
    varied = len(set(spaced)) > len(spaced) / 2
    return "text" if words >= (2 if varied else 5) else "category"
