"""The CPUs and memory that this process may use, from its affinity, sysfs and cgroups."""

import functools
import math
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import zip_longest
from pathlib import Path

import psutil

ROOT = Path("/")
CAN_PIN = hasattr(psutil.Process, "cpu_affinity")


def allowed_cpus() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def usable_cpu_count() -> int:
    """The CPUs in the affinity mask, or fewer under a quota."""
    return min(len(allowed_cpus()), _cpu_quota(ROOT) or 2**31)


def node_cores() -> list[list[int]]:
    """The physical cores of the best NUMA node, each as its allowed CPUs."""
    return _best_nodes()[0]


def choose_cpus(workers: int, pin: str | None) -> list[list[int]]:
    """Each worker's CPUs: in one node if it has room for all, else in as few nodes as do.

    The first in each list differs from worker to worker. An empty list leaves a worker unpinned.
    """
    if pin is None or not CAN_PIN:
        return [[]] * workers
    cores: list[list[int]] = []
    for node in _best_nodes():
        if sum(map(len, cores)) < workers:
            cores += node
    if pin == "node" and len(cores) > workers:  # start at our own core, so that two jobs differ
        here = _current_cpu()
        first = next((at for at, core in enumerate(cores) if here in core), 0)
        cores = cores[first:] + cores[:first]
    # Every core gets one worker before any core gets two.
    cpus = [cpu for turn in zip_longest(*cores) for cpu in turn if cpu is not None]
    turned = [cpus[rank % len(cpus) :] + cpus[: rank % len(cpus)] for rank in range(workers)]
    return [own[:1] for own in turned] if pin == "core" else turned


def pin_process(cpus: list[int]) -> None:
    if CAN_PIN and set(cpus) != allowed_cpus():
        with suppress(OSError, ValueError, psutil.Error):  # a failure only costs speed
            psutil.Process().cpu_affinity(cpus)


def pin_thread(cpus: Sequence[int]) -> None:
    if cpus and sys.platform == "linux":  # elsewhere the call would pin the whole process
        with suppress(OSError):
            os.sched_setaffinity(0, cpus)


@contextmanager
def parked(cpus: Sequence[int]) -> Iterator[None]:
    """Keep this thread to its first CPU while it sleeps, and let it move again afterwards.

    Linux tends to wake two workers on one core, and takes many milliseconds to part them.
    """
    pin_thread(cpus[:1])
    try:
        yield
    finally:
        pin_thread(cpus)


def wake_gently() -> None:
    """Do not take the core from the thread that wakes this one. It has others to wake first."""
    with suppress(AttributeError, OSError):
        if os.sched_getscheduler(0) == os.SCHED_OTHER:
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def available_memory() -> int:
    limits = [psutil.virtual_memory().available + psutil.swap_memory().free]
    for folder in _cgroup_folders(ROOT, "memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            with suppress(ValueError):  # absent, or "max"
                limits.append(int(_read(folder / name)) - _memory_held(folder))
    return max(0, min(limits))


def _memory_held(cgroup: Path) -> int:
    """What a cgroup uses, less the file cache, which the system would give up."""
    words = _read(cgroup / "memory.stat").split()
    used = dict(zip(words[::2], words[1::2], strict=False))
    names = ("total_rss", "total_shmem") if "total_rss" in used else ("anon", "shmem")
    return sum(int(used.get(name, 0)) for name in names)


def _best_nodes() -> list[list[list[int]]]:
    """The NUMA nodes, those with the most allowed cores first.

    A tie goes to the node that we run on. The data is likely to be there, and two jobs then do
    not both crowd onto node 0.
    """
    nodes = _nodes(ROOT, frozenset(allowed_cpus()))
    here = _current_cpu() if len(nodes) > 1 else None
    return sorted(nodes, key=lambda node: (-len(node), all(here not in core for core in node)))


def _current_cpu() -> int | None:
    fields = _read(ROOT / "proc/thread-self/stat").rpartition(")")[2].split()
    return int(fields[36]) if len(fields) > 36 else None  # "processor" in proc(5)


@functools.cache
def _nodes(root: Path, allowed: frozenset[int]) -> list[list[list[int]]]:
    """Each node's cores, each as its allowed CPUs."""
    system = root / "sys/devices/system"
    nodes = [_cpu_list(path) & allowed for path in sorted(system.glob("node/node*/cpulist"))]
    nodes.append(set(allowed).difference(*nodes))  # the CPUs that sysfs puts in no node

    def core_of(cpu: int) -> tuple[int, ...]:
        siblings = _cpu_list(system / f"cpu/cpu{cpu}/topology/thread_siblings_list")
        return tuple(sorted(siblings & allowed | {cpu}))

    return [[list(core) for core in sorted(set(map(core_of, node)))] for node in nodes if node]


@functools.cache
def _cpu_quota(root: Path) -> int | None:
    quotas = []
    for folder in _cgroup_folders(root, "cpu"):
        version_1 = [_read(folder / f"cpu.cfs_{name}_us") for name in ("quota", "period")]
        for words in (_read(folder / "cpu.max").split(), version_1):
            if len(words) == 2 and all(word.isdigit() for word in words):
                quotas.append(math.ceil(int(words[0]) / int(words[1])))
    return min(quotas, default=None)


def _cgroup_folders(root: Path, controller: str) -> Iterator[Path]:
    """This process's cgroup and its ancestors, whose limits hold too, in versions 1 and 2."""
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            mounts = root / "sys/fs/cgroup"
            mount = mounts / (controllers if (mounts / controllers).is_dir() else controller)
            # A container may see only a subtree, and then the path's first parts are missing.
            parts = Path(path).parts[1:]
            while parts and not mount.joinpath(*parts).is_dir():
                parts = parts[1:]
            yield from (mount.joinpath(*parts[:depth]) for depth in range(len(parts) + 1))


def _cpu_list(path: Path) -> set[int]:
    ranges = [part.split("-") for part in _read(path).split(",") if part]
    return {cpu for ends in ranges for cpu in range(int(ends[0]), int(ends[-1]) + 1)}


def _read(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes()).strip()
    except OSError:
        return ""
