"""From Arrow's arrays, of any type, to the two forms that the kernel reads: numbers and strings."""

import re
import unicodedata

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._errors import warn
from ..._kernels import encoding
from ..._readers.tables.lists import list_of
from ..._readers.tables.names import shown
from ..._readers.tables.plain import decoded
from .parts import NO_BREAK_SPACES, Column, Strings, spelt
from .times import (
    Clocks,
    is_clock,
    local_seconds,
    numbers_of,
    seconds_of,
    warn_of_lone_utc,
    written_clocks,
    zoned_clocks,
)

_FIRST_ACCENT_BYTE = 0xCC  # in UTF-8; no character below U+0300 changes under NFC
GLANCE = 200  # cells that settle what a column is not, before all of it is parsed


def cells_of(
    array: pa.Array, column: Column, warns: bool = True, any_dots: bool = False
) -> np.ndarray | Strings:
    """Strings of numbers are left for the kernel to parse. `warns` is off for a second look.

    `any_dots` says that nothing else in the table shows whether its dots are decimal points.
    """
    array = decoded(array)
    try:
        if column.kind == "list":
            return _items_of(array, column)
        if column.kind in ("category", "text"):
            return _names_of(array, column)
        if column.has_local_dates:
            clocks = clocks_of(array, column)
            if warns:
                warn_of_lone_utc(array, clocks, column)
            return local_seconds(clocks, column)
        if not is_string(array.type):
            return seconds_of(array) if column.kind == "date" else numbers_of(array)
    except (pa.ArrowNotImplementedError, pa.ArrowTypeError):
        raise ValueError(
            f"the column {shown(column.name)} has values of type {array.type}, "
            f"which cannot be read as a {column.kind}"
        ) from None
    cells = _without_words(array, column)
    may_be_dotted = (
        any_dots and column.kind == "number" and not (column.european or column.spelling)
    )
    if not (column.thousands or may_be_dotted):
        return cells
    dotted, bare = _dotted_thousands(cells, column)
    if not len(dotted):
        return cells
    # One dotted value may be a mean that fills missing values, and one bare value a cap or a code.
    parts_thousands = column.thousands or bare > 1
    if warns and (not parts_thousands or len(pc.unique(array.take(dotted))) == 1):
        warn(
            f"the column {shown(column.name)} can be read in two ways, as in "
            f"{shown(cells.string(dotted[0]))}; we take it that the dot "
            f"{'parts thousands' if parts_thousands else 'is a decimal point'}. If not, write "
            "numbers as 1234.5, with more or fewer than three decimals"
        )
    if not parts_thousands:
        return cells
    undotted = pc.replace_substring_regex(array.take(dotted), r"\.(\d{3})", r"\1")
    chosen = np.zeros(len(array), bool)
    chosen[dotted] = True
    return _without_words(pc.replace_with_mask(array, pa.array(chosen), undotted), column)


def _dotted_thousands(cells: Strings, column: Column) -> tuple[np.ndarray, int]:
    """The rows such as 1.234, if every dot parts three digits and numbers such as 987 have none.

    With them comes the count of distinct numbers without a dot, but for 0.
    """
    none, european = (np.empty(0, np.intp), 0), column._replace(european=True)
    dots = np.count_nonzero(cells.text[cells.offsets[0] : cells.offsets[-1]] == ord("."))
    if not dots or (not column.thousands and dots == np.count_nonzero(np.diff(cells.offsets))):
        return none
    for rows in min(cells.size, GLANCE), cells.size:
        numbers, failed = encoding.parse_strings(cells, rows, column)
        others, other_failed = encoding.parse_strings(cells, rows, european)
        if (other_failed > failed).any():
            return none
    bare = np.abs(numbers[numbers == others])
    if not 10 <= bare.max(initial=0) < 1000:
        return none
    return np.flatnonzero(np.abs(others) > np.abs(numbers)), len(np.unique(bare[bare > 0]))


def clocks_of(array: pa.Array, column: Column) -> Clocks:
    if is_date(array.type) or is_clock(array.type):
        zone = getattr(array.type, "tz", None)
        return zoned_clocks(seconds_of(array), zone, column) if zone else Clocks(seconds_of(array))
    if is_string(array.type) or column.has_pattern:
        return written_clocks(_without_words(strings_array(array), column), len(array), column)
    return written_clocks(numbers_of(array), len(array), column)


def _without_words(array: pa.Array, column: Column) -> Strings:
    """Without the column's own words for a missing value, and its unit."""
    if column.gaps:
        words = pa.array(column.gaps, array.type)
        array = pc.if_else(pc.is_in(pc.ascii_trim_whitespace(array), words), None, array)
    if column.unit:
        array = pc.replace_substring_regex(array, rf"{re.escape(column.unit)}\s*$", "")
    return strings_of(array)


def is_string(kind: pa.DataType) -> bool:
    return kind == pa.string()


def is_list(kind: pa.DataType) -> bool:
    checks = pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list
    return any(check(kind) for check in checks)


def is_date(kind: pa.DataType) -> bool:
    return pa.types.is_timestamp(kind) or pa.types.is_date(kind)


