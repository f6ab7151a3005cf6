"""Training on Dask with one-core workers, and a projection to many machines.

The log is generated, and has 40 entries a row once it is encoded. With --memory-limit, the workers
have to spill it to disk.

The projection is not a measurement. It is for a billion rows in partitions of this size, and one
core a machine, from the seconds and bytes of each kind of task in the run with the fewest workers.
"""

import math
import tempfile
from argparse import ArgumentParser, Namespace
from collections import defaultdict
from functools import partial
from pathlib import Path
from statistics import mean

from dask.utils import key_split
from distributed import get_task_stream

from adabatch_mp._cluster.rounds.blocks import ROUNDS
from adabatch_mp._cluster.rounds.runner import FAN_IN
from adabatch_mp._cluster.rounds.training import WHOLE_LEVELS
from adabatch_mp.dask import train_table
from tools.support.dask import COLUMNS, CROSSES, local_client, write_log
from tools.support.report import Report
from tools.support.timing import interleave, timed

ROWS, MACHINES = 10**9, (1, 10, 100)
BANDWIDTH, LATENCY = 1.25e9, 0.0005  # 10 Gbit/s
SCHEDULING = 0.001  # seconds assumed for a task of the set-up. In the rounds it overlaps the work.


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--counts", nargs="+", type=int, default=[1, 2], help="of workers")
    parser.add_argument("--partitions", type=int, default=16, help="the projection needs 16")
    parser.add_argument("--rows", type=int, default=1_000_000, help="of a partition")
    parser.add_argument("--memory-limit", default="auto", help="of a worker, such as 500MB")
    parser.set_defaults(long=math.inf)


def run(args: Namespace, report: Report) -> None:
    with tempfile.TemporaryDirectory() as folder:
        log = write_log(Path(folder, "log"), args.partitions, args.rows)
        trials = {count: partial(trial, log, count, args) for count in sorted(args.counts)}
        results = interleave(trials, args)
    fewest = results[min(results)]
    for count, result in results.items():
        report.add(
            workers=count,
            seconds=result["seconds"],
            speed_up=fewest["seconds"] / result["seconds"],
            encoded_megabytes=result["block bytes"] * ROUNDS * args.partitions / 1e6,
        )
    report.add(costs=fewest)
    if args.partitions != FAN_IN**2:
        return
    projections = {count: project(fewest, ROWS // args.rows, count) for count in MACHINES}
    for count, parts in projections.items():
        seconds = sum(parts.values())
        speed_up = sum(projections[1].values()) / seconds
        report.add(machines=count, projected_seconds=seconds, projected_speed_up=speed_up, of=parts)


def trial(log: Path, workers: int, args: Namespace) -> dict[str, float]:
    """The seconds of the whole call, and the mean seconds and bytes of each kind of task."""
    with local_client(workers, memory_limit=args.memory_limit), get_task_stream() as stream:
        seconds, model = timed(lambda: train_table(log, "click", columns=COLUMNS, crosses=CROSSES))
    figures, busy = defaultdict(list), 0.0
    for task in stream.data:
        spent = sum(s["stop"] - s["start"] for s in task["startstops"] if s["action"] == "compute")
        figures[f"{key_split(task['key'])} seconds"].append(spent)
        figures[f"{key_split(task['key'])} bytes"].append(task.get("nbytes", 0))
        busy += spent
    whole = {"seconds": seconds, "idle": seconds - busy / workers, "epochs": len(model.history)}
    shards = len(figures["apply bytes"]) / len(figures["losses_of bytes"])
    whole |= {"shards": shards, "largest sum": max(figures["add bytes"])}
    whole["adding a round"] = sum(figures["add seconds"]) / len(figures["losses_of bytes"])
    means = {name: mean(numbers) for name, numbers in figures.items()}
    return whole | {"features": model.coef_.shape[-1]} | means


def project(cost: dict[str, float], partitions: int, machines: int) -> dict[str, float]:
    """Seconds, by part. Rounds do not overlap, and nor do the levels of a round's tree."""
    block, shards = cost["train_block bytes"], cost["shards"]
    full = 16 * cost["features"]  # bytes: a number and three floats

    def size(level: int) -> float:
        """Of a sum. It grows at each level as it did at the first, until it has every feature."""
        return min(full, block * (cost["largest sum"] / block) ** level)

    def sending(size: float) -> float:
        return (LATENCY + size / BANDWIDTH) * (machines > 1)

    def waves(tasks: float) -> int:
        return math.ceil(tasks / machines)

    each, rounds = partitions / machines, cost["epochs"] * ROUNDS
    adding = cost["adding a round"] / (FAN_IN**2 * size(0) + FAN_IN * size(1))  # an input byte
    tree, sums, level = 0.0, partitions, 0
    while sums > 1:
        trees = 1 if level < WHOLE_LEVELS else shards
        if level == WHOLE_LEVELS:
            tree += waves(sums) * shards * cost["part_for seconds"] * size(level) / size(1)
        sums, part = math.ceil(sums / FAN_IN), size(level) / trees
        tree += waves(sums * trees) * FAN_IN * (adding * part + sending(part))
        level += 1
    applying = sum(cost[f"{task} seconds"] for task in ("propose", "evidence", "apply"))
    applying = waves(shards) * applying * size(level) / size(2) + cost["verdict seconds"]
    spreading = math.log2(machines) * sending(shards * cost["apply bytes"])
    return {
        "reading": each * (cost["draw seconds"] + cost["cut seconds"]),
        "training": rounds * each * cost["train_block seconds"],
        "merging": rounds * (tree + applying + spreading),
        "client": cost["idle"] + SCHEDULING * partitions * (ROUNDS + 3),
    }
