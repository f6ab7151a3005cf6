"""Instructions of each worker against an ideal 1/W, and the speed-up projected from them.

It needs Linux and Valgrind. A count is the same however few cores the workers share, which their
CPU time is not. The projection is not a measurement: it adds the calling thread's instructions to
the busiest worker's, and leaves out the system's work, waiting, and cache misses.
"""

import json
import multiprocessing
import os
import pickle
import re
import shutil
import subprocess
import sys
import tempfile
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from adabatch_mp import train
from adabatch_mp._parallel import team as _team
from adabatch_mp._parallel.team import ProcessTeam
from tools.support.arguments import add_fit_arguments, add_sets, fit_options
from tools.support.data import Data
from tools.support.report import Report
from tools.support.timing import as_if_on_own_cores

SLOWDOWN = 50  # by Valgrind; the caller's periodic looks at its workers are spaced to match


def add_arguments(parser: ArgumentParser) -> None:
    add_sets(parser, "generated:clicks:0.25", "generated:url:0.1")
    add_fit_arguments(parser, workers=False)
    parser.add_argument("--counts", nargs="+", type=int, default=[2, 4, 12], help="of workers")


def measure(data: Data, args: Namespace, report: Report) -> None:
    if min(args.counts) < 2 or not shutil.which("valgrind"):
        raise SystemExit("this measure needs Valgrind, and 2 or more workers")
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        job = data.X, data.y, fit_options(args), sorted(args.counts)
        (folder / "job").write_bytes(pickle.dumps(job))
        flags = ["--separate-threads=yes", "--fair-sched=yes", "--zero-before=PyOS_AfterFork_Child"]
        command = [
            "valgrind",
            "-q",
            "--tool=callgrind",
            f"--callgrind-out-file={folder}/%p",
            *flags,
        ]
        command += [sys.executable, "-m", __name__, temporary]
        fits = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.splitlines()
        fewest = None
        for fit in map(json.loads, fits):
            caller, *workers = (main_thread_count(folder, pid) for pid in fit["processes"])
            critical_path = caller + max(workers)
            fewest = fewest or {"sum": sum(workers), "critical_path": critical_path}
            counts = {"caller": caller, "mean_worker": np.mean(workers), "busiest": max(workers)}
            report.add(
                set=data.name,
                workers=len(workers),
                batch_size=fit["batch_size"],
                millions={name: count / 1e6 for name, count in counts.items()},
                over_ideal=sum(workers) / fewest["sum"],
                projected_speed_up=fewest["critical_path"] / critical_path,
            )


def main_thread_count(folder: Path, pid: int) -> int:
    """From the process's fork to its end."""
    return int(re.findall(r"^summary: (\d+)", (folder / f"{pid}-01").read_text(), re.MULTILINE)[0])


def fit_and_name_processes(X: Any, y: Any, options: dict[str, Any]) -> None:
    processes = [os.getpid()]

    def hang_up(team: ProcessTeam) -> None:
        """A killed worker would leave no count."""
        for process in multiprocessing.active_children():
            processes.append(process.pid)
            process.terminate()
            process.join()

    with (
        as_if_on_own_cores(options["workers"]),
        patch.object(ProcessTeam, "dismiss", hang_up),
        patch.object(_team, "TICK", SLOWDOWN * _team.TICK),
    ):
        model = train(X, y, **options, start_method="fork")
    fit = {"processes": processes, "batch_size": model.options["batch_size"]}
    print(json.dumps(fit), flush=True)


def count_in_children(folder: Path) -> None:
    """Each fit has a forked caller of its own, whose count leaves out the imports."""
    X, y, options, counts = pickle.loads((folder / "job").read_bytes())
    train(np.eye(2), [0, 1], epochs=1, step_size=1)  # imports what is loaded on first use
    for count in counts:
        arguments = X, y, options | {"workers": count}
        caller = multiprocessing.get_context("fork").Process(
            target=fit_and_name_processes, args=arguments
        )
        caller.start()
        caller.join()
        if caller.exitcode:
            raise SystemExit(caller.exitcode)


if __name__ == "__main__":
    count_in_children(Path(sys.argv[1]))
