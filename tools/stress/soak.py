"""Run many short trainings with random modes, workers and kills, checking that none leaves a trace.

    python -m tools.stress.soak [--trainings 1000] [--seed 0]

It fails on a hang, a leak, growth in memory, a death reported late or wrongly, or a wrong model.
"""

import argparse
import faulthandler
import gc
import multiprocessing
import random
import sys
import threading
import time
import warnings
from collections import Counter
from contextlib import suppress
from typing import Any

import numpy as np
import psutil

import adabatch_mp
from adabatch_mp._method.modes import MODES
from adabatch_mp._parallel.keeping import end_idle_team
from tests.support import leaks

HANG_SECONDS = 120
PROMPT_SECONDS = 2
ALLOWED_GROWTH = 8e6  # bytes, after the first fifth of the run has filled the caches
KILLED_SHARE = 0.3
EPOCHS = 3
START_METHODS = {None: 28, "thread": 10, "spawn": 1, "forkserver": 1}  # and how often each is drawn


def draw_options(rng: random.Random) -> dict[str, Any]:
    mode = rng.choice(list(MODES))
    start_method = rng.choices(list(START_METHODS), list(START_METHODS.values()))[0]
    return {
        "mode": mode,
        "stream": not MODES[mode].variance_reduced and rng.random() < 0.2,
        "workers": rng.randint(1, 12),
        "barrier": rng.choice(["auto", "auto", "multiprocessing"]),
        "pin": rng.choice(["node", "core", None]),
        "start_method": start_method,
        "l2": rng.choice([0, 1e-5]),
    }


def fit(data: tuple[Any, Any], stream: bool, **options: Any) -> adabatch_mp.Model:
    options |= {"epochs": EPOCHS, "batch_size": 128, "step_size": 0.002}
    if stream:
        return adabatch_mp.train_stream([data, data], **options)
    return adabatch_mp.train(*data, **options)


class Killer(threading.Thread):
    """Kills one of this process's workers after a delay, or as soon after it as there is one."""

    def __init__(self, delay: float | None, pick: int) -> None:
        super().__init__()
        self.delay, self.pick = delay, pick
        self.finished = threading.Event()
        self.struck: float | None = None

    def run(self) -> None:
        delay = self.delay
        while not self.finished.wait(delay):
            # Not `leaks.descendants`: a helper process is unknown to it in its first instant.
            if workers := list(multiprocessing.process._children):  # type: ignore[attr-defined]
                with suppress(psutil.NoSuchProcess, ValueError):
                    psutil.Process(workers[self.pick % len(workers)].pid).kill()
                    self.struck = time.monotonic()
                return
            delay = 0.001


class Soak:
    def __init__(self, seed: int) -> None:
        self.rng = random.Random(seed)
        # Two sizes, so that arrays travel both by value and in shared memory.
        make = adabatch_mp.datasets.make_sparse_classification
        self.sets = [make(300, 100, 10, seed=seed), make(5000, 200_000, 20, seed=seed)]
        self.alone: dict[tuple, np.ndarray] = {}
        self.bits: dict[tuple, int] = {}
        self.counts: Counter[str] = Counter()
        self.slowest_report = 0.0
        self.typical_seconds = 0.05

    def train_once(self, options: dict[str, Any]) -> None:
        rng = self.rng
        number, kills = rng.randrange(len(self.sets)), rng.random() < KILLED_SHARE
        delay = rng.random() * self.typical_seconds
        killer = Killer(delay if kills else None, rng.randrange(12))
        killer.start()
        began, outcome = time.monotonic(), None
        try:
            model = fit(self.sets[number], **options)
        except adabatch_mp.WorkerError as error:
            outcome = str(error)
        finally:
            ended = time.monotonic()
            killer.finished.set()
            killer.join()
        if outcome is None:
            if options["start_method"] is None:
                self.typical_seconds += (ended - began - self.typical_seconds) / 10
            self.check_model(model.coef_, number, options)
            self.counts["models"] += 1
        else:
            assert killer.struck and "SIGKILL" in outcome, outcome  # noqa: PT018
            self.slowest_report = max(self.slowest_report, ended - killer.struck)
            assert self.slowest_report < PROMPT_SECONDS, f"took {self.slowest_report:.1f} s"
            self.counts["deaths reported"] += 1

    def check_model(self, weights: np.ndarray, number: int, options: dict[str, Any]) -> None:
        key = mode, stream, l2, _ = options["mode"], options["stream"], options["l2"], number
        if key not in self.alone:
            alone = fit(self.sets[number], stream, mode=mode, l2=l2, workers=1).coef_
            self.alone[key] = sketch(alone)
        repeatable = not MODES[mode].lock_free or MODES[mode].sequential or options["workers"] == 1
        error = np.linalg.norm(sketch(weights) - self.alone[key]) / np.linalg.norm(self.alone[key])
        assert error < (1e-3 if repeatable else 0.7), f"the model is off by {error:.2g}"
        if repeatable:
            key, bits = (*key, options["workers"]), hash(weights.tobytes())
            self.counts["repeats with the same bits"] += key in self.bits
            assert self.bits.setdefault(key, bits) == bits, "the bits differ from an earlier run's"


def sketch(weights: np.ndarray) -> np.ndarray:
    """A hundred sums, since keeping whole models would look like growth in memory."""
    return weights.reshape(-1, 100).sum(axis=0, dtype=np.float64)


def resident_bytes() -> int:
    gc.collect()
    return psutil.Process().memory_info().rss


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trainings", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("error")
    warnings.filterwarnings("ignore", ".*usable CPU")
    leaks.record_names()
    soak, held, began = Soak(arguments.seed), leaks.holdings(), time.monotonic()
    settled = resident_bytes()
    for number in range(arguments.trainings):
        options = draw_options(soak.rng)
        faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)
        try:
            for _ in range(soak.rng.randint(1, 2)):  # the second finds the first one's workers
                soak.train_once(options)
            end_idle_team()
            assert not (leaked := leaks.leaked_since(held)), f"left behind: {leaked}"
        except BaseException:
            print(f"training {number} failed: {options}", file=sys.stderr)
            raise
        if number == arguments.trainings // 5:
            settled = resident_bytes()
    faulthandler.cancel_dump_traceback_later()
    growth = resident_bytes() - settled
    print(f"{arguments.trainings} rounds in {time.monotonic() - began:.0f} s: {dict(soak.counts)}")
    print(f"slowest report of a death {soak.slowest_report:.2f} s; memory {growth / 1e6:+.1f} MB")
    assert growth < ALLOWED_GROWTH, "memory grew"


if __name__ == "__main__":
    main()
