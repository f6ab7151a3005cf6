"""From the files named on the command line to the X and y that training and scoring take."""

import os
from argparse import Namespace
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._errors import warn
from .._model.model import Model
from .._readers.columns import ColumnMap, mark
from .._readers.compression import SourceError
from .._readers.sources import File, open_source
from .._readers.svmlight import Labels, Table, read_chunks, read_table
from .arguments import csv_of
from .inputs import open_inputs
from .messages import label_text

CHUNK_BYTES = 2**25
PROBES = 16  # places at which a file's lines are measured


def zero_based(args: Namespace, model: Model | None) -> bool | str:
    """The reader's option. A model's own base holds, and a flag may not contradict it."""
    kept = model and model.index_base
    hashed = model and model.hash_bits  # its indices are hashed as they are written
    if not hashed and None not in (kept, args.index_base) and kept != args.index_base:
        raise ValueError(f"the model's indices start at {kept}, not at {args.index_base}")
    base = args.index_base if kept is None else kept
    return "auto" if base is None else base == 0


def read_joined(
    paths: Sequence[File], least_width: int, options: dict[str, Any]
) -> tuple[sp.csr_matrix, Labels, ColumnMap]:
    """The rows of all the files, with one index base."""
    tables = [read_table(path, **options) for path in paths]
    with_entries = [table for table in tables if table.lowest_index is not None] or tables
    column_map = min(table.column_map for table in with_entries)
    end = max(table.column_map.index_base + table.X.shape[1] for table in with_entries)
    width = max(least_width, end - column_map.index_base)
    return *join_tables(tables, column_map, width, options), column_map


def join_tables(
    tables: list[Table], column_map: ColumnMap, width: int, options: dict[str, Any]
) -> tuple[sp.csr_matrix, Labels]:
    """Lay the tables end to end. Their matrices are changed in place to this base and width."""
    for table in tables:
        if shift := table.column_map.index_base - column_map.index_base:
            table.X.indices += shift
        table.X.resize(table.X.shape[0], width)
    parts = [table.X for table in tables] or [sp.csr_matrix((0, width), dtype=options["dtype"])]
    X = parts[0] if len(parts) == 1 else sp.vstack(parts, format="csr")
    mark(X, column_map)
    if options["multilabel"]:
        return X, [labels for table in tables for labels in table.y]
    return X, np.concatenate([table.y for table in tables] or [[]])


def read_in_chunks(paths: Sequence[File], **options: Any) -> Iterator[Table]:
    for path in paths:
        yield from read_chunks(path, chunk_bytes=CHUNK_BYTES, **options)


def read_for_model(args: Namespace, model: Model, needs_labels: bool = True) -> Iterator[Table]:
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
            for table in _read_like_model(inputs.for_svmlight()[0], options):
                ignored += table.ignored
                if len(table.y):
                    yield table
        report_ignored(path, ignored)


def _read_like_model(file: File, options: dict[str, Any]) -> Iterator[Table]:
    if options["zero_based"] != "auto":
        yield from read_in_chunks([file], **options)
        return
    whole = read_table(file, **options)
    if whole.column_map.index_base == 1:
        warn("the model has no index base; taking --one-based, since no index is 0")
    yield whole


def report_ignored(path: str, count: int) -> None:
    if count:
        entries = "entry" if count == 1 else "entries"
        warn(f"{path}: ignored {count:,} {entries} with an index outside the model's range")


def labels_among(label_sets: Labels) -> np.ndarray:
    classes = np.unique([label for labels in label_sets for label in labels])
    if len(classes) < 2:
        raise ValueError(f"--multilabel needs at least 2 distinct labels; found {len(classes)}")
    return classes


def indicators(label_sets: Labels, classes: np.ndarray) -> np.ndarray:
    """A 0/1 column for each of the classes."""
    columns = {label: column for column, label in enumerate(classes.tolist())}
    matrix = np.zeros((len(label_sets), len(columns)), np.int8)
    try:
        for row, labels in enumerate(label_sets):
            for label in labels:
                matrix[row, columns[label]] = 1
    except KeyError as error:
        raise unknown_label(error.args[0], classes) from None
    return matrix


def unknown_label(label: float, classes: np.ndarray) -> ValueError:
    listed = listed_labels(classes)
    return ValueError(f"the label {label_text(label)} is not among the model's: {listed}")


def listed_labels(classes: np.ndarray) -> str:
    return ", ".join(map(label_text, classes[:20].tolist())) + ", ..." * (len(classes) > 20)


def read_weights(path: str) -> np.ndarray:
    """One number a line is an svmlight file of labels alone."""
    table = read_table(path)
    if table.X.nnz:
        raise ValueError(f"{path}: expected one weight a line, and nothing else")
    return np.asarray(table.y)


def estimate_rows(paths: Sequence[str]) -> int | None:
    """About how many lines the files have; None unless all are plain, regular files."""
    if not all(map(can_reread, paths)):
        return None
    rows = 0.0
    for path in paths:
        for probe in range(PROBES):
            try:
                with open_source(path, (probe, PROBES), 2**16) as source:
                    if source.size and (text := next(source.blocks, b"")):
                        lines = max(text.count(b"\n"), text.count(b"\r"))
                        rows += lines * max(1, source.size / len(text))
            except (ValueError, SourceError):  # compressed, or a fault that reading will report
                return None
    return round(rows) or None


def can_reread(path: str) -> bool:
    return path != "-" and os.path.isfile(path)
