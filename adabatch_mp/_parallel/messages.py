"""Messages between the supervisor and its workers. Large arrays go by descriptor, not by value."""

import array as stdlib_array
import errno
import io
import os
import pickle
import socket
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from multiprocessing.context import set_spawning_popen
from multiprocessing.reduction import ForkingPickler
from typing import Any

import numpy as np

from .._kernels.system import Mapping
from .memory import copy_into, shared_zeros, view

LARGEST_BY_VALUE = 2**15  # bytes
LENGTH_BYTES = 8
MOST_DESCRIPTORS = 64  # in one message
NO_SIGPIPE = getattr(socket, "MSG_NOSIGNAL", 0)  # the program may have made that signal fatal


def _address(array: np.ndarray) -> int:
    return int(array.__array_interface__["data"][0])


def _shared_mapping(array: Any) -> Mapping | None:
    while isinstance(array, np.ndarray):
        array = array.base
    return array if isinstance(array, Mapping) and array.descriptor >= 0 else None


@dataclass
class _Descriptor:
    """A descriptor that one of multiprocessing's own objects holds."""

    number: int

    def detach(self) -> int:
        return self.number


class Message(ForkingPickler):
    """A value pickled once for all workers. `inherited` arrays came by fork, and are not sent."""

    # multiprocessing pickles a Barrier only while it spawns a process. These two attributes let a
    # message stand in for that process.
    DupFd = _Descriptor
    duplicate_for_child = int

    def __init__(
        self,
        value: object,
        inherited: Sequence[np.ndarray] = (),
        allocate: Callable[..., np.ndarray] = shared_zeros,
    ) -> None:
        self.buffer = io.BytesIO()
        super().__init__(self.buffer)
        self.inherited, self.allocate = inherited, allocate
        self.descriptors = stdlib_array.array("i")
        self.mappings: list[Mapping] = []  # keeps the descriptors of copies open
        set_spawning_popen(self)  # type: ignore[arg-type]
        try:
            self.dump(value)
        finally:
            set_spawning_popen(None)

    def persistent_id(self, value: object) -> object:
        if isinstance(value, _Descriptor):
            self.descriptors.append(value.number)
            return ()
        if not isinstance(value, np.ndarray):
            return None
        for number, array in enumerate(self.inherited):
            if array is value:
                return number
        array = value
        if array.nbytes > LARGEST_BY_VALUE and not _shared_mapping(array):
            array = self._shared_copy(array)
        mapping = _shared_mapping(array)
        if mapping is None:
            return None
        self.mappings.append(mapping)
        self.descriptors.append(mapping.descriptor)
        offset = _address(array) - mapping.address
        return mapping.size, array.shape, array.dtype.str, offset, array.strides

    def _shared_copy(self, array: np.ndarray) -> np.ndarray:
        base = array.base
        if not (
            isinstance(base, np.ndarray) and base.flags.c_contiguous and base.size < array.size
        ):
            return copy_into(self.allocate(array.shape, array.dtype), array)
        # A view whose rows overlap, as spans do, stays one.
        copy = copy_into(self.allocate(base.shape, base.dtype), base)
        offset = _address(array) - _address(base)
        return view(array.shape, array.dtype, copy.base, offset, array.strides)

    def send(self, channel: socket.socket) -> None:
        """Send the length, with the descriptors attached, and then the pickle."""
        body, descriptors = self.buffer.getvalue(), self.descriptors
        rights = [(socket.SOL_SOCKET, socket.SCM_RIGHTS, descriptors)] if descriptors else []
        channel.sendmsg([len(body).to_bytes(LENGTH_BYTES, "big")], rights, NO_SIGPIPE)
        channel.sendall(body, NO_SIGPIPE)


class _Unpickler(pickle.Unpickler):
    def __init__(
        self, body: io.BytesIO, descriptors: list[int], inherited: Sequence[np.ndarray]
    ) -> None:
        super().__init__(body)
        self.descriptors, self.inherited = descriptors, inherited

    def persistent_load(self, key: Any) -> object:
        if isinstance(key, int):
            return self.inherited[key]
        if not key:
            return _Descriptor(self.descriptors.pop(0))
        size, shape, dtype, offset, strides = key
        return view(shape, dtype, Mapping(size, self.descriptors.pop(0)), offset, strides)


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
    return _Unpickler(body, descriptors, inherited).load()
