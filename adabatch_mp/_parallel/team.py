"""Teams of workers, each of which carries out every command: a team of one, and one of processes.

    supervisor ── command ──▶ worker 0 … worker W−1 ◀─▶ shared arrays, barriers
               ◀── reply, or the death of a process ──┘

The supervisor waits on pipes and sentinels only, never at a barrier, which a killed worker may
leave locked. It ends a team in one way, whatever happened: it kills and reaps every worker.

What remains unguarded:

- The weights' segment has a name for an instant, and so have the barrier's semaphores while spawned
  workers open them. If the calling process is killed just then, Python's resource tracker removes
  the names and prints a warning. A kill in the few microseconds before the tracker is told leaves
  one empty file in `/dev/shm`.
- Under `"forkserver"`, Ctrl-C while the workers start may print their tracebacks.
- Python's resource tracker and fork server, and one small descriptor of `multiprocessing`'s heap,
  stay until the program exits. Later calls reuse them.
"""

import gc
import multiprocessing
import os
import signal
import socket
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import resource_tracker
from multiprocessing.connection import wait
from typing import Any

import numpy as np
import psutil

from .._errors import WorkerError, named
from .._kernels.system import BARRIER_BYTES
from . import topology
from .memory import EarlyCopies, Segments, private_zeros, shared_weights, shared_zeros
from .messages import Message, receive
from .serving import TICK, Launch, Membership, open_files, serve
from .threads import interrupt_deferred

Tick = Callable[[], object]  # called now and then while the workers are busy
Allocator = Callable[..., np.ndarray]  # of zeros, given a shape and a type

RECYCLED_BYTES = 2**28, 2**25  # of plain segments, and of those in /dev/shm, which may be small
MOST_HELD = 0.25  # of the available memory, by an idle team
UNKNOWN_STATUS = 255  # what the fork server reports when it does not know

# Only one thread at a time may start or reap a worker. Otherwise a fork could inherit the pipe of
# another thread's half-started worker, and `Process.start` could reap another thread's child.
_children_lock = threading.RLock()
_forking = threading.local()


def _after_fork() -> None:
    global _children_lock
    _children_lock = threading.RLock()
    if is_forking_worker():
        # Collecting the parent's garbage would copy its pages and run its finalizers.
        gc.freeze()
        # multiprocessing closes stdin, which hangs if another thread was reading it at the fork.
        _forking.stdin, sys.stdin = sys.stdin, None


def is_forking_worker() -> bool:
    return bool(getattr(_forking, "worker", False))


os.register_at_fork(after_in_child=_after_fork)


class Team:
    """A team of one, in the calling process."""

    size = 1
    uses_shared_memory = False
    early: EarlyCopies | None = None
    zeros: Allocator = staticmethod(private_zeros)
    empty: Allocator = zeros  # for arrays that are written before they are read
    weights: Allocator = staticmethod(private_zeros)

    def __init__(self, make_worker: Callable[[Membership], Any]) -> None:
        self.worker = make_worker(Membership())

    def native_barrier(self) -> np.ndarray:
        """The memory of a barrier that the kernels can wait at."""
        return self.zeros([BARRIER_BYTES], np.uint8)

    def run(self, command: str, *arguments: Any, tick: Tick = lambda: None) -> list[Any]:
        """Call a method of every worker."""
        self.worker.tick = tick
        try:
            return [getattr(self.worker, command)(*arguments)]
        finally:
            self.worker.tick = None

    def post(self, command: str, *arguments: Any, tick: Tick = lambda: None) -> None:
        """As `run`, but this may return at once. Each worker takes its commands in order."""
        self.run(command, *arguments, tick=tick)

    def close(self) -> None:
        self.worker = None


