"""A generated click log, as a raw table. The demo and a benchmark train on it.

Users, sites and ads have Zipf's distribution. The odds of a click depend on each column but `id`,
and on the three pairs in CROSSES.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
from scipy.special import expit

CROSSES = [("topic", "country"), ("site", "device"), ("topic", "site")]
_NAMED = {
    "topic": "games travel finance fashion cars food sport music health books homes pets",
    "country": "US IN BR DE GB FR JP MX ES IT CA PL NL SE",
    "device": "phone desktop tablet tv",
    "browser": "Chrome Safari Firefox Edge Opera",
}
_ROWS_AT_ONCE = 2**18
_FIRST_SECOND, _SECONDS = 1_709_251_200, 14 * 86_400  # two weeks from 1 March 2024


class ClickLog:
    """The levels and their effects. `size` is about how many rows will be drawn."""

    def __init__(self, size: int) -> None:
        random = np.random.default_rng(0)
        self._levels = {name: pa.array(levels.split()) for name, levels in _NAMED.items()}
        for name, count in (("user", size // 10), ("site", size**0.5), ("ad", 4 * size**0.5)):
            codes = random.integers(2**32, size=int(count) + 1).tolist()
            self._levels[name] = pa.array([f"{name[0]}{code:08x}" for code in codes])
        self._effects = {
            columns: random.normal(0, 0.4, [len(self._levels[name]) for name in columns])
            for columns in [*((name,) for name in self._levels), *CROSSES]
        }

    def draw(self, rows: int, seed: int) -> Iterator[pa.Table]:
        random = np.random.default_rng([1, seed])
        for start in range(0, rows, _ROWS_AT_ONCE):
            yield self._table(np.arange(start, min(start + _ROWS_AT_ONCE, rows)), random)

    def _table(self, ids: np.ndarray, random: np.random.Generator) -> pa.Table:
        n = len(ids)
        codes = {
            name: ((len(levels) + 1) ** random.random(n)).astype(int) - 1
            for name, levels in self._levels.items()
        }
        seconds = _FIRST_SECOND + random.integers(_SECONDS, size=n)
        position, age = random.integers(1, 9, n), random.integers(18, 80, n)
        price = random.lognormal(3, 1, n).round(2)
        margins = -1.2 - 0.5 * np.log(position) - 0.01 * (age - 45) - 0.3 * (np.log1p(price) - 3)
        margins += 0.3 * np.sin(seconds // 3600 % 24 * (2 * np.pi / 24))
        for columns, effects in self._effects.items():
            margins += effects[tuple(codes[name] for name in columns)]
        return pa.table(
            {
                "click": (random.random(n) < expit(margins)).astype(np.int8),
                "id": ids,
                "time": pa.array(seconds, pa.timestamp("s")),
                **{name: self._levels[name].take(codes[name]) for name in self._levels},
                "position": position,
                "age": pa.array(age, mask=random.random(n) < 0.1),
                "price": price,
            }
        )


def write_csv(path: Path, tables: Iterator[pa.Table]) -> None:
    import pyarrow.csv

    with open(path, "wb") as file:
        for table in tables:
            if not file.tell():
                file.write(",".join(table.column_names).encode() + b"\n")
            options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
            pyarrow.csv.write_csv(table, file, options)
