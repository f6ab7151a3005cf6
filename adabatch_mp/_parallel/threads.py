"""Passes that the calling process spreads over threads, all joined before any fork."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from .topology import usable_cpu_count

Item = TypeVar("Item")
Result = TypeVar("Result")

SMALLEST_SHARE = 2**19  # units of about a nanosecond; less does not pay for a thread
LARGEST_BLOCK = 2**23  # Ctrl-C waits for the blocks under way


def map_threads(
    function: Callable[[Item], Result], items: Sequence[Item], threads: int
) -> list[Result]:
    """Map in order. The first error, in that order, is raised."""
    if threads <= 1 or len(items) <= 1:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)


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
