"""Training over MPI. Each rank is one worker, and owns a range of the features.

each rank's rows ─ shares.py ─▶ checked and agreed ─ exchange.py ─▶ all rows, own features ─▶ fit
"""

try:
    from mpi4py import MPI
except (ImportError, RuntimeError) as error:  # the latter if it finds no MPI library
    raise ImportError(
        "training over MPI needs mpi4py and an MPI library: pip install 'adabatch-mp[mpi]', "
        "and pip install mpich if the system has no MPI"
    ) from error

__all__ = ["MPI"]
