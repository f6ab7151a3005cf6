"""An encoding as JSON values and a few long arrays. docs/internals/encoding.rst describes them.

Version 3 adds these keys, with their defaults in brackets:

- `csv` (`{}`): `separator`, `encoding` and `missing`, as given in training.
- `columns.opaque` (false): Names are bytes: none is missing, or another spelling of one.
- `columns.revised` (false): Numbers may have a currency's code; dates are on the local clock, and
  numbers among them may be `20240413` or in finer units; a new name that matches a known one, as
  under Predicting in docs/tables.rst, has its level.
- `columns.spelling` (`""`): `clock` for times of day; of dates, a pattern, `s`, `ms`, `us` or `ns`.
- `columns.unit` (`""`): A word that follows the numbers, such as `kg`.
- `columns.orders` (`[]`): Those of `d/m`, `m/d`, `d.m` and `m.d` that training had.
- `columns.zone` (`""`): The training rows' zone: a name, or an offset such as `-05:00`.
- `columns.vector` (by type): Whether a list's numbers are amounts by position, or names.
- `columns.naive` (false): The training rows had times of day, and no zone.
- `columns.thousands` (false): The training rows had whole numbers, some from 1000 up.
- `columns.optional` (false): A dict may lack this key.
- `fields.scales` (all 1): An array of floats, by level, that multiplies a list's amounts.
- `columns.monotone` (0): The sign of the column's constraint.
- `fields.complete` (false): The field knows every value that the training rows repeated.
- `held_out` (`[]`): The held-out loss of the chosen terms, and that of a constant.
"""

from collections import defaultdict
from typing import Any

import numpy as np

from ..._data.matrix import MAX_FEATURES
from ..._kernels.encoding import LARGEST_TERM
from ..._readers.dialect import CsvOptions
from .layout import Layout
from .parts import Column, Field, Strings, Target, Term, View, split_kind

_DTYPES = {"doubles": np.float64, "floats": np.float32, "integers": np.int32, "text": np.uint8}
_READINGS = {
    "number": ("bins", "codes"),
    "date": ("bins", "codes"),
    "category": ("categories", "letters"),
    "text": ("tokens", "letters"),
    "list": ("items",),
}


def to_plain(layout: Layout, target: Target) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Each array becomes [the name of a long array, where it starts there, where it ends]."""
    pieces, sizes = defaultdict[str, list[np.ndarray]](list), defaultdict[str, int](int)
    places: dict[int, list[Any]] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            if id(value) not in places:  # several terms may share a view
                name = next(name for name, dtype in _DTYPES.items() if value.dtype == dtype)
                places[id(value)] = [name, sizes[name], sizes[name] + value.size]
                pieces[name].append(value.ravel())
                sizes[name] += value.size
            return places[id(value)]
        if hasattr(value, "_asdict"):
            return {name: plain(item) for name, item in value._asdict().items() if item is not None}
        return [plain(item) for item in value] if isinstance(value, tuple) else value

    names = "columns", "fields", "terms", "format", "decimal_comma", "double", "csv", "held_out"
    values = {name: plain(getattr(layout, name)) for name in names} | {"target": plain(target)}
    return values, {name: np.concatenate(own) for name, own in pieces.items()}


def from_plain(values: dict[str, Any], arrays: dict[str, np.ndarray]) -> tuple[Layout, Target]:
    def filled(record: dict[str, Any], **kinds: str) -> dict[str, Any]:
        """With each of the named places replaced by its array."""
        record = dict(record)
        for key in kinds.keys() & record.keys():
            name, start, end = record[key]
            _require(name == kinds[key] and arrays[name].dtype == _DTYPES[name])
            record[key] = np.require(arrays[name].ravel()[start:end], requirements="A")
        return record

    def field(record: dict[str, Any]) -> Field:
        if record["reading"] in _READINGS["number"]:
            return Field(**filled(record, known="doubles", shares="floats", codes="doubles"))
        known = Strings(**filled(record["known"], offsets="integers", text="text"))
        return Field(**filled(record, shares="floats", scales="floats"))._replace(known=known)

    def term(record: dict[str, Any]) -> Term:
        views = tuple(
            View(**filled(v, groups="integers", values="floats")) for v in record["views"]
        )
        own = Term(**filled(record, seen="integers", shares="floats"))._replace(views=views)
        return own if own.seen is None else own._replace(seen=own.seen.reshape(-1, len(views)))

    layout = Layout(
        tuple(Column(**_with_tuples(each)) for each in values["columns"]),
        tuple(map(field, values["fields"])),
        tuple(map(term, values["terms"])),
        values["format"],
        values["decimal_comma"],
        values["double"],
        CsvOptions(**_with_tuples(values.get("csv", {}))),
        tuple(map(float, values.get("held_out", ()))),
    )
    _check(layout)
    return layout, Target(**_with_tuples(values["target"]))


def _with_tuples(record: dict[str, Any]) -> dict[str, Any]:
    return {key: tuple(v) if isinstance(v, list) else v for key, v in record.items()}


def _check(layout: Layout) -> None:
    """The kernels trust all of this, and a file may have been altered."""
    owners = [field.column for field in layout.fields]
    _require(owners == sorted(owners) and all(0 <= each < len(layout.columns) for each in owners))
    for column in layout.columns:
        words = column.spelling, column.unit, column.zone, *column.orders, *column.gaps
        _require(all(type(word) is str for word in words))
        if column.spelling not in ("", "clock"):
            split_kind(f"{column.kind}:{column.spelling}")
    for field in layout.fields:
        _require(field.reading in _READINGS.get(layout.columns[field.column].kind, ()))
        _require(
            type(field.buckets) is int and field.buckets > 0 and field.n_levels <= LARGEST_TERM
        )
        _require(field.scales is None or len(field.scales) == field.n_levels)
        _require(field.codes is None or len(field.codes) == field.n_known + 1)
        _require(field.n_known >= 0 and len(field.shares) == field.n_known + 2)
        if isinstance(field.known, Strings):
            offsets, text, *lists = field.known
            _require(
                (np.diff(offsets.astype(int), prepend=0, append=len(text)) >= 0).all()
                and lists == [None] * 2
            )
    for term in layout.terms:
        _require(
            term.views
            and type(term.size) is int
            and term.buckets >= 0
            and 0 < term.size <= LARGEST_TERM
        )
        for view in term.views:
            _require(0 <= view.field < len(layout.fields) and type(view.size) is int)
            levels, groups = layout.fields[view.field].n_levels, view.groups
            _require(view.values is None or len(view.values) == levels)
            _require(groups is None or len(groups) == levels or len(term.views) > 1)
            _require(
                view.size == levels
                if groups is None
                else 0 <= groups.min() <= groups.max() < view.size
            )
    flags = [term.has_factors for term in layout.terms]
    _require(flags == sorted(flags, reverse=True))
    _require(layout.starts[-1] <= MAX_FEATURES)


def _require(sound: object) -> None:
    if not sound:
        raise ValueError("the parts of the table's encoding do not fit together")
