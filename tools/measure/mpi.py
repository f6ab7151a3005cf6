"""Measure training over MPI on this machine, and work out on paper what a cluster would need.

The data is generated, in the shape of url. Scale 1 is 2.4 million rows, and needs 7 GB.
"""

import argparse
import json
import math
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from scipy.sparse import csr_matrix

import adabatch_mp
from adabatch_mp.datasets import make_paper_shape, make_sparse_classification
from tools.support.memory import own_peak_bytes
from tools.support.report import Report

EPOCHS, STEP_SIZE = 4, 1.0
MACHINES, LATENCIES = (10, 100), (50e-6, 500e-6)
BANDWIDTH = 1.25e9  # bytes a second: 10 Gbit/s


def load_rows(folder: Path, rank: int = 0, ranks: int = 1) -> tuple[csr_matrix, np.ndarray]:
    """Read a share of the rows and no more, so that a rank's peak memory is its own doing."""
    n_rows, n_features = np.load(folder / "shape.npy").tolist()
    first, last = n_rows * rank // ranks, n_rows * (rank + 1) // ranks

    def read(name: str, start: int, stop: int) -> np.ndarray:
        whole = np.load(folder / f"{name}.npy", mmap_mode="r")
        offset = whole.offset + start * whole.itemsize
        return np.fromfile(whole.filename, whole.dtype, stop - start, offset=offset)

    indptr = read("indptr", first, last + 1)
    data, indices = (read(name, int(indptr[0]), int(indptr[-1])) for name in ("data", "indices"))
    X = csr_matrix((data, indices, indptr - indptr[0]), (last - first, n_features))
    return X, read("y", first, last)


def epoch_seconds(model: adabatch_mp.Model) -> float:
    """The first epoch is left out, since its time includes the set-up."""
    return float(np.median(np.diff([record["seconds"] for record in model.history])))


def bytes_per_batch(n_features: int, batch_size: int) -> float:
    """All that a rank hands to MPI in one more epoch, over that epoch's batches."""
    from mpi4py import MPI

    from adabatch_mp import mpi

    sent, batches = [], 50

    class Counted(MPI.Intracomm):
        def Dup(self) -> "Counted":
            return Counted(super().Dup())

    def counting(name: str) -> Any:
        def method(comm: Counted, *given: Any) -> Any:
            flat = [part for a in given for part in (a if isinstance(a, tuple) else [a])]
            sent[-1] += sum(a.nbytes for a in flat if isinstance(a, np.ndarray))
            return getattr(super(Counted, comm), name)(*given)

        return method

    for name in ("Send", "Ssend", "Allreduce", "Iallreduce", "Allgatherv"):
        setattr(Counted, name, counting(name))
    comm = Counted(MPI.COMM_WORLD)
    X, y = make_sparse_classification(batches * batch_size, n_features, 115, seed=comm.rank)
    for epochs in (1, 2):
        sent.append(0)
        mpi.train(X, y, comm, epochs=epochs, batch_size=batch_size, step_size=STEP_SIZE)
    return (sent[1] - sent[0]) / (batches * comm.size)


def be_a_rank(folder: Path, options: dict[str, Any], widths: list[int]) -> None:
    from mpi4py import MPI

    from adabatch_mp import mpi

    comm, before = MPI.COMM_WORLD, psutil.Process().memory_info().rss
    model = mpi.train(*load_rows(folder, comm.rank, comm.size), **options)
    report = {
        "seconds": epoch_seconds(model),
        "memory": max(comm.allgather(own_peak_bytes() - before)),
        "bytes": [bytes_per_batch(width, options["batch_size"]) for width in widths],
    }
    if comm.rank == 0:
        print(json.dumps(report))


