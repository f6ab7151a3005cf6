"""Runs the cases of test_dask.py on one cluster, and leaves the results in the current folder."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np

from adabatch_mp import datasets

from .partitions import make_clicks

ROWS, CUTS = 20_000, [6000, 6000, 13_000]  # one partition is empty

KILLED_CLIENT = """
import os, sys
from distributed import Client
from adabatch_mp.dask import train_table

Client(sys.argv[1])
train_table("parts", "click", checkpoint="state", callback=lambda model: os.kill(os.getpid(), 9))
"""


def matrix():
    return datasets.make_sparse_classification(ROWS, 1000, 10)


def clicks():
    return make_clicks(ROWS)[0]


def parts_of(frame):
    return [frame.iloc[rows] for rows in np.split(np.arange(ROWS), CUTS)]


def error_of(call):
    try:
        call()
    except (RuntimeError, TypeError, ValueError) as error:
        return str(error)
    return "no error"


def die_in_a_later_round():
    """On a worker, which is then killed in the middle of its fifth block."""
    from adabatch_mp._engine.engine import Engine

    publish, calls = Engine.publish, []

    def publish_or_die(engine):
        calls.append(None)
        if len(calls) == 5:
            Path("killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return publish(engine)

    Engine.publish = publish_or_die


def main():
    import dask.array as da
    import dask.dataframe as dd
    from dask import delayed
    from distributed import Client, LocalCluster, get_task_stream

    from adabatch_mp._cli import main as command
    from adabatch_mp.dask import train, train_table

    def frame_of(table):
        return dd.from_delayed([delayed(part) for part in parts_of(table)], meta=table[:0])

    table, (X, y) = clicks(), matrix()
    Path("parts").mkdir()
    for number, part in enumerate(parts_of(table)):
        part.to_parquet(f"parts/{number}.parquet", index=False)
    outcomes = {"no client": error_of(lambda: train_table("parts", "click"))}
    where = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    where["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **where) as cluster,
        Client(cluster) as client,
    ):
        sizes = tuple(np.diff([0, *CUTS, ROWS]).tolist())
        array = da.from_array(X, chunks=(sizes, (400, 600)), asarray=False)
        train(array, y).save("array")

        frame = frame_of(table)
        model = train_table(frame, "click")
        model.save("frame")
        scores = frame.map_partitions(
            lambda part: part.assign(p=model.predict_proba(part)[:, 1]),
            meta=table[:0].assign(p=0.0),
        )
        np.save("scores", scores.p.compute())

        address = cluster.scheduler_address
        with get_task_stream() as tasks:
            line = f"train parts --label click --dask {address} -o files"
            assert not command(line.split())
        trainers = {task["worker"] for task in tasks.data if "train_block" in str(task["key"])}
        outcomes["workers that trained"] = len(trainers)

        bad = table.copy()
        bad.loc[CUTS[1] + 17, "click"] = -1
        outcomes["bad row"] = error_of(lambda: train_table(frame_of(bad), "click", loss="poisson"))
        outcomes["no such label"] = error_of(lambda: train_table(frame, "clik"))
        outcomes["short y"] = error_of(lambda: train(array, y[:5]))
        outcomes["not dask"] = error_of(lambda: train_table(table, "click"))

        killed = subprocess.run([sys.executable, "-c", KILLED_CLIENT, address])
        assert killed.returncode == -signal.SIGKILL
        epochs = []
        train_table("parts", "click", checkpoint="state", callback=epochs.append).save(
            "client killed"
        )
        outcomes["epochs after resuming"] = len(epochs)

        client.run(die_in_a_later_round, workers=[min(client.nthreads())])
        train_table(frame, "click").save("worker killed")
        outcomes["tasks that killed their worker"] = int(Path("killed").exists())
    Path("outcomes.json").write_text(json.dumps(outcomes))


if __name__ == "__main__":
    main()
