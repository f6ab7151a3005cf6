"""Arrays in shared or private memory, on huge pages where there are any.

A segment has no name, or loses it as soon as it is made, so it cannot outlive those that map it.
"""

import errno
import math
import mmap
import os
import resource
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from multiprocessing.shared_memory import SharedMemory
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike

from .._errors import named
from .._kernels.system import HUGE_PAGE, Mapping, memory_file
from .threads import interrupt_deferred, map_blocks

EARLY_BLOCK = 2**22  # numbers; after each, the thread has to wait for the GIL
MOST_LENT = 24  # segments to use again; each holds a descriptor

view: Any = np.ndarray  # NumPy's stubs would not accept a Mapping as the buffer


def private_zeros(shape: Sequence[int], dtype: DTypeLike, used: float = 1) -> np.ndarray:
    """Zeros that cost nothing until touched, on huge pages where there are any.

    If only a small share will be `used`, huge pages would be mostly waste.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < HUGE_PAGE // 2:
        return np.zeros(shape, dtype)
    if used < 1 and used * size < HUGE_PAGE:  # np.zeros would ask for huge pages too
        return view(shape, dtype, mmap.mmap(-1, size, mmap.MAP_PRIVATE))
    return view(shape, dtype, Mapping(_whole_pages(size)))


def shared_weights(shape: Sequence[int], dtype: DTypeLike) -> np.ndarray:
    """Zeros from `multiprocessing.shared_memory`, if /dev/shm has room for them."""
    return _in_first_with_room([_posix_segment, _memory_file, _temporary_file], shape, dtype)


def shared_zeros(shape: Sequence[int], dtype: DTypeLike) -> np.ndarray:
    """Shared zeros, by preference in a memory file, which is cheaper to make than a segment."""
    return _in_first_with_room([_memory_file, _posix_segment, _temporary_file], shape, dtype)


class Segments:
    """Shared arrays from one source, for one training after another.

    A new segment costs several times as much as clearing an old one, so some are used again.
    """

    def __init__(self, make: Callable[[Sequence[int], DTypeLike], np.ndarray]) -> None:
        self.make = make
        self.spare: list[Mapping] = []
        self.lent: list[Mapping] = []
        self.room = 0  # in bytes, for those that are to be used again

    def empty(self, shape: Sequence[int], dtype: DTypeLike) -> np.ndarray:
        return self._lend(shape, dtype)[0]

    def zeros(self, shape: Sequence[int], dtype: DTypeLike) -> np.ndarray:
        array, is_new = self._lend(shape, dtype)
        if not is_new:
            array.reshape(-1).view(np.uint8).fill(0)
        return array

    def take_back(self) -> None:
        """No array that was handed out so far may be used any more."""
        self.spare, self.lent, self.room = self.lent, [], 0

    def _lend(self, shape: Sequence[int], dtype: DTypeLike) -> tuple[np.ndarray, bool]:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        fitting = [
            spare for spare in self.spare if size <= spare.size <= max(_padded(size), 2 * size)
        ]
        if fitting:
            self.spare.remove(mapping := min(fitting, key=lambda spare: spare.size))
        array: Any = view(shape, dtype, mapping) if fitting else self.make(shape, dtype)
        held = sum(lent.size for lent in self.lent)
        if held + array.base.size <= self.room and len(self.lent) < MOST_LENT:
            self.lent.append(array.base)
        return array, not fitting


def _in_first_with_room(
    homes: Sequence[Callable[[int], int]], shape: Sequence[int], dtype: DTypeLike
) -> np.ndarray:
    size = _padded(math.prod(shape) * np.dtype(dtype).itemsize)
    # SharedMemory would fail too, but with a traceback from the resource tracker.
    if 0 <= (limit := resource.getrlimit(resource.RLIMIT_FSIZE)[0]) < size:
        reason = f"cannot share {size:,} bytes under a file size limit (ulimit -f) of {limit:,}"
        raise OSError(errno.EFBIG, f"{reason}; raise it, or pass {named('workers', 1)}")
    for open_segment in homes:
        try:
            with interrupt_deferred():
                mapping = Mapping(size, open_segment(size))
            _reserve(mapping)
            return view(shape, dtype, mapping)
        except OSError as error:
            code, reason = error.errno, str(error.strerror)
    raise OSError(
        code,
        f"cannot share {size:,} bytes in /dev/shm, in memory or in a temporary file ({reason}); "
        f"make room, or pass {named('workers', 1)}",
    )


def _padded(size: int) -> int:
    return max(1, size) if size < HUGE_PAGE // 2 else _whole_pages(size)


def _whole_pages(size: int) -> int:
    return -(-size // HUGE_PAGE) * HUGE_PAGE


def _posix_segment(size: int) -> int:
    # Fail here if two descriptors are not free: SharedMemory would upset the resource tracker.
    for spare in os.pipe():
        os.close(spare)
    segment = SharedMemory(create=True, size=size)
    try:
        segment.unlink()
        return os.dup(segment._fd)  # type: ignore[attr-defined]
    finally:
        segment.close()


def _memory_file(size: int) -> int:
    with open(memory_file(), "wb", buffering=0) as file:
        return _resized(file, size)


def _temporary_file(size: int) -> int:
    with tempfile.TemporaryFile() as file:
        return _resized(file, size)


def _resized(file: IO[bytes], size: int) -> int:
    file.truncate(size)
    return os.dup(file.fileno())


def _reserve(mapping: Mapping) -> None:
    """Claim a segment's pages now. Running out of them during training would raise SIGBUS."""
    descriptor, size = mapping.descriptor, mapping.size
    try:
        room = os.fstatvfs(descriptor)
    except OSError:  # macOS keeps segments on no file system
        return
    # Check first, since a failed claim fills /dev/shm for a moment. 0 blocks means no limit.
    if room.f_blocks and room.f_bavail * room.f_frsize < size:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def make_huge(pages: slice) -> None:
        # One huge page is far cheaper than 512 small ones, which every process must fault in.
        for offset in range(pages.start * HUGE_PAGE, pages.stop * HUGE_PAGE, HUGE_PAGE):
            os.posix_fallocate(descriptor, offset, 1)
            if not mapping.collapse(offset):
                return

    if hasattr(os, "posix_fallocate"):
        map_blocks(make_huge, size // HUGE_PAGE, size // 16, None)
        os.posix_fallocate(descriptor, 0, size)


def copy_into(target: np.ndarray, source: np.ndarray, threads: int | None = None) -> np.ndarray:
    def copy(block: slice) -> None:
        target[block] = source[block]

    map_blocks(copy, len(source), source.nbytes // 32, threads)
    return target


class EarlyCopies:
    """Copies that a thread begins while the caller does something else."""

    def __init__(self, owner: object, targets: list[np.ndarray], sources: list[np.ndarray]) -> None:
        self.owner, self.targets = owner, targets
        self.waiting = deque(
            (target[first : first + EARLY_BLOCK], source[first : first + EARLY_BLOCK])
            for target, source in zip(targets, sources, strict=True)
            for first in range(0, len(source), EARLY_BLOCK)
        )
        self.thread = threading.Thread(target=self._copy, daemon=True)
        with suppress(RuntimeError):  # out of threads: `finish` does it all
            self.thread.start()

    def finish(self) -> list[np.ndarray]:
        self._copy()
        if self.thread.is_alive():
            self.thread.join()
        return self.targets

    def cancel(self) -> None:
        self.waiting.clear()
        self.finish()

    def _copy(self) -> None:
        with suppress(IndexError):  # none is left
            while True:
                np.copyto(*self.waiting.popleft())
