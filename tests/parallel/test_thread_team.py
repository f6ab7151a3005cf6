"""Workers as threads. The check after each test finds any thread or affinity left behind."""

import os
import signal
import threading
import time
from dataclasses import replace

import numpy as np
import pytest

from adabatch_mp import WorkerError, train
from adabatch_mp._engine import packing, worker
from adabatch_mp._kernels.system import HAS_NATIVE_BARRIER
from adabatch_mp._method.modes import MODES
from adabatch_mp._parallel import memory, topology

from ..support import leaks
from ..support.jobs import assert_trains, data, fit, handling

BARRIERS = ["multiprocessing"] + ["native"] * HAS_NATIVE_BARRIER
pytestmark = pytest.mark.filterwarnings("ignore:.*usable CPU")


def worker_threads():
    return [thread for thread in threading.enumerate() if "adabatch worker" in thread.name]


@pytest.mark.parametrize("family", [*MODES, "stream"])
def test_threads_give_the_bits_of_processes(family):
    if family in MODES and MODES[family].lock_free:
        assert_trains(family, start_method="thread")
        return
    expected = fit(family, workers=3, l2=1e-4, epochs=4)
    for barrier in BARRIERS:
        model = fit(family, workers=3, l2=1e-4, epochs=4, start_method="thread", barrier=barrier)
        assert model.coef_.tobytes() == expected.coef_.tobytes()
        assert model.history[-1]["loss"] == expected.history[-1]["loss"]


def test_threads_need_no_process_and_no_shared_memory(monkeypatch):
    monkeypatch.delattr(memory, "_in_first_with_room")
    seen = set()

    def look(_):
        seen.add((len(worker_threads()), len(leaks.descendants())))

    model = fit(start_method="thread", callback=look)
    assert seen == {(2, 0)}
    assert model.options["start_method"] == "thread"
    assert not worker_threads()


def test_a_checkpoint_goes_from_processes_to_threads(tmp_path):
    options = {"family": "saga", "checkpoint": tmp_path / "run.npz", "epochs": 4}
    fit(**options, callback=lambda model: len(model.history) == 2)
    resumed = fit(**options, start_method="thread")
    assert resumed.coef_.tobytes() == fit("saga", epochs=4).coef_.tobytes()


def test_a_model_seen_by_the_callback_does_not_change_later():
    seen = []
    fit(start_method="thread", callback=lambda model: seen.append((model, model.coef_.copy())))
    assert all(np.array_equal(model.coef_, then) for model, then in seen)


@pytest.mark.parametrize("barrier", BARRIERS)
@pytest.mark.parametrize("family", ["adabatch", "wild_adabatch", "hogwild", "stream"])
@pytest.mark.parametrize("moment", ["begin", "_draw_batches", "_sweep"])
def test_an_exception_in_one_thread_stops_the_others(moment, family, barrier, monkeypatch):
    method = getattr(worker.Worker, moment)
    monkeypatch.setattr(
        worker.Worker, moment, lambda self, *given: 1 / 0 if self.rank else method(self, *given)
    )
    with pytest.raises(WorkerError, match="worker 1 raised ZeroDivisionError") as caught:
        fit(family, start_method="thread", barrier=barrier)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)
    assert not worker_threads()


@pytest.mark.parametrize("barrier", BARRIERS)
@pytest.mark.parametrize("place", ["adabatch", "hogwild", "stream", "packing"])
def test_ctrl_c_stops_threads_that_would_never_finish(place, barrier, monkeypatch):
    """Hogwild has no barriers, so only the kernel's poll can end its sweep."""
    sweep, blocks, struck = worker.Worker._sweep, packing.Portion.blocks, []

    def strike():
        if not struck:
            struck.append(time.monotonic())
            threading.Timer(0.05, os.kill, [os.getpid(), signal.SIGINT]).start()

    def sweep_endlessly(self, data, batches, count, steps, snapshot):
        self.rank or strike()
        runs = np.zeros(2**20, np.int64)  # the same run of batches, again and again
        self.grouping["batches_per_run"], still = count, replace(steps, first=0.0, last=0.0)
        return sweep(self, data, batches._replace(runs=runs), count * len(runs), still, snapshot)

    def gather_endlessly(self, *given):
        self.part or strike()
        while True:
            for _ in blocks(self, *given):
                pass

    monkeypatch.setattr(worker.Worker, "_sweep", sweep_endlessly)
    if place == "packing":
        monkeypatch.setattr(packing.Portion, "blocks", gather_endlessly)
    family, options = ("adabatch", {"shuffle": False}) if place == "packing" else (place, {})
    with handling(signal.SIGINT, signal.default_int_handler), pytest.raises(KeyboardInterrupt):
        fit(family, start_method="thread", barrier=barrier, epochs=4, **options)
    assert time.monotonic() - struck[0] < 2
    assert not worker_threads()


@pytest.mark.parametrize("nth", [1, 2, 3])
def test_ctrl_c_as_a_thread_starts_leaves_none_behind(nth, monkeypatch):
    """A stream starts two workers, and then the thread that gives them their commands."""
    start, started = threading.Thread.start, []

    def start_and_interrupt(thread):
        start(thread)
        started.append(thread)
        if len(started) == nth:
            signal.raise_signal(signal.SIGINT)

    data()
    monkeypatch.setattr(threading.Thread, "start", start_and_interrupt)
    with handling(signal.SIGINT, signal.default_int_handler), pytest.raises(KeyboardInterrupt):
        fit("stream", start_method="thread")
    assert not any(thread.is_alive() for thread in started)


def test_a_limit_on_threads_is_named(monkeypatch):
    start = threading.Thread.start

    def start_one(thread):
        if worker_threads():
            raise RuntimeError("can't start new thread")
        start(thread)

    monkeypatch.setattr(threading.Thread, "start", start_one)
    with pytest.raises(WorkerError, match=r"worker 1 could not start.*workers=1"):
        fit(start_method="thread")


@pytest.mark.skipif(not topology.CAN_PIN, reason="no CPU affinity here")
def test_pinning_threads_leaves_the_caller_alone():
    allowed, seen = os.sched_getaffinity(0), []

    def look(_):
        seen[:] = [os.sched_getaffinity(thread.native_id) for thread in worker_threads()]
        assert os.sched_getaffinity(0) == allowed

    fit(start_method="thread", pin="core", callback=look)
    assert [len(cpus) for cpus in seen] == [1, 1]
    assert seen[0] != seen[1] or len(allowed) == 1


@pytest.mark.skipif(len(topology.node_cores()) < 2, reason="needs two cores")
def test_threads_are_chosen_where_processes_would_not_pay():
    def chosen(rows, **options):
        options = train(*data(rows, 2**20), step_size=0.1, batch_size=256, **options).options
        return options["start_method"] if options["workers"] > 1 else "alone"

    assert chosen(200, epochs=2) == "alone"
    if HAS_NATIVE_BARRIER and topology.usable_cpu_count() > 1:
        assert chosen(300_000, epochs=1) == "thread"
        assert chosen(300_000, epochs=10**5, callback=lambda _: True) == "fork"
        assert chosen(200, epochs=2, workers=2) == "fork"
