"""`adabatch predict`: a line for each row."""

import sys
from argparse import Namespace
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._model.model import Model, load_model
from .messages import label_text
from .reading import read_for_model


def run(args: Namespace) -> None:
    model = load_model(args.model)
    if sys.stdout is None:
        raise ValueError("standard output is closed")
    for table in read_for_model(args, model, needs_labels=False):
        sys.stdout.writelines(f"{line}\n" for line in _lines(model, table.X, args))
        sys.stdout.flush()


def _lines(model: Model, X: Any, args: Namespace) -> Iterable[str]:
    if args.probabilities:
        chances = model.predict_proba(X)
        return _numbers(chances[:, 1] if len(model.intercept_) == 1 else chances)
    if args.margins:
        return _numbers(model.decision_function(X))
    if model.classes_ is None:
        return _numbers(model.predict(X))
    texts = {label: label_text(label) for label in model.classes_.tolist()}
    if model.multilabel:
        names = np.array(list(texts.values()))
        return (",".join(names[row > 0]) for row in model.predict(X))
    return (texts[label] for label in model.predict(X).tolist())


def _numbers(array: np.ndarray) -> Iterable[str]:
    """With the fewest digits that give each number back."""
    return map(str, array) if array.ndim == 1 else (" ".join(map(str, row)) for row in array)
