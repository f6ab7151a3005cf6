"""Time to a target test log loss, beside scikit-learn, LIBLINEAR, Snap ML and Vowpal Wabbit.

    python -m tools.measure peers spam.train.svm generated:url:0.25 --target spam=0.0143

Needs the `bench` extra. Each trainer gets the same cores, its preferred input prepared outside
the clock, and the same time to search for its fastest setting that reaches the target. Those
settings and the defaults are then timed in turns. A ratio above 1 means that we are faster.

Every run of a search is kept in the results folder, so a later call goes on where this one
stopped. A search that its budget cut short is reported as finished=False. To time the settings
found so far without searching on, pass `--stages tuned`.
"""

import argparse
import json
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

from tools.support import plots
from tools.support.arguments import add_sets
from tools.support.data import Data
from tools.support.report import Report, show
from tools.support.search import climb
from tools.support.sets import TEXT_SETS, load
from tools.support.timing import (
    interleave,
)
from tools.support.trainers import (
    LABELS,
    OURS,
    PEERS,
    TRAINERS,
    Family,
    Setting,
    Trainer,
    exact_log_loss,
)

Run = dict[str, Any]  # setting, seconds, loss
NEAR_MISS = 1.03  # of the target: worth a finer grid
CLOSE_CALL = 1.3  # of the fastest run: one timing cannot tell them apart
HOPELESS = 2  # times the fastest run


class OutOfTime(Exception):
    pass


class Outrun(Exception):
    """A family is too slow for any strength to make it the fastest."""


class Notebook:
    """One trainer's runs on one set, kept on disk. A run that is in it is not made again."""

    def __init__(self, path: Path, trainer: Callable[[], Trainer], fresh: bool) -> None:
        self.path, self.trainer, self.deadline = path, trainer, math.inf
        self.runs: list[Run] = json.loads(path.read_text()) if path.exists() and not fresh else []

    def run(self, setting: Setting) -> Run:
        for run in self.runs:
            if run["setting"] == setting:
                return run
        if time.perf_counter() > self.deadline:
            raise OutOfTime
        self.runs.append({"setting": setting, **self.trainer().trial(setting)})
        self.path.write_text(json.dumps(self.runs, indent=1))
        return self.runs[-1]

    def reaching(self, target: float) -> list[Run]:
        """The fastest first."""
        runs = [run for run in self.runs if run["loss"] <= target]
        return sorted(runs, key=lambda run: run["seconds"])


@dataclass
class Lead:
    """How far the search of one family has come."""

    family: Family
    strength: float
    level: int = 0  # of effort, the next to try
    seconds: float = 0  # of its best run at the last level
    loss: float = math.inf

    def advance(self, notebook: Notebook, target: float, fastest: float) -> None:
        """Find the best strength for the next level of effort."""
        family = self.family

        def run(strength: float) -> Run:
            varied = {family.strength: float(f"{strength:.3g}")}
            return notebook.run(family.fixed | varied | {family.effort: family.efforts[self.level]})

        def loss_at(strength: float) -> float:
            if run(strength)["seconds"] > HOPELESS * fastest:
                raise Outrun
            return run(strength)["loss"]

        self.strength, self.loss = climb(loss_at, self.strength, family.factor, target)
        if target < self.loss < NEAR_MISS * target:
            self.strength, self.loss = climb(loss_at, self.strength, family.factor**0.5, target)
        self.seconds = run(self.strength)["seconds"]
        self.level += 1


def search(notebook: Notebook, target: float, budget: float) -> bool:
    """Raise each family's effort until it reaches the target or is slower than one that has.

    The family that looks nearest goes next. Say whether the search ended within its budget.
    """
    leads = [Lead(family, family.start) for family in notebook.trainer().families()]
    notebook.deadline, fastest = time.perf_counter() + budget, math.inf
    while leads:
        lead = min(leads, key=lambda lead: lead.level and lead.seconds * (lead.loss / target) ** 2)
        try:
            lead.advance(notebook, target, fastest)
        except Outrun:
            lead.seconds = math.inf
        except OutOfTime:
            return False
        if lead.loss <= target:
            fastest = min(fastest, lead.seconds)
        leads = [
            lead
            for lead in leads
            if lead.loss > target and lead.seconds < fastest
            if lead.level < len(lead.family.efforts)
        ]
    return True


def finalists(notebook: Notebook, target: float) -> list[Run]:
    runs = notebook.reaching(target)[:3]
    return [run for run in runs if run["seconds"] <= CLOSE_CALL * runs[0]["seconds"]]


