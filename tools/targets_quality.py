"""The measure of targets.py that judges the defaults' loss, not their speed."""

import statistics
from argparse import Namespace
from typing import Any

import numpy as np
from common import Data, Report, row_view
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold

from adabatch_mp import train

STRENGTHS = np.geomspace(0.01, 10_000, 13)  # C, times a row's mean squared norm
TEST_ROWS = 2000


def tiny(data: Data, args: Namespace, report: Report) -> None:
    """The test loss of the defaults on runs of a few rows, over a target.

    The target is 1.05 × the loss of LIBLINEAR tuned on the test set, plus 0.001. That takes
    knowledge which no trainer has, so LIBLINEAR tuned by cross-validation is held to it too.
    """
    X_test, y_test = data.X_test[:TEST_ROWS].tocsc(), data.y_test[:TEST_ROWS]
    ratios = []
    for first in range(args.skip * args.rows, (args.skip + args.runs) * args.rows, args.rows):
        X, y = row_view(data.X, first, first + args.rows), data.y[first : first + args.rows]
        used = np.unique(X.indices)
        ratios.append(over_target(Data("", X[:, used], y, X_test[:, used].tocsr(), y_test)))
    for trainer in ratios[0]:
        own = [run[trainer] for run in ratios]
        met = sum(ratio <= 1 for ratio in own)
        report.add(
            set=data.name, trainer=trainer, met=met, mean=statistics.mean(own), worst=max(own)
        )


def over_target(data: Data) -> dict[str, float]:
    def peer_loss(part: Data, strength: float) -> float:
        settings: dict[str, Any] = {"solver": "liblinear", "intercept_scaling": data.scale**0.5}
        model = LogisticRegression(C=strength / data.scale, **settings)
        return part.test_loss(model.fit(part.X, part.y))

    X, y = data.X, data.y
    folds = [Data("", X[a], y[a], X[b], y[b]) for a, b in StratifiedKFold(5).split(X, y)]
    chosen = min(STRENGTHS, key=lambda strength: sum(peer_loss(f, strength) for f in folds))
    target = 1.05 * min(peer_loss(data, strength) for strength in STRENGTHS) + 0.001
    return {
        "ours": data.test_loss(train(X, y)) / target,
        "liblinear, cross-validated": peer_loss(data, chosen) / target,
    }
