"""A thread that trains on one chunk, while the caller's thread reads the next.

The source of the chunks is never touched by another thread, since many sources are bound to the
thread that made them. An SQLite connection is one.
"""

import contextvars
import queue
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from .._parallel.team import TICK, Team
from .._parallel.threads import interrupt_deferred


class Background:
    def __init__(self, team: Team) -> None:
        self.team = team
        self.jobs: queue.SimpleQueue[Callable[[], object] | None] = queue.SimpleQueue()
        self.results: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.error: BaseException | None = None
        self.interruptible = False
        self.lock = threading.Lock()  # guards `interruptible`
        self.thread = threading.Thread(target=contextvars.copy_context().run, args=[self._serve])

    def submit(self, job: Callable[[], object]) -> None:
        if self.thread.ident is None:  # started only now, when the caller is sure to call `close`
            with interrupt_deferred():
                self.thread.start()
        self.jobs.put(job)

    def result(self) -> Any:
        result = self.results.get()
        self._raise_error()
        return result

    def close(self) -> None:
        self.jobs.put(None)
        if self.thread.ident is not None:
            self.thread.join()
        self.error = None

    @contextmanager
    def watching(self) -> Iterator[None]:
        """While the main thread is in this block, a failure raises there at once, by a signal.

        A source may stall for hours. Other threads learn of a failure when the source yields.
        """
        is_main = threading.current_thread() is threading.main_thread()
        if not is_main or signal.getsignal(signal.SIGURG) != signal.SIG_DFL:
            yield
            return
        signal.signal(signal.SIGURG, self._raise_error)
        try:
            with self.lock:
                self.interruptible = True
            self._raise_error()
            yield
        finally:
            try:
                with self.lock:
                    self.interruptible = False
            finally:
                signal.signal(signal.SIGURG, signal.SIG_DFL)

    def _raise_error(self, *_: object) -> None:
        if self.error is not None:
            raise self.error

    def _serve(self) -> None:
        try:
            while job := self._next_job():
                result = job()
                del job  # it holds a chunk
                self.results.put(result)
        except BaseException as error:
            self.error = error
            self.results.put(None)
            with self.lock:
                if self.interruptible:
                    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGURG)

    def _next_job(self) -> Callable[[], object] | None:
        while True:
            with suppress(queue.Empty):
                return self.jobs.get(timeout=2 * TICK)
            if self.interruptible:  # otherwise the caller's thread may be using the team
                with self.lock:
                    if self.interruptible:
                        self.team.run("answer")  # raises if a worker has died
