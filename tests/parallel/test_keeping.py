"""Worker processes wait a little for the next training, and hold on to nothing meanwhile."""

import multiprocessing
import os
import select
import signal
import sys

import numpy as np
import psutil
import pytest

from adabatch_mp._engine import placement
from adabatch_mp._parallel import keeping, team

from ..support import leaks
from ..support.jobs import FAMILIES, assert_trains, data, fit, has_ended, job, output_of, wait_until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="too slow without fork")


def workers():
    return {worker.pid for worker in leaks.descendants()}


@pytest.mark.parametrize("start_method", ["fork", "spawn"])
def test_the_same_workers_serve_any_mode_and_data(start_method):
    fit(start_method=start_method)
    first = workers()
    for family in FAMILIES:
        for problem in data(), data(3000, 300_000):
            assert_trains(family, problem, start_method=start_method)
    assert len(first) == 2
    assert workers() == first


@pytest.mark.parametrize("mode", ["auto", "adagrad", "preconditioned", "saga"])
def test_a_training_sees_nothing_of_the_last_and_leaves_its_model_alone(mode):
    X, y = data(12_000, 300_000)
    X, options = X.copy(), {"step_size": None if mode == "auto" else 0.01}
    first = fit(mode, (X, y), **options)
    weights = first.coef_.copy()
    X.data *= -1  # the workers still have the old values, from the fork
    again = [fit(mode, (X, y), **options).coef_ for _ in range(2)]
    np.testing.assert_array_equal(first.coef_, weights)
    np.testing.assert_array_equal(again, [-weights] * 2)


@pytest.mark.parametrize("change", [{"workers": 3}, {"pin": "core"}, {"start_method": "spawn"}])
def test_other_options_get_other_workers(change):
    fit()
    first = workers()
    assert_trains(**change)
    assert len(workers()) == change.get("workers", 2)
    assert not workers() & first


def test_a_large_matrix_is_inherited_and_not_copied(monkeypatch):
    fit()
    first = workers()
    monkeypatch.setattr(placement, "FORK_BYTES", 1000)
    assert_trains()
    assert not workers() & first


def test_idle_workers_end_by_themselves(monkeypatch):
    monkeypatch.setattr(keeping, "IDLE_SECONDS", 0.2)
    fit(workers=1)
    held = leaks.holdings()
    fit()
    assert not leaks.leaked_since(held, patience=10)


def test_none_are_kept_if_they_could_hold_much_memory(monkeypatch):
    monkeypatch.setattr(team, "MOST_HELD", 1e-9)
    fit()
    assert not workers()


def test_a_worker_that_died_idle_is_replaced():
    fit()
    victim = leaks.descendants()[0]
    victim.kill()
    wait_until(lambda: has_ended(victim) and victim.num_threads() == 1)
    assert_trains()


def test_the_program_can_close_its_pipes_and_wait_for_its_children():
    reader, writer = os.pipe()
    fit()
    os.close(writer)
    ended = select.select([reader], [], [], 0)[0]
    os.close(reader)
    assert ended
    assert workers()
    assert not multiprocessing.active_children()


def test_the_programs_own_fork_ends_them_first():
    program = """if True:
        import os, sys, threading
        from tests.support import jobs, leaks
        jobs.fit()
        if not (child := os.fork()):
            jobs.assert_trains()
            sys.exit()
        status = os.waitpid(child, 0)[1]
        print(status, leaks.descendants(), threading.active_count())
        jobs.assert_trains()
    """
    assert output_of("-c", program) == "0 [] 1"


@pytest.mark.parametrize("ending", [None, signal.SIGTERM, signal.SIGKILL])
def test_idle_workers_end_with_the_program(ending):
    program = """if True:
        from tests.support import jobs, leaks
        jobs.fit()
        print(*(worker.pid for worker in leaks.descendants()), flush=True)
        input()
    """
    with job("-c", program) as parent:
        idle = [psutil.Process(int(pid)) for pid in parent.stdout.readline().split()]
        assert len(idle) == 2
        parent.send_signal(ending) if ending else print(file=parent.stdin, flush=True)
        parent.wait()
        wait_until(lambda: all(map(has_ended, idle)), 2)
        assert parent.stderr.read() == ""


def test_a_copy_begun_for_a_call_that_failed_is_not_used(monkeypatch):
    X, y = data(12_000, 300_000)
    X = X.copy()
    expected = -fit(problem=(X, y)).coef_
    with monkeypatch.context() as patch:
        patch.setattr("adabatch_mp._training.driver.condition", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            fit(problem=(X, y))
    X.data *= -1
    np.testing.assert_array_equal(fit(problem=(X, y)).coef_, expected)
