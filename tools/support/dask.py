"""A Dask cluster on this machine, and a log to train on."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

LEVELS = (200_000, 20_000, 5000, 1000, 300, 50, 24, 7, 3)
COLUMNS = {f"c{number}": "category" for number in range(len(LEVELS))}
CROSSES = list(itertools.combinations(COLUMNS, 2))[-31:]  # which makes 40 entries a row


@contextmanager
def local_client(workers: int, **options: Any) -> Iterator[Any]:
    """Of workers that are processes with one thread each, and have done their imports."""
    from distributed import Client, LocalCluster

    options |= {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
        client.run(exec, "import adabatch_mp.dask, pandas", {})
        yield client


def write_log(folder: Path, partitions: int, rows: int, most_levels: int = LEVELS[0]) -> Path:
    """Parquet files of so many rows each. The label is "click", and values follow a power law."""
    rng = np.random.default_rng(0)
    effects = [rng.normal(0, 0.4, levels) for levels in LEVELS]
    folder.mkdir()
    for number in range(partitions):
        codes = [
            (min(levels, most_levels) ** rng.random(rows)).astype(np.int32) for levels in LEVELS
        ]
        margins = sum(effect[own] for effect, own in zip(effects, codes, strict=True)) - 1.5
        columns = dict(zip(COLUMNS, codes, strict=True))
        table = pa.table(columns | {"click": margins + rng.logistic(size=rows) > 0})
        pq.write_table(table, folder / f"{number:05}.parquet")
    return folder
