"""decision_function against SciPy's X @ w, on the training rows."""

from argparse import ArgumentParser, Namespace

import numpy as np

from adabatch_mp import train
from tools.support.arguments import add_sets
from tools.support.data import Data
from tools.support.report import Report
from tools.support.sets import TEXT_SETS
from tools.support.timing import median_seconds


def add_arguments(parser: ArgumentParser) -> None:
    add_sets(parser, *TEXT_SETS)


def measure(data: Data, args: Namespace, report: Report) -> None:
    model = train(data.X, data.y, epochs=1, progress=False)
    weights = np.ascontiguousarray(model.coef_[0])
    calls = {"ours": lambda: model.decision_function(data.X), "scipy": lambda: data.X @ weights}
    seconds = median_seconds(calls, args)
    ratio = seconds["scipy"] / seconds["ours"]
    report.add(set=data.name, comparison="against X @ w", ratio=ratio, seconds=seconds)
