"""Where a fit's time goes, and how far an epoch is from one plain read of X."""

import time
from argparse import ArgumentParser, Namespace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix

from adabatch_mp import train
from adabatch_mp._parallel.threads import map_blocks
from tools.support.arguments import add_fit_arguments, add_sets, fit_options
from tools.support.data import Data
from tools.support.phases import phases
from tools.support.report import Report
from tools.support.timing import interleave, timed


def add_arguments(parser: ArgumentParser) -> None:
    add_sets(parser, "generated:url")
    add_fit_arguments(parser)


def measure(data: Data, args: Namespace, report: Report) -> None:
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
    )


def read_once(X: csr_matrix) -> None:
    arrays = X.indices, X.data.view(np.int32)
    map_blocks(lambda block: [array[block].max() for array in arrays], X.nnz, X.nnz, None)
