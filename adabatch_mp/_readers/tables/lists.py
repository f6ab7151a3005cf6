"""Lists of objects, maps and lists of lists, as lists of names or of names with amounts.

What these functions are given holds plain types only.
"""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_ID = re.compile(r"(^|[\s_.-])(?i:id)$|[a-z]I[dD]$")


def list_of(sizes: np.ndarray, items: pa.Array, missing: pa.Array | None = None) -> pa.Array:
    offsets = pa.array(np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)]), pa.int32())
    return pa.ListArray.from_arrays(offsets, items, mask=missing)


def sizes_of(lists: pa.Array) -> np.ndarray:
    return lists.value_lengths().fill_null(0).to_numpy()


def plain_list(sizes: np.ndarray, items: pa.Array, missing: pa.Array, is_map: bool) -> pa.Array:
    """Row i has the next sizes[i] of the items."""
    if pa.types.is_nested(items.type):
        counts, items = _unnested(items, is_map)
        rows = np.repeat(np.arange(len(sizes)), sizes)
        sizes = np.bincount(rows, counts, len(sizes)).astype(np.int64)
    return list_of(sizes, items, missing)


def _unnested(items: pa.Array, is_map: bool) -> tuple[np.ndarray, pa.Array]:
    """How many plain items each of these gives, and all of them."""
    if pa.types.is_list(items.type):
        return sizes_of(items), items.flatten()
    fields = dict(zip((field.name for field in items.type), items.flatten(), strict=True))
    pair = (items.field(0), items.field(1)) if is_map else _pair(fields)
    if pair is None:
        return _described(None, items)
    names, values = pair
    if _is_amount(values.type):
        return np.ones(len(items), np.int64), _with_amounts(names, values)
    return _described(_as_text(names), values)


def _pair(fields: dict[str, pa.Array]) -> tuple[pa.Array, pa.Array] | None:
    """The names and the values, if the objects consist of just those."""
    if len(fields) != 2:
        return None
    (one, first), (other, second) = fields.items()
    if pa.types.is_nested(first.type) or pa.types.is_nested(second.type):
        return (fields["key"], fields["value"]) if set(fields) == {"key", "value"} else None
    if {one.lower(), other.lower()} in ({"key", "value"}, {"name", "value"}):
        return (first, second) if other.lower() == "value" else (second, first)
    if _is_amount(second.type):
        return first, second
    # The order of an object's keys means nothing. A number called "id" is no amount.
    return (second, first) if _is_amount(first.type) and not _ID.search(one) else None


def _is_amount(kind: pa.DataType) -> bool:
    checks = pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_null
    return any(check(kind) for check in checks)


def _with_amounts(names: pa.Array, amounts: pa.Array) -> pa.Array:
    amounts = amounts.cast(pa.float64(), safe=False)
    return pa.StructArray.from_arrays([names, amounts], ["name", "amount"])


def _described(paths: pa.Array | None, values: pa.Array) -> tuple[np.ndarray, pa.Array]:
    """A name such as "colour=red" for each value inside each of these, and how many each has."""
    owners, names = _leaves(paths, values)
    order = np.argsort(owners, kind="stable")
    return np.bincount(owners, minlength=len(values)), names.take(order)


def _leaves(paths: pa.Array | None, values: pa.Array) -> tuple[np.ndarray, pa.Array]:
    if pa.types.is_struct(values.type):
        owners, names = [np.empty(0, np.int64)], [pa.array([], pa.string())]
        for field, inner in zip(values.type, values.flatten(), strict=True):
            own = pa.repeat(field.name, len(values))
            found = _leaves(own if paths is None else _joined(paths, own, "."), inner)
            owners.append(found[0])
            names.append(found[1])
        return np.concatenate(owners), pa.concat_arrays(names)
    assert paths is not None
    if pa.types.is_list(values.type):
        parents = np.repeat(np.arange(len(values)), sizes_of(values))
        places, words = _leaves(paths.take(parents), values.flatten())
        return parents[places], words
    words = _joined(paths, _as_text(values), "=")
    return np.flatnonzero(words.is_valid().to_numpy(zero_copy_only=False)), words.drop_null()


def _joined(first: pa.Array, second: pa.Array, between: str) -> pa.Array:
    return pc.binary_join_element_wise(first, second, between)


def _as_text(values: pa.Array) -> pa.Array:
    """2.0 is spelt as 2 is, since one fraction in a chunk of JSON makes floats of all."""
    if pa.types.is_floating(values.type):
        coded = values.dictionary_encode()
        numbers = coded.dictionary.to_numpy()
        words = [None if x != x else str(int(x)) if x.is_integer() else str(x) for x in numbers]
        return pa.array(words, pa.string()).take(coded.indices)
    return values.view(pa.string()) if values.type == pa.binary() else values.cast(pa.string())


def gathered(keys: Sequence[str], columns: Sequence[pa.Array]) -> pa.Array:
    """The fields of an object as the list that a map with the same entries gives."""
    owners, items = [], []
    for key, values in zip(keys, columns, strict=True):
        paths = pa.repeat(key, len(values))
        if _is_amount(values.type):
            rows = np.flatnonzero(values.is_valid().to_numpy(zero_copy_only=False))
            items.append(_with_amounts(paths.take(rows), values.take(rows)))
        else:
            rows, names = _leaves(paths, values)
            items.append(_with_amounts(names, pa.repeat(1.0, len(names))))
        owners.append(rows)
    rows = np.concatenate(owners)
    entries = pa.concat_arrays(items).take(np.argsort(rows, kind="stable"))
    return list_of(np.bincount(rows, minlength=len(columns[0])), entries)
