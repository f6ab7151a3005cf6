"""Where training runs: how many workers, started how, and meeting at which barrier."""

import multiprocessing
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._data.problem import Problem
from .._data.rows import Rows
from .._data.table_rows import TableRows
from .._errors import named, warn
from .._kernels.system import HAS_NATIVE_BARRIER
from .._method.options import Request, Settings
from .._parallel import keeping, topology
from .._parallel.memory import EarlyCopies
from .._parallel.team import ProcessTeam, Team
from .._parallel.thread_team import ThreadTeam
from .._parallel.threads import interrupt_deferred
from .worker import Worker

CACHE_BYTES = 2**21  # about what a core has to itself
# Copying this much to shared memory takes about as long as starting and ending a process.
FORK_BYTES = 2**26

# Nanoseconds, as measured on 2 cores. Only their ratios matter, and only to `workers=None`.
ENTRY_COST = {"cached": 4, "scattered": 9}
ROW_COST = 60
FACTORS_LIKE_AN_ENTRY = 2
MEMORY_COST = 25e6  # for processes: shared arrays, and pages that both sides of a fork then copy
START_COST = {"thread": 1.2e6, "fork": 20e6, "forkserver": 150e6, "spawn": 150e6}  # of a worker
EPOCH_COST = {"thread": 0.3e6, "process": 1e6}  # a command, its replies, and sleeping at a barrier
BARRIER_COST = {"native": 600, "multiprocessing": 150e3}
EFFICIENCY = 0.8  # a team moves at the pace of whichever worker is slowest at the moment
# Between kernels, threads queue for the GIL, with each other and with the program's own threads.
# So a training that is long enough to hide the cost of forking goes to processes.
GIL_ALLOWANCE = 1.02
CONTENDED_WEIGHTS = 2**16

_warned_of_daemon = False


class Placement(NamedTuple):
    """The options of these names, with every choice made."""

    workers: int
    barrier: str
    start_method: str
    pin: str | None

    @property
    def copies_data(self) -> bool:
        return self.workers > 1 and self.start_method not in ("fork", "thread")


def place(problem: Problem, settings: Settings, passes: float) -> Placement:
    """For this many passes over the problem."""
    if settings.barrier == "native" and not HAS_NATIVE_BARRIER:
        raise ValueError(f"{named('barrier', 'native')} needs Linux's futexes; leave it out")
    asked = _as_asked(settings)
    alone = asked._replace(workers=1)
    if settings.mode_traits.sequential or settings.workers == 1:
        return alone
    usable, methods = topology.usable_cpu_count(), _start_methods(settings, asked.start_method)
    if settings.workers is None:
        counts = range(2, min(usable, len(topology.node_cores())) + 1)
        teams = [asked._replace(workers=n, start_method=how) for how in methods for n in counts]
        return min([alone, *teams], key=partial(_cost, problem, settings, passes))
    if asked.workers > usable:
        many = named("workers", asked.workers)
        warn(f"{many} exceeds the {usable} usable CPUs; fewer would be faster")
    return asked._replace(start_method=methods[0])


def _as_asked(request: Request) -> Placement:
    """With one worker, if their number was left to us."""
    best_barrier = "native" if HAS_NATIVE_BARRIER else "multiprocessing"
    return Placement(
        topology.usable_cpu_count() if request.workers == -1 else request.workers or 1,
        best_barrier if request.barrier == "auto" else request.barrier,
        request.start_method or ("fork" if sys.platform == "linux" else "spawn"),
        request.pin,
    )


def _start_methods(settings: Settings, usual: str) -> list[str]:
    """The ways in which workers may be started here."""
    global _warned_of_daemon
    if multiprocessing.current_process().daemon:
        if settings.start_method not in (None, "thread") and not _warned_of_daemon:
            _warned_of_daemon = True
            warn("a daemonic process may not start processes, so the workers are threads")
        return ["thread"]
    if settings.workers is not None or settings.start_method is not None:
        return [usual]
    # Spawning is never chosen unasked, as it copies X and needs a guard in the script.
    return ["thread", "fork"] if usual == "fork" else ["thread"]


