"""Training on a table's files: in memory, as a stream, or with MPI. This loads pyarrow."""

from argparse import Namespace
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from .._method.options import Request, check_arguments
from .._model.explain import importances
from .._model.model import Model
from .._training.tables.intake import Roles, Tally, open_for_training, table_encoder
from .._training.tables.train import fit_table
from .arguments import csv_of
from .inputs import Inputs
from .job import Job
from .messages import say
from .report import count_classes, report_classes

NAMES_LISTED = 12


class TableJob(Job):
    def __init__(self, args: Namespace, init: Model | None) -> None:
        super().__init__(args, init)
        self.request = check_arguments(self.options)[0]
        self.options["validation"] = args.validation
        self.roles = Roles(args.label, args.weight, args.exposure)
        self.columns, self.crosses = dict(args.column or ()), _crosses(args.cross)
        self.csv = csv_of(args) or None

    def train(self, inputs: Inputs) -> Model:
        args, known = self.args, table_encoder(self.init)
        files = inputs.for_tables()
        with open_for_training(
            files, self.roles, self.request, known, csv=self.csv, columns=self.columns
        ) as source:
            if args.rows is not None:
                source.n_rows = args.rows
            how = self.columns, self.crosses, args.stream or None, args.classes
            tally = _Report(args, self.request)
            model = fit_table(source, self.roles, *how, self.options, tally, self.csv)
        return self._reported(model)

    def train_with_mpi(self) -> Model | None:
        from .._cluster.mpi.group import open_group
        from .._cluster.mpi.tables import set_up_table

        with open_group(None) as group:
            group.agree({"a table's files": tuple(self.args.files)})
            tally = _Report(self.args, self.request, group.comm.reduce)
            how = self.roles, self.columns, self.crosses, self.options, tally
            model = set_up_table(group, self.args.files, *how, csv=self.csv)()
        return self._reported(model) if group.is_root else None

    def train_with_dask(self, inputs: Inputs) -> Model:
        from .._cluster.dask import connect
        from ..dask import train_table

        with connect(self.args.dask):
            how: dict[str, Any] = {"columns": self.columns, "crosses": self.crosses}
            how |= self.roles._asdict() | {"csv": self.csv}
            return self._reported(train_table(self.args.files, **how, **self.options))

    def _reported(self, model: Model) -> Model:
        if not self.args.quiet:
            by_kind = defaultdict[str, list[str]](list)
            for name, kind in (model.columns or {}).items():
                by_kind["ignored" if kind == "ignore" else kind].append(name)
            for name, kind, _ in importances(model):
                if kind == "cross":
                    by_kind["crosses"].append(name)
            for kind, names in by_kind.items():
                more = len(names) - NAMES_LISTED
                say(
                    f"{kind}: {', '.join(names[:NAMES_LISTED])}"
                    + f" and {more:,} more" * (more > 0)
                )
        return model


def _crosses(given: list[list[str]] | None) -> str | list[tuple[str, ...]] | None:
    if given in (None, [["auto"]]):
        return "auto"
    if given == [["none"]]:
        return None
    for names in given or ():
        if not 2 <= len(names) <= 4:
            raise ValueError(
                "--cross takes 2 to 4 columns, as in --cross user,ad, or else the one word none; "
                f"got {','.join(names)!r}"
            )
    return [tuple(names) for names in given or ()]


class _Report(Tally):
    """`total` sums over the ranks of MPI, and gives None on all but the root."""

    def __init__(
        self, args: Namespace, request: Request, total: Callable[[Any], Any] = lambda own: own
    ) -> None:
        self.args, self.request, self.total = args, request, total
        self.rows, self.counts = 0, Counter[Any]()

    def add(self, labels: np.ndarray) -> None:
        self.rows += len(labels)
        self.counts.update(count_classes(self.request, labels))

    def close(self) -> None:
        rows, counts = self.total(self.rows), self.total(self.counts)
        if rows:
            if not self.args.quiet:
                say(f"read {rows:,} rows")
            report_classes(self.args, counts, is_table=True)
