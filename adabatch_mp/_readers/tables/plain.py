"""The one place where Arrow's many types become a few plain ones.

Those are null, bool, integers, float32, float64, string, binary, a dictionary of strings, date32,
timestamps (with their zone) and times in microseconds, and lists of such values or of (name,
amount) structs. A duration is a float of seconds, and a struct gives columns such as "user.city".
Integers keep their width, as a copy of a frame's narrow columns would be several times its size.

Models of format version 2 learnt names as the stored types spell them, as "1.50" for a decimal.
For them the reading is `verbatim`: the types that they could read stay as they are.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .extensions import extension_of, meaning_of, plain_decimals
from .lists import plain_list, sizes_of
from .names import shown
from .values import array_of

_DAY = 86400.0
_MONTH = 365.2425 / 12 * _DAY
_RECAST = {
    pa.large_string(): pa.string(),
    pa.string_view(): pa.string(),
    pa.large_binary(): pa.binary(),
    pa.binary_view(): pa.binary(),
    pa.float16(): pa.float32(),
    pa.date64(): pa.date32(),
    pa.time32("s"): pa.time64("us"),
    pa.time32("ms"): pa.time64("us"),
    pa.time64("ns"): pa.time64("us"),
}
# Most columns need no change, and a wide table has very many to look at.
_PLAIN = {kind.id for kind in (pa.bool_(), pa.int64(), pa.float32(), pa.float64(), pa.string())}
_LISTS = pa.ListType, pa.LargeListType, pa.FixedSizeListType, pa.ListViewType, pa.LargeListViewType


def leaf_types(field: pa.Field) -> list[tuple[str, pa.DataType]]:
    """The names that `leaves_of` will give, each with a type that is null only if theirs is."""
    kind = field.type
    if kind.id in _PLAIN:
        return [(field.name, kind)]
    inner = getattr(kind, "storage_type", getattr(kind, "value_type", kind))
    if pa.types.is_struct(inner) or isinstance(inner, pa.BaseExtensionType):
        with suppress(ValueError):  # which is raised again if the column is ever wanted
            empty = pa.chunked_array([], kind)
            return [(name, array.type) for name, array in leaves_of(field, empty)]
    return [(field.name, kind)]


def leaves_of(
    field: pa.Field, column: pa.ChunkedArray, verbatim: bool = False
) -> list[tuple[str, pa.Array]]:
    """The plain columns that one stored column gives."""
    if field.type.id in _PLAIN and column.num_chunks == 1 and not field.metadata:
        return [(field.name, column.chunk(0))]
    try:
        return list(_dotted(field.name, _whole(field, column, verbatim)))
    except RecursionError:
        raise ValueError(f"the column {shown(field.name)} is nested too deeply") from None
    except (pa.ArrowException, KeyError, TypeError, ValueError) as error:
        if isinstance(error, MemoryError):
            raise
        raise ValueError(
            f"the column {shown(field.name)}, of type {shown(str(field.type))}, cannot be read "
            f"({error}); convert it to numbers, dates, strings or lists, or leave it out"
        ) from None


def _whole(field: pa.Field, column: pa.ChunkedArray, verbatim: bool) -> pa.Array:
    chunks = column.chunks or [pa.nulls(0, field.type)]
    try:
        array = chunks[0] if len(chunks) == 1 else pa.concat_arrays(chunks)
    except pa.ArrowException:  # Arrow cannot merge every kind of dictionary
        return pa.concat_arrays([decoded(_plain(chunk, field, verbatim)) for chunk in chunks])
    return _plain(array, field, verbatim)


def _dotted(name: str, array: pa.Array) -> Iterator[tuple[str, pa.Array]]:
    if not pa.types.is_struct(array.type):
        yield name, array
    elif not array.type.num_fields:
        yield name, pa.nulls(len(array))
    else:
        for field, inner in zip(array.type, array.flatten(), strict=True):
            yield from _dotted(f"{name}.{field.name}" if field.name else name, inner)


def _plain(array: pa.Array, field: pa.Field | None = None, verbatim: bool = False) -> pa.Array:
    """Of a plain type, or a struct of such."""
    kind = array.type
    if verbatim and _was_readable(kind):
        return decoded(array)
    if isinstance(kind, pa.BaseExtensionType):
        return _plain(meaning_of(array.storage, *extension_of(pa.field("", kind))))
    if pa.types.is_dictionary(kind):
        return _plain_dictionary(array, field)
    if field is not None and field.metadata:
        return _plain(meaning_of(array, *extension_of(field)))
    if pa.types.is_run_end_encoded(kind):
        first, count = array.find_physical_offset(), array.find_physical_length()
        ends = array.run_ends.slice(first, count).to_numpy()
        runs = np.searchsorted(ends, array.offset + np.arange(len(array)), "right")
        return _plain(array.values.slice(first, count)).take(runs)
    if pa.types.is_struct(kind) and kind.num_fields:
        pairs = zip(array.flatten(), kind, strict=True)
        fields = [decoded(_plain(inner, own, verbatim)) for inner, own in pairs]
        return pa.StructArray.from_arrays(fields, [each.name for each in kind])
    if pa.types.is_map(kind) or isinstance(kind, _LISTS):
        return _plain_lists(array)
    if pa.types.is_union(kind):
        # The names of a table's columns are fixed before its values are seen.
        values = array.to_pylist()
        return _plain(array_of([str(v) if isinstance(v, dict) else v for v in values]))
    return _plain_values(array)


def _was_readable(kind: pa.DataType) -> bool:
    """By a model of version 2. Strings are left out, as making them plain changes no value."""
    if pa.types.is_dictionary(kind):
        return _was_readable(kind.value_type)
    if isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType):
        item = kind.value_type
        is_pair = pa.types.is_struct(item) and item.num_fields == 2
        return not any(map(pa.types.is_nested, [each.type for each in item] if is_pair else [item]))
    if isinstance(kind, pa.BaseExtensionType):
        return not pa.types.is_nested(kind.storage_type)
    return pa.types.is_primitive(kind) or pa.types.is_decimal(kind)


def _plain_dictionary(array: pa.Array, field: pa.Field | None) -> pa.Array:
    values = array.dictionary
    if len(values) > len(array):  # each chunk of a column comes with the values of all of it
        with suppress(pa.ArrowNotImplementedError):
            return _plain(array.dictionary_decode(), field)
    values = _plain(values, field)
    if values.type != pa.string() or values.null_count:
        return values.take(array.indices)
    return pa.DictionaryArray.from_arrays(array.indices, values, safe=False)


def _plain_lists(array: pa.Array) -> pa.Array:
    if is_map := pa.types.is_map(array.type):
        kind, buffers = pa.list_(array.values.type), array.buffers()[:2]
        array = pa.Array.from_buffers(kind, len(array), buffers, -1, array.offset, [array.values])
    items = decoded(_plain(array.flatten(), array.type.value_field))
    return plain_list(sizes_of(array), items, array.is_null(), is_map)


def _plain_values(array: pa.Array) -> pa.Array:
    kind = array.type
    if kind in (pa.large_string(), pa.large_binary()):
        # A slice far into a long column has offsets beyond 32 bits. A copy starts from 0.
        return pa.concat_arrays([array]).cast(_RECAST[kind])
    if kind in _RECAST:
        return array.cast(_RECAST[kind], safe=False)
    if pa.types.is_fixed_size_binary(kind):
        return array.cast(pa.binary())
    if pa.types.is_decimal(kind):
        return plain_decimals(array)
    if pa.types.is_duration(kind):
        ticks = array.view(pa.int64()).cast(pa.float64(), safe=False)
        return pc.divide(ticks, np.timedelta64(1, "s") / np.timedelta64(1, kind.unit))
    if pa.types.is_interval(kind):
        spans = array.to_pylist()
        seconds = [s and s.months * _MONTH + s.days * _DAY + s.nanoseconds / 1e9 for s in spans]
        return pa.array(seconds, pa.float64())
    if pa.types.is_timestamp(kind) and kind.unit == "ns" and not array.null_count:
        # NumPy divides several times as fast as Arrow's cast does.
        return pa.array(array.view(pa.int64()).to_numpy() // 1000, pa.timestamp("us", kind.tz))
    if pa.types.is_timestamp(kind) and kind.unit != "us":
        with suppress(pa.ArrowInvalid):  # a year beyond 290,000 keeps its unit
            return array.cast(pa.timestamp("us", kind.tz), safe=kind.unit != "ns")
    return array


def decoded(array: pa.Array) -> pa.Array:
    return array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
