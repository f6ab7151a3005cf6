"""`adabatch evaluate`: how well a model predicts labelled rows."""

import json
from argparse import Namespace
from collections.abc import Iterator

import numpy as np

from .._model.metrics import Bin, Evaluation, Scored
from .._model.model import Model, load_model, margin_blocks
from .._readers.labels import indicators, unknown_label
from .._readers.svmlight import Labels
from . import plot
from .paths import check_outputs
from .reading import read_for_model


def run(args: Namespace) -> None:
    model = load_model(args.model)
    if model.classes_ is None and len(model.intercept_) > 1:
        raise ValueError(f"{args.model} predicts several targets, and a file has only one")
    evaluation = Evaluation(model)
    if (args.plot or args.calibration) and not evaluation.has_calibration:
        raise ValueError("there is no calibration for a hinge loss, or for multilabel data")
    if args.plot:
        check_outputs([args.plot], [args.model, *args.files])
        plot.check_drawable(args.plot)
    for rows in _scored(args, model):
        evaluation.add(rows)
    if not evaluation.rows:
        raise ValueError(f"no rows in {', '.join(args.files)}")
    results = {"rows": evaluation.rows, **evaluation.results()}
    bins = evaluation.calibration() if args.calibration else []
    if args.json:
        listed = {"calibration": [each._asdict() for each in bins]} if bins else {}
        print(json.dumps(results | listed))
    else:
        _print_results(results, bins)
    if args.plot:
        plot.draw_calibration(model, evaluation.calibration(), args.plot)


def _print_results(results: dict[str, float | None], bins: list[Bin]) -> None:
    width = max(20, *(len(name) + 2 for name in results))
    for name, value in results.items():
        shown = "undefined" if value is None else format(value, "d" if name == "rows" else ".6g")
        print(f"{name:<{width}}{shown}")
    if bins:
        print(f"\n{'share':>7}{'predicted':>14}{'observed':>14}")
        for share, predicted, observed in bins:
            print(f"{share:>7.1%}{predicted:>14.6g}{observed:>14.6g}")


def _scored(args: Namespace, model: Model) -> Iterator[Scored]:
    if model.columns is not None:
        from .table_scoring import scored_rows

        yield from scored_rows(args, model)
        return
    if args.label:
        raise ValueError("--label names a table's column, and svmlight files have none")
    for parsed in read_for_model(args, model):
        for place, margins in margin_blocks(model, model._encoder.encode(parsed.X)):
            yield Scored(margins, _targets(model, parsed.y[place]))


def _targets(model: Model, labels: Labels) -> np.ndarray:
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
