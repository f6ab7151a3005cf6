"""CPU time per worker, the serial share, and a projection to a core for each worker.

The projection is not a measurement. It adds the serial time, the helper threads' time over
W, the busiest worker's time, and for each batch two workers' meetings times log2(W). It
ignores limits of memory bandwidth and, in the lock-free modes, contention for the weights.
Where there are that many cores, run `speedup`. Needs Linux.
"""

import math
import statistics
import time
from argparse import ArgumentParser, Namespace
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy.sparse import csr_matrix

from adabatch_mp import train
from adabatch_mp._method.modes import MODES
from adabatch_mp._parallel.team import ProcessTeam
from tools.support.arguments import add_fit_arguments, add_sets, fit_options
from tools.support.data import Data
from tools.support.phases import PHASES, phases
from tools.support.report import Report
from tools.support.timing import as_if_on_own_cores, interleave, timed


def add_arguments(parser: ArgumentParser) -> None:
    add_sets(parser, "generated:url", "generated:clicks")
    add_fit_arguments(parser, workers=False)
    parser.add_argument("--counts", nargs="+", type=int, default=[2, 4, 12], help="of workers")


def measure(data: Data, args: Namespace, report: Report) -> None:
    if min(args.counts) < 2 or (args.mode and MODES[args.mode].sequential):
        raise SystemExit("scaling is measured in worker processes, so it needs 2 or more")
    meet = seconds_to_meet(args.mode or "adabatch", args)
    report.add(microseconds_to_meet_per_batch=1e6 * meet)
    options = fit_options(args)
    trials = {
        count: partial(cpu_trial, data, options | {"workers": count})
        for count in sorted(args.counts)
    }
    results, fewest = interleave(trials, args), min(args.counts)
    projections = {}
    for count, cpu in results.items():
        total = cpu["serial"] + cpu["threads"] + count * cpu["mean_worker"]
        report.add(
            set=data.name,
            workers=count,
            cpu_seconds={k: cpu[k] for k in ("serial", "threads", "mean_worker", "busiest_worker")},
            over_ideal=count * cpu["mean_worker"] / (fewest * results[fewest]["mean_worker"]),
            serial_share_of_cpu=cpu["serial"] / total,
            serial_shares={phase: cpu[phase] / total for phase in [*PHASES, "other"]},
        )
        meetings = cpu["batches"] * meet * math.log2(count)
        projected = cpu["serial"] + cpu["threads"] / count + cpu["busiest_worker"] + meetings
        projections[count] = projected
        report.add(
            set=data.name,
            projection_for_cores=count,
            projected_speed_up=projections[fewest] / projected,
            projected_seconds=projected,
            projected_serial_share=cpu["serial"] / projected,
            projected_barrier_share=meetings / projected,
        )


def cpu_trial(data: Data, options: dict[str, Any]) -> dict[str, float]:
    """Seconds of CPU. The calling thread's count as serial."""
    by_worker: dict[int, float] = {}
    dismiss = ProcessTeam.dismiss

    def count_and_dismiss(team: ProcessTeam) -> None:
        if not getattr(team, "counted", False):
            team.counted = True
            for rank, process in enumerate(team.processes):
                nanoseconds = int(Path(f"/proc/{process.pid}/schedstat").read_text().split()[0])
                by_worker[rank] = by_worker.get(rank, 0) + nanoseconds / 1e9
        dismiss(team)

    with (
        as_if_on_own_cores(options["workers"]),
        patch.object(ProcessTeam, "dismiss", count_and_dismiss),
        phases(time.thread_time) as serial,
    ):
        process_start = time.process_time()
        seconds, model = timed(partial(train, data.X, data.y, **options))
        in_process = time.process_time() - process_start
    batches = len(model.history) * math.ceil(len(data.y) / model.options["batch_size"])
    return serial | {
        "seconds": seconds,
        "serial": sum(serial.values()),
        "threads": max(0, in_process - sum(serial.values())),
        "mean_worker": statistics.mean(by_worker.values()),
        "busiest_worker": max(by_worker.values()),
        "batches": 0 if MODES[model.options["mode"]].row_at_a_time else batches,
    }


def seconds_to_meet(mode: str, args: Namespace) -> float:
    """What two workers add to a batch with next to no work in it: all its barriers."""
    batches = 20_000
    n = 2 * batches
    X = csr_matrix((np.ones(n, np.float32), np.arange(n) % 2 * 999, np.arange(n + 1)))
    options = {"mode": mode, "epochs": 2, "batch_size": 2, "step_size": 0.1}

    def trial(workers: int) -> dict[str, float]:
        first, second = train(X, np.arange(n) % 2, workers=workers, **options).history
        return {"seconds": (second["seconds"] - first["seconds"]) / batches}

    alone, pair = interleave({count: partial(trial, count) for count in (1, 2)}, args).values()
    return max(0, pair["seconds"] - alone["seconds"])
