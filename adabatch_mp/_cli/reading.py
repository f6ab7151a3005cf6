"""The svmlight files that are named on the command line, read as a model needs them."""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from .._errors import warn
from .._model.model import Model
from .._readers.sources import File
from .._readers.svmlight import ParsedRows, read_chunks, read_rows, warn_of_ignored
from .arguments import csv_of
from .inputs import open_inputs


def zero_based(args: Namespace, model: Model | None) -> bool | str:
    """The reader's option. A model's own base holds, and a flag may not contradict it."""
    kept = model and model.index_base
    hashed = model and model.hash_bits  # its indices are hashed as they are written
    if not hashed and None not in (kept, args.index_base) and kept != args.index_base:
        raise ValueError(f"the model's indices start at {kept}, not at {args.index_base}")
    base = args.index_base if kept is None else kept
    return "auto" if base is None else base == 0


def read_for_model(
    args: Namespace, model: Model, needs_labels: bool = True
) -> Iterator[ParsedRows]:
    """The rows of `args.files` in the model's columns; a chunk at a time if the base is known."""
    for flag in csv_of(args):
        raise ValueError(f"--{flag} is for tables, and {args.model} was trained on a matrix")
    options: dict[str, Any] = {
        "like": model,
        "zero_based": zero_based(args, model),
        "dtype": model.coef_.dtype,
        "multilabel": model.multilabel,
        "needs_labels": needs_labels,
    }
    if options["zero_based"] == "auto" and len(args.files) > 1:
        raise ValueError("the model has no index base, so give --zero-based or --one-based")
    for path in args.files:
        with open_inputs([path]) as inputs:
            if inputs.is_table and not model.multilabel:
                raise ValueError(
                    f"{inputs.description}, but {args.model} was trained on a matrix and scores "
                    "svmlight files"
                )
            ignored = 0
            for parsed in _read_like_model(inputs.for_svmlight()[0], options):
                ignored += parsed.ignored
                if len(parsed.y):
                    yield parsed
        warn_of_ignored(path, ignored)


def _read_like_model(file: File, options: dict[str, Any]) -> Iterator[ParsedRows]:
    if options["zero_based"] != "auto":
        yield from read_chunks(file, **options)
        return
    whole = read_rows(file, **options)
    if whole.column_map.index_base == 1:
        warn("the model has no index base; taking --one-based, since no index is 0")
    yield whole
