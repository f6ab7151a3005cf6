"""How a sample's strings write their numbers, and which strings only look like numbers.

How numbers are read:

- `1.234` is 1234 if every dot in the column parts three digits, and numbers such as `987` stand
  beside it. In a file that commas separate, it is 1.234, with a warning.
- A table that is scored is read in the same way. If only one number lacks a dot, the dots are
  decimal points, with a warning; but if the training rows had only whole numbers, some from 1000
  up, they part thousands in any table. A warning follows if only one value has a dot.
- Up to 30 values, of which two differ only by zeros after their decimals, as the versions `1.1` and
  `1.10` do, are a category.
- Numbers with an unknown suffix, such as `45.12-` or `45.12K`, are a category, with a warning if
  there are over 20 values.
- The codes of about 45 currencies are passed over. So is a unit such as `kg` that follows nearly
  all of a column's numbers, if they have 20 values or more.
- A time of day or a duration is a number of seconds.
- A list of numbers is a vector, with a feature for each position, if it has fractions. So are lists
  of one length that are floats, or hold negative numbers, repeats, or only 0 and 1. Other whole
  numbers are names, such as ids. The model keeps that choice, so `[1, 0]` is `[1.0, 0.0]`.
"""

import re
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._errors import named, warn
from ..._kernels import encoding
from ..._readers.tables.names import shown
from .cells import GLANCE, parsed, strings_of
from .parts import Column

EXACT_INTEGERS = 2**53
LEAST_SHARE_OF_CODES = SLIPS = 0.01
LEAST_MEASURES = 20  # distinct cells such as "12 kg"; fewer do as well as categories
_MEASURE = re.compile(r"[-+]?\d[\d.,]*(?: ([^\d\s]{1,8})|([a-z°][^\d\s]{0,7}))")
MOST_VERSIONS = 30  # among more values, 1.5 beside 1.50 is one price written in two ways
MOST_SUFFIXES = 3  # as in 45K, 3M and 1B; more make codes, such as the seats 12A to 12F
_VERSION = re.compile(r"\d+\.\d*[1-9]\d*")
_SUFFIXED = re.compile(r"[-+]?[$€£¥]?\d+([.,]\d+)* ?([^\d\s.,]{0,3})")
_CURRENCY = re.compile(r"[A-Z]{3}")


