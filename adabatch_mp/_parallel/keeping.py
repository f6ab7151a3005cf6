"""A team of processes waits a little for the next training.

Starting and ending a process takes about 10 ms, which is more than a second core saves in a short
training. So after one that went well, the team is kept for a few seconds.

New workers inherit X. Kept ones get a copy, which a thread makes while the settings are chosen;
above 64 MB a worker they are replaced. Threads read the caller's arrays. The caller does not wait
for workers to set themselves up, and scores trial steps on several threads.

- Kept workers use no CPU, end with the program however it ends, and are replaced if one has died.
- They hold none of the program's pipes, sockets or open files, except standard output and error,
  and are not among `multiprocessing.active_children()`. A thread of the program ends them, and so
  does its own next fork.
- They hold up to 256 MB of shared memory, and 32 MB more in `/dev/shm`.
- A forked worker also keeps alive what the program held at the fork, mapped files included. So none
  is kept if that was over a quarter of the available memory.
"""

import atexit
import os
import threading
import time
from collections.abc import Callable

from .team import TICK, ProcessTeam, is_forking_worker
from .threads import interrupt_deferred

IDLE_SECONDS = 10.0


class _Keeper:
    """Holds the idle team. Its thread closes that in the end, and then ends too."""

    def __init__(self) -> None:
        self.changed = threading.Condition()
        self.team: ProcessTeam | None = None
        self.kind: object = None
        self.deadline = 0.0
        self.thread: threading.Thread | None = None

    def swap(self, team: ProcessTeam | None, kind: object) -> ProcessTeam | None:
        """Put this team in place of the idle one. That is returned if it is of this kind."""
        with interrupt_deferred(), self.changed:
            old, alike = self.team, self.kind == kind
            self.team, self.kind, self.deadline = team, kind, time.monotonic() + IDLE_SECONDS
            if old and (team or not alike):
                old.close()
                old = None
            if team and not self.thread:
                self._start_thread()
            return old

    def _start_thread(self) -> None:
        self.thread = threading.Thread(target=self._expire, name="adabatch keeper", daemon=True)
        try:
            self.thread.start()
        except RuntimeError:  # out of threads, or the program is ending
            self.thread = None
            self.swap(None, None)

    def _expire(self) -> None:
        with self.changed:
            while (left := self.deadline - time.monotonic()) > 0:
                self.changed.wait(left)
            self.thread = None
            self.swap(None, None)


_keeper = _Keeper()


def keep(team: ProcessTeam, kind: object) -> None:
    """Keep the team for a training that wants this kind, or else close it."""
    if IDLE_SECONDS and team.rest():
        _keeper.swap(team, kind)
    else:
        team.close()


def lend(kind: object, prepare: Callable[[ProcessTeam], object]) -> None:
    """If the idle team is of this kind, do something with it, and leave it idle."""
    with interrupt_deferred(), _keeper.changed:
        if _keeper.team and _keeper.kind == kind:
            prepare(_keeper.team)


def take(kind: object) -> ProcessTeam | None:
    """The idle team, if it is of this kind and well. Any other is closed."""
    team = _keeper.swap(None, kind)
    is_well = False
    try:
        is_well = team is not None and team.wake()
    finally:
        if team and not is_well:
            team.close()
    return team if is_well else None


def end_idle_team() -> None:
    with interrupt_deferred():
        with _keeper.changed:
            _keeper.swap(None, None)
            thread, _keeper.deadline = _keeper.thread, 0
            _keeper.changed.notify()
        if thread:
            thread.join(TICK)


def _before_fork() -> None:
    """The program's own child must not inherit an idle team's memory, or a lock of its thread."""
    if not is_forking_worker():
        end_idle_team()


def _after_fork() -> None:
    global _keeper
    _keeper = _Keeper()  # the team and the thread are the parent's


atexit.register(end_idle_team)
os.register_at_fork(before=_before_fork, after_in_child=_after_fork)
