"""`adabatch inspect`: what a model has learnt."""

import json
import sys
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._errors import printable
from .._features.table.encoder import ColumnEncoder
from .._model.model import Model, load_model, scorecard_of
from .._model.reports.effects import importances
from .._readers.labels import label_text
from . import plot
from .paths import check_outputs

_NAME_WIDTH = 70


def run(args: Namespace) -> None:
    if args.top < 0:
        raise ValueError(f"--top must be 0 or more; got {args.top}")
    model = load_model(args.model)
    if args.plot:
        if model.columns is None:
            raise ValueError(f"--plot draws a table's columns, and {args.model} has none")
        check_outputs([args.plot], [args.model])
        plot.check_drawable(args.plot)
    facts = facts_of(model, args.top)
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    text = json.dumps(facts) if args.json else described(facts)
    if args.plot:  # first, as the reader of a pipe may stop early
        plot.draw_effects(model, args.plot)
    print(text.encode(encoding, "backslashreplace").decode(encoding))


def facts_of(model: Model, top: int) -> dict[str, Any]:
    encoder, classes = model._encoder, model.classes_
    return {
        "loss": model.options["loss"],
        "label": encoder.target.label if isinstance(encoder, ColumnEncoder) else None,
        "classes": None if classes is None else list(map(label_text, classes.tolist())),
        "features": model.coef_.shape[-1],
        "nonzero_weights": int(np.count_nonzero(model.coef_)),
        "intercept": model.intercept_.tolist(),
        "columns": [each._asdict() for each in importances(scorecard_of(model))]
        if model.columns
        else [],
        "top_features": [{"name": name, "weight": w} for name, w in model.top_features(top)],
    }


def described(facts: dict[str, Any]) -> str:
    classes, label = facts["classes"], facts["label"]
    lines = [
        f"{facts['loss']} loss{f' for {label!r}' if label else ''}; "
        f"{facts['features']:,} features, {facts['nonzero_weights']:,} non-zero weights"
    ]
    if classes and len(facts["intercept"]) == 1:
        lines.append(f"a positive weight favours {classes[1]!r} over {classes[0]!r}")
    if facts["columns"]:
        rows = [(c["name"], c["kind"], f"{c['importance']:.3g}") for c in facts["columns"]]
        lines += ["", *_aligned([("column", "kind", "importance"), *rows])]
    if features := facts["top_features"]:
        weights = [(each["name"], f"{each['weight']:+.3g}") for each in features]
        lines += ["", *_aligned([("strongest features", "weight"), *weights])]
    return "\n".join(lines)


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    cells = [[printable(cell, _NAME_WIDTH) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
