"""Compare load_svmlight with scikit-learn's reader: speed, and peak memory against the matrix.

python tools/reading.py [FILE ...]

Without a file, two are generated: one of 16-digit values and one of ones.
"""

import argparse
import multiprocessing
import resource
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import psutil
from scipy.sparse import csr_matrix

from adabatch_mp._readers.svmlight import load_svmlight


def generate(folder: Path, rows: int = 30_000, per_row: int = 100) -> list[Path]:
    from sklearn.datasets import dump_svmlight_file

    rng = np.random.default_rng(0)
    columns = rng.integers(1, 20_000, (rows, per_row)).cumsum(axis=1).ravel().astype(np.int32)
    indptr = np.arange(rows + 1, dtype=np.int32) * per_row
    files = {
        folder / "reals.svm": rng.normal(size=len(columns)),
        folder / "ones.svm": np.ones(len(columns)),
    }
    for path, values in files.items():
        X = csr_matrix((values, columns, indptr))
        dump_svmlight_file(X, rng.choice([-1, 1], rows), str(path), zero_based=False)
    return list(files)


def peak_bytes() -> int:
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # On Linux, ru_maxrss starts at the parent's peak.
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024


def memory(path: Path, workers: int | None) -> tuple[int, int]:
    """Return the bytes of X and y, and the growth of a fresh process at its peak."""
    before = psutil.Process().memory_info().rss
    X, y = load_svmlight(path, workers=workers)
    return sum(
        np.asarray(a).nbytes for a in (X.data, X.indices, X.indptr, y)
    ), peak_bytes() - before


def seconds(read: Callable[[], object]) -> float:
    start = time.perf_counter()
    read()
    return time.perf_counter() - start


def compare(path: Path, workers: int | None, repeats: int) -> None:
    from sklearn.datasets import load_svmlight_file

    readers = partial(load_svmlight, path, workers=workers), partial(load_svmlight_file, path)
    # Interleaved, so that a busy spell slows both.
    runs = [[seconds(read) for read in readers] for _ in range(repeats)]
    ours, theirs = map(statistics.median, zip(*runs, strict=True))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        result, peak = pool.submit(memory, path, workers).result()
    megabytes = path.stat().st_size / 1e6
    print(
        f"{path.name}: {megabytes:.0f} MB at {megabytes / ours:.0f} MB/s, "
        f"scikit-learn {megabytes / theirs:.0f} MB/s: {theirs / ours:.1f}x; "
        f"peak memory {peak / result:.2f}x the {result / 1e6:.0f} MB returned",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for path in args.files or generate(Path(folder)):
            compare(path, args.workers, args.repeats)


if __name__ == "__main__":
    main()
