"""Training on svmlight files, in memory or as a stream."""

import os
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._errors import named
from .._model.model import Model, widened
from .._parallel.group import Group
from .._readers.columns import ColumnMap, mark
from .._readers.compression import SourceError
from .._readers.labels import indicators
from .._readers.sources import File, open_source
from .._readers.svmlight import Labels, ParsedRows, read_chunks, read_rows, warn_of_ignored
from .observer import ReadObserver
from .stream import train_stream
from .train import train

PROBES = 16  # places at which a file's lines are measured


class SvmlightTraining:
    """Takes options of `load_svmlight`, and of `train` with paths for validation and weights."""

    group = Group()

    def __init__(self, reading: dict[str, Any], options: dict[str, Any], observer: ReadObserver):
        self.reading, self.options, self.observer = reading, options, observer
        self.init: Model | None = options.get("init")
        self.classes = self.init.classes_ if self.init else None  # of multilabel columns

    def in_memory(self, files: Sequence[File], names: Sequence[str]) -> Model:
        began = time.perf_counter()
        parsed = self._read(files, self.reading)
        if not len(parsed.y):
            raise ValueError(f"no rows in {', '.join(names)}")
        y = self._targets(parsed.y)
        self.observer.see_matrix(parsed.X, time.perf_counter() - began)
        return self._labelled(train(parsed.X, y, **self._options_for(parsed)))

    def streamed(self, files: Sequence[File], classes: Any, rows: int | None) -> Model:
        if self.reading["multilabel"]:
            if not self.init and classes is None:
                raise ValueError(
                    f"{named('stream')} with {named('multilabel')} needs {named('classes')}"
                )
            self.classes, classes = self.classes if self.init else np.array(classes), None
        observers = iter([self.observer])  # only the first epoch is observed

        def chunks() -> Iterator[tuple[Any, Any]]:
            observer = next(observers, ReadObserver())
            for file in files:
                for parsed in read_chunks(file, **self.reading):
                    observer.see_labels(parsed.y)
                    yield parsed.X, self._targets(parsed.y)
                    del parsed  # or it would live on while the next one is read

        options = self.options | self._validation(self.reading["zero_based"] is not False, None)
        model = train_stream(chunks, classes=classes, rows=rows, **options)
        self.observer.finish()
        return self._labelled(model)

    def _parse(self, files: Sequence[Any], reading: dict[str, Any]) -> list[ParsedRows]:
        return [read_rows(file, **reading) for file in files]

    def _of_all_ranks(self, items: list[Any]) -> list[Any]:
        return items

    def _read(self, files: Sequence[Any], reading: dict[str, Any]) -> ParsedRows:
        """The files' rows. Their width, index base and `ignored` are those of all ranks."""
        hash_bits, zero_based = reading["hash_bits"], reading["zero_based"]
        # Keep indices as written until the lowest of all files is known.
        parts = self._parse(files, reading | {"zero_based": zero_based is not False})
        facts = [(part.X.shape[1], part.ignored, part.lowest_index) for part in parts]
        widths, ignored, lowest = zip(*self._of_all_ranks(facts), strict=True)
        lowest_index = min((index for index in lowest if index is not None), default=None)
        shift = int(zero_based == "auto" and not hash_bits and bool(lowest_index))
        column_map = ColumnMap(shift or int(zero_based is False and not hash_bits), hash_bits)
        least = self.init.coef_.shape[-1] if self.init and "n_features" not in reading else 1
        width = max(least, max(widths) - shift)
        with self.group.together():
            for part in parts:
                if shift:
                    part.X.indices -= shift
                part.X.resize(part.X.shape[0], width)
            Xs = [part.X for part in parts] or [sp.csr_matrix((0, width), dtype=reading["dtype"])]
            X = Xs[0] if len(Xs) == 1 else sp.vstack(Xs, format="csr")
            mark(X, column_map)
            ys = [part.y for part in parts] or [[]]
            y = [row for own in ys for row in own] if reading["multilabel"] else np.concatenate(ys)
        return ParsedRows(X, y, column_map, sum(ignored), lowest_index)

    def _options_for(self, parsed: ParsedRows) -> dict[str, Any]:
        """Show the labels, and read what goes with these rows."""
        self.observer.see_labels(parsed.y)
        self.observer.finish()
        options, width = dict(self.options), parsed.X.shape[1]
        if self.init:
            options["init"] = widened(self.init, width)
        if path := options.get("sample_weight"):
            weights = read_rows(path)  # one number a line is a file of labels alone
            if weights.X.nnz:
                raise ValueError(f"{path}: expected one weight a line, and nothing else")
            options["sample_weight"] = weights.y
        return options | self._validation(parsed.column_map.index_base == 0, width)

    def _validation(self, zero_based: bool, width: int | None) -> dict[str, Any]:
        if (path := self.options.get("validation")) is None:
            return {}
        parsed = self._read([path], self.reading | {"zero_based": zero_based, "n_features": width})
        if self.group.is_root:
            warn_of_ignored(path, parsed.ignored)
        return {"validation": (parsed.X, self._targets(parsed.y))}

    def _targets(self, labels: Labels) -> Any:
        if not self.reading["multilabel"]:
            return labels
        if self.classes is None:
            self.classes = np.unique(self._of_all_ranks(list({n for row in labels for n in row})))
            if (count := len(self.classes)) < 2:
                raise ValueError(
                    f"{named('multilabel')} needs at least 2 distinct labels; found {count}"
                )
        with self.group.together():
            return indicators(labels, self.classes)

    def _labelled(self, model: Model) -> Model:
        """Training knows the columns of multilabel data by number; the file has their labels."""
        return replace(model, classes_=self.classes) if self.reading["multilabel"] else model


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
