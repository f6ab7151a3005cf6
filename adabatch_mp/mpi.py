"""Train one model on several machines, over MPI."""

from typing import Any

from ._cluster.mpi import MPI
from ._cluster.mpi.group import open_group
from ._cluster.mpi.shares import set_up
from ._model.model import Model
from ._training.observer import ReadObserver

__all__ = ["train", "train_table"]


def train(X_local: Any, y_local: Any, comm: MPI.Intracomm | None = None, **options: Any) -> Model:
    """Fit the model that `adabatch_mp.train` would fit to the ranks' rows, laid end to end.

    Every rank of `comm` (by default, all) calls this with the same options, and gets the model.

    X_local, y_local
        This rank's rows: any number of them, or None. A narrower X is padded with zeros.
    options
        Those of `adabatch_mp.train`, but for the lock-free modes and more than one worker a rank.
        `sample_weight`, `exposure` and `validation` are this rank's own. `checkpoint` is a path
        that all ranks can read. Rank 0 alone shows `progress`. Any rank may have a `callback`.

    Bad input on one rank raises the same error on all. Any other failure of a rank ends the job.
    """
    with open_group(comm) as group:
        return set_up(group, X_local, y_local, options)()


def train_table(
    data: Any,
    label: str | None = None,
    comm: MPI.Intracomm | None = None,
    *,
    columns: Any = None,
    crosses: Any = "auto",
    weight: str | None = None,
    exposure: str | None = None,
    time: str | None = None,
    groups: str | None = None,
    csv: Any = None,
    monotone: Any = None,
    **options: Any,
) -> Model:
    """As `adabatch_mp.train_table`, on a table that the ranks hold between them.

    `data` and `validation` are paths that every rank passes, and of which each reads a part; or
    tables in memory, each rank's own. The options are those of `train` above.
    """
    from ._cluster.mpi.tables import set_up_table
    from ._training.tables.spec import TableSpec

    with open_group(comm) as group:
        spec = TableSpec(label, weight, exposure, columns, crosses, csv, time=time, groups=groups)
        return set_up_table(
            group, data, spec._replace(monotone=monotone), options, ReadObserver()
        )()
