"""The memory of a process and its descendants, on Linux.

It is the sum of their proportional set sizes, which counts each shared page once. It is sampled,
so a peak of a few milliseconds can be missed.
"""

import resource
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import psutil

MEGABYTE = 1e6


def tree_bytes(pid: int) -> int:
    total = 0
    with suppress(psutil.Error):
        # The parent first: a worker that exits meanwhile leaves its share of X to the parent.
        for process in [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]:
            with suppress(psutil.Error):
                total += process.memory_full_info().pss
    return total


def peak_bytes(pid: int, done: Callable[[], bool]) -> int:
    peak = 0
    while not done():
        peak = max(peak, tree_bytes(pid))
        time.sleep(0.001)
    return peak


def own_peak_bytes() -> int:
    """The largest resident size of this process so far, as the system recorded it."""
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # On Linux, ru_maxrss starts at the parent's peak.
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024
