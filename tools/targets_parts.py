"""The measures of targets.py that look inside a fit, by wrapping the package's private parts."""

import math
import statistics
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from common import Data, Report, as_if_on_own_cores, fit_options, interleave, timed
from scipy.sparse import csr_matrix

from adabatch_mp import train
from adabatch_mp._engine.engine import Engine
from adabatch_mp._method.modes import MODES
from adabatch_mp._parallel.team import ProcessTeam
from adabatch_mp._parallel.threads import map_blocks
from adabatch_mp._training import fit as _training
from adabatch_mp._training.epochs import Training as Run

PHASES = {
    "checking": [(_training, "check_problem")],
    "choosing": [(_training, "choose")],
    "starting": [(_training, "start_team"), (Engine, "__init__")],
    "packing": [(Engine, "take")],
    "epochs": [(Engine, "epoch")],
    "collecting": [(Run, "result"), (ProcessTeam, "close")],
}


@contextmanager
def phases(clock: Callable[[], float]) -> Iterator[dict[str, float]]:
    """Add up the time of each phase. What one phase calls of another counts for the caller."""
    spent, inside = dict.fromkeys(PHASES, 0.0), False

    def wrap(phase: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def wrapper(*arguments: Any, **options: Any) -> Any:
            nonlocal inside
            if inside:
                return function(*arguments, **options)
            inside, start = True, clock()
            try:
                return function(*arguments, **options)
            finally:
                inside = False
                spent[phase] += clock() - start

        return wrapper

    with ExitStack() as stack:
        for phase, places in PHASES.items():
            for owner, name in places:
                stack.enter_context(patch.object(owner, name, wrap(phase, getattr(owner, name))))
        start = clock()
        yield spent
        spent["other"] = clock() - start - sum(spent.values())


def read_once(X: csr_matrix) -> None:
    arrays = X.indices, X.data.view(np.int32)
    map_blocks(lambda block: [array[block].max() for array in arrays], X.nnz, X.nnz, None)


def breakdown(data: Data, args: Namespace, report: Report) -> None:
    """Where a fit's time goes, and how far an epoch is from one plain read of X."""
    chosen: dict[str, Any] = {}

    def trial() -> dict[str, float]:
        with phases(time.perf_counter) as spent:
            model = train(data.X, data.y, **fit_options(args))
        chosen.update({name: model.options[name] for name in ("workers", "batch_size", "epochs")})
        return spent | {
            "seconds": sum(spent.values()),
            "an_epoch": spent["epochs"] / len(model.history),
        }

    trials = {"fit": trial, "read": lambda: {"seconds": timed(partial(read_once, data.X))[0]}}
    fit, read = interleave(trials, args).values()
    seconds, epoch, floor = fit.pop("seconds"), fit.pop("an_epoch"), read["seconds"]
    report.add(set=data.name, seconds=seconds, **chosen)
    report.add(set=data.name, milliseconds={name: 1e3 * spent for name, spent in fit.items()})
    report.add(
        set=data.name,
        nanoseconds_per_nonzero={
            "epoch": 1e9 * epoch / data.X.nnz,
            "read": 1e9 * floor / data.X.nnz,
        },
        epoch_in_reads=epoch / floor,
        choosing_in_epochs=fit["choosing"] / epoch,
    )


def cpu_trial(data: Data, options: dict[str, Any]) -> dict[str, float]:
    """Seconds of CPU. The calling thread's are serial; it sleeps while its helpers work."""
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
        "batches": 0 if MODES[options["mode"]].row_at_a_time else batches,
    }


def seconds_to_meet(mode: str, barrier: str, args: Namespace) -> float:
    """What two workers add to a batch with next to no work in it: all its barriers."""
    batches = 20_000 if barrier == "native" else 500
    n = 2 * batches
    X = csr_matrix((np.ones(n, np.float32), np.arange(n) % 2 * 999, np.arange(n + 1)))
    options = {"mode": mode, "barrier": barrier, "epochs": 2, "batch_size": 2, "step_size": 0.1}

    def trial(workers: int) -> dict[str, float]:
        first, second = train(X, np.arange(n) % 2, workers=workers, **options).history
        return {"seconds": (second["seconds"] - first["seconds"]) / batches}

    alone, pair = interleave({count: partial(trial, count) for count in (1, 2)}, args).values()
    return max(0, pair["seconds"] - alone["seconds"])


def scaling(data: Data, args: Namespace, report: Report) -> None:
    """CPU time per worker, the serial share, and a projection to a core for each worker.

    The projection is not a measurement. It adds the serial time, the helper threads' time over
    W, the busiest worker's time, and for each batch two workers' meetings times log2(W). It
    ignores limits of memory bandwidth and, in the lock-free modes, contention for the weights.
    Where there are that many cores, measure: throughput.py --workers 1 2 4 12. Needs Linux.
    """
    if min(args.counts) < 2 or MODES[args.mode].sequential:
        raise SystemExit("scaling is measured in worker processes, so it needs 2 or more")
    meet = {kind: seconds_to_meet(args.mode, kind, args) for kind in ("native", "multiprocessing")}
    report.add(microseconds_to_meet_per_batch={kind: 1e6 * cost for kind, cost in meet.items()})
    options = fit_options(args)
    trials = {
        count: partial(cpu_trial, data, options | {"workers": count}) for count in args.counts
    }
    results, fewest = interleave(trials, args), min(args.counts)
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
        meetings = cpu["batches"] * meet["native"] * math.log2(count)
        projected = cpu["serial"] + cpu["threads"] / count + cpu["busiest_worker"] + meetings
        report.add(
            set=data.name,
            projection_for_cores=count,
            projected_seconds=projected,
            projected_serial_share=cpu["serial"] / projected,
            projected_barrier_share=meetings / projected,
        )
