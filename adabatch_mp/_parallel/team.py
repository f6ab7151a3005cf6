"""Teams of workers, each of which carries out every command: a team of one, and one of processes.

    supervisor ── command ──▶ worker 0 … worker W−1 ◀─▶ shared arrays, barriers
               ◀── reply, or the death of a process ──┘

The supervisor waits on pipes and sentinels only, never at a barrier, which a killed worker may
leave locked. It ends a team in one way, whatever happened: it kills and reaps every worker.
"""

import gc
import multiprocessing
import os
import signal
import socket
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import resource_tracker
from multiprocessing.connection import wait
from typing import Any, NamedTuple

import numpy as np
import psutil

from .._errors import WorkerError, named
from .._kernels.system import BARRIER_BYTES
from . import topology
from .memory import private_zeros, shared_weights, shared_zeros
from .messages import Message, receive
from .threads import interrupt_deferred

Allocator = Callable[..., np.ndarray]  # of zeros, given a shape and a type

TICK = 0.1  # seconds between looks at the workers and the progress bar
UNKNOWN_STATUS = 255  # what the fork server reports when it does not know

# Only one thread at a time may start or reap a worker. Otherwise a fork could inherit the pipe of
# another thread's half-started worker, and `Process.start` could reap another thread's child.
_children_lock = threading.RLock()
_forking = threading.local()


def _after_fork() -> None:
    global _children_lock
    _children_lock = threading.RLock()
    if getattr(_forking, "worker", False):
        # Collecting the parent's garbage would copy its pages and run its finalizers.
        gc.freeze()
        # multiprocessing closes stdin, which hangs if another thread was reading it at the fork.
        _forking.stdin, sys.stdin = sys.stdin, None


os.register_at_fork(after_in_child=_after_fork)


class Membership(NamedTuple):
    rank: int = 0
    size: int = 1
    barrier: Any = None  # a Barrier of multiprocessing or threading, where there is one


class Team:
    """A team of one, in the calling process."""

    size = 1
    uses_shared_memory = False
    zeros: Allocator = staticmethod(private_zeros)
    weights: Allocator = staticmethod(private_zeros)

    def __init__(self, make_worker: Callable[[Membership], Any]) -> None:
        self.worker = make_worker(Membership())

    def native_barrier(self) -> np.ndarray:
        """The memory of a barrier that the kernels can wait at."""
        return self.zeros([BARRIER_BYTES], np.uint8)

    def run(
        self, command: str, *arguments: Any, tick: Callable[[], object] = lambda: None
    ) -> list[Any]:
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
    uses_shared_memory = True
    zeros, weights = staticmethod(shared_zeros), staticmethod(shared_weights)

    def __init__(
        self,
        make_worker: Callable[[Membership], Any],
        cpus: Sequence[list[int]],
        start_method: str,
        make_barrier: Callable[[], Any],
        inherited: Sequence[np.ndarray],
    ) -> None:
        self.size, self.start_method = len(cpus), start_method
        self.inherited = inherited if start_method == "fork" else []
        self.processes: list[Any] = []
        self.pipes: list[socket.socket] = []
        self.barrier, self.has_answered = make_barrier() if start_method == "fork" else None, False
        self.supervisor = os.getpid()
        try:
            _start_helpers(start_method)
            for rank in range(self.size):
                self._start(make_worker, rank, cpus[rank])
            if start_method != "fork":
                self._hand_out_barrier(make_barrier)
        except BaseException:
            self.close()
            raise

    def _hand_out_barrier(self, make_barrier: Callable[[], Any]) -> None:
        """Send spawned workers the barrier. Its semaphores have names, which a killed parent would
        leave behind, so it is made after the slow imports and dropped once all have opened it."""
        self.run("answer")
        self.barrier = make_barrier()
        self.run("adopt", self.barrier)
        with interrupt_deferred():  # Ctrl-C inside a finalizer would be lost
            self.barrier = getattr(self.barrier, "_wrapper", None)  # keep only its shared memory

    def _start(self, make_worker: Callable[[Membership], Any], rank: int, cpus: list[int]) -> None:
        context: Any = multiprocessing.get_context(self.start_method)
        member = Membership(rank, self.size, self.barrier)
        # The fork server's affinity may be out of date, so even an unpinned worker gets ours.
        cpus = cpus or sorted(topology.allowed_cpus())
        with interrupt_deferred(), _children_lock, _starting_worker(self.start_method):
            ours, theirs = socket.socketpair()
            self.pipes.append(ours)
            ours.setblocking(True)  # whatever the program's socket.setdefaulttimeout says
            with theirs:
                arguments = (make_worker, member, theirs, cpus, self.inherited, self.start_method)
                process = context.Process(target=_serve, args=arguments, daemon=True)
                process.start()
            self.processes.append(process)

    def run(
        self, command: str, *arguments: Any, tick: Callable[[], object] = lambda: None
    ) -> list[Any]:
        message = Message((command, arguments), self.inherited)
        for pipe in self.pipes:
            with suppress(ConnectionError):  # a death is diagnosed below
                message.send(pipe)
        replies: dict[int, Any] = {}
        while len(replies) < self.size:
            replies |= self._listen()
            tick()
        self.has_answered = True
        return [replies[rank] for rank in range(self.size)]

    def _listen(self) -> dict[int, Any]:
        """The replies that have come, by rank."""
        ready = wait([*self.pipes, *(process.sentinel for process in self.processes)], TICK)
        replies = {}
        for rank, (pipe, process) in enumerate(zip(self.pipes, self.processes, strict=True)):
            # A process that the program forked meanwhile may hold a dead worker's ends open.
            dead = process.sentinel in ready if ready else _exit_status(process, 0) is not None
            if pipe in ready or (dead and wait([pipe], 0)):  # it may have sent an error first
                replies[rank] = self._read_reply(rank)
            elif dead:
                raise self._death_error(rank)
        return replies

    def _read_reply(self, rank: int) -> Any:
        try:
            succeeded, reply = receive(self.pipes[rank])
        except (EOFError, ConnectionError):
            raise self._death_error(rank) from None
        if not succeeded:
            raise WorkerError(f"worker {rank} raised {reply}")
        return reply

    def _death_error(self, rank: int) -> WorkerError:
        status = _exit_status(self.processes[rank], 1)
        if status is not None and status < 0:
            name = {int(known): known.name for known in signal.Signals}.get(-status, -status)
            hint = ", as happens when memory runs out" if status == -signal.SIGKILL else ""
            return WorkerError(f"worker {rank} was killed by signal {name}{hint}")
        if status in (None, UNKNOWN_STATUS):
            return WorkerError(f"worker {rank} died, and the system did not say how")
        hint = ""
        if not self.has_answered and self.start_method != "fork":
            hint = (
                f" while starting. With {named('start_method', self.start_method)} a script must "
                "call train under `if __name__ == '__main__':`, and not from joblib's workers"
            )
        return WorkerError(f"worker {rank} exited with status {status}{hint}")

    def dismiss(self) -> None:
        for process in self.processes:
            process.kill()

    def close(self) -> None:
        if os.getpid() != self.supervisor:  # a copy, in a process that the program forked
            return
        with interrupt_deferred(), _children_lock:
            self.dismiss()
            while self.processes:
                _reap(self.processes.pop())
            while self.pipes:
                self.pipes.pop().close()
            self.barrier, self.inherited = None, []

    def __del__(self) -> None:
        # Ctrl-C may have struck just before `close` began to defer it.
        if getattr(self, "pipes", None):
            self.close()


