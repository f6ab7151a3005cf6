"""What this process holds that training could leave behind."""

import gc
import os
import signal
import sys
import threading
import time
from contextlib import suppress
from multiprocessing import forkserver, resource_tracker
from pathlib import Path

import psutil

# multiprocessing's heap and matplotlib's font cache keep these open by design.
CACHED_FILES = ("/pym-", ".ttf")

# The segments and semaphores that this process has named. Others use /dev/shm too, so a listing
# of it would prove nothing.
names = []


def record_names(on_name=names.append):
    register = resource_tracker.register

    def recording(name, kind):
        register(name, kind)
        on_name(f"/dev/shm/{'sem.' * (kind == 'semaphore')}{name.lstrip('/')}")

    resource_tracker.register = recording


def _helpers():
    """The ids and descriptors of the processes that libraries start once and keep."""
    server = forkserver._forkserver
    trackers = [resource_tracker._resource_tracker]
    if loky := sys.modules.get("joblib.externals.loky.backend.resource_tracker"):
        trackers.append(loky._resource_tracker)
    pids = {server._forkserver_pid, *(tracker._pid for tracker in trackers)}
    return pids, {server._forkserver_alive_fd, *(tracker._fd for tracker in trackers)}


def descendants():
    """Processes below this one, zombies included, other than helpers."""
    helpers = _helpers()[0]
    children = psutil.Process().children(recursive=True)
    return [child for child in children if child.pid not in helpers]


def _may_have_descendants():
    """Linux lists each thread's children, which is far quicker than psutil's look at everyone."""
    helpers = _helpers()[0] - {None}
    try:
        lists = [path for pid in ("self", *helpers) for path in Path(f"/proc/{pid}/task").iterdir()]
        children = {int(pid) for path in lists for pid in (path / "children").read_text().split()}
    except OSError:
        return True
    return not children <= helpers


def holdings():
    held = {f"process {child.pid}" for child in descendants()} if _may_have_descendants() else set()
    held |= {f"thread {thread.name} {thread.ident}" for thread in threading.enumerate()}
    for descriptor in set(map(int, os.listdir("/dev/fd"))) - _helpers()[1]:
        with suppress(OSError):  # the listing's own, for one
            inode = os.fstat(descriptor).st_ino
            target = os.readlink(f"/dev/fd/{descriptor}") if sys.platform == "linux" else ""
            if not any(part in target for part in CACHED_FILES):
                held.add(f"descriptor {descriptor} {inode} {target}")
    names[:] = filter(os.path.exists, names)
    held |= {f"segment {name}" for name in names}
    if hasattr(os, "sched_getaffinity"):
        held.add(f"affinity {sorted(os.sched_getaffinity(0))}")
    held.add(f"blocked signals {sorted(signal.pthread_sigmask(signal.SIG_BLOCK, []))}")
    held.add(f"Ctrl-C handler {signal.getsignal(signal.SIGINT)}")
    return held


def leaked_since(before, patience=3.0):
    """What is held now and was not before, after giving it a moment to go."""
    deadline = time.monotonic() + patience
    while (leaked := holdings() - before) and time.monotonic() < deadline:
        reusable = sys.modules.get("joblib.externals.loky.reusable_executor")
        if reusable and reusable._executor:
            reusable._executor.shutdown(kill_workers=True)
        gc.collect()  # a caught exception's frames hold arrays, and so descriptors
        time.sleep(0.01)
    return sorted(leaked)
