"""`adabatch evaluate`: how well a model predicts labelled rows."""

import json
from argparse import Namespace
from collections import defaultdict

import numpy as np
from scipy.special import logsumexp

from .._method.losses import loss_of
from .._model.model import Model, load_model
from .._readers.svmlight import Labels
from .reading import indicators, read_for_model, unknown_label


def run(args: Namespace) -> None:
    model = load_model(args.model)
    if model.classes_ is None and len(model.intercept_) > 1:
        raise ValueError(f"{args.model} predicts several targets, and a file has only one")
    rows, totals = 0, defaultdict[str, float](float)
    ranked = []  # AUC alone needs every row at once
    for table in read_for_model(args, model):
        margins = model.decision_function(table.X)
        truth = _truth(model, table.y)
        rows += len(margins)
        for name, scores in row_scores(model, margins.astype(np.float64), truth).items():
            totals[name] += float(scores.mean()) * len(margins)
        if model.classes_ is not None and margins.ndim == 1:
            ranked.append((margins, truth > 0))
    if not rows:
        raise ValueError(f"no rows in {args.file}")
    results: dict[str, float | None] = {name: total / rows for name, total in totals.items()}
    if ranked:
        results["auc"] = area_under_curve(*map(np.concatenate, zip(*ranked, strict=True)))
    if args.json:
        print(json.dumps({"rows": rows, **results}))
        return
    print(f"{'rows':<20}{rows}")
    for name, value in results.items():
        print(f"{name:<20}{'undefined' if value is None else format(value, '.6g')}")


def _truth(model: Model, labels: Labels) -> np.ndarray:
    """Values, a 0/1 matrix, or class numbers."""
    if model.classes_ is None:
        return np.asarray(labels)
    if model.multilabel:
        return indicators(labels, model.classes_)
    if model.classes_.dtype.kind in "US":
        raise ValueError("the model's labels are strings, and a file's are numbers")
    unknown = np.setdiff1d(labels, model.classes_)
    if len(unknown):
        raise unknown_label(unknown[0].item(), model.classes_)
    return np.searchsorted(model.classes_, labels)


def row_scores(model: Model, margins: np.ndarray, truth: np.ndarray) -> dict[str, np.ndarray]:
    """The terms of each metric that is a mean."""
    if model.classes_ is None:
        return {"mean_squared_error": (loss_of(model.options).predict(margins) - truth) ** 2}
    if margins.ndim == 1 or model.multilabel:
        losses = np.logaddexp(0, np.where(truth, -margins, margins))
        right = ((margins > 0) == truth).reshape(len(truth), -1).all(axis=1)
    else:
        losses = logsumexp(margins, axis=1) - margins[np.arange(len(truth)), truth]
        right = margins.argmax(axis=1) == truth
    gives_probabilities = model.options["loss"] == "logistic"
    return {"log_loss": losses, "accuracy": right} if gives_probabilities else {"accuracy": right}


def area_under_curve(scores: np.ndarray, positive: np.ndarray) -> float | None:
    """The share of (positive, negative) pairs in the right order; a tie counts half."""
    positives, negatives = np.sort(scores[positive]), np.sort(scores[~positive])
    if not (len(positives) and len(negatives)):
        return None
    below = np.searchsorted(negatives, positives, "left").mean()
    not_above = np.searchsorted(negatives, positives, "right").mean()
    return float((below + not_above) / 2 / len(negatives))
