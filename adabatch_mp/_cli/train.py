"""`adabatch train`: check the paths, read, train, save, report."""

import os
import time
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._errors import named
from .._method.options import check_arguments
from .._model.model import Model, load_model, widened
from .._readers.columns import ColumnMap
from .._readers.svmlight import read_table
from .._training.fit import train
from . import plot, reading
from .messages import say
from .paths import check_outputs
from .report import count_classes, report_classes, report_model


def run(args: Namespace) -> None:
    if args.mpi:
        _run_with_mpi(args)
        return
    job = Job(args)
    _check_paths(args)
    _finish(args, job.train_on_stream() if args.stream else job.train_in_memory())


def _run_with_mpi(args: Namespace) -> None:
    from .mpi import WORLD, check_standard_input, on_all_ranks, train_files

    def see_labels(labels: Any) -> None:
        counts = WORLD.reduce(count_classes(job.request, labels))
        if counts is not None:  # on the root
            report_classes(args, counts)

    try:
        on_all_ranks(lambda: check_standard_input(_inputs(args)))
        job = on_all_ranks(lambda: Job(args))
        hooks = partial(_check_paths, args), see_labels
        model = train_files(args.files, args.validation, job.read_options, job.options, *hooks)
    except Exception:
        if WORLD.rank == 0:
            raise
        return  # every rank has the error; the root reports it, and sets mpiexec's status
    if model is not None:
        _finish(args, model, WORLD.size)


class Job:
    """The flags, checked and sorted into the reader's options and the trainer's."""

    def __init__(self, args: Namespace) -> None:
        _check_flags(args)
        self.args, self.options = args, dict(args.options)
        self.init = init = load_model(args.init) if args.init else None
        self.multilabel = args.multilabel or bool(init and init.multilabel)
        self.classes = None if args.classes is None else np.array(args.classes)
        hash_bits = args.hash_bits
        if init:
            if hash_bits not in (None, init.hash_bits):
                raise ValueError(f"--hash-bits {hash_bits} differs from the hashing of {args.init}")
            if args.multilabel and not init.multilabel:
                raise ValueError(
                    f"--multilabel does not fit {args.init}, which has one label a row"
                )
            hash_bits, self.classes = init.hash_bits, init.classes_
            self.options = {"loss": init.options["loss"], "init": init, **self.options}
        if args.quiet:
            self.options.setdefault("progress", False)
        # Check the options first, since the files may take minutes to read.
        self.request = checked = check_arguments(self.options)[0]
        if self.multilabel and not checked.loss_traits.classifies:
            raise ValueError(f"--multilabel needs a classification loss; got {checked.loss}")
        self.read_options: dict[str, Any] = {
            "zero_based": reading.zero_based(args, init),
            "hash_bits": hash_bits,
            "multilabel": self.multilabel,
            "dtype": np.float64 if args.float64 else init.coef_.dtype if init else np.float32,
            "workers": checked.workers,
        }

    def train_in_memory(self) -> Model:
        args, began = self.args, time.perf_counter()
        least_width = self.init.coef_.shape[-1] if self.init else 1
        X, labels, column_map = reading.read_joined(args.files, least_width, self.read_options)
        if not len(labels):
            raise ValueError(f"no rows in {', '.join(args.files)}")
        y = self._targets(labels)
        if not args.quiet:
            say(
                f"read {X.shape[0]:,} rows, {X.shape[1]:,} features and {X.nnz:,} non-zeros "
                f"in {time.perf_counter() - began:.2f} s"
            )
        report_classes(args, count_classes(self.request, labels))
        if self.init:
            self.options["init"] = widened(self.init, X.shape[1])
        if args.sample_weight:
            self.options["sample_weight"] = reading.read_weights(args.sample_weight)
        validation = self._validation(column_map, X.shape[1])
        return self._labelled(train(X, y, validation=validation, **self.options))

    def train_on_stream(self) -> Model:
        from .._training.stream import train_stream

        args = self.args
        if self.multilabel and self.classes is None:
            raise ValueError("--stream with --multilabel needs --classes")

        counts = Counter[Any]()

        def chunks() -> Iterator[tuple[Any, Any]]:
            counts.clear()  # each epoch reads the same rows
            for table in reading.read_in_chunks(args.files, **self.read_options):
                counts.update(count_classes(self.request, table.y))
                yield table.X, self._targets(table.y)
                del table  # or it would live on while the next one is read

        base = int(self.read_options["zero_based"] is False)
        model = train_stream(
            chunks,
            classes=None if self.multilabel else args.classes,
            rows=reading.estimate_rows(args.files) if args.rows is None else args.rows,
            validation=self._validation(ColumnMap(base, None), None),
            **self.options,
        )
        report_classes(args, counts)
        return self._labelled(model)

    def _targets(self, labels: Any) -> Any:
        if not self.multilabel:
            return labels
        if self.classes is None:
            self.classes = reading.labels_among(labels)
        return reading.indicators(labels, self.classes)

    def _labelled(self, model: Model) -> Model:
        """Training knows the columns of multilabel data by number; the file has their labels."""
        return replace(model, classes_=self.classes) if self.multilabel else model

    def _validation(self, column_map: ColumnMap, width: int | None) -> tuple[Any, Any] | None:
        if self.args.validation is None:
            return None
        options = {**self.read_options, "zero_based": column_map.index_base == 0}
        table = read_table(self.args.validation, n_features=width, **options)
        reading.report_ignored(self.args.validation, table.ignored)
        return table.X, self._targets(table.y)


def _check_flags(args: Namespace) -> None:
    given = {name for name, value in vars(args).items() if value is not None and value is not False}
    given |= set(args.options)
    clashes = {
        "stream": ("mpi", "sample_weight", "patience", "tol", "checkpoint"),
        "mpi": ("sample_weight",),
    }
    for name, others in clashes.items():
        for other in others:
            if {name, other} <= given:
                raise ValueError(f"{named(other)} does not go with --{name}")
    for name, needed in (("classes", "stream"), ("rows", "stream"), ("patience", "validation")):
        if name in given and needed not in given:
            raise ValueError(f"--{name} needs --{needed}")
    if _inputs(args).count("-") > 1:
        raise ValueError("standard input (-) can be read only once")


def _inputs(args: Namespace) -> list[str]:
    return [path for path in (*args.files, args.validation, args.sample_weight) if path is not None]


def _check_paths(args: Namespace) -> None:
    """Refuse missing inputs and unwritable outputs before anything is read."""
    taken = [path for path in _inputs(args) if path != "-"]
    for path in taken:
        if not args.mpi:  # where the files may be on other machines
            os.stat(path)
    if args.stream and args.options.get("epochs", 1) > 1:
        for path in args.files:
            if not reading.can_reread(path):
                raise ValueError(f"--stream with several epochs cannot read {path} again")
    check_outputs([args.output, args.plot, args.options.get("checkpoint")], taken)
    if args.plot:
        plot.check_drawable(args.plot)


def _finish(args: Namespace, model: Model, ranks: int | None = None) -> None:
    model.save(args.output)
    if not args.quiet:
        report_model(model, ranks)
        say(f"saved {args.output}")
    if args.plot:
        plot.draw_learning_curve(model, args.plot)
