"""A team of threads. They share the caller's memory, and run kernels without the GIL.

The calling thread only supervises, so it is always free for Ctrl-C and the progress bar. A thread
cannot be killed. Instead the supervisor breaks the barriers, and each worker raises at its next
barrier or poll.
"""

import queue
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from .._errors import WorkerError, named
from .._kernels import loops
from . import topology
from .team import TICK, Membership, Team, Tick
from .threads import interrupt_deferred


class ThreadTeam(Team):
    def __init__(
        self,
        make_worker: Callable[[Membership], Any],
        cpus: Sequence[list[int]],
        barrier: threading.Barrier | None,
    ) -> None:
        self.size, self.barrier, self.native = len(cpus), barrier, super().native_barrier()
        self.make_worker, self.cpus, self.dismissed = make_worker, cpus, False
        self.commands: list[queue.SimpleQueue[Any]] = [queue.SimpleQueue() for _ in cpus]
        self.replies: queue.SimpleQueue[tuple[int, Any]] = queue.SimpleQueue()
        self.threads: list[threading.Thread] = []

    def _start(self, rank: int, cpus: list[int]) -> None:
        name = f"adabatch worker {rank}"
        thread = threading.Thread(target=self._serve, args=(rank, cpus), name=name, daemon=True)
        try:
            thread.start()
        except RuntimeError as error:
            remedy = f"raise the limit on threads, or pass {named('workers', 1)}"
            raise WorkerError(f"worker {rank} could not start ({error}); {remedy}") from None
        self.threads.append(thread)

    def native_barrier(self) -> np.ndarray:
        return self.native

    def run(self, command: str, *arguments: Any, tick: Tick = lambda: None) -> list[Any]:
        if not self.threads:  # started only now, when the caller is sure to close the team
            with interrupt_deferred():
                for rank, cpus in enumerate(self.cpus):
                    self._start(rank, cpus)
        for commands in self.commands:
            commands.put((command, arguments))
        replies: dict[int, Any] = {}
        while len(replies) < self.size:
            with suppress(queue.Empty):
                rank, reply = self.replies.get(timeout=TICK)
                if isinstance(reply, BaseException):
                    raise WorkerError(f"worker {rank} raised {reply!r}") from reply
                replies[rank] = reply
            tick()
        return [replies[rank] for rank in range(self.size)]

    def close(self) -> None:
        with interrupt_deferred():
            self.dismissed = True
            loops.break_barrier(self.native)
            if self.barrier is not None:
                self.barrier.abort()
            for commands in self.commands:
                commands.put(None)
            while self.threads:
                self.threads.pop().join()

    def _serve(self, rank: int, cpus: list[int]) -> None:
        """A worker thread's whole life."""
        try:
            worker = self.make_worker(Membership(rank, self.size, self.barrier, cpus))
            topology.wake_gently()
            worker.tick = self._raise_if_dismissed
            while order := self._next_command(rank, cpus):
                command, arguments = order
                self.replies.put((rank, getattr(worker, command)(*arguments)))
        except BaseException as error:
            if not self.dismissed:
                self.replies.put((rank, error))

    def _next_command(self, rank: int, cpus: list[int]) -> tuple[str, tuple[Any, ...]] | None:
        with topology.parked(cpus):
            return self.commands[rank].get()

    def _raise_if_dismissed(self) -> None:
        if self.dismissed:
            raise threading.BrokenBarrierError
