"""Peak memory of a fit beyond X, all processes together, against its budget.

The budget is a copy of X, 32 bytes a feature and 32 a row, and the workers' fixed cost. That
is measured by a fit on a tiny matrix, long enough to be seen.
"""

import multiprocessing
import tempfile
from argparse import ArgumentParser, Namespace
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix, load_npz, save_npz

from adabatch_mp import train
from tools.support.arguments import add_fit_arguments, add_sets, fit_options
from tools.support.data import Data
from tools.support.memory import MEGABYTE, peak_bytes, tree_bytes
from tools.support.report import Report
from tools.support.sets import TEXT_SETS

BYTES_PER_FEATURE = BYTES_PER_ROW = 32  # the budget, with one copy of X and a cost per worker


def add_arguments(parser: ArgumentParser) -> None:
    add_sets(parser, *TEXT_SETS)
    add_fit_arguments(parser)


def measure(data: Data, args: Namespace, report: Report) -> None:
    X, options = data.X, fit_options(args)
    tiny = csr_matrix(np.eye(64, dtype=np.float32)), np.arange(64) % 2
    fixed, _ = growth_in_fit(*tiny, options | {"epochs": 500, "step_size": 0.1})
    growth, epochs = growth_in_fit(X, data.y, options)
    copy = X.data.nbytes + X.indices.nbytes + X.indptr.nbytes
    budget = copy + BYTES_PER_ROW * X.shape[0] + BYTES_PER_FEATURE * X.shape[1] + fixed
    sizes = {"X": copy, "beyond_X": growth, "budget": budget, "fixed": fixed}
    report.add(
        set=data.name,
        epochs=epochs,
        megabytes={name: size / MEGABYTE for name, size in sizes.items()},
        share_of_budget=growth / budget,
    )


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