def _start_helpers(start_method: str) -> None:
    """Start multiprocessing's own processes, which outlast the team, before SIGINT is blocked."""
    with interrupt_deferred():
        resource_tracker.ensure_running()
        if start_method == "forkserver":
            from multiprocessing import forkserver

            forkserver.ensure_running()


@contextmanager
def _starting_worker(start_method: str) -> Iterator[None]:
    """Block SIGINT, so that a new worker cannot get one before it has begun to ignore them."""
    with ExitStack() as stack:
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
        stack.callback(setattr, _forking, "worker", False)
        _forking.worker = start_method == "fork"
        if _forking.worker and sys.version_info >= (3, 12):
            # A worker takes no lock that another thread could have held at the fork.
            stack.enter_context(warnings.catch_warnings())
            warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)
        yield


def _exit_status(process: Any, timeout: float) -> int | None:
    with _children_lock:
        process.join(timeout)
        return process.exitcode


def _reap(process: Any) -> None:
    process.join()
    if process.exitcode is None:
        # The program ignores SIGCHLD, or reaps children itself. Left as it is, multiprocessing
        # would keep the descriptors, and at exit signal whoever has the process id by then.
        process._popen.returncode = UNKNOWN_STATUS
    process.close()


def _serve(
    make_worker: Callable[[Membership], Any],
    member: Membership,
    pipe: socket.socket,
    cpus: list[int],
    inherited: Sequence[np.ndarray],
    start_method: str,
) -> None:
    """A worker process's whole life."""
    try:
        _leave_signals_to_parent()
        pipe.setblocking(True)
        topology.pin_process(cpus)
        threading.Thread(target=_exit_with_parent, args=[start_method], daemon=True).start()
        worker = make_worker(member)
        while True:
            command, arguments = receive(pipe, inherited)
            Message((True, getattr(worker, command)(*arguments))).send(pipe)
    except Exception as error:
        Message((False, f"{error!r}\n\n{traceback.format_exc()}")).send(pipe)
    finally:
        os._exit(1)  # without flushing the parent's buffers or running its exit handlers


def _leave_signals_to_parent() -> None:
    """A signal to the whole job must run the program's handler once, not once in each worker."""
    for number in signal.Signals:
        if number == signal.SIGINT or callable(signal.getsignal(number)):
            signal.signal(number, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # multiprocessing relies on it at exit
    signal.pthread_sigmask(signal.SIG_SETMASK, [])


def _exit_with_parent(start_method: str) -> None:
    """The parent's other children keep its sentinel open, so also check that it is alive."""
    parent: Any = multiprocessing.parent_process()
    while not wait([parent.sentinel], 2 * TICK) and (
        psutil.pid_exists(parent.pid)
        if start_method == "forkserver"
        else os.getppid() == parent.pid
    ):
        pass
    os._exit(1)