class ProcessTeam(Team):
    uses_shared_memory = True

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
        self.owed, self.unread = [0] * self.size, 0  # replies, and bytes of the commands
        self.segments = plain, for_weights = Segments(shared_zeros), Segments(shared_weights)
        self.zeros, self.empty, self.weights = plain.zeros, plain.empty, for_weights.zeros
        # A forked worker keeps alive all that the program held at the fork, even what it frees.
        held = psutil.Process().memory_info().rss if start_method == "fork" else 0
        self.may_rest = held < MOST_HELD * topology.available_memory()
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
        member = Membership(rank, self.size, self.barrier, cpus)
        # The fork server's affinity may be out of date, so even an unpinned worker gets ours.
        cpus = cpus or sorted(topology.allowed_cpus())
        with interrupt_deferred(), _children_lock, _starting_worker(self.start_method):
            ours, theirs = socket.socketpair()
            self.pipes.append(ours)
            ours.setblocking(True)  # whatever the program's socket.setdefaulttimeout says
            with theirs:
                files = open_files(but=theirs.fileno()) if self.start_method == "fork" else {}
                start = Launch(self.start_method, cpus, files)
                arguments = (make_worker, member, theirs, self.inherited, start)
                process = context.Process(target=serve, args=arguments, daemon=True)
                process.start()
            self.processes.append(process)

    def run(self, command: str, *arguments: Any, tick: Tick = lambda: None) -> list[Any]:
        self.post(command, *arguments, tick=tick)
        replies = self._replies(tick)
        return [replies[rank] for rank in range(self.size)]

    def recycle(self, wanted: bool) -> None:
        """Whether this training uses the last one's shared memory, and leaves some for the next.

        If so, only one thread may allocate.
        """
        for segments, room in zip(self.segments, RECYCLED_BYTES, strict=True):
            segments.room, segments.spare = (room, segments.spare) if wanted else (0, [])

    def cancel_copies(self) -> None:
        if self.early:
            self.early.cancel()
        self.early = None

    def rest(self) -> bool:
        """Have the workers forget this training. Say if they can be kept for another."""
        if any(self.owed) or not self.may_rest or os.getpid() != self.supervisor:
            return False
        self.inherited = []
        self.cancel_copies()
        for segments in self.segments:
            segments.take_back()
        self.post("forget")
        _active_children().difference_update(self.processes)  # the program may wait for all those
        return True

    def wake(self) -> bool:
        """Say if all the workers have lived through their rest."""
        try:
            self._replies(lambda: None)
        except WorkerError:
            return False
        _active_children().update(self.processes)
        return not wait([process.sentinel for process in self.processes], 0)

    def post(self, command: str, *arguments: Any, tick: Tick = lambda: None) -> None:
        message = Message((command, arguments), self.inherited, self.empty)
        self.unread += message.buffer.tell()
        # Sending must not block on a busy worker, as it would not notice another's death.
        if 4 * self.unread > self.pipes[0].getsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF):
            self._replies(tick)
            self.unread = message.buffer.tell()
        self.owed = [count + 1 for count in self.owed]
        for pipe in self.pipes:
            with suppress(ConnectionError):  # a death is diagnosed when its reply is missed
                message.send(pipe)

    def _replies(self, tick: Tick) -> dict[int, Any]:
        """Wait for all that are owed, and return each worker's last."""
        replies: dict[int, Any] = {}
        while any(self.owed):
            replies |= self._listen()
            tick()
        self.has_answered, self.unread = self.has_answered or bool(replies), 0
        return replies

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
        self.owed[rank] -= 1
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

    def close(self) -> None:
        if os.getpid() != self.supervisor:  # a copy, in a process that the program forked
            return
        with interrupt_deferred(), _children_lock:
            for process in self.processes:
                process.kill()
            while self.processes:
                _reap(self.processes.pop())
            while self.pipes:
                self.pipes.pop().close()
            self.barrier, self.inherited = None, []
            self.cancel_copies()
            for segments in self.segments:
                segments.spare, segments.lent = [], []

    def __del__(self) -> None:
        # Ctrl-C may have struck just before `close` began to defer it.
        if getattr(self, "pipes", None):
            self.close()


def _active_children() -> set[Any]:
    return multiprocessing.process._children  # type: ignore[attr-defined]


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