def launch(ranks: int, folder: Path, options: dict[str, Any], widths: list[int]) -> dict[str, Any]:
    path = os.pathsep.join([f"{sys.prefix}/bin", *os.get_exec_path()])
    mpiexec = shutil.which("mpiexec", path=path) or sys.exit("no mpiexec: pip install mpich")
    job = json.dumps([str(folder), options, widths])
    command = [mpiexec, "-n", str(ranks), sys.executable, "-m", "tools.measure.mpi", job]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def on_paper(row_seconds: float, fixed_seconds: float, row_bytes: float) -> None:
    """A batch of B rows on R machines, with recursive doubling in ⌈log₂ R⌉ steps, takes

    B · (fixed + (row − fixed) / R)  +  steps · (latency + B · row_bytes / bandwidth)
    """
    print("\nOn paper: the batch size at which latency is half of the time; one rank a machine")
    print("machines  latency  batch size  speed-up  without latency")
    for machines in MACHINES:
        steps = math.ceil(math.log2(machines))
        per_row = fixed_seconds + (row_seconds - fixed_seconds) / machines
        per_row += steps * row_bytes / BANDWIDTH
        for latency in LATENCIES:
            print(
                f"{machines:8}  {latency * 1e6:4.0f} µs  {steps * latency / per_row:10,.0f}  "
                f"{row_seconds / per_row / 2:7.1f}x  {row_seconds / per_row:14.1f}x"
            )


def compare(folder: Path, scale: float, repeats: int, batch_size: int | None) -> None:
    X, y = make_paper_shape("url", scale=scale)
    arrays = {"shape": X.shape, "indptr": X.indptr, "indices": X.indices, "data": X.data, "y": y}
    for name, array in arrays.items():
        np.save(folder / name, array)
    if batch_size is None:
        batch_size = adabatch_mp.train(X, y, epochs=1, step_size=STEP_SIZE).options["batch_size"]
    options = {
        "epochs": EPOCHS,
        "batch_size": batch_size,
        "step_size": STEP_SIZE,
        "progress": False,
    }
    (n_rows, n_features), megabytes = X.shape, (X.data.nbytes + X.indices.nbytes) / 1e6
    print(f"{n_rows:,} rows, {n_features:,} features, {megabytes:,.0f} MB; batches of {batch_size}")

    widths = [10_000, n_features]
    pairs = []
    for repeat in range(repeats):  # interleaved, so that a busy spell slows both
        workers = epoch_seconds(adabatch_mp.train(X, y, workers=2, **options))
        pairs.append((workers, launch(2, folder, options, [] if repeat else widths)))
    ratios = sorted(ranks["seconds"] / workers for workers, ranks in pairs)
    print(
        f"\nAn epoch: 2 workers {statistics.median(pair[0] for pair in pairs):.3f} s, "
        f"2 ranks {statistics.median(pair[1]['seconds'] for pair in pairs):.3f} s; "
        f"ratio {statistics.median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})"
    )
    two = pairs[0][1]
    for width, size in zip(widths, two["bytes"], strict=True):
        print(f"Bytes that a rank sends per batch, with {width:,} features: {size:.1f}")
    # The work on a row that every rank repeats is what remains when the rows have no entries.
    hollow = csr_matrix((n_rows, 1), dtype=X.dtype)
    fixed = epoch_seconds(adabatch_mp.train(hollow, y, workers=1, **options))
    del X, arrays

    one = launch(1, folder, options, [])
    # Four ranks may outnumber the cores, and memory hardly depends on the batch size.
    four = launch(4, folder, options | {"batch_size": 4096}, [])
    print("\nPeak memory of a rank, its input included\nranks      MB  times ranks")
    for ranks, report in ((1, one), (2, two), (4, four)):
        print(f"{ranks:5}  {report['memory'] / 1e6:6,.0f}  {ranks * report['memory'] / 1e6:11,.0f}")

    row_seconds, fixed_seconds = one["seconds"] / n_rows, fixed / n_rows
    print(
        f"\nA row takes {row_seconds * 1e9:.0f} ns on one rank, "
        f"of which every rank repeats {fixed_seconds * 1e9:.0f}"
    )
    on_paper(row_seconds, fixed_seconds, two["bytes"][-1] / batch_size)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--scale", type=float, default=0.25, help="the share of url's rows")
    parser.add_argument("--batch-size", type=int, help="by default, the automatic one")


def run(args: argparse.Namespace, report: Report) -> None:
    with tempfile.TemporaryDirectory() as folder:
        compare(Path(folder), args.scale, args.repeats, args.batch_size)


if __name__ == "__main__":
    folder, options, widths = json.loads(sys.argv[1])
    be_a_rank(Path(folder), options, widths)
