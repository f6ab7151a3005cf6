"""The measures of targets.py that watch memory. They need Linux.

Memory is the sum of the proportional set sizes of a process and its descendants, which counts
each shared page once. It is sampled, so a peak of a few milliseconds can be missed.
"""

import multiprocessing
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from common import Data, Report, fit_options, row_view
from scipy.sparse import csr_matrix, load_npz, save_npz
from writing import SVMLIGHT, write_text

from adabatch_mp import train

MEGABYTE = 1e6
BYTES_PER_FEATURE = BYTES_PER_ROW = 32  # the budget, with one copy of X and a cost per worker


def tree_bytes(pid: int) -> int:
    total = 0
    with suppress(psutil.Error):
        # The parent first: a worker that exits meanwhile leaves its share of X to the parent.
        for process in [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]:
            with suppress(psutil.Error):
                total += process.memory_full_info().pss
    return total


def peak_bytes(pid: int, done: Callable[[], bool]) -> int:
    peak = 0
    while not done():
        peak = max(peak, tree_bytes(pid))
        time.sleep(0.001)
    return peak


def fit_on_signal(path: Path, y: np.ndarray, options: dict[str, Any], pipe: Connection) -> None:
    X = load_npz(path)
    pipe.send("loaded")
    pipe.recv()
    model = train(X, y, **options)
    pipe.send(model.options["epochs"])
    pipe.recv()


def growth_in_fit(X: csr_matrix, y: np.ndarray, options: dict[str, Any]) -> tuple[int, int]:
    """Bytes and epochs. A fresh process has no freed memory in which a fit could hide."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "X.npz")
        save_npz(path, X, compressed=False)
        process = context.Process(target=fit_on_signal, args=(path, y, options, theirs))
        process.start()
        theirs.close()
        ours.recv()
    before = tree_bytes(process.pid)
    ours.send("train")
    peak = max(peak_bytes(process.pid, ours.poll), tree_bytes(process.pid))
    epochs = ours.recv()
    ours.send("exit")
    process.join()
    return peak - before, epochs


def memory(data: Data, args: Namespace, report: Report) -> None:
    """Peak memory of a fit beyond X, all processes together, against its budget.

    The budget is a copy of X, 32 bytes a feature and 32 a row, and the workers' fixed cost. That
    is measured by a fit on a tiny matrix, long enough to be seen.
    """
    X, options = data.X, fit_options(args)
    tiny = csr_matrix(np.eye(64, dtype=np.float32)), np.arange(64) % 2
    fixed, _ = growth_in_fit(*tiny, options | {"epochs": 500, "step_size": 0.1})
    growth, epochs = growth_in_fit(X, data.y, options)
    copy = X.data.nbytes + X.indices.nbytes + X.indptr.nbytes
    budget = copy + BYTES_PER_ROW * X.shape[0] + BYTES_PER_FEATURE * X.shape[1] + fixed
    sizes = {"X": copy, "beyond_X": growth, "budget": budget, "per_worker": fixed / args.workers}
    report.add(
        set=data.name,
        epochs=epochs,
        megabytes={name: size / MEGABYTE for name, size in sizes.items()},
        share_of_budget=growth / budget,
    )


def stream(data: Data, args: Namespace, report: Report) -> None:
    """Peak memory of `adabatch train --stream`, on a file and on ten copies of it in one."""
    n, peaks = len(data.y) // 10, []
    with tempfile.TemporaryDirectory() as folder:
        tenth, whole, model = (Path(folder, name) for name in ("tenth", "whole", "model"))
        write_text({tenth: SVMLIGHT}, row_view(data.X, 0, n), data.y[:n], shuffle=True)
        with whole.open("wb") as file:
            file.writelines([tenth.read_bytes()] * 10)
        for path in (tenth, whole):
            arguments = ["train", str(path), "-o", str(model), "--stream", "--epochs", "1", "-q"]
            command = [sys.executable, "-m", "adabatch_mp", *arguments]
            with subprocess.Popen(command) as process:
                peaks.append(peak_bytes(process.pid, lambda: process.poll() is not None))
            if process.returncode:
                raise subprocess.CalledProcessError(process.returncode, command)
            sizes = {"file": path.stat().st_size / MEGABYTE, "peak": peaks[-1] / MEGABYTE}
            report.add(set=data.name, megabytes=sizes)
    report.add(set=data.name, times_as_much=peaks[1] / peaks[0])
