"""Training on svmlight files: in memory, as a stream, or with MPI."""

import time
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._method.options import check_arguments
from .._model.model import Model, widened
from .._readers.columns import ColumnMap
from .._readers.sources import File
from .._readers.svmlight import read_table
from .._training.fit import train
from . import reading
from .inputs import Inputs
from .job import Job
from .messages import say
from .report import count_classes, report_classes


class SvmlightJob(Job):
    """The flags, checked and sorted into the reader's options and the trainer's."""

    def __init__(self, args: Namespace, init: Model | None) -> None:
        super().__init__(args, init)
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

    def train(self, inputs: Inputs) -> Model:
        files = inputs.for_svmlight()
        return self._train_on_stream(files) if self.args.stream else self._train_in_memory(files)

    def train_with_mpi(self) -> Model | None:
        from .mpi import WORLD, train_files

        def see_labels(labels: Any) -> None:
            counts = WORLD.reduce(count_classes(self.request, labels))
            if counts is not None:  # on the root
                report_classes(self.args, counts)

        files, validation = self.args.files, self.args.validation
        return train_files(files, validation, self.read_options, self.options, see_labels)

    def _train_in_memory(self, files: Sequence[File]) -> Model:
        args, began = self.args, time.perf_counter()
        least_width = self.init.coef_.shape[-1] if self.init else 1
        X, labels, column_map = reading.read_joined(files, least_width, self.read_options)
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

    def _train_on_stream(self, files: Sequence[File]) -> Model:
        from .._training.stream import train_stream

        args = self.args
        if self.multilabel and self.classes is None:
            raise ValueError("--stream with --multilabel needs --classes")

        counts = Counter[Any]()

        def chunks() -> Iterator[tuple[Any, Any]]:
            counts.clear()  # each epoch reads the same rows
            for table in reading.read_in_chunks(files, **self.read_options):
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
