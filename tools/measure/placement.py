"""workers=None against fixed counts, from 100 rows up."""

from argparse import ArgumentParser, Namespace
from functools import partial
from typing import Any

from adabatch_mp import train
from adabatch_mp._parallel.topology import usable_cpu_count
from tools.support.arguments import add_fit_arguments, add_sets, fit_options
from tools.support.data import Data
from tools.support.report import Report
from tools.support.sets import TEXT_SETS
from tools.support.timing import interleave, timed


def add_arguments(parser: ArgumentParser) -> None:
    add_sets(parser, *TEXT_SETS)
    add_fit_arguments(parser, workers=False)
    parser.add_argument("--counts", nargs="+", type=int)


def measure(data: Data, args: Namespace, report: Report) -> None:
    cpus, n = usable_cpu_count(), len(data.y)
    counts = args.counts or sorted({cpus, *(2**power for power in range(cpus.bit_length()))})
    sizes = (size * 10**power for power in range(2, 10) for size in (1, 3))
    for size in [*(size for size in sizes if size < n), n]:
        fit = partial(fit_trial, data.head(size), **fit_options(args))
        results = interleave(
            {count: partial(fit, workers=count) for count in [None, *counts]}, args
        )
        seconds = {count: result["seconds"] for count, result in results.items()}
        best = min(counts, key=seconds.__getitem__)
        report.add(
            set=data.name,
            rows=size,
            chosen=results[None]["workers"],
            best=best,
            times_as_long=seconds[None] / seconds[best],
            seconds=seconds,
        )


def fit_trial(data: Data, **options: Any) -> dict[str, float]:
    seconds, model = timed(partial(train, data.X, data.y, **options))
    return {"seconds": seconds, **{name: model.options[name] for name in ("workers", "epochs")}}
