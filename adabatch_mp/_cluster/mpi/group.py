"""A group of MPI ranks: its collectives, and how it fails without leaving a rank waiting."""

import os
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np

from ..._parallel import topology
from ..._parallel.group import Group
from . import MPI
from .heartbeat import heartbeat, timeout_seconds

MESSAGE_BYTES = 2**24  # MPI allows 2 GB, but this also bounds the size of the send buffers
GRACE = 10.0  # seconds that a failed rank waits for the others to fail too
# Variables that launchers set, each with its value in a job of one task. PMIx gives only the rank.
LAUNCHER_VARIABLES = {
    **dict.fromkeys(["SLURM_STEP_NUM_TASKS", "PMI_SIZE", "OMPI_COMM_WORLD_SIZE"], 1),
    **dict.fromkeys(["MV2_COMM_WORLD_SIZE", "PALS_LOCAL_SIZE"], 1),
    **dict.fromkeys(["PMIX_RANK", "PMI_RANK", "OMPI_COMM_WORLD_RANK"], 0),
}
ABORT_SECONDS = 5.0  # after which a rank that MPI has not ended ends itself


def pieces(count: int, item_bytes: int) -> list[slice]:
    """Cover range(count) with slices that each fit a message."""
    step = max(1, MESSAGE_BYTES // item_bytes)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def messages(array: np.ndarray) -> list[np.ndarray]:
    """Views of a contiguous array that each fit a message."""
    flat = array.reshape(-1)
    return [flat[piece] for piece in pieces(len(flat), flat.itemsize)]


class MpiGroup(Group):
    def __init__(self, comm: MPI.Intracomm) -> None:
        self.comm, self.rank, self.size = comm, comm.rank, comm.size
        self.is_root = self.rank == 0
        self._allreduce: Callable[..., None] = comm.Allreduce
        machine, allowed = MPI.Get_processor_name(), topology.allowed_cpus()
        seats = [cpus for name, cpus in self.collect((machine, allowed)) if name == machine]
        self.on_machine = len(seats)
        if any(self.collect(len(seats) > len(allowed.union(*seats)))):  # more ranks than CPUs
            self._allreduce = self._yielding_allreduce

    def _yielding_allreduce(self, source: Any, target: np.ndarray) -> None:
        """Yield while waiting. MPI would spin on a CPU that the awaited rank needs."""
        request = self.comm.Iallreduce(source, target)
        while not request.Test():
            os.sched_yield()

    def sum(self, array: np.ndarray) -> np.ndarray:
        array = np.require(array, requirements=["C", "W"])
        for message in messages(array):
            self._allreduce(MPI.IN_PLACE, message)
        return array

    def join(self, part: np.ndarray) -> np.ndarray:
        starts = np.cumsum([0, *self.collect(len(part))])
        whole = np.empty((starts[-1], *part.shape[1:]), part.dtype)
        whole[starts[self.rank] : starts[self.rank + 1]] = part
        flat, offsets = whole.reshape(-1).view(np.uint8), starts * whole[:1].nbytes
        for piece in pieces(len(flat), 1):
            counts = np.diff(offsets.clip(piece.start, piece.stop))
            self.comm.Allgatherv(MPI.IN_PLACE, (flat[piece], counts.tolist()))
        return whole

    def parts_at_root(self, part: np.ndarray) -> Iterator[np.ndarray]:
        lengths = self.collect(len(part))
        if not self.is_root:
            for message in messages(np.ascontiguousarray(part)):
                self.comm.Ssend(message, 0)  # an eager send would pile up at the root
            return
        yield part
        for rank in range(1, self.size):
            received = np.empty((lengths[rank], *part.shape[1:]), part.dtype)
            for message in messages(received):
                self.comm.Recv(message, rank)
            yield received

    def margin_exchange(self, margins: np.ndarray) -> Callable[[int], object]:
        # A short batch leaves a stale tail, which is summed too. It may overflow but is not read.
        buffers = [messages(buffer) for buffer in margins[0]]
        allreduce, in_place = self._allreduce, MPI.IN_PLACE

        def exchange(batch: int) -> None:
            for message in buffers[batch % 2]:
                allreduce(in_place, message)

        return exchange

    @contextmanager
    def together(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            _raise_alike(self.comm, error)
            raise
        _raise_alike(self.comm, None)

    def collect(self, value: Any) -> list[Any]:
        """Every rank's small value, on every rank."""
        return self.comm.allgather(value)

    def agree(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The one value of each name among the ranks that give it; an error if there are two."""
        first: dict[str, tuple[int, Any]] = {}
        for rank, theirs in enumerate(self.collect(values)):
            for name, value in theirs.items():
                first_rank, first_value = first.setdefault(name, (rank, value))
                if value != first_value:
                    raise ValueError(
                        f"the ranks disagree on {name}: rank {first_rank} has {first_value!r}, "
                        f"rank {rank} has {value!r}"
                    )
        return {name: value for name, (_, value) in first.items()}


@contextmanager
def open_group(comm: MPI.Intracomm | None) -> Iterator[MpiGroup]:
    """An error leaves this block on all ranks alike, or else ends the job."""
    comm = MPI.COMM_WORLD if comm is None else comm
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise TypeError(f"comm must be an mpi4py intracommunicator with this rank; got {comm!r}")
    if MPI.COMM_WORLD.size == 1 and comm == MPI.COMM_WORLD:
        _check_started_alone()
    # One duplicate keeps our messages apart from the caller's. The other carries news of a
    # failure, as other ranks may still be inside a collective on the first.
    working, failing = comm.Dup(), comm.Dup()
    try:
        group = MpiGroup(working)
        with group.together():
            timeout = timeout_seconds()
        with heartbeat(comm, timeout, partial(_abort, comm)), _failing_alike(failing):
            yield group
    finally:
        working.Free()
        failing.Free()


def _check_started_alone() -> None:
    """Under the launcher of another MPI library, each task takes itself for the whole job."""
    for name, alone in LAUNCHER_VARIABLES.items():
        if (value := os.environ.get(name, "")).isdecimal() and int(value) > alone:
            raise ValueError(
                f"the launcher started several tasks ({name}={value}), but MPI sees only one rank, "
                "so each would train alone; use the mpiexec of the MPI library that mpi4py loads, "
                "or srun with a matching --mpi= setting"
            )


@contextmanager
def _failing_alike(comm: MPI.Intracomm) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        if comm.size > 1 and isinstance(error, KeyboardInterrupt):
            _abort(comm, "was interrupted", status=130)
        if comm.size > 1 and not _all_arrive(comm):
            _abort(comm, "failed alone", error)
        _raise_alike(comm, error)
        raise


def _all_arrive(comm: MPI.Intracomm) -> bool:
    request, deadline = comm.Ibarrier(), time.monotonic() + GRACE
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.001)
    return True


def _abort(
    comm: MPI.Intracomm, cause: str, error: BaseException | None = None, status: int = 1
) -> None:
    try:
        if error is not None:
            traceback.print_exception(error)
        print(f"adabatch: rank {comm.rank} {cause}; ending the job", file=sys.stderr, flush=True)
        time.sleep(0.2)  # mpiexec drops the output that it has not yet forwarded
        # Abort waits for the launcher, which a host that is cut off cannot reach.
        threading.Timer(ABORT_SECONDS, os._exit, [status]).start()
    finally:
        comm.Abort(status)


def _raise_alike(comm: MPI.Intracomm, error: BaseException | None) -> None:
    """Raise the first rank's error, with its number. Return if all have the same one, or none."""
    # An exception need not survive pickling, so its classes travel by name.
    kinds = [(kind.__module__, kind.__name__) for kind in type(error).__mro__]
    reports = comm.allgather(None if error is None else (kinds, str(error)))
    if all(report == reports[0] for report in reports):
        return
    rank, (kinds, text) = next((rank, report) for rank, report in enumerate(reports) if report)
    raise _rebuild(kinds, f"rank {rank}: {text}") from error


def _rebuild(kinds: list[tuple[str, str]], message: str) -> BaseException:
    """An error of the first of these classes that this rank has and can make from a message."""
    for module, name in kinds:
        with suppress(Exception):
            error = getattr(sys.modules[module], name)(message)
            if isinstance(error, BaseException):
                return error
    return RuntimeError(message)
