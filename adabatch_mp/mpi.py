"""Train one model on several machines, over MPI."""

from typing import Any

from ._cluster.mpi import MPI
from ._cluster.mpi.group import open_group
from ._cluster.mpi.shares import set_up
from ._model.model import Model

__all__ = ["train"]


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
