"""Notice a rank that has gone silent, as when its host loses power or is cut off.

MPI would wait for such a rank for ever. No time limit on a collective can tell it from a rank that
is slow, so each rank has a thread that sends a beat to the next rank and listens to the previous.
"""

import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from . import MPI

TIMEOUT_VARIABLE, DEFAULT_TIMEOUT = "ADABATCH_MPI_TIMEOUT", 60.0  # seconds
BEATS_IN_TIMEOUT = 50
PAUSE_WHEN_LEAVING = 0.001  # seconds
BEAT, GOODBYE = range(2)  # tags


def timeout_seconds() -> float:
    text = os.environ.get(TIMEOUT_VARIABLE, DEFAULT_TIMEOUT)
    try:
        if 1 <= (seconds := float(text)) <= 10**9:
            return seconds
    except ValueError:
        pass
    raise ValueError(f"{TIMEOUT_VARIABLE} must be a number of seconds, at least 1; got {text!r}")


@contextmanager
def heartbeat(comm: MPI.Intracomm, timeout: float, alarm: Callable[[str], None]) -> Iterator[None]:
    """All ranks enter and leave together. `alarm` is called from another thread."""
    if comm.size == 1 or min(comm.allgather(MPI.Query_thread())) < MPI.THREAD_MULTIPLE:
        yield
        return
    ring = Ring(comm.Dup(), timeout, alarm)
    thread = threading.Thread(target=ring.run, name="adabatch heartbeat", daemon=True)
    thread.start()
    try:
        yield
    finally:
        ring.leaving.set()
        thread.join()
        ring.comm.Free()


class Ring:
    def __init__(self, comm: MPI.Intracomm, timeout: float, alarm: Callable[[str], None]) -> None:
        self.comm, self.timeout, self.alarm = comm, timeout, alarm
        self.next, self.previous = (comm.rank + 1) % comm.size, (comm.rank - 1) % comm.size
        self.host_of_previous = comm.allgather(MPI.Get_processor_name())[self.previous]
        self.leaving = threading.Event()
        self.sending: list[MPI.Request] = []
        # The pauses since the last beat came. A clock would also count the time for which the
        # whole job was suspended.
        self.silence = 0.0
        self.heard_goodbye = False

    def run(self) -> None:
        pause = self.timeout / BEATS_IN_TIMEOUT
        self._send(BEAT)
        while not self.leaving.wait(pause):
            self._send(BEAT)
            self._listen(pause)
        self._send(GOODBYE)
        self._listen(0)
        while not self.heard_goodbye:
            time.sleep(PAUSE_WHEN_LEAVING)
            self._listen(PAUSE_WHEN_LEAVING)
        MPI.Request.Waitall(self.sending)

    def _send(self, tag: int) -> None:
        self.sending = [request for request in self.sending if not request.Test()]
        self.sending.append(self.comm.Isend(b"", self.next, tag))

    def _listen(self, waited: float) -> None:
        status = MPI.Status()
        self.silence += waited
        while self.comm.Iprobe(self.previous, MPI.ANY_TAG, status):
            self.comm.Recv(bytearray(), self.previous, status.tag)
            self.silence, self.heard_goodbye = 0, status.tag == GOODBYE
        if self.silence > self.timeout and not self.heard_goodbye:
            self.alarm(
                f"has heard nothing from rank {self.previous} on {self.host_of_previous} "
                f"for {self.timeout:g} s ({TIMEOUT_VARIABLE})"
            )
