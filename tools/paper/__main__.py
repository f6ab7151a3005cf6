"""Rerun the experiments of the AdaBatch paper, with steps found by grid search.

    python -m tools.paper all news20.train.svm spam.train.svm

convergence  test loss against time and against rows
workers      time to a target loss, and rows per second, against workers
batch        final test loss against batch size, beside Adagrad
svrg         SVRG's distance from the optimum, for several batch sizes

Each writes a plot, with a column for each set, and its numbers. A step is the best power of 2,
over a row's mean squared norm, for the last value of the curve it is for: test loss, or SVRG's
objective. Time includes starting the workers and leaves out the scoring.
"""

import argparse
import math
import statistics
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import expit

from adabatch_mp import DivergenceError, Model, train
from adabatch_mp._method.modes import MODES
from adabatch_mp._parallel.topology import usable_cpu_count
from tools.paper import figures
from tools.support.arguments import add_common_arguments, add_sets
from tools.support.data import Data, log_loss
from tools.support.report import Report
from tools.support.search import climb
from tools.support.sets import load

Curve = dict[str, list[float]]  # seconds, rows and loss, after each epoch
PARALLEL_MODES = ("adabatch", "wild_adabatch", "wild_minibatch", "hogwild")
TARGET_SLACK = 1.05


class Lab:
    """Runs on one set. Searches are kept for the figures that follow."""

    def __init__(self, data: Data, args: argparse.Namespace) -> None:
        self.data, self.args = data, args
        self.steps: dict[str, float] = {}  # each mode's last best: where its next search starts
        self.searches: dict[str, tuple[float, Curve]] = {}

    def curve(self, score: Callable[[Model], float] | None = None, **options: Any) -> Curve:
        """Of the test loss, unless another score is given. It is infinite if training diverges."""
        data, losses = self.data, []
        options = {"epochs": self.args.epochs, "schedule": self.args.schedule} | options
        if score is None:
            options["validation"] = data.X_test, data.y_test
        else:
            options["callback"] = lambda model: losses.append(score(model))
        try:
            history = train(data.X, data.y, progress=False, **options).history
        except DivergenceError:
            return {"seconds": [math.inf], "rows": [0], "loss": [math.inf]}
        curve = {name: [record[name] for record in history] for name in ("seconds", "rows")}
        return curve | {"loss": losses or [record["validation_loss"] for record in history]}

    def tune(self, mode: str, **options: Any) -> tuple[float, Curve]:
        curves = {}

        def loss_at(step: float) -> float:
            curves[step] = self.curve(mode=mode, step_size=step, **options)
            return curves[step]["loss"][-1]

        key = repr((mode, options))
        if key not in self.searches:
            step, _ = climb(loss_at, self.steps.get(mode, 2 / self.data.scale))
            self.steps[mode], self.searches[key] = step, (step, curves[step])
        return self.searches[key]

    def timed_curves(self, entrants: list[tuple[str, int]]) -> list[dict[str, Any]]:
        """For each mode and count of workers, the median of runs made in turns."""
        settings = []
        for mode, workers in entrants:
            batch = {} if MODES[mode].row_at_a_time else {"batch_size": self.args.batch_size}
            step, _ = self.tune(mode, **batch)
            settings.append({"mode": mode, "workers": workers, "step_size": step, **batch})
        rounds = [[self.curve(**s) for s in settings] for _ in range(self.args.repeats)]
        return [
            {"set": self.data.name, **setting, **median_curve(curves)}
            for setting, curves in zip(settings, zip(*rounds, strict=True), strict=True)
        ]


def median_curve(curves: tuple[Curve, ...]) -> Curve:
    """A lock-free run may diverge where its twin did not; it then has no say."""
    finished = [curve for curve in curves if math.isfinite(curve["loss"][-1])] or curves
    return {
        name: [statistics.median(at) for at in zip(*(c[name] for c in finished), strict=True)]
        for name in curves[0]
    }


def convergence(lab: Lab, report: Report) -> None:
    entrants = [(mode, max(lab.args.workers)) for mode in PARALLEL_MODES] + [("sgd", 1)]
    for row in lab.timed_curves(entrants):
        report.add(**row, final_seconds=row["seconds"][-1], final_loss=row["loss"][-1])


def workers(lab: Lab, report: Report) -> None:
    """The target is near the worst of the best losses, leaving out the plain mean's."""
    rows = lab.timed_curves([(mode, w) for mode in PARALLEL_MODES for w in lab.args.workers])
    target = lab.args.target or TARGET_SLACK * max(
        min(row["loss"]) for row in rows if row["mode"] != "wild_minibatch"
    )
    for row in rows:
        points = zip(row["seconds"], row["loss"], strict=True)
        report.add(
            **row,
            target=target,
            seconds_to_target=next((seconds for seconds, loss in points if loss <= target), None),
            rows_per_second=row["rows"][-1] / row["seconds"][-1],
        )


