"""The speed-up on this machine's cores, plotted beside the paper's claim.

Défossez and Bach report that Wild AdaBatch's speed-up is close to linear, up to the 12 cores of one
socket. Each point here is a whole call of `train`, set-up included. The test loss is reported
beside it, as speed counts only if the model stays as good. The default sets need 6 GB of memory.
"""

from argparse import ArgumentParser, Namespace
from functools import partial
from typing import Any

from adabatch_mp import train
from adabatch_mp._method.modes import MODES
from adabatch_mp._parallel.topology import node_cores, usable_cpu_count
from tools.support import plots
from tools.support.arguments import add_sets, fit_options
from tools.support.data import Data
from tools.support.report import Report
from tools.support.sets import load
from tools.support.timing import (
    interleave,
    timed,
)

PAPER_CORES = 12


def add_arguments(parser: ArgumentParser) -> None:
    add_sets(parser, "generated:url", "generated:clicks:4")
    cores = min(usable_cpu_count(), len(node_cores()))
    counts = sorted({cores, *(count for count in (1, 2, 4, 8, PAPER_CORES) if count < cores)})
    add = parser.add_argument
    add("--counts", nargs="+", type=int, default=counts, help=f"of workers; default: {counts}")
    modes = ["default", "adabatch", "wild_adabatch"]
    add("--modes", nargs="+", choices=["default", *MODES], default=modes)
    add("--epochs", type=int, help="default: automatic")


def run(args: Namespace, report: Report) -> None:
    counts = sorted({1, *args.counts})
    for data in map(load, args.sets):
        for mode in args.modes:
            options = fit_options(args) | ({} if mode == "default" else {"mode": mode})
            trials = {count: partial(trial, data, workers=count, **options) for count in counts}
            results = interleave(trials, args)
            for count, result in results.items():
                speed_up = results[1]["seconds"] / result["seconds"]
                report.add(set=data.name, mode=mode, workers=count, speed_up=speed_up, **result)
        plot(report, args.modes, counts)


def trial(data: Data, **options: Any) -> dict[str, float]:
    seconds, model = timed(partial(train, data.X, data.y, **options))
    return {"seconds": seconds, "test_loss": data.test_loss(model)}


def plot(report: Report, modes: list[str], counts: list[int]) -> None:
    names = list(dict.fromkeys(row["set"] for row in report.rows))
    figure, axes = plots.grid(names)
    for panel, name in zip(axes[0], names, strict=True):
        line = [1, PAPER_CORES]
        panel.plot(line, line, "k--", linewidth=0.8, label="linear: the paper is close")
        for mode in modes:
            speed_ups = [row["speed_up"] for row in report.select(set=name, mode=mode)]
            panel.plot(counts, speed_ups, "o-", markersize=4, label=mode)
        panel.set(xlabel="workers", xticks=sorted({*counts, PAPER_CORES}), ylim=(0, None))
    axes[0, 0].set_ylabel("measured speed-up")
    plots.save(figure, f"{report.stem}.png")
