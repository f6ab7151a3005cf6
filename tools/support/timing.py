"""Timing in turns, and control of the cores."""

import argparse
import random
import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import psutil

from adabatch_mp._parallel.topology import CAN_PIN, choose_cpus
from tools.support.trips import trip_nanoseconds

Key = TypeVar("Key")
SETTLING_SECONDS = 0.01  # OpenMP threads spin on for a while after their call returns


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    time.sleep(SETTLING_SECONDS)
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def timed_with_trips(call: Callable[[], Any]) -> tuple[dict[str, float], Any]:
    """Also give a cache line's trip, the longer of those before and after the call; and the share
    of the call for which the host ran something else on one of our cores."""
    before, stolen = trip_nanoseconds(), _stolen_seconds()
    seconds, result = timed(call)
    figures = {"seconds": seconds, "stolen": (_stolen_seconds() - stolen) / seconds}
    return figures | {"trip_ns": max(before, trip_nanoseconds())}, result


def _stolen_seconds() -> float:
    return getattr(psutil.cpu_times(), "steal", 0.0)


def take_turns(
    trials: Mapping[Key, Callable[[], Mapping[str, float]]], args: argparse.Namespace
) -> dict[Key, list[Mapping[str, float]]]:
    """The figures of each run of each trial. They take turns, so a busy spell slows all.

    Each round has its own order, as a call pays for page faults if the one before it forked.
    A trial whose "seconds" are more than `args.long` is not repeated.
    """
    runs = {key: [trial()] for key, trial in trials.items()}
    for turn in range(args.repeats - 1):
        for key, trial in random.Random(turn).sample(list(trials.items()), len(trials)):
            if runs[key][0]["seconds"] <= args.long:
                runs[key].append(trial())
    return runs


def medians(runs: list[Mapping[str, float]]) -> dict[str, float]:
    return {name: statistics.median(run[name] for run in runs) for name in runs[0]}


def interleave(
    trials: Mapping[Key, Callable[[], Mapping[str, float]]], args: argparse.Namespace
) -> dict[Key, dict[str, float]]:
    return {key: medians(runs) for key, runs in take_turns(trials, args).items()}


def median_seconds(
    calls: Mapping[Key, Callable[[], Any]], args: argparse.Namespace
) -> dict[Key, float]:
    trials = {key: lambda call=call: {"seconds": timed(call)[0]} for key, call in calls.items()}
    return {key: figures["seconds"] for key, figures in interleave(trials, args).items()}


def keep_to_cores(cores: int) -> None:
    """This process and its children, where the system allows it."""
    if CAN_PIN:
        psutil.Process().cpu_affinity([cpus[0] for cpus in choose_cpus(cores, "core")])
