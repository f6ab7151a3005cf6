"""The measures of targets.py that time whole calls. A ratio above 1 is in our favour."""

import math
import multiprocessing
import shlex
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from common import (
    Data,
    Report,
    fit_options,
    interleave,
    log_loss,
    margins_of,
    median_seconds,
    timed,
)
from search import least_effort
from trainers import (
    PEERS,
    Ours,
    Setting,
    Trainer,
    vowpal_wabbit_flags,
    vowpal_wabbit_margins,
)
from writing import SVMLIGHT, VOWPAL_WABBIT, write_text

from adabatch_mp import load_model, load_svmlight, train
from adabatch_mp._parallel.topology import usable_cpu_count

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


def optimum(data: Data, args: Namespace, report: Report) -> None:
    """Time to an objective near the optimum, at l2 = 1/n with no intercept.

    Each solver is given the fewest epochs, or the loosest tolerance, that is enough.
    """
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


def file(data: Data, args: Namespace, report: Report) -> None:
    """A text file to a saved model, whole process, against Vowpal Wabbit.

    The training rows are written in each one's format. The default set makes 1 GB of them.
    """
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        for name, X, y in (("train", data.X, data.y), ("test", data.X_test, data.y_test)):
            files = {folder / f"{name}.svm": SVMLIGHT, folder / f"{name}.vw": VOWPAL_WABBIT}
            write_text(files, X, y, shuffle=name == "train")
        report.add(set=data.name, gigabytes=(folder / "train.svm").stat().st_size / 1e9)

        ours = ["train", folder / "train.svm", "-o", folder / "ours", *shlex.split(args.flags)]
        calls = {"ours": partial(run_module, "adabatch_mp", *ours)}
        theirs = ["vowpalwabbit", *vowpal_wabbit_flags(data), "-d", folder / "train.vw"]
        models = {f"vw {flags}".strip(): folder / str(n) for n, flags in enumerate(args.vw_flags)}
        for (name, path), flags in zip(models.items(), args.vw_flags, strict=True):
            calls[name] = partial(run_module, *theirs, "-f", path, *shlex.split(flags))
        seconds = median_seconds(calls, args)

        model = load_model(folder / "ours")
        X_test, _ = load_svmlight(folder / "test.svm", like=model, dtype=np.float32)
        loss = log_loss(margins_of(model, X_test), data.y_test)
        report.add(set=data.name, trainer="ours", seconds=seconds["ours"], test_loss=loss)
        for name, path in models.items():
            loss = log_loss(vowpal_wabbit_margins(path, "-d", folder / "test.vw"), data.y_test)
            report.add(set=data.name, trainer=name, seconds=seconds[name], test_loss=loss)
            ratio = seconds[name] / seconds["ours"]
            report.add(set=data.name, comparison=f"against {name}", ratio=ratio)


def run_module(*arguments: Any) -> None:
    command = [sys.executable, "-m", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{shlex.join(command)} failed:\n{done.stderr}")


def predict(data: Data, args: Namespace, report: Report) -> None:
    """decision_function against SciPy's X @ w, on the training rows."""
    model = train(data.X, data.y, epochs=1, progress=False)
    weights = np.ascontiguousarray(model.coef_[0])
    calls = {"ours": lambda: model.decision_function(data.X), "scipy": lambda: data.X @ weights}
    seconds = median_seconds(calls, args)
    ratio = seconds["scipy"] / seconds["ours"]
    report.add(set=data.name, comparison="against X @ w", ratio=ratio, seconds=seconds)


def fit_trial(data: Data, **options: Any) -> dict[str, float]:
    seconds, model = timed(partial(train, data.X, data.y, **options))
    return {"seconds": seconds, **{name: model.options[name] for name in ("workers", "epochs")}}


def rows(data: Data, args: Namespace, report: Report) -> None:
    """The time for all the rows over the time for a tenth of them."""
    parts = {"tenth": data.head(len(data.y) // 10), "all": data}
    trials = {name: partial(fit_trial, part, **fit_options(args)) for name, part in parts.items()}
    results = interleave(trials, args)
    growth = results["all"]["seconds"] / results["tenth"]["seconds"]
    report.add(set=data.name, times_as_long=growth, **results)


def workers(data: Data, args: Namespace, report: Report) -> None:
    """workers=None against fixed counts, from 100 rows up."""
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


def spin() -> None:
    while True:
        pass


def neighbour(data: Data, args: Namespace, report: Report) -> None:
    """A fit beside one process that is always busy, against a quiet fit."""
    process = multiprocessing.get_context("fork").Process(target=spin, daemon=True)
    process.start()
    handle = psutil.Process(process.pid)

    def trial(switch: Callable[[], None]) -> dict[str, float]:
        switch()
        return fit_trial(data, **fit_options(args))

    try:
        trials = {"quiet": partial(trial, handle.suspend), "busy": partial(trial, handle.resume)}
        results = interleave(trials, args)
    finally:
        process.kill()
        process.join()
    slowdown = results["busy"]["seconds"] / results["quiet"]["seconds"]
    report.add(set=data.name, times_as_long=slowdown, **results)
