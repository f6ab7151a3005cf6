"""Rows and non-zeros per second of whole training calls, beside scikit-learn's SGDClassifier.

    python -m tools.measure throughput generated:spam --workers 1 2 --epochs 20

Every combination of the flags is timed with a given step. A ratio above 1 means that the first
one named is the faster. The last figure, the test log loss, shows that each run did learn.
"""

import argparse
import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

from sklearn.linear_model import SGDClassifier

from adabatch_mp import train
from adabatch_mp._method.modes import MODES
from adabatch_mp._parallel.topology import usable_cpu_count
from tools.support.arguments import add_sets
from tools.support.data import Data
from tools.support.report import Report
from tools.support.sets import TEXT_SETS
from tools.support.timing import interleave, timed_with_trips


class Setting(NamedTuple):
    mode: str
    workers: int
    batch_size: int | None = None
    barrier: str = "auto"

    def __str__(self) -> str:
        batch = f" B={self.batch_size}" if self.batch_size else ""
        barrier = "" if self.barrier == "auto" else f" {self.barrier}"
        return f"{self.mode} W={self.workers}{batch}{barrier}"


def settings_of(args: argparse.Namespace) -> list[Setting]:
    """Without those that differ only in what their mode ignores."""
    settings = [
        Setting(
            mode,
            1 if MODES[mode].sequential else workers,
            None if MODES[mode].row_at_a_time else batch_size,
            "auto" if MODES[mode].row_at_a_time or workers == 1 else barrier,
        )
        for mode, workers, batch_size, barrier in itertools.product(
            args.modes, args.workers, args.batch_sizes, args.barriers
        )
    ]
    return list(dict.fromkeys(settings))


def comparisons(settings: list[Setting], peer: Setting) -> Iterator[tuple[Setting, Setting]]:
    for setting in settings:
        yield setting, peer
        fewer = [other.workers for other in settings if other.workers < setting.workers]
        if fewer:
            barrier = "auto" if max(fewer) == 1 else setting.barrier
            yield setting, setting._replace(workers=max(fewer), barrier=barrier)
        if setting.mode == "wild_adabatch":
            yield setting, Setting("hogwild", setting.workers)


def trial(fit: Callable[[], Any], data: Data) -> dict[str, float]:
    figures, model = timed_with_trips(fit)
    return figures | {"test_loss": data.test_loss(model)}


def measure(data: Data, args: argparse.Namespace, report: Report) -> None:
    step, settings = args.step / data.scale, settings_of(args)
    given = partial(train, data.X, data.y, epochs=args.epochs, step_size=step, progress=False)
    fits = {setting: partial(given, **setting._asdict()) for setting in settings}
    # Its jobs only serve many classes, which it trains one against the rest.
    peer = Setting("SGDClassifier", min(max(args.workers), usable_cpu_count()))
    if args.peer:
        classifier = partial(
            SGDClassifier,
            loss="log_loss",
            penalty=None,
            learning_rate="constant",
            eta0=step,
            max_iter=args.epochs,
            tol=None,
            n_jobs=peer.workers,
            random_state=0,
        )
        fits[peer] = lambda: classifier().fit(data.X, data.y)
    trials = {setting: partial(trial, fit, data) for setting, fit in fits.items()}
    results = interleave(trials, args)
    for setting, result in results.items():
        report.add(
            set=data.name,
            **setting._asdict(),
            seconds=result["seconds"],
            trip_ns=result["trip_ns"],
            rows_per_second=args.epochs * len(data.y) / result["seconds"],
            nonzeros_per_second=args.epochs * data.X.nnz / result["seconds"],
            test_loss=result["test_loss"],
        )
    for first, second in comparisons(settings, peer):
        if second in results:
            ratio = results[second]["seconds"] / results[first]["seconds"]
            report.add(set=data.name, comparison=f"{first} against {second}", ratio=ratio)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_sets(parser, *TEXT_SETS)
    parser.add_argument("--modes", nargs="+", choices=MODES, default=["adabatch", "wild_adabatch"])
    parser.add_argument("--workers", nargs="+", type=int, default=[usable_cpu_count()])
    parser.add_argument("--batch-sizes", nargs="+", type=int, default=[64])
    parser.add_argument(
        "--barriers", nargs="+", choices=["auto", "native", "multiprocessing"], default=["auto"]
    )
    parser.add_argument("--epochs", type=int, default=5)
    parser.add_argument("--step", type=float, default=2, help="over a row's mean squared norm")
    parser.add_argument("--no-peer", dest="peer", action="store_false", help="skip SGDClassifier")
