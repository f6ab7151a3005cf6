"""Small calls: `train` against LogisticRegression(), and partial_fit against SGDClassifier's."""

import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, SGDClassifier

from adabatch_mp import train
from adabatch_mp.sklearn import AdaBatchClassifier
from tools.support.arguments import add_sets
from tools.support.data import Data
from tools.support.report import Report
from tools.support.timing import (
    median_seconds,
)

BATCH_ROWS, BATCHES = 32, 50


def add_arguments(parser: ArgumentParser) -> None:
    add_sets(parser, "a9a", "criteo", "spam")
    parser.add_argument("--rows", nargs="+", type=int, default=[100, 500, 5000])


def measure(data: Data, args: Namespace, report: Report) -> None:
    data = data.with_two_classes()
    warnings.filterwarnings("ignore", category=ConvergenceWarning)
    for part in (data.head(rows) for rows in args.rows if rows <= len(data.y)):
        fits = {
            "ours": partial(train, part.X, part.y),
            "theirs": lambda part=part: LogisticRegression().fit(part.X, part.y),
        }
        compare(f"{len(part.y)} rows against LogisticRegression", fits, data, args, report)

    starts = range(0, len(data.y), BATCH_ROWS)[:BATCHES]
    batches = [(data.X[n : n + BATCH_ROWS], data.y[n : n + BATCH_ROWS]) for n in starts]

    def learn(estimator: Any) -> Any:
        for X, y in batches:
            estimator.partial_fit(X, y, classes=[-1, 1])
        return estimator

    fits = {
        "ours": lambda: learn(AdaBatchClassifier()),
        "theirs": lambda: learn(SGDClassifier(loss="log_loss", random_state=0)),
    }
    compare(f"{len(batches)} partial_fit calls against SGDClassifier", fits, data, args, report)


def compare(
    name: str, fits: dict[str, Callable[[], Any]], data: Data, args: Namespace, report: Report
) -> None:
    losses = {side: data.test_loss(fit()) for side, fit in fits.items()}
    seconds = median_seconds(fits, args)
    report.add(
        set=data.name,
        comparison=name,
        ratio=seconds["theirs"] / seconds["ours"],
        milliseconds={side: 1e3 * spent for side, spent in seconds.items()},
        test_loss=losses,
    )