def strings_array(array: pa.Array) -> pa.Array:
    """The cells as a CSV file would have them."""
    if pa.types.is_floating(array.type):
        distinct = array.cast(pa.float32() if array.type == pa.float16() else array.type)
        distinct = distinct.dictionary_encode()
        numbers = distinct.dictionary.to_numpy()
        array = pa.array([spelt(float(str(x))) for x in numbers], pa.string()).take(
            distinct.indices
        )
    elif is_date(array.type):
        array = _spelt_dates(array)
    elif "binary" in str(array.type) and not is_list(array.type):
        array = array.cast(pa.binary()).view(pa.string())
    elif not is_string(array.type):
        array = array.cast(pa.string())
    return array


def strings_of(array: pa.Array) -> Strings:
    """A missing value is an empty string."""
    array = strings_array(array)
    if array.null_count:
        array = array.fill_null("")
    _, offsets, text = array.buffers()
    return Strings(
        np.frombuffer(offsets, np.int32, len(array) + 1, 4 * array.offset),
        np.frombuffer(text or b"\0", np.uint8),
    )


def _names_of(array: pa.Array, column: Column) -> Strings:
    array = strings_array(array)
    cells = strings_of(array)
    if column.opaque:
        return cells
    text = cells.text[cells.offsets[0] : cells.offsets[-1]]
    if (highest := text.max(initial=0)) < 0x80:
        return cells
    if column.revised and column.kind != "text":
        for space in NO_BREAK_SPACES:
            if (text == space.encode()[-1]).any():
                array = pc.replace_substring(array, space, " ")
    return strings_of(array if highest < _FIRST_ACCENT_BYTE else _composed(array))


def _composed(array: pa.Array) -> pa.Array:
    """In Unicode's form NFC, so that é is one value whether or not its accent is stored apart."""
    beyond_ascii = pc.invert(pc.string_is_ascii(array)).fill_null(False)
    others = array.filter(beyond_ascii)
    cells = strings_of(others)
    joined = cells.text[cells.offsets[0] : cells.offsets[-1]].tobytes()
    if unicodedata.is_normalized("NFC", joined.decode(errors="surrogateescape")):
        return array
    distinct = others.view(pa.binary()).dictionary_encode()
    texts = (cell.decode(errors="surrogateescape") for cell in distinct.dictionary.to_pylist())
    composed = [
        unicodedata.normalize("NFC", text).encode(errors="surrogateescape") for text in texts
    ]
    replacements = pa.array(composed, pa.binary()).take(distinct.indices)
    return pc.replace_with_mask(array.view(pa.binary()), beyond_ascii, replacements).view(
        pa.string()
    )


def _spelt_dates(array: pa.Array) -> pa.Array:
    """As a CSV file would have them: 2024-04-13, or 2024-04-13 09:30:00."""
    seconds = pa.array(np.floor(seconds_of(array)), from_pandas=True).cast(pa.int64())
    return pc.replace_substring(seconds.cast(pa.timestamp("s")).cast(pa.string()), " 00:00:00", "")


def _items_of(array: pa.Array, column: Column) -> Strings:
    """A list holds names, or names with amounts, or numbers that are named by their position."""
    if array.null_count == len(array):
        array = pa.nulls(len(array), pa.list_(pa.string()))
    if is_string(array.type) and not column.vector:
        array = _lists_of_one(array)
    if not is_list(array.type):
        raise pa.ArrowTypeError
    lists = np.zeros(len(array) + 1, np.int32)
    sizes = array.value_lengths().fill_null(0).to_numpy()
    np.cumsum(sizes, out=lists[1:])
    names = decoded(array.flatten())
    amounts = np.ones(len(names), np.float32)
    if pa.types.is_struct(names.type) and names.type.num_fields == 2:
        names, values = names.flatten()
        amounts = _amounts_of(values, column)
    elif pa.types.is_floating(names.type) if column.vector is None else column.vector:
        amounts = _amounts_of(names, column)
        names = pa.array(np.arange(len(names)) - np.repeat(lists[:-1], sizes))
    amounts[np.isnan(amounts)] = 0
    return _names_of(names, column)._replace(lists=lists, amounts=amounts)


def _lists_of_one(array: pa.Array) -> pa.Array:
    """A string such as "['a', 'b']" is a printed list, and not the name of one item."""
    if pc.any(pc.match_substring_regex(array, r"^\s*[\[{(]")).as_py():
        raise pa.ArrowTypeError
    filled = pc.not_equal(array, "").fill_null(False)
    return list_of(filled.to_numpy(zero_copy_only=False), array.filter(filled))


def _amounts_of(array: pa.Array, column: Column) -> np.ndarray:
    numbers, failed = parsed(array, Column(column.name, "number"))
    if len(failed):
        raise ValueError(
            f"the column {shown(column.name)} has lists of numbers, but one of them holds "
            f"{shown(array[int(failed[0])].as_py())}"
        )
    return numbers.astype(np.float32)


def parsed(array: pa.Array, column: Column) -> tuple[np.ndarray, np.ndarray]:
    """The numbers or seconds of a column, and the rows that hold something else."""
    cells = cells_of(array, column, warns=False)
    if isinstance(cells, Strings):
        numbers, failed = encoding.parse_strings(cells, len(array), column)
    elif column.kind == "date":
        failed = cells == encoding.UNREADABLE_DATE
        numbers = np.where(failed, np.nan, cells)
    else:
        return cells, np.empty(0, np.intp)
    return numbers, np.flatnonzero(failed)
