"""A stopped rank is as silent as one whose host is cut off. A slow one is not."""

from .test_mpi import mpiexec, needs_mpi

pytestmark = needs_mpi

PROGRAM = """
import os, signal, time
from mpi4py import MPI
from adabatch_mp import mpi

def callback(model):
    if MPI.COMM_WORLD.rank == 1:
        {action}

mpi.train([[1.0], [-1.0]], [1, 0], epochs=1, step_size=1, callback=callback)
"""


def run(monkeypatch, timeout, action="pass"):
    monkeypatch.setenv("ADABATCH_MPI_TIMEOUT", timeout)
    return mpiexec(2, "-c", PROGRAM.format(action=action))


def test_a_silent_rank_ends_the_job(monkeypatch):
    job = run(monkeypatch, "1", "os.kill(os.getpid(), signal.SIGSTOP)")
    assert job.returncode != 0
    assert "rank 0 has heard nothing from rank 1" in job.stderr


def test_a_slow_rank_is_waited_for(monkeypatch):
    job = run(monkeypatch, "1", "time.sleep(2)")
    assert (job.returncode, job.stderr) == (0, "")


def test_a_bad_timeout_is_refused(monkeypatch):
    job = run(monkeypatch, "soon")
    assert "ADABATCH_MPI_TIMEOUT must be a number of seconds" in job.stderr
