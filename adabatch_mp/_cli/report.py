"""What `adabatch train` says of the labels that it read, and of the model that it made."""

from argparse import Namespace
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from .._errors import named, warn
from .._method.losses import loss_of
from .._model.model import Model, scorecard_of
from .._model.reports.effects import importances
from .._readers.labels import label_text
from .._training.observer import ReadObserver
from .messages import say

SETTINGS = (
    "mode", "loss", "workers", "epochs", "batch_size", "step_size", "schedule", "l2", "l1", "tol"
)  # fmt: skip
CLASSES_LISTED, NAMES_LISTED = 10, 12
FEW_CLASSES = 5  # with more, the labels may be amounts
RARE = 1 / 20  # of the commonest class: the thin end of a range of amounts
STRAY = 1 / 100  # of the second commonest class: probably a slip


@dataclass
class ReadReport(ReadObserver):
    args: Namespace
    classifies: bool
    is_table: bool
    total: Callable[[Any], Any]  # sums over the ranks of MPI, and gives None on all but the root
    rows: int = 0
    counts: Counter[Any] = field(default_factory=Counter)

    def see_matrix(self, X: Any, seconds: float) -> None:
        if not self.args.quiet:
            size = f"{X.shape[0]:,} rows, {X.shape[1]:,} features and {X.nnz:,} non-zeros"
            say(f"read {size} in {seconds:.2f} s")

    def see_labels(self, labels: Any) -> None:
        self.rows += len(labels)
        if self.classifies and isinstance(labels, np.ndarray) and labels.ndim == 1:
            classes, counts = np.unique(labels, return_counts=True)
            self.counts.update(dict(zip(classes.tolist(), counts.tolist(), strict=True)))

    def finish(self) -> None:
        rows, counts = self.total(self.rows), self.total(self.counts)
        if rows:
            if self.is_table and not self.args.quiet:
                say(f"read {rows:,} rows")
            _report_classes(self.args, counts, self.is_table)


def _report_classes(args: Namespace, counts: Mapping[Any, int], is_table: bool) -> None:
    """List the classes, and warn if they hold a slip or look like amounts.

    `train_table` gives the second warning itself.
    """
    classes = sorted(counts)
    if len(classes) < 2 or any(isinstance(label, float) and label % 1 for label in classes):
        return  # training refuses these, and says why
    if not args.quiet:
        listed = [f"{label_text(label)} ({counts[label]:,})" for label in classes[:CLASSES_LISTED]]
        rest = ", ..." * (len(classes) > CLASSES_LISTED)
        say(f"{len(classes):,} classes (rows): {', '.join(listed)}{rest}")
    if args.init:
        return  # the model has settled what the classes are
    sizes = sorted(counts.values())
    if len(classes) > FEW_CLASSES:
        thin_end = min(counts[classes[0]], counts[classes[-1]]) < RARE * sizes[-1]
        mostly_single = sizes[len(sizes) // 2] == 1
        may_be_amounts = isinstance(classes[0], Real) and "loss" not in args.options
        if may_be_amounts and (thin_end or mostly_single) and not is_table:
            warn(
                f"the labels from {label_text(classes[0])} to {label_text(classes[-1])} are taken "
                f"as {len(classes):,} classes; if they are amounts, pass {named('loss', 'squared')}"
            )
    elif len(classes) > 2 and (sizes[0] <= STRAY * sizes[-2] or sizes[0] == 1 <= sizes[-2] // 10):
        rarest = min(classes, key=counts.__getitem__)
        warn(
            f"only {sizes[0]:,} of {sum(sizes):,} rows {'has' if sizes[0] == 1 else 'have'} the "
            f"label {label_text(rarest)}, which makes {len(classes)} classes; is it a mistake?"
        )


def report_columns(model: Model) -> None:
    by_kind = defaultdict[str, list[str]](list)
    for name, kind in (model.columns or {}).items():
        by_kind["ignored" if kind == "ignore" else kind].append(name)
    for name, kind, _ in importances(scorecard_of(model)):
        if kind == "cross":
            by_kind["crosses"].append(name)
    for kind, names in by_kind.items():
        more = len(names) - NAMES_LISTED
        rest = " and more" if kind == "crosses" else f" and {more:,} more"  # weak ones are unnamed
        say(f"{kind}: {', '.join(names[:NAMES_LISTED])}" + rest * (more > 0))


def report_model(model: Model, ranks: int | None = None) -> None:
    # The values are given in full, so that passing them again gives the same model.
    options, last = model.options, model.history[-1]
    shown = [name for name in (*SETTINGS, loss_of(options).option) if name]
    say("settings: " + " ".join(named(n, options[n]) for n in shown if options[n] is not None))
    summary = f"trained on {last['rows']:,} rows to epoch {last['epoch']}"
    if ranks:
        summary += f" on {ranks} MPI rank{'s' * (ranks > 1)}"
    summary += f" in {last['seconds']:.2f} s"
    kept = last
    if options["patience"]:
        kept = min(model.history, key=lambda record: record["validation_loss"])
        summary += f"; kept epoch {kept['epoch']}"
    losses = (f"{name} {kept[name]:.4g}" for name in kept if name.endswith("loss"))
    say(f"{summary}: {', '.join(losses).replace('_', ' ')}")