def glance_at(array: pa.Array) -> pa.Array:
    return array.take(np.arange(0, len(array), 1 + len(array) // GLANCE))


def share_like(array: pa.Array, pattern: str) -> float:
    return pc.sum(pc.match_substring_regex(array, pattern), min_count=0).as_py() / (len(array) or 1)


def are_plain_numbers(array: pa.Array, column: Column) -> bool:
    """Most columns of numbers have only digits, points and signs, and need no closer look."""
    cells = strings_of(array)
    text = cells.text[cells.offsets[0] : cells.offsets[-1]]
    if not len(text) or text.min() < ord("-") or text.max() > ord("9"):
        return False
    numbers, failed = encoding.parse_strings(cells, len(array), column)
    if failed.any() or encoding.has_padded_code(cells, len(array)):
        return False
    if (text == ord(".")).any():
        first = min(len(array), GLANCE)
        failed = encoding.parse_strings(cells, first, column._replace(european=True))[1]
        return bool(failed.mean() > 10 * SLIPS)  # or else the dots may part thousands
    return not (np.abs(numbers) >= EXACT_INTEGERS).any()


def are_codes(array: pa.Array) -> bool:
    """Whether distinct strings would become one number, or lose their form: 01067, 10E4."""
    glance = glance_at(array)
    if share_like(glance, r"^\s*-?\d") == 0 or share_like(glance, r"^\s*-?\d+[.,]\d+\s*$") > 0.5:
        return False
    if encoding.has_padded_code(strings_of(array), len(array)):
        trimmed = pc.ascii_trim_whitespace(array)
        padded = trimmed.filter(pc.match_substring_regex(trimmed, r"^0\d+$"))
        widths = pc.binary_length(glance).to_numpy()
        alike = np.isin(widths, pc.binary_length(padded).to_numpy()).mean()
        common = len(padded) >= LEAST_SHARE_OF_CODES * len(array)
        if share_like(glance, r"^\s*\d+\s*$") > 0.5 and (common or alike > 0.95):
            return True
    if share_like(glance, r"^\s*-?\w+\s*$") < 1:
        return False
    # Programs write 1e5, 1E+05 or 1.0E5.
    if share_like(glance, r"^\s*(\d+E|\d\d+e)\d+\s*$") >= LEAST_SHARE_OF_CODES:
        return True
    if share_like(glance, r"^\s*-?\d+\s*$") <= 0.5 or pc.max(pc.binary_length(array)).as_py() < 16:
        return False
    numbers = parsed(array, Column("", "number"))[0]
    return bool((np.abs(numbers[np.isfinite(numbers)]) >= EXACT_INTEGERS).any())


def are_versions(array: pa.Array) -> bool:
    """Whether two of a few strings would become one number, as 1.1 and 1.10 would."""
    if len(pc.unique(glance_at(array))) > MOST_VERSIONS:
        return False
    if len(distinct := pc.unique(array)) > MOST_VERSIONS:
        return False
    versions = set(filter(_VERSION.fullmatch, _texts_of(distinct)))
    return len({version.rstrip("0") for version in versions}) < len(versions)


def reach_thousands(numbers: np.ndarray) -> bool:
    """Whether they are whole, and so large that 1.234 among later ones is 1234."""
    sizes = np.abs(numbers[np.isfinite(numbers)])
    return bool(sizes.max(initial=0) >= 1000 and (sizes == np.floor(sizes)).all())


def warn_of_suffixes(name: str, array: pa.Array) -> None:
    """For a category whose many values look like amounts, such as 45.12- or 45.12K."""
    cells = [cell for cell in _texts_of(glance_at(array.drop_null())) if cell]
    found = [match for cell in cells if (match := _SUFFIXED.fullmatch(cell))]
    suffixed = [match for match in found if match[2]]
    # With fewer suffixes, the column has had its warning as a mixture of numbers and words.
    if len(found) < 0.9 * len(cells) or len(suffixed) < len(cells) * 2 / 3:
        return
    fractions = sum(bool(match[1]) for match in suffixed) > len(suffixed) / 2
    if len(set(cells)) > LEAST_MEASURES and (
        fractions or len({match[2] for match in suffixed}) <= MOST_SUFFIXES
    ):
        warn(
            f"the column {shown(name)} is read as a category, though its values look like numbers "
            f"with a suffix, such as {shown(suffixed[0][0])}; write amounts as -1234.5, or say "
            f"{named('columns', {name: 'category'})}"
        )


def _texts_of(array: pa.Array) -> list[str]:
    return [cell.decode(errors="replace").strip() for cell in array.cast(pa.binary()).to_pylist()]


def spelling_of_numbers(
    column: Column, array: pa.Array, decimal_comma: bool | None
) -> tuple[Column, str | None]:
    """The column with the convention that reads most of its strings, and any doubt about it."""
    column = column._replace(unit=_unit_of(column, glance_at(array)))
    other = column._replace(european=not column.european)
    (numbers, failed), (others, other_failed) = parsed(array, column), parsed(array, other)
    doubt = _doubt_of_currencies(column, glance_at(array))
    if len(other_failed) < len(failed):
        return other, doubt
    differ = np.flatnonzero((numbers != others) & ~np.isnan(numbers) & ~np.isnan(others))
    telling = len(other_failed) - len(failed)  # cells that only the usual convention can read
    if not len(differ) or decimal_comma or telling > SLIPS * len(differ):
        return column, doubt
    cell = array[int(differ[0])].as_py()
    if "," in cell:
        unsure = decimal_comma is None and not telling
        return column, _two_ways(column, cell, "the comma parts thousands") if unsure else doubt
    # Every dot has three digits after it. Had they been decimals, few numbers would lack them.
    bare = np.abs(numbers[numbers == others])
    if not len(bare) or bare.max() >= 1000 or bare.max() < 10:
        return column, doubt
    if decimal_comma is None and len(np.unique(bare[bare > 0])) > 1:
        return other, doubt
    if decimal_comma is None or len(np.unique(bare)) > 2:
        doubt = _two_ways(column, cell, "the dot is a decimal point")
    return column, doubt


def _unit_of(column: Column, glance: pa.Array) -> str:
    """The word that follows nearly all of the numbers, as in "12 kg"."""
    if column.spelling or share_like(glance, r"^\s*[-+]?\d.*\D$") < 0.5:
        return ""
    cells = {cell.strip() for cell in glance.to_pylist()}
    units = Counter(found[1] or found[2] for cell in cells if (found := _MEASURE.fullmatch(cell)))
    for unit, count in units.most_common(1):
        known = not len(parsed(pa.array([f"1 {unit}"]), column)[1])
        if not known and count >= max(LEAST_MEASURES, 0.9 * len(cells)):
            return unit
    return ""


def _doubt_of_currencies(column: Column, glance: pa.Array) -> str | None:
    cells = glance.filter(pc.match_substring_regex(glance, r"\d.*[A-Z]{3}|[A-Z]{3}.*\d"))
    if not len(cells):
        return None
    codes = {code for cell in cells.to_pylist() for code in _CURRENCY.findall(cell[:50])}
    known = sorted(code for code in codes if not len(parsed(pa.array([f"1 {code}"]), column)[1]))
    if len(known) < 2:
        return None
    return (
        f"the column {shown(column.name)} has amounts in several currencies ({', '.join(known)}), "
        "and only their figures are read; convert them, or give the currency a column of its own"
    )


def _two_ways(column: Column, cell: str, reading: str) -> str:
    return (
        f"the column {shown(column.name)} can be read in two ways, as in {shown(cell)}; we take it "
        f"that {reading}. If not, write numbers as 1234.5, or make it a category with "
        f"{named('columns')}"
    )
