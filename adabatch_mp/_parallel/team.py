"""Teams of workers, which all carry out each command: in this process, or in processes of theirs.

    supervisor ── command ──▶ worker 0 … worker W−1 ◀─▶ shared arrays, barriers
               ◀── reply, or the death of a process ──┘

The supervisor waits on pipes and sentinels only, never at a barrier, which a killed worker may
leave locked. It ends a team in one way, whatever happened: it kills and reaps every worker.
"""

import multiprocessing
import os
import signal
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection, wait
from typing import Any, NamedTuple

import numpy as np
import psutil

from .._errors import WorkerError
from .memory import Message, private_zeros, receive, shared_zeros

TICK = 0.1  # seconds between looks at the workers and the progress bar

# A fork by one thread while another starts a team would take that team's pipe ends along.
_starting = threading.Lock()


def _renew_lock() -> None:
    global _starting
    _starting = threading.Lock()


os.register_at_fork(after_in_child=_renew_lock)


class Membership(NamedTuple):
    rank: int = 0
    size: int = 1
    barrier: Any = None  # a multiprocessing.Barrier, where there is one


class Team:
    """A team of one, in the calling process."""

    size = 1
    zeros = staticmethod(private_zeros)

    def __init__(self, make_worker: Callable[[Membership], Any]) -> None:
        self.worker = make_worker(Membership())

    def run(self, command: str, *arguments: Any, tick: Callable[[], object]) -> list[Any]:
        """Call a method of every worker. `tick` is called now and then meanwhile."""
        self.worker.tick = tick
        try:
            return [getattr(self.worker, command)(*arguments)]
        finally:
            self.worker.tick = None

    def dismiss(self) -> None:
        """Start to end the workers, so that they exit while the caller does something else."""

    def close(self) -> None:
        self.worker = None


class ProcessTeam(Team):
    zeros = staticmethod(shared_zeros)

    def __init__(
        self,
        make_worker: Callable[[Membership], Any],
        cpus: Sequence[list[int] | None],
        start_method: str,
        barrier: Any,
        inherited: Sequence[np.ndarray],
    ) -> None:
        self.size, self.start_method = len(cpus), start_method
        self.inherited = inherited if start_method == "fork" else []
        self.processes: list[Any] = []
        self.pipes: list[Connection] = []
        self.barrier, self.has_answered = barrier, False
        context: Any = multiprocessing.get_context(start_method)
        # Starting the tracker unblocks SIGINT, so it must come first.
        resource_tracker.ensure_running()
        try:
            for rank in range(self.size):
                member = Membership(rank, self.size, barrier)
                with _starting, _interrupt_deferred(), warnings.catch_warnings():
                    # A worker takes no lock that another thread could have held at the fork.
                    warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)
                    ours, theirs = context.Pipe()
                    self.pipes.append(ours)
                    with theirs:
                        arguments = (make_worker, member, theirs, cpus[rank], self.inherited)
                        process = context.Process(target=_serve, args=arguments, daemon=True)
                        process.start()
                    self.processes.append(process)
        except BaseException:
            self.close()
            raise

    def run(self, command: str, *arguments: Any, tick: Callable[[], object]) -> list[Any]:
        message = Message((command, arguments), self.inherited)
        for pipe in self.pipes:
            with suppress(ConnectionError):  # a death is diagnosed below
                message.send(pipe)
        replies: dict[int, Any] = {}
        sentinels = [process.sentinel for process in self.processes]
        while len(replies) < self.size:
            ready = wait([*self.pipes, *sentinels], TICK)
            for rank, (pipe, process) in enumerate(zip(self.pipes, self.processes, strict=True)):
                if pipe in ready:
                    replies[rank] = self._read_reply(rank)
                elif process.sentinel in ready or not (ready or process.is_alive()):
                    raise self._obituary(rank)
            tick()
        if not self.has_answered:
            # All have opened the barrier's semaphores. Dropping it removes their names, which
            # would outlive a killed parent; only its counters must stay allocated.
            self.barrier, self.has_answered = getattr(self.barrier, "_wrapper", None), True
        return [replies[rank] for rank in range(self.size)]

    def _read_reply(self, rank: int) -> Any:
        try:
            succeeded, reply = self.pipes[rank].recv()
        except (EOFError, OSError):
            raise self._obituary(rank) from None
        if not succeeded:
            raise WorkerError(f"worker {rank} raised {reply}")
        return reply

    def _obituary(self, rank: int) -> WorkerError:
        process = self.processes[rank]
        process.join(1)
        status = process.exitcode
        if status is not None and status < 0:
            name = {int(known): known.name for known in signal.Signals}.get(-status, -status)
            hint = ", as happens when memory runs out" if status == -signal.SIGKILL else ""
            return WorkerError(f"worker {rank} was killed by signal {name}{hint}")
        hint = ""
        if not self.has_answered and self.start_method != "fork":
            hint = (
                f" while starting. With start_method={self.start_method!r} a script must call "
                "train under `if __name__ == '__main__':`, and not from joblib's workers"
            )
        return WorkerError(f"worker {rank} exited with status {status}{hint}")

    def dismiss(self) -> None:
        for process in self.processes:
            process.kill()

    def close(self) -> None:
        with _interrupt_deferred():
            self.dismiss()
            while self.processes:
                process = self.processes.pop()
                process.join()
                with suppress(ValueError):  # another thread reaped it, and has yet to note that
                    process.close()
            while self.pipes:
                self.pipes.pop().close()
            self.barrier, self.inherited = None, []


@contextmanager
def _interrupt_deferred() -> Iterator[None]:
    """Hold Ctrl-C back, so that no child is lost track of. A child starts with it blocked."""
    interrupts = []
    handler = signal.getsignal(signal.SIGINT)
    in_charge = threading.current_thread() is threading.main_thread() and callable(handler)
    if in_charge:
        signal.signal(signal.SIGINT, lambda *_: interrupts.append(True))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        if in_charge:
            signal.signal(signal.SIGINT, handler)
        if interrupts:
            signal.raise_signal(signal.SIGINT)


def _serve(
    make_worker: Callable[[Membership], Any],
    member: Membership,
    pipe: Connection,
    cpus: list[int] | None,
    inherited: Sequence[np.ndarray],
) -> None:
    """A worker process's whole life."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    if cpus:
        with suppress(OSError, ValueError, psutil.Error):  # pinning is only ever an optimisation
            psutil.Process().cpu_affinity(cpus)
    try:
        worker = make_worker(member)
        while True:
            command, arguments = receive(pipe, inherited)
            pipe.send((True, getattr(worker, command)(*arguments)))
    except Exception as error:
        with suppress(OSError):
            pipe.send((False, f"{error!r}\n\n{traceback.format_exc()}"))
            time.sleep(60)  # until killed, so that the report arrives before the death does
        os._exit(1)


def _exit_with_parent() -> None:
    """Forked siblings hold the sentinel open, so look for a change of parent too."""
    parent: Any = multiprocessing.parent_process()
    forked = multiprocessing.get_start_method(allow_none=True) == "fork"
    while not wait([parent.sentinel], 2 * TICK) and not (forked and os.getppid() != parent.pid):
        pass
    os._exit(1)
