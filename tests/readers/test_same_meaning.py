"""Any table, written in any form that can hold it, gives the same predictions.

Each seed draws some columns as Python values, and for each form one way to store each of them.
"""

import csv
import datetime as dt
import json
import random
import uuid
import warnings
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

from adabatch_mp import train_table

ROWS = 150
ZONE = "America/New_York"
WORDS = ["card", "late", "never", "café", "good", "it's", '"fine",', "東京", "refund", "again"]
STRINGS = [pa.string(), pa.large_string(), pa.string_view()]
START = dt.datetime(2024, 3, 1)


def some_time(draw):
    return START + dt.timedelta(minutes=draw.randrange(60 * 24 * 20))


def some_zoned_time(draw):
    """On both sides of a change of daylight saving."""
    return some_time(draw).replace(tzinfo=dt.timezone.utc).astimezone(ZoneInfo(ZONE))


def lists_of(*items):
    return [kind(item) for kind in (pa.list_, pa.large_list, pa.list_view) for item in items]


class Kind(NamedTuple):
    value: Callable[[random.Random], Any]
    types: list[pa.DataType]  # the first is the usual one


KINDS = {
    "price": Kind(
        lambda draw: draw.randrange(-500, 9000) / 100, [pa.float64(), pa.decimal128(9, 2)]
    ),
    "ratio": Kind(lambda draw: draw.randrange(64) / 8, [pa.float64(), pa.float32(), pa.float16()]),
    "count": Kind(
        lambda draw: draw.randrange(12),
        [pa.int64(), pa.uint8(), pa.float64(), pa.decimal128(38, 0)],
    ),
    "id": Kind(lambda draw: 2**63 - 3 + draw.randrange(6), [pa.uint64(), pa.decimal128(38, 0)]),
    "key": Kind(lambda draw: uuid.UUID(int=2**127 + draw.randrange(4)), [pa.uuid()]),
    "flag": Kind(lambda draw: draw.random() < 0.4, [pa.bool_()]),
    "city": Kind(lambda draw: draw.choice(["Köln", "New York", "a,b", "01067", "7"]), STRINGS),
    "note": Kind(lambda draw: " ".join(draw.choices(WORDS, k=7)), STRINGS),
    "day": Kind(lambda draw: some_time(draw).date(), [pa.date32(), pa.date64()]),
    "seen": Kind(some_time, [pa.timestamp(unit) for unit in ("us", "s", "ms", "ns")]),
    "sent": Kind(some_zoned_time, [pa.timestamp(unit, ZONE) for unit in ("us", "ms", "ns")]),
    "opens": Kind(lambda draw: some_time(draw).time(), [pa.time64("us"), pa.time32("ms")]),
    "wait": Kind(
        lambda draw: dt.timedelta(seconds=draw.randrange(10**5)),
        [pa.duration(unit) for unit in ("us", "s", "ns")],
    ),
    "tags": Kind(lambda draw: draw.sample(WORDS, draw.randrange(3)), lists_of(*STRINGS)),
    "items": Kind(lambda draw: draw.sample(range(9), draw.randrange(3)), lists_of(pa.int32())),
    "vector": Kind(
        lambda draw: [draw.choice([0.0, 1.0, 1.0, 0.5]) for _ in range(3)],
        lists_of(pa.float64(), pa.float32()),
    ),
    "basket": Kind(
        lambda draw: [{"sku": draw.choice("abc"), "n": draw.randrange(1, 4)}],
        [pa.list_(pa.struct({"sku": pa.string(), "n": pa.int64()}))],
    ),
    "user": Kind(
        lambda draw: {"tier": draw.choice("abc"), "age": draw.choice([None, 20, 35, 50])},
        [pa.struct({"tier": kind, "age": pa.int64()}) for kind in STRINGS],
    ),
}


