"""The speed-up on this machine's cores, plotted beside the paper's claim.

Défossez and Bach report that Wild AdaBatch's speed-up is close to linear, up to the 12 cores of one
socket. Each point here is a whole call of `train`, set-up included. The test loss is reported
beside it, as speed counts only if the model stays as good. The default sets need 6 GB of memory.

For the most workers, the calls are also sorted by the time of a cache line's trip, into near and
far, and those are picked out from which the host took no core away.
"First call" has no idle workers to use. "Side by side" is what separate fits gain from the
same cores, which is all that the machine allows.
"""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

from adabatch_mp import train
from adabatch_mp._method.modes import MODES
from adabatch_mp._parallel.keeping import end_idle_team
from adabatch_mp._parallel.threads import map_threads
from adabatch_mp._parallel.topology import node_cores, usable_cpu_count
from tools.support import plots
from tools.support.arguments import add_sets, fit_options
from tools.support.data import Data
from tools.support.report import Report
from tools.support.sets import load
from tools.support.timing import interleave, medians, take_turns, timed, timed_with_trips
from tools.support.trips import FAR_NANOSECONDS

PAPER_CORES = 12
UNDISTURBED = 0.02  # the share of a call for which the host may take a core away


def add_arguments(parser: ArgumentParser) -> None:
    add_sets(parser, "generated:url", "generated:clicks:4")
    cores = min(usable_cpu_count(), len(node_cores()))
    counts = sorted({cores, *(count for count in (1, 2, 4, 8, PAPER_CORES) if count < cores)})
    add = parser.add_argument
    add("--counts", nargs="+", type=int, default=counts, help=f"of workers; default: {counts}")
    modes = ["default", "adabatch", "wild_adabatch"]
    add("--modes", nargs="+", choices=["default", *MODES], default=modes)
    add("--epochs", type=int, help="default: automatic")
    add("--step-size", type=float, help="default: automatic")
    add("--no-limits", dest="limits", action="store_false", help="no first call or side by side")


def run(args: Namespace, report: Report) -> None:
    counts = sorted({1, *args.counts})
    for data in map(load, args.sets):
        for mode in args.modes:
            options = fit_options(args) | ({} if mode == "default" else {"mode": mode})
            fit = partial(train, data.X, data.y, **options)
            runs = take_turns(
                {count: partial(trial, data, partial(fit, workers=count)) for count in counts}, args
            )
            alone = medians(runs[1])["seconds"]
            for count, own in runs.items():
                result = medians(own)
                speed_up = alone / result["seconds"]
                report.add(set=data.name, mode=mode, workers=count, speed_up=speed_up, **result)
            most = runs[counts[-1]]
            far = [run for run in most if run["trip_ns"] > FAR_NANOSECONDS]
            for name, own in (
                ("all", most),
                ("near", [r for r in most if r not in far]),
                ("far", far),
                ("undisturbed", [r for r in most if r["stolen"] < UNDISTURBED]),
            ):
                ratio = alone / medians(own)["seconds"] if own else None
                report.add(set=data.name, comparison=f"{mode}, {name}", ratio=ratio, calls=len(own))
            for name, ratio in limits(fit, counts[-1], args).items() if args.limits else ():
                report.add(set=data.name, comparison=f"{mode}, {name}", ratio=ratio)
        plot(report, args.modes, counts)


def trial(data: Data, fit: Callable[[], Any]) -> dict[str, float]:
    figures, model = timed_with_trips(fit)
    return figures | {"test_loss": data.test_loss(model)}


def limits(fit: Callable[..., Any], count: int, args: Namespace) -> dict[str, float]:
    """The speed-up of a call that has to start its workers, and of fits that share nothing."""

    def time_of(call: Callable[[], Any]) -> dict[str, float]:
        end_idle_team()
        return {"seconds": timed(call)[0]}

    calls = {
        "alone": partial(fit, workers=1),
        "first": partial(fit, workers=count),
        "apart": partial(map_threads, lambda _: fit(workers=1), range(count), count),
    }
    results = interleave({name: partial(time_of, call) for name, call in calls.items()}, args)
    alone, first, apart = (result["seconds"] for result in results.values())
    return {"first call": alone / first, "side by side": count * alone / apart}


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
