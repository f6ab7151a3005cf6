"""Passes that the calling process spreads over threads, all joined before any fork."""

import contextvars
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, Generic, TypeVar

from .topology import usable_cpu_count

Item = TypeVar("Item")
Result = TypeVar("Result")

SMALLEST_SHARE = 2**19  # the least work, in about nanoseconds, that pays for a thread
LARGEST_BLOCK = 2**23  # Ctrl-C has to wait for running blocks, so keep them short


class cached_property(Generic[Result]):
    """Before Python 3.12, the one in functools takes a lock, which could be held at a fork."""

    def __init__(self, compute: Callable[[Any], Result]) -> None:
        self.compute = compute

    def __get__(self, instance: Any, owner: type | None = None) -> Result:
        if instance is None:
            return self  # type: ignore[return-value]
        return vars(instance).setdefault(self.compute.__name__, self.compute(instance))


def map_threads(
    function: Callable[[Item], Result], items: Sequence[Item], threads: int
) -> list[Result]:
    """Map in order. The first error, in that order, is raised."""
    if threads <= 1 or len(items) <= 1:
        return [function(item) for item in items]
    # Not a ThreadPoolExecutor, which refuses work once the main thread has ended.
    waiting = deque(range(len(items)))
    results: dict[int, Result] = {}
    errors: dict[int, Exception] = {}

    def work() -> None:
        with suppress(IndexError):  # none is left
            while True:
                number = waiting.popleft()
                try:
                    results[number] = function(items[number])
                except Exception as error:
                    errors[number] = error
                    waiting.clear()

    helpers = []
    try:
        with interrupt_deferred(), suppress(RuntimeError):  # out of threads: use fewer
            for _ in range(min(threads, len(items)) - 1):
                helper = threading.Thread(target=contextvars.copy_context().run, args=[work])
                helper.start()
                helpers.append(helper)
        work()
    finally:
        waiting.clear()
        for helper in helpers:
            helper.join()
    if errors:
        raise errors[min(errors)]
    return [results[number] for number in range(len(items))]


@contextmanager
def interrupt_deferred() -> Iterator[None]:
    """Hold Ctrl-C back until the block ends, so that what the block creates can be cleaned up."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    interrupts = []
    signal.signal(signal.SIGINT, lambda *details: interrupts.append(details))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if interrupts:
            handler(*interrupts.pop())


def thread_count(work: float, limit: int | None) -> int:
    """How many threads `work` pays for, up to `limit` and the usable CPUs."""
    worthwhile = int(work // SMALLEST_SHARE)
    if worthwhile < 2 or limit == 1:
        return 1
    return min(worthwhile, usable_cpu_count(), limit or worthwhile)


def map_blocks(
    function: Callable[[slice], Result], size: int, work: int, threads: int | None
) -> list[Result]:
    """Map over slices that cover range(size), which is `work` in all."""
    threads = thread_count(work, threads)
    blocks = max(1, min(size, max(work // LARGEST_BLOCK, 1 if threads == 1 else 4 * threads)))
    slices = [share(size, block, blocks) for block in range(blocks)]
    return map_threads(function, slices if size else [], threads)


def share(size: int, rank: int, ranks: int) -> slice:
    """One of `ranks` nearly equal slices of range(size)."""
    return slice(size * rank // ranks, size * (rank + 1) // ranks)
