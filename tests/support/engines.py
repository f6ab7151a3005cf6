"""Run an exported table model on a real engine. Each gives the result's columns by name."""

import io
import os
import sqlite3
import subprocess
from contextlib import closing

import numpy as np
import pytest

from .tables import pd

duckdb, runtime = pytest.importorskip("duckdb"), pytest.importorskip("onnxruntime")
TABLE = 'the "rows"'


def on_duckdb(query, frame):
    with duckdb.connect(config={"threads": 1}) as connection:
        connection.register(TABLE, frame)
        return connection.execute(query).df()


def on_sqlite(query, frame):
    frame = frame.copy()
    for name in frame.select_dtypes(["datetime", "datetimetz"]):
        frame[name] = frame[name].map(lambda moment: moment.isoformat(), na_action="ignore")
    with closing(sqlite3.connect(":memory:")) as connection:
        frame.to_sql("plain", connection, index=False)
        connection.execute('ALTER TABLE plain RENAME TO "the ""rows"""')
        return pd.read_sql(query, connection)


def on_postgres(query, frame):
    if "ADABATCH_POSTGRES" not in os.environ:
        pytest.skip("ADABATCH_POSTGRES names no server")
    kinds = {"f": "float8", "i": "bigint", "b": "boolean", "M": "timestamp"}
    columns = ", ".join(
        '"'
        + name.replace('"', '""')
        + '" '
        + kinds.get(dtype.kind, "text")
        + "tz" * hasattr(dtype, "tz")
        for name, dtype in frame.dtypes.items()
    )
    script = (
        f'CREATE TEMP TABLE "the ""rows""" ({columns});\n'
        f'COPY "the ""rows""" FROM STDIN CSV HEADER;\n{frame.to_csv(index=False)}\\.\n{query};'
    )
    command = ["psql", os.environ["ADABATCH_POSTGRES"], "-qX", "--csv", "-v", "ON_ERROR_STOP=1"]
    done = subprocess.run(command, input=script, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr[:500]
    return pd.read_csv(io.StringIO(done.stdout))


def on_onnx(path, frame):
    session, inputs = runtime.InferenceSession(path), {}
    for name, kind in ((each.name, each.type) for each in session.get_inputs()):
        column = frame[name]
        if kind == "tensor(string)":
            inputs[name] = column.map(str, na_action="ignore").fillna("").to_numpy(object)
        elif column.dtype.kind == "M":
            inputs[name] = (column - pd.Timestamp(0, tz=column.dt.tz)).dt.total_seconds().to_numpy()
        else:
            inputs[name] = column.to_numpy(np.float64, na_value=np.nan)
    names = [each.name for each in session.get_outputs()]
    return dict(zip(names, session.run(None, inputs), strict=True))


ENGINES = {"duckdb": on_duckdb, "sqlite": on_sqlite, "postgres": on_postgres}


def scored(model, engine, frame, folder):
    if engine == "onnx":
        model.export(path := folder / "model.onnx")
        return on_onnx(path, frame)
    model.export(path := folder / "model.sql", dialect=engine, table=TABLE)
    return ENGINES[engine](path.read_text("utf-8"), frame)
