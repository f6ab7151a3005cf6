"""Arrays in shared memory, and messages that carry them by descriptor, not by value.

A segment loses its name as soon as it is made, so nothing can outlive the processes that map it.
"""

import array as stdlib_array
import errno
import io
import math
import os
import pickle
import resource
import socket
import tempfile
from collections.abc import Sequence
from multiprocessing.shared_memory import SharedMemory
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike

from .._kernels.system import HUGE_PAGE, Mapping
from .threads import interrupt_deferred, map_blocks

LARGEST_BY_VALUE = 2**15  # bytes
LENGTH_BYTES = 8
MOST_DESCRIPTORS = 64  # in one message
NO_SIGPIPE = getattr(socket, "MSG_NOSIGNAL", 0)  # the program may have made that signal fatal

_array: Any = np.ndarray  # its stubs accept only the buffer types that they list


def private_zeros(shape: Sequence[int], dtype: DTypeLike) -> np.ndarray:
    """Zeros that cost nothing until touched, on huge pages where there are any."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < HUGE_PAGE // 2:
        return np.zeros(shape, dtype)
    return _array(shape, dtype, Mapping(_whole_pages(size)))


def shared_zeros(shape: Sequence[int], dtype: DTypeLike) -> np.ndarray:
    size = max(1, math.prod(shape) * np.dtype(dtype).itemsize)
    size = size if size < HUGE_PAGE // 2 else _whole_pages(size)
    # SharedMemory would fail too, but with a traceback from the resource tracker.
    if 0 <= (limit := resource.getrlimit(resource.RLIMIT_FSIZE)[0]) < size:
        reason = f"cannot share {size:,} bytes under a file size limit (ulimit -f) of {limit:,}"
        raise OSError(errno.EFBIG, f"{reason}; raise it, or pass workers=1")
    # /dev/shm may be small or absent. The other two are bounded only by memory and by disk.
    for open_segment in (_posix_segment, _memory_file, _temporary_file):
        try:
            with interrupt_deferred():
                mapping = Mapping(size, open_segment(size))
            _reserve(mapping)
            return _array(shape, dtype, mapping)
        except OSError as error:
            code, reason = error.errno, str(error.strerror)
    raise OSError(
        code,
        f"cannot share {size:,} bytes in /dev/shm, in memory or in a temporary file ({reason}); "
        "make room, or pass workers=1",
    )


def _whole_pages(size: int) -> int:
    return -(-size // HUGE_PAGE) * HUGE_PAGE


def _posix_segment(size: int) -> int:
    for spare in os.pipe():  # short of two descriptors, SharedMemory upsets the resource tracker
        os.close(spare)
    segment = SharedMemory(create=True, size=size)
    try:
        segment.unlink()
        return os.dup(segment._fd)  # type: ignore[attr-defined]
    finally:
        segment.close()


def _memory_file(size: int) -> int:
    if not hasattr(os, "memfd_create"):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))
    with open(os.memfd_create("adabatch"), "wb", buffering=0) as file:
        return _resized(file, size)


def _temporary_file(size: int) -> int:
    with tempfile.TemporaryFile() as file:
        return _resized(file, size)


def _resized(file: IO[bytes], size: int) -> int:
    file.truncate(size)
    return os.dup(file.fileno())


def _reserve(mapping: Mapping) -> None:
    """Claim a segment's pages now: found missing later, they would raise SIGBUS."""
    descriptor, size = mapping.descriptor, mapping.size
    try:
        room = os.fstatvfs(descriptor)
    except OSError:  # macOS keeps segments on no file system
        return
    # Asking first spares other programs a moment with /dev/shm full. 0 blocks means no limit.
    if room.f_blocks and room.f_bavail * room.f_frsize < size:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def make_huge(pages: slice) -> None:
        # Far cheaper than 512 small pages, each to be faulted in by every process.
        for offset in range(pages.start * HUGE_PAGE, pages.stop * HUGE_PAGE, HUGE_PAGE):
            os.posix_fallocate(descriptor, offset, 1)
            if not mapping.collapse(offset):
                return

    if hasattr(os, "posix_fallocate"):
        map_blocks(make_huge, size // HUGE_PAGE, size // 8, None)
        os.posix_fallocate(descriptor, 0, size)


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

    def __init__(self, value: object, inherited: Sequence[np.ndarray] = ()) -> None:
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

    def send(self, channel: socket.socket) -> None:
        """Send the length, with the descriptors attached, and then the pickle."""
        body = self.buffer.getvalue()
        descriptors = stdlib_array.array("i", [mapping.descriptor for mapping in self.mappings])
        rights = [(socket.SOL_SOCKET, socket.SCM_RIGHTS, descriptors)] if descriptors else []
        channel.sendmsg([len(body).to_bytes(LENGTH_BYTES, "big")], rights, NO_SIGPIPE)
        channel.sendall(body, NO_SIGPIPE)


def receive(channel: socket.socket, inherited: Sequence[np.ndarray] = ()) -> Any:
    """The next message's value. EOFError if the other end closed first."""
    length, descriptors, flags, _ = socket.recv_fds(channel, LENGTH_BYTES, MOST_DESCRIPTORS)
    if flags & socket.MSG_CTRUNC:
        raise OSError(errno.EMFILE, os.strerror(errno.EMFILE))
    body, missing = io.BytesIO(), int.from_bytes(length, "big")
    while missing and (piece := channel.recv(missing)):
        missing -= body.write(piece)
    if missing or not length:
        raise EOFError
    body.seek(0)

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, key: Any) -> np.ndarray:
            if isinstance(key, int):
                return inherited[key]
            size, shape, dtype, offset, strides = key
            return _array(shape, dtype, Mapping(size, descriptors.pop(0)), offset, strides)

    return Unpickler(body).load()
