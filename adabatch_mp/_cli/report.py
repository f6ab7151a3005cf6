"""What `adabatch train` says of the labels that it read, and of the model that it made."""

from argparse import Namespace
from collections import Counter
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from .._errors import named, warn
from .._method.losses import loss_of
from .._method.options import Request
from .._model.model import Model
from .messages import label_text, say

SETTINGS = (
    "mode", "loss", "workers", "epochs", "batch_size", "step_size", "schedule", "l2", "l1", "tol"
)  # fmt: skip
CLASSES_LISTED = 10
FEW_CLASSES = 5  # with more, the labels may be amounts
RARE = 1 / 20  # of the commonest class: the thin end of a range of amounts
STRAY = 1 / 100  # of the second commonest class: probably a slip


def count_classes(request: Request, labels: Any) -> Counter[Any]:
    """The rows of each class. There are none for regression, or with several labels a row."""
    if not request.loss_traits.classifies or not isinstance(labels, np.ndarray) or labels.ndim > 1:
        return Counter()
    classes, counts = np.unique(labels, return_counts=True)
    return Counter(dict(zip(classes.tolist(), counts.tolist(), strict=True)))


def report_classes(args: Namespace, counts: Mapping[Any, int], is_table: bool = False) -> None:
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
