"""Timing in turns, and control of the cores."""

import argparse
import random
import statistics
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar
from unittest.mock import patch

import psutil

from adabatch_mp._engine import engine as _engine
from adabatch_mp._parallel import threads
from adabatch_mp._parallel.topology import CAN_PIN, choose_cpus

Key = TypeVar("Key")
SETTLING_SECONDS = 0.01  # OpenMP threads spin on for a while after their call returns


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    time.sleep(SETTLING_SECONDS)
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def interleave(
    trials: Mapping[Key, Callable[[], Mapping[str, float]]], args: argparse.Namespace
) -> dict[Key, dict[str, float]]:
    """The median of each figure of each trial. They take turns, so a busy spell slows all.

    Each round has its own order, as a call pays for page faults if the one before it forked.
    A trial whose "seconds" are more than `args.long` is not repeated.
    """
    runs = {key: [trial()] for key, trial in trials.items()}
    for turn in range(args.repeats - 1):
        for key, trial in random.Random(turn).sample(list(trials.items()), len(trials)):
            if runs[key][0]["seconds"] <= args.long:
                runs[key].append(trial())
    return {
        key: {name: statistics.median(run[name] for run in own) for name in own[0]}
        for key, own in runs.items()
    }


def median_seconds(
    calls: Mapping[Key, Callable[[], Any]], args: argparse.Namespace
) -> dict[Key, float]:
    trials = {key: lambda call=call: {"seconds": timed(call)[0]} for key, call in calls.items()}
    return {key: figures["seconds"] for key, figures in interleave(trials, args).items()}


def keep_to_cores(cores: int) -> None:
    """This process and its children, where the system allows it."""
    if CAN_PIN:
        psutil.Process().cpu_affinity([cpus[0] for cpus in choose_cpus(cores, "core")])


@contextmanager
def as_if_on_own_cores(workers: int) -> Iterator[None]:
    """Share the work as if each had a core, but sleep at barriers: spinning would count as work."""
    with (
        patch.object(_engine.topology, "usable_cpu_count", lambda: workers),
        patch.object(threads, "usable_cpu_count", lambda: workers),
        patch.object(_engine, "SPIN_NANOSECONDS", 0),
    ):
        yield
