"""Arrow's extension types and decimals, as the numbers or the text that they stand for."""

import json
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

EXACT_INTEGERS = 2**53
_EXACT_POWERS_OF_TEN = 22
_WEEKDAYS = ("SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT")
# The frequencies of pandas' periods, with their old names, as NumPy's units of time.
_UNITS = {"A": "Y", "H": "h", "min": "m", "T": "m", "S": "s", "L": "ms", "U": "us", "N": "ns"}


def extension_of(field: pa.Field) -> tuple[str, bytes]:
    """A type's name and parameters. Arrow leaves them in the field if it does not know the type."""
    kind = field.type
    if isinstance(kind, pa.ExtensionType):
        return kind.extension_name, kind.__arrow_ext_serialize__()
    if isinstance(kind, pa.BaseExtensionType):
        return kind.extension_name, b""
    notes = field.metadata or {}
    name = notes.get(b"ARROW:extension:name", b"").decode(errors="replace")
    return name, notes.get(b"ARROW:extension:metadata", b"")


def meaning_of(storage: pa.Array, name: str, parameters: bytes) -> pa.Array:
    """Values are spelt as in a CSV file of the same table. Other types mean what they store."""
    if name == "arrow.bool8":
        return storage.cast(pa.bool_())
    if name == "arrow.uuid":
        return _spelt_uuids(storage)
    if name == "pandas.period":
        frequency = json.loads(parameters)["freq"]
        return _spelt(storage, lambda ordinal: _period(ordinal, frequency))
    if name == "pandas.interval":
        closed = json.loads(parameters)["closed"]
        left, right = (_spelt(end, str) for end in storage.flatten())
        opening = "[" if closed in ("left", "both") else "("
        closing = "]" if closed in ("right", "both") else ")"
        return pc.binary_join_element_wise(opening, left, ", ", right, closing, "")
    return storage


def _spelt(array: pa.Array, spell: Callable[[Any], str]) -> pa.Array:
    coded = array.dictionary_encode()
    words = [spell(value) for value in coded.dictionary.to_pylist()]
    return pa.array(words, pa.string()).take(coded.indices)


def _spelt_uuids(storage: pa.Array) -> pa.Array:
    count, start = len(storage), 16 * storage.offset
    digits = memoryview(storage.buffers()[1] or b"")[start : start + 16 * count].hex().encode()
    text = np.insert(np.frombuffer(digits, np.uint8).reshape(-1, 32), [8, 12, 16, 20], ord("-"), 1)
    buffers = [None, pa.py_buffer(text.tobytes())]
    words = pa.Array.from_buffers(pa.binary(36), count, buffers).cast(pa.binary())
    return pc.if_else(storage.is_valid(), words.view(pa.string()), None)


def _period(ordinal: int, frequency: str) -> str:
    """pandas counts periods from 1970. The command reads its files without it."""
    unit, _, anchor = frequency.lstrip("0123456789").partition("-")
    if unit == "Q":
        return f"{1970 + ordinal // 4}Q{ordinal % 4 + 1}"
    if unit == "W":
        last = np.datetime64(7 * ordinal - 4 + _WEEKDAYS.index(anchor or "SUN"), "D")
        return f"{last - np.timedelta64(6, 'D')}/{last}"
    if unit == "B":
        weeks, day = divmod(ordinal + 3, 5)
        return str(np.datetime64(7 * weeks + day - 3, "D"))
    numpy_unit: Any = _UNITS.get(unit, unit)
    return str(np.datetime64(ordinal, numpy_unit)).replace("T", " ") + ":00" * (numpy_unit == "h")


def plain_decimals(array: pa.Array) -> pa.Array:
    """Floats; but whole numbers that a float would round are ids, and stay exact."""
    floats = _nearest_floats(array)
    if array.type.scale == 0 or exceeds_exact(floats):
        with suppress(pa.ArrowInvalid):  # some have a fraction
            whole = array.cast(pa.decimal256(76, 0)) if array.type.scale else array
            with suppress(pa.ArrowInvalid):
                return whole.cast(pa.int64())
            return whole.cast(pa.string())
    return floats


def _nearest_floats(array: pa.Array) -> pa.Array:
    """Arrow's own cast can miss the float that the same digits give in a file."""
    kind = array.type
    if kind.bit_width == 128 and 0 <= kind.scale <= _EXACT_POWERS_OF_TEN:
        with suppress(pa.ArrowInvalid):  # the digits do not fit a float
            digits = array.view(pa.decimal128(38, 0)).cast(pa.int64()).cast(pa.float64())
            return pc.divide(digits, float(10**kind.scale))
    return array.cast(pa.string()).cast(pa.float64())


def exceeds_exact(floats: pa.Array) -> bool:
    return (pc.max(pc.abs(floats)).as_py() or 0) >= EXACT_INTEGERS
