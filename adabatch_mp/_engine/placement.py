"""Where training runs: how many workers, started how, and meeting at which barrier."""

import multiprocessing
import sys
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._data.problem import Problem
from .._errors import warn
from .._kernels.system import HAS_NATIVE_BARRIER
from .._method.options import Options
from .._parallel import topology
from .._parallel.team import ProcessTeam, Team
from .worker import CACHE_BYTES, Worker

# Nanoseconds, as measured on 2 cores. Only their ratios matter, and only to `workers=None`.
ENTRY_COST = {"cached": 4, "scattered": 9}
ROW_COST = 60
START_COST = {"fork": 20e6, "forkserver": 150e6, "spawn": 150e6}
TEAM_COST = 25e6  # shared arrays, and the pages that both sides of a fork then copy
EPOCH_COST = 1e6  # a command, its replies and a multiprocessing.Barrier
MEETING_COST = {"native": 600, "multiprocessing": 150e3}
EFFICIENCY = 0.8  # a team moves at the pace of whichever worker is slowest at the moment
CONTENDED_WEIGHTS = 2**16

_warned_of_daemon = False


def place(problem: Problem, options: Options, passes: float) -> Options:
    """Resolve the placement options, for this many passes over the problem."""
    if options.barrier == "native" and not HAS_NATIVE_BARRIER:
        raise ValueError("barrier='native' needs Linux's futexes; use 'auto' or 'multiprocessing'")
    barrier = "native" if HAS_NATIVE_BARRIER else "multiprocessing"
    options = replace(
        options,
        barrier=barrier if options.barrier == "auto" else options.barrier,
        start_method=options.start_method or ("fork" if sys.platform == "linux" else "spawn"),
    )
    return replace(options, workers=_count_workers(problem, options, passes))


def _count_workers(problem: Problem, options: Options, passes: float) -> int:
    global _warned_of_daemon
    if options.mode_traits.sequential or options.workers == 1:
        return 1
    usable = topology.usable_cpu_count()
    if options.workers is None:
        candidates = range(1, min(usable, len(topology.node_cores())) + 1)
        workers = min(candidates, key=lambda count: _cost(problem, options, passes, count))
    else:
        workers = usable if options.workers == -1 else options.workers
    if workers > 1 and multiprocessing.current_process().daemon:
        if options.workers is not None and not _warned_of_daemon:
            _warned_of_daemon = True
            warn("a daemonic process may not start workers, so training runs in this process")
        return 1
    if workers > usable:
        warn(f"workers={workers} exceeds the {usable} usable CPUs; fewer would be faster")
    return workers


def _cost(problem: Problem, options: Options, passes: float, workers: int) -> float:
    assert options.batch_size
    assert options.start_method
    outputs = problem.task.outputs
    weights = problem.rows.n_features * outputs
    cached = weights * problem.dtype.itemsize <= CACHE_BYTES
    entries = problem.nonzeros * ENTRY_COST["cached" if cached else "scattered"] * outputs**0.5
    rows = len(problem) * ROW_COST
    if workers == 1:
        return passes * (entries + rows)
    if options.mode_traits.lock_free and weights <= CONTENDED_WEIGHTS:
        return float("inf")  # the workers would fight over the few cache lines there are
    meetings = 0 if options.mode_traits.row_at_a_time else len(problem) / options.batch_size
    epoch = entries / workers / EFFICIENCY + rows + EPOCH_COST
    epoch += meetings * MEETING_COST[options.barrier] * workers**0.5
    return passes * epoch + TEAM_COST + workers * START_COST[options.start_method]


def problem_arrays(problem: Problem) -> list[np.ndarray]:
    rows, weights = problem.rows, problem.sample_weight
    arrays = [rows.indices, rows.values, rows.spans, problem.targets]
    return arrays if weights is None else [*arrays, weights]


def start_team(options: Options, inherited: list[np.ndarray]) -> Team:
    """Forked workers see the `inherited` arrays without a copy."""
    assert options.workers
    assert options.start_method
    if options.workers == 1:
        return Team(Worker)
    cpus = topology.choose_cpus(options.workers, options.pin)
    make_barrier = partial(_make_barrier, options)
    return ProcessTeam(Worker, cpus, options.start_method, make_barrier, inherited)


def _make_barrier(options: Options) -> Any:
    assert options.workers
    try:
        return multiprocessing.get_context(options.start_method).Barrier(options.workers)
    except (OSError, ImportError) as error:  # its semaphores live in /dev/shm
        if options.barrier == "native":
            return None
        raise OSError(
            f"cannot make a multiprocessing.Barrier ({error}); free some of /dev/shm, "
            "or pass barrier='auto' or workers=1"
        ) from error
