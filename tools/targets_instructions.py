"""The measure of targets.py that counts instructions. It needs Linux and Valgrind.

A count is the same however few cores the workers share, which their CPU time is not. It leaves
out what the system does for them, and says nothing of cache misses.
"""

import json
import multiprocessing
import pickle
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
from argparse import Namespace
from pathlib import Path
from typing import Any
from unittest.mock import patch

from common import Data, Report, as_if_on_own_cores, fit_options

from adabatch_mp import train
from adabatch_mp._parallel.team import ProcessTeam


def instructions(data: Data, args: Namespace, report: Report) -> None:
    """Instructions of each worker process, from its fork to its end, against an ideal 1/W."""
    if min(args.counts) < 2 or not shutil.which("valgrind"):
        raise SystemExit("this measure needs Valgrind, and 2 or more workers")
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        (folder / "job").write_bytes(pickle.dumps((data.X, data.y, fit_options(args), args.counts)))
        flags = ["--zero-before=PyOS_AfterFork_Child", f"--callgrind-out-file={folder}/%p"]
        command = ["valgrind", "-q", "--tool=callgrind", *flags, sys.executable, __file__, folder]
        teams = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
        counts = {len(team): [total_in(folder / str(pid)) for pid in team] for team in teams}
    for workers, own in counts.items():
        report.add(
            set=data.name,
            workers=workers,
            millions={"mean_worker": statistics.mean(own) / 1e6, "busiest_worker": max(own) / 1e6},
            over_ideal=sum(own) / sum(counts[min(counts)]),
        )


def total_in(profile: Path) -> int:
    return int(re.findall(r"^totals: (\d+)", profile.read_text(), re.MULTILINE)[0])


def fit_and_name_workers(X: Any, y: Any, options: dict[str, Any]) -> list[int]:
    workers = []

    def hang_up(team: ProcessTeam) -> None:
        """A killed worker would leave no count."""
        for process in multiprocessing.active_children():
            workers.append(process.pid)
            process.terminate()
            process.join()

    with as_if_on_own_cores(options["workers"]), patch.object(ProcessTeam, "dismiss", hang_up):
        train(X, y, **options, start_method="fork")
    return workers


if __name__ == "__main__":
    X, y, options, counts = pickle.loads(Path(sys.argv[1], "job").read_bytes())
    print([fit_and_name_workers(X, y, options | {"workers": count}) for count in counts])
