"""Train on partitioned data where it lies, with the current Dask `Client`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ._cluster.dask import DaskRunner, computed, matrix_partitions
from ._cluster.rounds.matrices import Matrices
from ._cluster.rounds.tables import Tables, columns_in, share_out, table_without_rows
from ._cluster.rounds.training import check_round_arguments, fit_in_rounds
from ._model.model import Model
from ._readers.formats import is_file
from ._training.tables.reader import TableReader
from ._training.tables.spec import TableSpec, with_factors_option

__all__ = ["train", "train_table"]


def train(X: Any, y: Any, **options: Any) -> Model:
    """Fit a linear model to a Dask array, whose chunks may be sparse.

    y, and `sample_weight` and `exposure` if given, are Dask arrays or series, or NumPy arrays.

    The options are those of `adabatch_mp.train`, except `mode`, `step_size`, `shuffle` and
    `workers`. `validation` is brought to the client, which also writes the `checkpoint`.

    The model depends on the chunks of rows, and never on the workers or on timing.
    """
    request, extras = check_round_arguments(options)
    parts = matrix_partitions(X, y=y, sample_weight=extras.sample_weight, exposure=extras.exposure)
    runner = DaskRunner(parts)
    extras = replace(extras, validation=computed(extras.validation))
    return fit_in_rounds(runner, Matrices(X.shape[1], request, extras), request, extras)


def train_table(
    data: Any,
    label: str | None = None,
    *,
    columns: Mapping[str, str] | None = None,
    crosses: str | Sequence[tuple[str, ...]] | None = "auto",
    weight: str | None = None,
    exposure: str | None = None,
    time: str | None = None,
    groups: str | None = None,
    csv: Mapping[str, Any] | None = None,
    factors: int | str | None = "auto",
    monotone: Mapping[str, int] | None = None,
    **options: Any,
) -> Model:
    """Fit a linear model to a raw table, as `adabatch_mp.train_table` does on one machine.

    data
        A Dask DataFrame; or a file, a folder or a list of them, which the client and the workers
        all see under the same names. For remote storage, pass `dask.dataframe.read_parquet(URL)`.
    label, weight, exposure, time, groups
        The names of columns.
    columns, crosses, csv, factors, monotone
        As on one machine.

    The encoding is fixed from a sample of all partitions. The options are those of `train` here.
    """
    options = with_factors_option(options, factors)
    request, extras = check_round_arguments(options)
    spec = TableSpec(label, weight, exposure, columns, crosses, csv, time=time, groups=groups)
    spec = spec._replace(monotone=monotone).with_options(options)
    paths = list(data) if isinstance(data, list | tuple) else [data]
    is_frame = hasattr(data, "to_delayed") and hasattr(data, "columns")
    if not (is_frame or (paths and all(map(is_file, paths)))):
        raise TypeError(
            f"data must be a Dask DataFrame or paths; got {type(data).__name__} "
            "(adabatch_mp.train_table takes a table in memory)"
        )
    like = data._meta if is_frame else paths
    if is_frame and any(dtype == np.dtype(object) for dtype in data.dtypes):
        with spec.open(like, request) as declared:
            named_index = [name for name in declared.columns if name not in data.columns]
        like = _columns_of(data, named_index)
    with spec.open(like, request) as source:
        runner = DaskRunner(data.to_delayed() if is_frame else share_out(source))
        extras = replace(extras, validation=computed(extras.validation))
        reader = TableReader(source, spec, request)
    return fit_in_rounds(runner, Tables(reader, extras), request, extras)


def _columns_of(frame: Any, expected: list[str]) -> Any:
    """A table without rows. Only its values tell whether a column of objects holds structs."""
    runner = DaskRunner(frame.to_delayed())
    everywhere = dict.fromkeys(range(runner.n_partitions), (expected,))
    return table_without_rows(runner.fetch(runner.map_partitions(columns_in, everywhere)))
