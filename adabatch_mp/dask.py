"""Train on partitioned data where it lies, with the current Dask `Client`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ._cluster.dask import DaskRunner, computed, matrix_partitions
from ._cluster.rounds.matrices import Matrices
from ._cluster.rounds.tables import Tables, share_out
from ._cluster.rounds.training import check_round_arguments, fit_in_rounds
from ._model.model import Model
from ._readers.formats import is_file
from ._training.tables.intake import Intake, open_for_training, table_encoder
from ._training.tables.train import roles_of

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
    **options: Any,
) -> Model:
    """Fit a linear model to a raw table, as `adabatch_mp.train_table` does on one machine.

    data
        A Dask DataFrame; or a file, a folder or a list of them, which the client and the workers
        all see under the same names. For remote storage, pass `dask.dataframe.read_parquet(URL)`.
    label, weight, exposure
        The names of columns.

    The encoding is fixed from a sample of all partitions. The options are those of `train` here.
    """
    request, extras = check_round_arguments(options)
    roles, known = roles_of(label, weight, exposure, extras), table_encoder(extras.init)
    paths = list(data) if isinstance(data, list | tuple) else [data]
    partitions: Sequence[Any]
    if hasattr(data, "to_delayed") and hasattr(data, "columns"):
        partitions, like = data.to_delayed(), data._meta
    elif paths and all(map(is_file, paths)):
        partitions = share_out(paths)
        like = partitions[0].member
    else:
        raise TypeError(
            f"data must be a Dask DataFrame or paths; got {type(data).__name__} "
            "(adabatch_mp.train_table takes a table in memory)"
        )
    runner = DaskRunner(partitions)
    extras = replace(extras, validation=computed(extras.validation))
    with open_for_training(like, roles, request, known) as source:
        tables = Tables(Intake(source, roles, request, known, columns, crosses), extras)
    return fit_in_rounds(runner, tables, request, extras)
