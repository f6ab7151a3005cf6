"""A model of format version 2 keeps its margins, whatever types its columns have."""

from datetime import time, timedelta
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest

from adabatch_mp import load_model

pa = pytest.importorskip("pyarrow")
pq = pytest.importorskip("pyarrow.parquet")
FIXTURE = Path(__file__).parents[1] / "fixtures" / "model-2-types.npz"
# What the release that saved the fixture gives. It was trained on COLUMNS, repeated four times,
# with "price", "wait" and "clock" as categories, to predict 0, 1 and 2.
MARGINS = [0.305407, 1.008925, 1.825093]
COLUMNS = {
    "price": [Decimal("1.50"), Decimal("2.10"), Decimal("0.30")],
    "wait": [timedelta(seconds=n) for n in (1, 90, 4000)],
    "clock": pa.array([time(n, 30) for n in range(3)], pa.time32("ms")),
    "basket": [[{"name": "tea", "value": amount}] for amount in ("0.5", "1.5", "2.5")],
    "sizes": [[Decimal("0.50") + n] for n in range(3)],
    "city": ["New\u00a0York", "Oslo", "Rome"],
    "path": [[(n, "a")] for n in range(3)],
}


def test_columns():
    assert load_model(FIXTURE).predict(COLUMNS) == pytest.approx(MARGINS, abs=1e-5)


def test_a_parquet_file(tmp_path):
    pq.write_table(pa.table(COLUMNS | {"path": list(map(str, COLUMNS["path"]))}), tmp_path / "t")
    np.testing.assert_allclose(load_model(FIXTURE).predict(tmp_path / "t"), MARGINS, atol=1e-5)