def benchmark(data: Data, args: argparse.Namespace, report: Report) -> None:
    def open_notebook(name: str, trainer: str) -> Notebook:
        path = args.out / "searches" / f"{data.name}-{data.X.nnz}-{name}-{args.cores}-cores.json"
        path.parent.mkdir(exist_ok=True)
        return Notebook(path, partial(prepared, trainer), name in args.forget)

    prepared = cache(lambda name: TRAINERS[name](data, args.cores))
    reference = open_notebook("reference", "liblinear")
    target = args.target.get(data.name) or 1.05 * exact_log_loss(reference.run, data) + 0.001
    report.add(set=data.name, target=target)
    notebooks = {name: open_notebook(name, name) for name in args.trainers}
    for name, notebook in notebooks.items():
        finished = search(notebook, target, args.budget) if "search" in args.stages else None
        if notebook.runs:
            closest = min(notebook.runs, key=lambda run: run["loss"])
            best = next(iter(notebook.reaching(target)), closest)
            row = {"set": data.name, "stage": "search", "trainer": name, "finished": finished}
            report.add(**row, reached=best["loss"] <= target, **best, runs=notebook.runs)

    entrants: list[tuple[str, str, Setting]] = []
    for name, notebook in notebooks.items():
        if "tuned" in args.stages:
            entrants += [("tuned", name, run["setting"]) for run in finalists(notebook, target)]
        if "defaults" in args.stages or (name == "plain" and "tuned" in args.stages):
            entrants.append(("defaults", name, {}))
    trials = {
        place: partial(prepared(name).trial, setting)
        for place, (_, name, setting) in enumerate(entrants)
    }
    for place, result in interleave(trials, args).items():
        stage, name, setting = entrants[place]
        row = {"set": data.name, "stage": stage, "trainer": name, **result}
        report.add(**row, reached=result["loss"] <= target, setting=setting)
    compare(data.name, report)


def compare(name: str, report: Report) -> None:
    def fastest(stage: str, trainers: Any, **wanted: Any) -> Run | None:
        rows = report.select(set=name, stage=stage, **wanted)
        rows = [row for row in rows if row["trainer"] in trainers]
        return min(rows, key=lambda row: row["seconds"], default=None)

    # A peer that reached the target once, in its search, has the benefit of the doubt.
    peer, defaults = fastest("tuned", PEERS), fastest("defaults", ["plain"])
    pairs = {
        "tuned against the fastest tuned peer": (fastest("tuned", OURS, reached=True), peer),
        "our defaults against the fastest tuned peer": (defaults, peer),
        "tuned wild_adabatch against tuned hogwild": (
            fastest("tuned", ["wild_adabatch"], reached=True),
            fastest("tuned", ["hogwild"]),
        ),
    }
    for other in PEERS:
        pairs[f"defaults against defaults of {other}"] = defaults, fastest("defaults", [other])
    for comparison, (ours, theirs) in pairs.items():
        if ours and theirs:
            report.add(
                set=name,
                comparison=comparison,
                ratio=theirs["seconds"] / ours["seconds"],
                losses={row["trainer"]: row["loss"] for row in (ours, theirs)},
                we_reached=ours["reached"],
            )
        elif comparison.startswith("tuned") and (alone := ours or theirs):
            report.add(set=name, comparison=comparison, ratio=None, unopposed=alone["trainer"])


def plot(report: Report) -> None:
    """Each line is the least loss that any setting tried had reached within that time."""
    targets = {row["set"]: row["target"] for row in report.rows if "target" in row}
    figure, axes = plots.grid(list(targets))
    for panel, (name, target) in zip(axes[0], targets.items(), strict=True):
        panel.axhline(target, color="black", linewidth=0.8, linestyle=":", label="target")
        losses = [target]
        for number, trainer in enumerate(TRAINERS):
            rows, color = partial(report.select, set=name, trainer=trainer), f"C{number}"
            searched = [run for row in rows(stage="search") for run in row["runs"]]
            timed = {show(row["setting"]): row for row in rows(stage="tuned")}
            runs = [timed.get(show(run["setting"]), run) for run in searched]
            front: list[tuple[float, float]] = []
            for seconds, loss in sorted((run["seconds"], run["loss"]) for run in runs):
                if loss < (front[-1][1] if front else math.inf):
                    front.append((seconds, loss))
            label = LABELS.get(trainer, trainer)
            if front:
                panel.plot(*zip(*front, strict=True), ".-", color=color, label=label)
                losses.append(front[-1][1])
            for row in rows(stage="defaults"):
                style = {"color": color, "markersize": 9, "label": None if front else label}
                panel.plot(row["seconds"], row["loss"], "*", **style)
                losses.append(row["loss"])
        panel.plot([], [], "k*", fillstyle="none", markersize=9, label="defaults")
        top = max(1.5 * target, 1.15 * max(losses))
        panel.set(xlabel="seconds, whole call", ylim=(0.93 * min(losses), top))
        plots.log_scale(panel, "x")
        plots.log_scale(panel, "y")
    axes[0, 0].set_ylabel("test log loss")
    plots.save(figure, f"{report.stem}.png")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_sets(parser, *TEXT_SETS)
    stages, trainers = ["search", "tuned", "defaults"], ["plain", "sgd", "liblinear", "snapml"]
    parser.set_defaults(cores=2)
    parser.add_argument("--trainers", nargs="+", choices=TRAINERS, default=trainers)
    parser.add_argument("--stages", nargs="+", choices=stages, default=stages[:2])
    parser.add_argument("--budget", type=float, default=30, help="seconds for each search")
    parser.add_argument(
        "--target",
        nargs="+",
        default=[],
        metavar="SET=LOSS",
        help="default: 1.05 × the best test loss of LIBLINEAR + 0.001",
    )
    parser.add_argument(
        "--forget", nargs="+", choices=TRAINERS, default=[], help="search these from scratch"
    )


def run(args: argparse.Namespace, report: Report) -> None:
    args.target = {name: float(loss) for name, loss in (pair.split("=") for pair in args.target)}
    for data in map(load, args.sets):
        benchmark(data.with_two_classes(), args, report)
        plot(report)
