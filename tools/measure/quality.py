"""The test score of `train(X, y)` over that of an exact solver tuned on the test set.

Here a ratio below 1 is in our favour. The score is the log loss for two classes, the error rate
for more, and the mean squared error for amounts. The solvers are LIBLINEAR, LinearSVC and ridge.
Their scores are kept in the results folder, as the searches are slow.
"""

import json
from argparse import ArgumentParser, Namespace
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix

from adabatch_mp import train
from adabatch_mp._parallel.topology import usable_cpu_count
from tools.support.arguments import add_fit_arguments, add_sets, fit_options
from tools.support.data import Data, log_loss, margins_of
from tools.support.report import Report
from tools.support.search import climb
from tools.support.sets import load
from tools.support.timing import (
    timed,
)
from tools.support.trainers import Liblinear, exact_log_loss

# What such searches found on the sets of docs/performance.rst.
KNOWN_REFERENCES = {
    "news20": 0.0577,
    "spam": 0.0127,
    "imdb": 0.2230,
    "criteo": 0.4579,
    "a9a": 0.3303,
    "news20-groups": 0.0743,
    "imdb-stars": 3.940,
    "abalone": 5.586,
}


def add_arguments(parser: ArgumentParser) -> None:
    add_sets(parser, *KNOWN_REFERENCES)
    add_fit_arguments(parser)


def run(args: Namespace, report: Report) -> None:
    for source in args.sets:
        data = load(source)
        loss = "squared" if data.is_regression else "logistic"
        seconds, model = timed(partial(train, data.X, data.y, loss=loss, **fit_options(args)))
        best = KNOWN_REFERENCES.get(source) or reference(data, args.out / "searches")
        report.add(
            set=data.name,
            comparison="score over the reference",
            ratio=score(data, model) / best,
            reference=best,
            seconds=seconds,
            **{name: model.options[name] for name in ("epochs", "batch_size")},
        )


def score(data: Data, model: Any) -> float:
    margins = margins_of(model, data.X_test)
    if data.is_regression:
        return float(np.mean((margins - data.y_test) ** 2))
    if margins.ndim == 2:
        return float(np.mean(margins.argmax(axis=1) != data.y_test))
    return log_loss(margins, data.y_test)


def reference(data: Data, folder: Path) -> float:
    path = folder / f"{data.name}-{data.X.nnz}-exact.json"
    if not path.exists():
        folder.mkdir(exist_ok=True)
        path.write_text(json.dumps(search_reference(data)))
    return json.loads(path.read_text())


def search_reference(data: Data) -> float:
    from sklearn.linear_model import Ridge
    from sklearn.svm import LinearSVC

    if not data.is_regression and data.y.min() == -1:
        data = standardised(data)
        return exact_log_loss(Liblinear(data, usable_cpu_count()).trial, data)

    def score_at(C: float) -> float:
        solver = Ridge(alpha=1 / C) if data.is_regression else LinearSVC(C=C)
        return score(data, solver.fit(data.X, data.y))

    return climb(score_at, 1 / data.scale, factor=3)[1]


def standardised(data: Data) -> Data:
    """Columns far larger than the rest are scaled down, as a user of LIBLINEAR would have to."""
    counts = np.bincount(data.X.indices, minlength=data.X.shape[1])
    squares = np.bincount(data.X.indices, data.X.data.astype(float) ** 2, len(counts))
    sizes = np.sqrt(squares / counts.clip(min=1))
    factors = np.where(sizes > 10, 1 / sizes.clip(min=1), 1).astype(np.float32)
    X, X_test = (csr_matrix(part.multiply(factors)) for part in (data.X, data.X_test))
    return replace(data, X=X, X_test=X_test)
