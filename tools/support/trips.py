"""How long a cache line takes to pass between two cores. A host may move virtual cores about."""

import ctypes
import math
import os
import subprocess
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path

from adabatch_mp._parallel.topology import CAN_PIN, choose_cpus, usable_cpu_count

FAR_NANOSECONDS = 150  # cores that share a cache take under 100, and others over 200

PING_PONG = r"""
#define _GNU_SOURCE
#include <pthread.h>
#include <sched.h>
#include <time.h>

enum { TRIPS = 4000 };
static volatile long ball __attribute__((aligned(128)));
static int cpus[2];
static struct timespec began, ended;

static void *play(void *side) {
    cpu_set_t own;
    CPU_ZERO(&own);
    CPU_SET(cpus[(long)side], &own);
    sched_setaffinity(0, sizeof own, &own);
    for (long turn = (long)side; turn <= 2 * TRIPS; turn += 2) {
        while (ball != turn) continue;
        if (turn == TRIPS) clock_gettime(CLOCK_MONOTONIC, &began);
        if (turn == 2 * TRIPS) clock_gettime(CLOCK_MONOTONIC, &ended);
        ball = turn + 1;
    }
    return 0;
}

double trip(int first, int second) {
    pthread_t threads[2];
    ball = 0, cpus[0] = first, cpus[1] = second;
    for (long side = 0; side < 2; side++) pthread_create(threads + side, 0, play, (void *)side);
    for (long side = 0; side < 2; side++) pthread_join(threads[side], 0);
    return ((ended.tv_sec - began.tv_sec) * 1e9 + ended.tv_nsec - began.tv_nsec) / TRIPS;
}
"""


@cache
def _compiled() -> Callable[[int, int], float]:
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "trip.so")
        flags = ["-O2", "-shared", "-fPIC", "-pthread", "-x", "c", "-", "-o"]
        command = [*os.environ.get("CC", "cc").split(), *flags, library]
        subprocess.run(command, input=PING_PONG, text=True, check=True)
        trip = ctypes.CDLL(str(library)).trip
    trip.restype = ctypes.c_double
    return trip


def trip_nanoseconds() -> float:
    """NaN where there are not two cores to pin threads to."""
    if not CAN_PIN or usable_cpu_count() < 2:
        return math.nan
    return _compiled()(*(cpus[0] for cpus in choose_cpus(2, "core")))
