"""A worker process's whole life: it carries out commands until it is killed, or its parent ends."""

import multiprocessing
import os
import signal
import socket
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from multiprocessing.connection import wait
from typing import Any, NamedTuple

import numpy as np
import psutil

from . import topology
from .messages import Message, receive

TICK = 0.1  # seconds between looks at the workers and the progress bar
ALERT_SECONDS = 0.002
STANDARD_OUTPUTS = {1, 2}


class Membership(NamedTuple):
    rank: int = 0
    size: int = 1
    barrier: Any = None  # a Barrier of multiprocessing or threading, where there is one
    cpus: Sequence[int] = ()  # none, if the worker is not pinned


class Launch(NamedTuple):
    method: str
    cpus: list[int]
    files: dict[int, int]  # the program's descriptors that a fork copies, and the inode of each


def open_files(but: int) -> dict[int, int]:
    files = {}
    with suppress(FileNotFoundError):
        for descriptor in set(map(int, os.listdir("/dev/fd"))) - {but} - STANDARD_OUTPUTS:
            with suppress(OSError):  # the listing's own, for one
                files[descriptor] = os.fstat(descriptor).st_ino
    return files


def serve(
    make_worker: Callable[[Membership], Any],
    member: Membership,
    pipe: socket.socket,
    inherited: Sequence[np.ndarray],
    start: Launch,
) -> None:
    """The main thread only watches the parent, so its affinity is always that of the process."""

    def work() -> None:
        with _ending(pipe):
            topology.wake_gently()
            worker = make_worker(member)
            while True:
                _look_out(pipe)
                with topology.parked(member.cpus):
                    command, arguments = receive(pipe, inherited)
                Message((True, getattr(worker, command)(*arguments))).send(pipe)
                del arguments

    with _ending(pipe):
        _leave_signals_to_parent()
        pipe.setblocking(True)
        _let_go_of(start.files)
        topology.pin_process(start.cpus)
        threading.Thread(target=work, daemon=True).start()
        _wait_for_parent(start.method)


def _look_out(pipe: socket.socket) -> None:
    """The next command often comes sooner than a sleeping core wakes, so stay awake a little."""
    until = time.monotonic() + ALERT_SECONDS
    while time.monotonic() < until:
        try:
            pipe.recv(1, socket.MSG_PEEK | socket.MSG_DONTWAIT)
            return
        except BlockingIOError:
            os.sched_yield()


@contextmanager
def _ending(pipe: socket.socket) -> Iterator[None]:
    """End the process after the block, and tell the supervisor of any error."""
    try:
        yield
    except Exception as error:
        Message((False, f"{error!r}\n\n{traceback.format_exc()}")).send(pipe)
    finally:
        os._exit(1)  # without flushing the parent's buffers or running its exit handlers


def _let_go_of(files: dict[int, int]) -> None:
    """Otherwise a pipe, a port or a lock that the program closes would stay open here.

    The numbers stay taken, since objects that were copied from the program still have them.
    """
    with open(os.devnull, "rb") as nothing:
        for descriptor, inode in files.items():
            with suppress(OSError):  # another thread closed it before the fork
                if os.fstat(descriptor).st_ino == inode:
                    os.dup2(nothing.fileno(), descriptor)


def _leave_signals_to_parent() -> None:
    """A signal to the whole job must run the program's handler once, not once in each worker."""
    for number in signal.Signals:
        if number == signal.SIGINT or callable(signal.getsignal(number)):
            signal.signal(number, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # multiprocessing relies on it at exit
    signal.pthread_sigmask(signal.SIG_SETMASK, [])


def _wait_for_parent(start_method: str) -> None:
    """The parent's other children keep its sentinel open, so also check that it is alive."""
    parent: Any = multiprocessing.parent_process()
    while not wait([parent.sentinel], 2 * TICK) and (
        psutil.pid_exists(parent.pid)
        if start_method == "forkserver"
        else os.getppid() == parent.pid
    ):
        pass
