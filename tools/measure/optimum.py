"""Time to an objective near the optimum, at l2 = 1/n with no intercept.

Each solver is given the fewest epochs, or the loosest tolerance, that is enough.
"""

import math
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from adabatch_mp._method.modes import MODES
from adabatch_mp._parallel.topology import usable_cpu_count
from tools.support.arguments import add_sets
from tools.support.data import Data, log_loss
from tools.support.report import Report
from tools.support.search import least_effort
from tools.support.sets import TEXT_SETS
from tools.support.timing import interleave, timed
from tools.support.trainers import PEERS, Ours, Setting, Trainer

# The ways in which each peer solves C = 1 with no intercept, as functions of an effort.
SOLVERS: dict[str, list[Callable[[int], Setting]]] = {
    "saga": [lambda effort: {"C": 1, "fit_intercept": False, "tol": 0, "max_iter": effort}],
    "liblinear": [
        lambda effort: {"s": 7, "c": 1, "e": 32 / 2 ** (effort / 4)},
        lambda effort: {"s": 0, "c": 1, "e": 0.5 / 2**effort},
    ],
    "snapml": [
        lambda effort: {"regularizer": 1, "tol": 0, "max_iter": effort},
        lambda effort: {"regularizer": 1, "tol": 0, "max_iter": effort, "n_jobs": 1},
    ],
}


def add_arguments(parser: ArgumentParser) -> None:
    add_sets(parser, *TEXT_SETS)
    add = parser.add_argument
    solvers = [name for name, mode in MODES.items() if mode.variance_reduced]
    add("--modes", nargs="+", choices=solvers, default=["saga"])
    add("--peers", nargs="*", choices=SOLVERS, default=list(SOLVERS))
    add("--gap", type=float, default=1e-6)
    add("--most-epochs", type=int, default=100)
    add("--saga-in-float64", action="store_true", help="scikit-learn's, which stalls on many rows")


def measure(data: Data, args: Namespace, report: Report) -> None:
    cores, l2, X = usable_cpu_count(), 1 / len(data.y), data.X.astype(np.float64)

    def objective(trainer: Trainer, fitted: Any) -> float:
        if fitted is None:
            return math.inf
        weights = np.ravel(trainer.linear_model(fitted).coef_).astype(np.float64)
        return log_loss(X @ weights, data.y) + l2 / 2 * float(weights @ weights)

    given = {"saga": replace(data, X=X)} if args.saga_in_float64 else {}
    names = {"liblinear", *args.peers}
    trainers = {name: PEERS[name](given.get(name, data), cores) for name in names}
    trainers |= {f"our {mode}": Ours(mode, data, cores) for mode in args.modes}
    least = objective(trainers["liblinear"], trainers["liblinear"].fit(s=7, c=1, e=1e-6))
    report.add(set=data.name, optimum=f"{least:.10f}")

    def trial(name: str, setting: Setting) -> dict[str, float]:
        seconds, fitted = timed(partial(trainers[name].fit, **setting))
        return {"seconds": seconds, "gap": objective(trainers[name], fitted) - least}

    def gap_at(name: str, setting_at: Callable[[int], Setting], effort: int) -> float:
        return trial(name, setting_at(effort))["gap"] if effort else math.log(2) - least

    ours = [lambda effort: {"l2": l2, "fit_intercept": False, "epochs": effort}]
    entrants = []
    for name in [*(f"our {mode}" for mode in args.modes), *args.peers]:
        for setting_at in SOLVERS.get(name, ours):
            effort = least_effort(partial(gap_at, name, setting_at), args.gap, args.most_epochs)
            setting = setting_at(effort or args.most_epochs)
            report.add(set=data.name, trainer=name, reached=bool(effort), setting=setting)
            entrants += [(name, setting)] if effort else []
    trials = {place: partial(trial, *entrant) for place, entrant in enumerate(entrants)}
    seconds: dict[str, float] = {}
    for (name, setting), result in zip(entrants, interleave(trials, args).values(), strict=True):
        report.add(set=data.name, trainer=name, **result, setting=setting)
        seconds[name] = min(seconds.get(name, math.inf), result["seconds"])
    for name in (name for name in seconds if name not in PEERS):
        for peer in (peer for peer in seconds if peer in PEERS):
            ratio = seconds[peer] / seconds[name]
            report.add(set=data.name, comparison=f"{name} against {peer}", ratio=ratio)
