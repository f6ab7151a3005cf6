"""Arrays in shared memory, and messages that carry them by descriptor, not by value.

A segment loses its name as soon as it is made, so nothing can outlive the processes that map it.
"""

import io
import math
import os
import pickle
import socket
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from multiprocessing.shared_memory import SharedMemory
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._kernels.system import HUGE_PAGE, Mapping
from .threads import map_blocks

LARGEST_BY_VALUE = 2**15  # bytes


def private_zeros(shape: Sequence[int], dtype: DTypeLike) -> np.ndarray:
    """Zeros that cost nothing until touched, on huge pages where there are any."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < HUGE_PAGE // 2:
        return np.zeros(shape, dtype)
    return np.ndarray(shape, dtype, Mapping(_whole_pages(size)))


def shared_zeros(shape: Sequence[int], dtype: DTypeLike) -> np.ndarray:
    size = max(1, math.prod(shape) * np.dtype(dtype).itemsize)
    size = size if size < HUGE_PAGE // 2 else _whole_pages(size)
    # /dev/shm may be small or absent. The other two are bounded only by memory and by disk.
    for open_segment in (_posix_segment, _memory_file):
        with suppress(OSError, AttributeError):
            return np.ndarray(shape, dtype, _reserve(open_segment(size), size))
    return np.ndarray(shape, dtype, _reserve(_temporary_file(size), size))


def _whole_pages(size: int) -> int:
    return -(-size // HUGE_PAGE) * HUGE_PAGE


def _posix_segment(size: int) -> int:
    segment = SharedMemory(create=True, size=size)
    try:
        segment.unlink()
        return os.dup(segment._fd)  # type: ignore[attr-defined]
    finally:
        segment.close()


def _memory_file(size: int) -> int:
    descriptor = os.memfd_create("adabatch")
    os.ftruncate(descriptor, size)
    return descriptor


def _temporary_file(size: int) -> int:
    with tempfile.TemporaryFile() as file:
        file.truncate(size)
        return os.dup(file.fileno())


def _reserve(descriptor: int, size: int) -> Mapping:
    """Map a segment and claim its pages now: found missing later, they would raise SIGBUS."""
    mapping = Mapping(size, descriptor)

    def make_huge(pages: slice) -> None:
        # Far cheaper than 512 small pages, each to be faulted in by every process.
        for offset in range(pages.start * HUGE_PAGE, pages.stop * HUGE_PAGE, HUGE_PAGE):
            os.posix_fallocate(descriptor, offset, 1)
            if not mapping.collapse(offset):
                return

    if hasattr(os, "posix_fallocate"):
        map_blocks(make_huge, size // HUGE_PAGE, size // 8, None)
        os.posix_fallocate(descriptor, 0, size)
    return mapping


def copy_into(target: np.ndarray, source: np.ndarray, threads: int | None = None) -> np.ndarray:
    def copy(block: slice) -> None:
        target[block] = source[block]

    map_blocks(copy, len(source), source.nbytes // 4, threads)
    return target


def to_shared(array: np.ndarray) -> np.ndarray:
    """The array itself if it is shared or small enough to send by value, else a shared copy."""
    if array.nbytes <= LARGEST_BY_VALUE or _shared_mapping(array):
        return array
    return copy_into(shared_zeros(array.shape, array.dtype), array)


def _shared_mapping(array: Any) -> Mapping | None:
    while isinstance(array, np.ndarray):
        array = array.base
    return array if isinstance(array, Mapping) and array.descriptor >= 0 else None


class Message(pickle.Pickler):
    """A value pickled once for all workers. `inherited` are arrays that they have by fork."""

    def __init__(self, value: object, inherited: Sequence[np.ndarray]) -> None:
        self.buffer = io.BytesIO()
        super().__init__(self.buffer)
        self.inherited = inherited
        self.mappings: list[Mapping] = []
        self.dump(value)

    def persistent_id(self, value: object) -> object:
        if not isinstance(value, np.ndarray):
            return None
        for number, array in enumerate(self.inherited):
            if array is value:
                return number
        array = to_shared(value)
        mapping = _shared_mapping(array)
        if mapping is None:
            return None
        self.mappings.append(mapping)
        offset = array.__array_interface__["data"][0] - mapping.address
        return mapping.size, array.shape, array.dtype.str, offset, array.strides

    def send(self, connection: Connection) -> None:
        with _as_socket(connection) as channel:
            socket.send_fds(channel, [b"."], [mapping.descriptor for mapping in self.mappings])
        connection.send_bytes(self.buffer.getvalue())


def receive(connection: Connection, inherited: Sequence[np.ndarray]) -> Any:
    with _as_socket(connection) as channel:
        descriptors = socket.recv_fds(channel, 1, 64)[1]

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, key: Any) -> np.ndarray:
            if isinstance(key, int):
                return inherited[key]
            size, shape, dtype, offset, strides = key
            return np.ndarray(shape, dtype, Mapping(size, descriptors.pop(0)), offset, strides)

    return Unpickler(io.BytesIO(connection.recv_bytes())).load()


@contextmanager
def _as_socket(connection: Connection) -> Iterator[socket.socket]:
    with socket.socket(fileno=os.dup(connection.fileno())) as channel:
        channel.setblocking(True)  # whatever the program's socket.setdefaulttimeout says
        yield channel