def batch(lab: Lab, report: Report) -> None:
    for mode in ("adabatch", "minibatch", "adagrad"):
        lab.steps.pop(mode, None)
        for size in (size for size in lab.args.batch_sizes if size <= len(lab.data.y)):
            step, curve = lab.tune(mode, batch_size=size)
            row = {"set": lab.data.name, "mode": mode, "batch_size": size, "step_size": step}
            report.add(**row, final_loss=curve["loss"][-1])


class Objective:
    """Mean log loss + l2/2 · Σ p_k w_k², with no intercept, in float64."""

    def __init__(self, data: Data, l2: float) -> None:
        self.X, self.y = data.X.astype(np.float64), data.y
        counts = np.bincount(self.X.indices[self.X.data != 0], minlength=self.X.shape[1])
        self.penalty = l2 * counts / len(self.y)

    def __call__(self, model: Model) -> float:
        return self.at(model.coef_[0].astype(np.float64))

    def at(self, weights: np.ndarray) -> float:
        return log_loss(self.X @ weights, self.y) + float(self.penalty @ weights**2) / 2

    def least(self) -> float:
        """By Newton's method, which shares no code with the solvers that it judges."""
        weights = np.zeros(self.X.shape[1])
        value = self.at(weights)
        while True:
            direction, length = self._newton_direction(weights), 1.0
            while (lower := self.at(weights - length * direction)) > value and length > 1e-9:
                length /= 2
            if value - lower <= 1e-11:
                return min(value, lower)
            weights, value = weights - length * direction, lower

    def _newton_direction(self, weights: np.ndarray) -> np.ndarray:
        X, y, shape = self.X, self.y, (len(weights), len(weights))
        wrong = expit(-y * (X @ weights))
        curvature = wrong * (1 - wrong) / len(y)
        gradient = X.T @ (-y * wrong / len(y)) + self.penalty * weights
        inverse = 1 / np.where(self.penalty > 0, X.power(2).T @ curvature + self.penalty, 1)
        hessian = LinearOperator(shape, lambda v: X.T @ (curvature * (X @ v)) + self.penalty * v)
        rough = LinearOperator(shape, lambda v: inverse * v)
        return cg(hessian, gradient, atol=0.1 * np.linalg.norm(gradient), maxiter=100, M=rough)[0]


def svrg(lab: Lab, report: Report) -> None:
    args, objective = lab.args, Objective(lab.data, lab.args.l2)
    least = objective.least()
    options = {"l2": args.l2, "penalty_weighting": "frequency", "fit_intercept": False}
    options |= {"epochs": args.svrg_epochs, "schedule": "constant"}
    for mode in ("adabatch_svrg", "svrg"):
        for size in args.svrg_batch_sizes:
            step, curve = lab.tune(
                mode, batch_size=size, score=lambda model: objective(model) - least, **options
            )
            row = {"set": lab.data.name, "mode": mode, "batch_size": size, "step_size": step}
            report.add(**row, optimum=least, final_gap=curve["loss"][-1], gap=curve["loss"])


EXPERIMENTS = {
    experiment.__name__: experiment for experiment in (convergence, workers, batch, svrg)
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    cpus = usable_cpu_count()
    add = parser.add_argument
    add("figure", choices=[*EXPERIMENTS, "all"])
    add_sets(parser, "generated:spam")
    add_common_arguments(parser)
    add("--epochs", type=int, default=5)
    add("--schedule", choices=["constant", "linear"], default="constant", help="not for svrg")
    add("--workers", nargs="+", type=int, default=[w for w in (1, 2, 4, 8) if w < cpus] + [cpus])
    add("--batch-size", type=int, default=50, help="for convergence and workers")
    add("--target", type=float, help="for workers; default: one that Hogwild! and AdaBatch reach")
    add("--batch-sizes", nargs="+", type=int, default=[4**power for power in range(7)])
    add("--svrg-batch-sizes", nargs="+", type=int, default=[1, 16, 256])
    add("--svrg-epochs", type=int, default=10)
    add("--l2", type=float, default=1e-4, help="for svrg, weighted by the features' frequencies")
    args = parser.parse_args()
    labs = [Lab(load(source).with_two_classes(), args) for source in args.sets]
    for name in EXPERIMENTS if args.figure == "all" else [args.figure]:
        report = Report(f"paper-{name}", args)
        for lab in labs:
            EXPERIMENTS[name](lab, report)
        getattr(figures, name)(report)


if __name__ == "__main__":
    main()