def random_table(seed):
    """Over three seeds, each kind has its turn."""
    draw, names = random.Random(seed), list(KINDS)
    random.Random(seed // 3).shuffle(names)
    columns = {}
    for name in names[seed % 3 :: 3]:
        gaps = draw.choice([0, 0.1, 0.4])
        columns[name] = [
            None if draw.random() < gaps else KINDS[name].value(draw) for _ in range(ROWS)
        ]
    # Every value has an effect of its own, so that no misreading is without one.
    effects = {}
    y = [
        sum(effects.setdefault(repr(value), draw.gauss(0, 1)) for value in row)
        for row in zip(*columns.values(), strict=True)
    ]
    return columns, np.array(y)


def rows_of(columns):
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def arrow(columns, draw=None):
    arrays = {}
    for name, values in columns.items():
        kind = draw.choice(KINDS[name].types) if draw else KINDS[name].types[0]
        if pa.types.is_decimal(kind):
            values = [None if value is None else Decimal(str(value)) for value in values]
        if kind == pa.uuid():
            values = [value and value.bytes for value in values]
        is_half = kind == pa.float16()
        arrays[name] = (
            pa.array(values, pa.float32()).cast(kind) if is_half else pa.array(values, kind)
        )
    return pa.table(arrays)


def packed(columns, draw, folder):
    """With dictionaries and run ends, in chunks that start inside their buffers."""
    arrays = {}
    for name, column in zip(columns, arrow(columns, draw).columns, strict=True):
        array = column.chunk(0)
        if array.type in (pa.string(), pa.large_string(), pa.int64(), pa.float64(), pa.date32()):
            array = draw.choice([pc.dictionary_encode, pc.run_end_encode])(array)
        cut = draw.randrange(ROWS)
        arrays[name] = pa.chunked_array([array[:cut], array[cut:]])
    return pa.table(arrays)


def frame(columns, draw, folder):
    if draw.random() < 0.5:
        table = arrow(columns).to_pandas()
    else:
        table = pd.DataFrame(columns).convert_dtypes()
    for name in {"id", "key"} & {*columns}:  # the conversion may round them, or give their bytes
        table[name] = pd.Series(columns[name], dtype=object)
    if "city" in columns:
        table["city"] = table["city"].astype(draw.choice(["category", "string", object]))
    return table.set_axis(draw.sample(range(10**4), ROWS))


def polars(columns, draw, folder):
    pl = pytest.importorskip("polars")
    spelt = {
        name: [value and str(value) for value in columns[name]] for name in {"key"} & {*columns}
    }
    others = arrow({name: values for name, values in columns.items() if name not in spelt})
    table = pl.from_arrow(others).with_columns(pl.Series(*each) for each in spelt.items())
    return table.select(list(columns))


def parquet(columns, draw, folder):
    table = arrow(columns, draw)
    if any("view" in str(kind) for kind in table.schema.types):  # not every version writes them
        table = arrow(columns)
    pq.write_table(table, path := folder / "table.parquet", row_group_size=draw.randrange(20, 200))
    return path


def as_json(value):
    """As JavaScript has it, 1.0 is 1."""
    if isinstance(value, list):
        return [as_json(item) for item in value]
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if isinstance(value, dt.timedelta):
        return value.total_seconds()
    if isinstance(value, dt.date | dt.time):
        return value.isoformat()
    return str(value) if isinstance(value, uuid.UUID) else value


def json_lines(columns, draw, folder, name="table.jsonl"):
    rows = [{key: as_json(value) for key, value in row.items()} for row in rows_of(columns)]
    lines = (json.dumps(row, ensure_ascii=draw.random() < 0.5) + "\n" for row in rows)
    (path := folder / name).write_text("".join(lines), "utf-8")
    return path


def delimited(columns, draw, folder):
    nested, columns = columns, {}
    for name, values in nested.items():
        if name == "user":
            columns |= {f"user.{key}": [v and v[key] for v in values] for key in ("tier", "age")}
        else:
            columns[name] = values
    gap = draw.choice(["", "NA", "null"])
    with open(path := folder / "table.csv", "w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter=draw.choice(",\t"))
        writer.writerow(columns)
        for row in zip(*columns.values(), strict=True):
            writer.writerow([gap if value is None else as_json(value) for value in row])
    return path


def parts(columns, draw, folder):
    """The first has one row, so that some of its columns have no type."""
    (folder := folder / "parts").mkdir()
    cuts, write = [0, 1, draw.randrange(2, ROWS), ROWS], draw.choice([parquet, json_lines])
    for number in range(3):
        own = {name: values[cuts[number] : cuts[number + 1]] for name, values in columns.items()}
        path = write(own, draw, folder)
        path.rename(folder / f"part-{number}{path.suffix}")
    return folder


FORMS = {
    "dict of lists": lambda columns, draw, folder: columns,
    "list of dicts": lambda columns, draw, folder: rows_of(columns),
    "arrow": lambda columns, draw, folder: arrow(columns, draw),
    "packed arrow": packed,
    "pandas": frame,
    "polars": polars,
    "parquet": parquet,
    "json lines": json_lines,
    "csv": delimited,
    "parts": parts,
}
LISTS = {"tags", "items", "vector", "basket"}


@pytest.fixture(scope="module", autouse=True)
def started_polars():
    """It keeps some descriptors from its first query on, which no test should be blamed for."""
    with suppress(ImportError):
        import polars as pl

        pl.DataFrame({"x": [1]}).with_columns(pl.Series("z", [2])).select("x")


def fit(table, y):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*gives the label away")
        return train_table(table, y, loss="squared", epochs=3, crosses=None, seed=0, workers=1)


def drawn(seed, form):
    columns, y = random_table(seed)
    if form == "csv":
        columns = {name: values for name, values in columns.items() if name not in LISTS}
    return columns, y


@pytest.mark.parametrize("seed", range(9))
@pytest.mark.parametrize("form", FORMS)
def test_every_form_is_scored_alike_and_trains_the_same_model(form, seed, tmp_path):
    columns, y = drawn(seed, form)
    usual, table = arrow(columns), FORMS[form](columns, random.Random(f"{form}{seed}"), tmp_path)
    model = fit(usual, y)
    right = model.predict(usual)
    np.testing.assert_allclose(model.predict(table), right, atol=1e-4)

    other = fit(table, y)
    used = [{pair for pair in m.columns.items() if pair[1] != "ignore"} for m in (model, other)]
    assert used[0] == used[1]
    assert {name.partition(".")[0] for name, _ in used[0]} == set(columns)
    np.testing.assert_allclose(other.predict(usual), right, atol=1e-3)


@pytest.mark.parametrize("seed", range(9))
def test_a_row_is_scored_alone_as_among_others(seed, tmp_path):
    columns, y = random_table(seed)
    model, draw = fit(arrow(columns), y), random.Random(seed)
    right, rows = model.predict(arrow(columns)), rows_of(columns)
    for number in draw.sample(range(ROWS), 15):
        row = rows[number]
        path = json_lines({name: [value] for name, value in row.items()}, draw, tmp_path)
        forms = {"dict": row, "list": [row], "file": path, "json": json.loads(path.read_bytes())}
        for form, alone in forms.items():
            assert model.predict(alone) == pytest.approx([right[number]], abs=1e-4), (form, row)
