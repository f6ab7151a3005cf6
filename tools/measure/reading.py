"""Compare load_svmlight with scikit-learn's reader: speed, and peak memory against the matrix.

Without a file, two are generated: one of 16-digit values and one of ones.
"""

import argparse
import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import psutil
from scipy.sparse import csr_matrix

from adabatch_mp._readers.svmlight import load_svmlight
from tools.support.memory import own_peak_bytes
from tools.support.report import Report
from tools.support.timing import (
    median_seconds,
)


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


def memory(path: Path, workers: int | None) -> tuple[int, int]:
    """Return the bytes of X and y, and the growth of a fresh process at its peak."""
    before = psutil.Process().memory_info().rss
    X, y = load_svmlight(path, workers=workers)
    return sum(
        np.asarray(a).nbytes for a in (X.data, X.indices, X.indptr, y)
    ), own_peak_bytes() - before


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--workers", type=int)


def run(args: argparse.Namespace, report: Report) -> None:
    with tempfile.TemporaryDirectory() as folder:
        for path in args.files or generate(Path(folder)):
            compare(path, args, report)


def compare(path: Path, args: argparse.Namespace, report: Report) -> None:
    from sklearn.datasets import load_svmlight_file

    readers = {
        "ours": partial(load_svmlight, path, workers=args.workers),
        "scikit-learn": partial(load_svmlight_file, path),
    }
    seconds = median_seconds(readers, args)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        result, peak = pool.submit(memory, path, args.workers).result()
    megabytes = path.stat().st_size / 1e6
    report.add(
        set=path.name,
        comparison="against scikit-learn",
        ratio=seconds["scikit-learn"] / seconds["ours"],
        megabytes_a_second={name: megabytes / spent for name, spent in seconds.items()},
        peak_over_result=peak / result,
    )