def _cost(problem: Problem, settings: Settings, passes: float, placement: Placement) -> float:
    outputs, workers, mode = problem.task.outputs, placement.workers, settings.mode_traits
    weights = problem.rows.n_features * outputs
    cached = weights * problem.dtype.itemsize <= CACHE_BYTES
    entries = problem.nonzeros * ENTRY_COST["cached" if cached else "scattered"] * outputs**0.5
    if isinstance(problem.rows, TableRows):
        looked_up = len(problem) * problem.rows.lookups.costs(settings.batch_size)[1].sum()
        entries = (looked_up + problem.rows.sparse.nonzeros) * ENTRY_COST["cached"] * outputs**0.5
    entries *= 1 + (settings.factors or 0) / FACTORS_LIKE_AN_ENTRY
    rows = len(problem) * ROW_COST
    if workers == 1:
        return passes * (entries + rows)
    if mode.lock_free and weights <= CONTENDED_WEIGHTS:
        return float("inf")  # the workers would fight over the few cache lines there are
    barriers = 0 if mode.row_at_a_time else len(problem) / settings.batch_size
    epoch = entries / workers / EFFICIENCY + rows
    epoch += barriers * BARRIER_COST[placement.barrier] * workers**0.5
    start = workers * START_COST[placement.start_method]
    if placement.start_method == "thread":
        return start + passes * (epoch * GIL_ALLOWANCE + EPOCH_COST["thread"])
    return start + MEMORY_COST + passes * (epoch + EPOCH_COST["process"])


def _kind_of(placement: Placement) -> object:
    """What a kept team must have in common with a new one."""
    return placement, topology.allowed_cpus(), os.geteuid()


def _entry_arrays(rows: Rows) -> list[np.ndarray]:
    return [rows.indices] if rows.one_valued else [rows.indices, rows.values]


def _pays_to_copy(rows: Rows, placement: Placement) -> bool:
    size = sum(array.nbytes for array in _entry_arrays(rows))
    return placement.copies_data or size <= FORK_BYTES * placement.workers


def copy_ahead(rows: Rows, request: Request) -> None:
    """If idle workers are likely to train on these rows, begin their copy now."""

    def begin(team: ProcessTeam) -> None:
        team.cancel_copies()
        team.recycle(True)
        sources = _entry_arrays(rows)
        targets = [team.empty(array.shape, array.dtype) for array in sources]
        team.early = EarlyCopies(rows, targets, sources)

    placement = _as_asked(request)
    if not request.mode_traits.sequential and _pays_to_copy(rows, placement):
        keeping.lend(_kind_of(placement), begin)


@contextmanager
def team_for(placement: Placement, problem: Problem | None) -> Iterator[Team]:
    """For the problem, or for a stream. Processes are kept afterwards, unless something failed."""
    kind = _kind_of(placement)
    team = start_team(placement, problem, kind)
    try:
        yield team
        if isinstance(team, ProcessTeam):
            return keeping.keep(team, kind)
    except BaseException:
        with interrupt_deferred():
            keeping.end_idle_team()  # Ctrl-C may have come just as this team was kept
            team.close()
        raise
    team.close()


def start_team(placement: Placement, problem: Problem | None, kind: object) -> Team:
    """Newly forked workers see the problem's arrays where they are. Kept ones need a copy."""
    if placement.workers == 1:
        return Team(Worker)
    if placement.start_method == "thread":
        barrier = None if placement.barrier == "native" else threading.Barrier(placement.workers)
        return ThreadTeam(Worker, topology.choose_cpus(placement.workers, placement.pin), barrier)
    inherited: list[np.ndarray] = []
    if problem is not None and placement.start_method == "fork":
        rows = problem.rows.sparse
        arrays = rows.indices, rows.values, rows.spans, problem.targets, problem.sample_weight
        inherited = [array for array in (*arrays, problem.offsets) if array is not None]
    reuses = not problem or _pays_to_copy(problem.rows.sparse, placement)
    team = keeping.take(kind if reuses else None)
    if team is None:
        cpus = topology.choose_cpus(placement.workers, placement.pin)
        make_barrier = partial(_make_barrier, placement)
        team = ProcessTeam(Worker, cpus, placement.start_method, make_barrier, inherited)
    team.recycle(problem is not None)  # a stream would hold on to its first chunks
    return team


def _make_barrier(placement: Placement) -> Any:
    try:
        return multiprocessing.get_context(placement.start_method).Barrier(placement.workers)
    except (OSError, ImportError) as error:  # its semaphores live in /dev/shm
        if placement.barrier == "native":
            return None
        raise OSError(
            f"cannot make a multiprocessing.Barrier ({error}); free some of /dev/shm, "
            f"or pass {named('barrier', 'auto')} or {named('workers', 1)}"
        ) from error
