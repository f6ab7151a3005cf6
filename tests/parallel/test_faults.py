"""Faults, with real processes. ADABATCH_ALL_FAULTS=1 runs the whole cross, not just each pair."""

import errno
import itertools
import json
import multiprocessing
import os
import resource
import signal
import sys
import threading
import time
from collections import defaultdict
from contextlib import contextmanager

import numpy as np
import psutil
import pytest
import scipy.sparse

from adabatch_mp import WorkerError, load_model, train_stream
from adabatch_mp._kernels.system import HAS_NATIVE_BARRIER
from adabatch_mp._parallel import memory, messages, team, threads

from ..support import leaks
from ..support.jobs import (
    FAMILIES,
    assert_trains,
    data,
    fit,
    handling,
    has_ended,
    job,
    limited,
    output_of,
    wait_until,
)

PROMPTLY = 2.0  # seconds
START_METHODS = ["fork", "spawn", "forkserver"]
OUTCOMES = {
    "worker killed": "WorkerError: worker {rank} was killed by signal SIGKILL",
    "worker raises": "raised ZeroDivisionError('on purpose')",
    "Ctrl-C": "KeyboardInterrupt",
    "suspended": "a model",
    "parent terminated": signal.SIGTERM,
    "parent killed": signal.SIGKILL,
}
MOMENTS = ["start-up", "mid-epoch", "epoch barrier", "multiprocessing barrier", "shutdown"]
MOMENTS += ["native barrier"] * HAS_NATIVE_BARRIER


def cross(*columns):
    """Rows in which any two values of two columns occur together."""
    rows = list(itertools.product(*columns))
    if os.environ.get("ADABATCH_ALL_FAULTS"):
        return rows
    pairs = {row: set(itertools.combinations(enumerate(row), 2)) for row in rows}
    missing, chosen = set().union(*pairs.values()), []
    while missing:
        chosen.append(max(rows, key=lambda row: len(pairs[row] & missing)))
        missing -= pairs[chosen[-1]]
    return chosen


@pytest.fixture
def ctrl_c():
    """A background job inherits SIGINT ignored."""
    with handling(signal.SIGINT, signal.default_int_handler):
        yield


def read_reports(process, reports, *awaited):
    while not all(reports[kind] for kind in awaited):
        line = process.stdout.readline()
        assert line, process.stderr.read()
        kind, value = json.loads(line)
        reports[kind].append(value)


@pytest.mark.parametrize(
    ("fault", "moment", "family", "start_method"), cross(OUTCOMES, MOMENTS, FAMILIES, START_METHODS)
)
def test_a_fault_ends_promptly_and_cleanly(fault, moment, family, start_method, tmp_path):
    expected, reports = OUTCOMES[fault], defaultdict(list)
    with job(
        "-m", "tests.support.trainee", tmp_path, fault, moment, family, start_method
    ) as parent:
        read_reports(parent, reports, "ready", "victim", "listening")
        victim = psutil.Process(reports["victim"][0])
        if "barrier" in moment:
            wait_until(lambda: victim.status() == psutil.STATUS_SLEEPING)
        children = psutil.Process(parent.pid).children(recursive=True)

        if fault == "worker killed":
            victim.kill()
        elif fault == "Ctrl-C":
            os.killpg(parent.pid, signal.SIGINT)
        elif fault == "suspended":
            os.killpg(parent.pid, signal.SIGSTOP)
            time.sleep(PROMPTLY + 0.2 if moment == "multiprocessing barrier" else 0.3)
            os.killpg(parent.pid, signal.SIGCONT)
        elif fault.startswith("parent"):
            parent.send_signal(expected)
        if fault in ("worker raises", "suspended") or (fault, moment) == (
            "worker killed",
            "shutdown",
        ):
            (tmp_path / "go").touch()
        struck = time.monotonic()

        if fault.startswith("parent"):
            # Workers that are still importing must finish that before they can notice.
            wait_until(lambda: has_ended(victim), PROMPTLY)
            wait_until(
                lambda: all(map(has_ended, children)), 10 if moment == "start-up" else PROMPTLY
            )
        else:
            read_reports(parent, reports, "outcome")
            assert fault == "suspended" or time.monotonic() - struck < PROMPTLY
            if (fault, moment) == ("worker killed", "shutdown"):
                expected = "a model"  # its work was done
            assert expected.format(rank=int(moment == "mid-epoch")) in reports["outcome"][0]
        errors = parent.stderr.read()  # ends when the last process of the job has
        assert parent.wait() == (-expected if fault.startswith("parent") else 0), errors

    assert reports["name"] or moment == "start-up"
    assert not any(map(os.path.exists, reports["name"]))
    assert "resource_tracker" not in errors
    if (fault, moment, start_method) != ("Ctrl-C", "start-up", "forkserver"):  # born unblocked
        assert errors == ""


@contextmanager
def at_line(place, action, seen):
    """Act when the supervisor first comes to one line of the code that manages processes."""
    files = {module.__file__ for module in (memory, messages, team, threads)}
    supervisor = os.getpid()

    def trace(frame, event, _):
        if frame.f_code.co_filename not in files or os.getpid() != supervisor:
            return None
        here = (frame.f_code.co_filename, frame.f_lineno)
        if event == "line" and here not in seen and frame.f_code.co_name != "__del__":
            seen.append(here)
            if here == place:
                action()
        return trace

    previous = sys.gettrace()
    sys.settrace(trace)
    try:
        yield
    finally:
        sys.settrace(previous)


def supervisor_lines():
    with at_line(None, None, lines := []):
        fit(epochs=1)
    assert len(lines) > 50
    return lines


needs_fork = pytest.mark.skipif(sys.platform != "linux", reason="too slow without fork")


@needs_fork
@pytest.mark.usefixtures("ctrl_c")
def test_ctrl_c_at_any_line_of_the_supervisor():
    for line in supervisor_lines():
        interrupted = False
        try:
            with at_line(line, lambda: signal.raise_signal(signal.SIGINT), seen := []):
                fit(epochs=1)
        except KeyboardInterrupt:
            interrupted = True
        assert interrupted == (line in seen), line
        assert not multiprocessing.active_children(), line
    assert_trains()


@needs_fork
def test_a_worker_killed_at_any_line_of_the_supervisor():
    def kill():
        for worker in leaks.descendants()[-1:]:
            worker.kill()
            wait_until(lambda worker=worker: has_ended(worker))

    expected, errors = fit(epochs=1).coef_, []
    with handling(signal.SIGPIPE, signal.SIG_DFL):  # as command-line programs often have it
        for line in supervisor_lines():
            try:
                with at_line(line, kill, []):
                    np.testing.assert_array_equal(fit(epochs=1).coef_, expected)
            except WorkerError as error:
                errors.append(str(error))
    assert len(errors) > 20
    assert all("SIGKILL" in error for error in errors), errors


@pytest.mark.usefixtures("ctrl_c")
@pytest.mark.parametrize("family", ["adabatch", "hogwild", "adabatch_svrg", "stream"])
def test_ctrl_c_inside_a_long_epoch_in_the_calling_process(family):
    """Dense rows and many classes make a small problem whose epoch lasts many seconds."""
    X = scipy.sparse.csr_matrix(np.ones((4000, 2000), np.float32))
    caller, done, struck = threading.get_ident(), threading.Event(), []

    def interrupt():
        def is_training():
            return any(at.f_code.co_name == "sweep" for at in sys._current_frames().values())

        wait_until(lambda: done.is_set() or is_training())
        if not done.wait(0.05):
            struck.append(time.monotonic())
            signal.pthread_kill(caller, signal.SIGINT)

    interrupter = threading.Thread(target=interrupt)
    interrupter.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            fit(family, (X, np.arange(4000) % 2000), workers=1, epochs=1, step_size=1e-6)
        assert time.monotonic() - struck[0] < PROMPTLY
    finally:
        done.set()
        interrupter.join()


class Trouble(Exception):
    pass


@pytest.mark.parametrize(
    ("fault", "epoch", "family", "start_method"),
    cross(["callback raises", "disk full"], [1, 3], FAMILIES, START_METHODS),
)
def test_a_fault_in_the_caller(fault, epoch, family, start_method, tmp_path):
    """The disk fills up during an epoch's save. The file that was there before must survive."""
    path = tmp_path / "model"
    earlier = fit(family, workers=1, epochs=1)
    earlier.save(path)
    struck = []

    def callback(model):
        if len(model.history) == epoch:
            struck.append(time.monotonic())
            if fault == "callback raises":
                raise Trouble
            with limited(resource.RLIMIT_FSIZE, 1000):
                model.save(path)

    with pytest.raises(Trouble if fault == "callback raises" else OSError) as caught:
        fit(family, start_method=start_method, callback=callback)
    assert time.monotonic() - struck[0] < PROMPTLY
    assert not leaks.descendants()
    assert fault == "callback raises" or caught.value.filename == str(path)
    assert list(tmp_path.iterdir()) == [path]
    np.testing.assert_array_equal(load_model(path).coef_, earlier.coef_)
    assert_trains(family)


@pytest.mark.parametrize("family", ["adabatch", "adabatch_svrg", "saga"])
def test_a_full_disk_leaves_the_last_checkpoint_to_resume_from(family, tmp_path):
    path, previous = tmp_path / "checkpoint", resource.getrlimit(resource.RLIMIT_FSIZE)

    def fill_disk(_):
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, previous[1]))

    with limited(resource.RLIMIT_FSIZE, previous[0]), pytest.raises(OSError, match="checkpoint"):
        fit(family, checkpoint=path, callback=fill_disk)
    assert list(tmp_path.iterdir()) == [path]
    epochs = []
    resumed = fit(family, checkpoint=path, callback=lambda model: epochs.append(len(model.history)))
    assert epochs == [2, 3]
    np.testing.assert_array_equal(resumed.coef_, fit(family).coef_)


@pytest.mark.parametrize(
    ("chunks", "mode", "start_method"), cross([0, 1, 4], FAMILIES[:3], START_METHODS)
)
def test_a_stream_that_raises(chunks, mode, start_method):
    struck = []

    def stream():
        yield from [data()] * chunks
        struck.append(time.monotonic())
        raise Trouble

    def has_started(_):  # the source runs ahead of the workers' start
        struck.append(time.monotonic())

    options = {"mode": mode, "start_method": start_method, "callback": has_started}
    with pytest.raises(Trouble):
        train_stream(stream(), workers=2, step_size=0.01, **options)
    assert time.monotonic() - max(struck) < PROMPTLY
    assert not leaks.descendants()
    assert_trains("stream")


def test_a_death_is_noticed_while_the_stream_stalls():
    released, struck = threading.Event(), []

    def stream():
        yield data()
        released.wait()

    def kill(_):
        leaks.descendants()[0].terminate()
        struck.append(time.monotonic())

    try:
        with pytest.raises(WorkerError, match="SIGTERM"):
            train_stream(stream(), workers=2, step_size=0.01, callback=kill)
        assert time.monotonic() - struck[0] < PROMPTLY
    finally:
        released.set()


@needs_fork
def test_a_program_that_ignores_sigchld():
    with handling(signal.SIGCHLD, signal.SIG_IGN):
        assert_trains()
        with pytest.raises(WorkerError, match="died"):
            fit(callback=lambda _: leaks.descendants()[0].kill())
    assert not multiprocessing.active_children()


@needs_fork
def test_the_programs_signal_handlers_do_not_run_in_workers(tmp_path):
    def signal_workers(_):
        for worker in leaks.descendants():
            worker.send_signal(signal.SIGUSR1)

    with handling(signal.SIGUSR1, lambda *_: (tmp_path / "handled").touch()):
        assert_trains(callback=signal_workers)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("start_method", START_METHODS)
def test_workers_end_with_a_parent_whose_other_child_lives_on(start_method):
    program = f"""if True:
        import os, time
        from tests.support import jobs
        from tests.support import leaks
        def fork_and_die(_):
            workers = [worker.pid for worker in leaks.descendants()]
            if os.fork():
                print(*workers, flush=True)
                input()
                os._exit(0)
            time.sleep(jobs.PATIENCE)
        jobs.fit(start_method={start_method!r}, callback=fork_and_die)
    """
    with job("-c", program) as parent:
        workers = [psutil.Process(int(pid)) for pid in parent.stdout.readline().split()]
        assert len(workers) == 2
        print(file=parent.stdin, flush=True)
        parent.wait()
        wait_until(lambda: all(map(has_ended, workers)), PROMPTLY)
        os.killpg(parent.pid, signal.SIGKILL)


def test_limits_on_files_give_a_model_or_an_error_and_no_leak():
    program = """if True:
        import errno, os, resource
        from adabatch_mp import WorkerError
        from adabatch_mp._parallel.keeping import end_idle_team
        from tests.support import jobs
        from tests.support import leaks
        expected, held, outcomes = jobs.fit().coef_, leaks.holdings(), set()
        _, most = original = resource.getrlimit(resource.RLIMIT_NOFILE)
        for spare in range(0, 40, 2):
            resource.setrlimit(resource.RLIMIT_NOFILE, (len(os.listdir("/dev/fd")) + spare, most))
            try:
                outcomes.add(str((jobs.fit().coef_ == expected).all()))
            except (OSError, WorkerError) as error:
                assert os.strerror(errno.EMFILE) in str(error), error
                outcomes.add("refused")
            resource.setrlimit(resource.RLIMIT_NOFILE, original)
            assert len(leaks.descendants()) in (0, 2)
            end_idle_team()
            assert not leaks.descendants()
        print(*sorted(outcomes))
    """
    assert output_of("-c", program) == "True refused"


def test_a_file_size_limit_that_rules_out_shared_memory_is_named():
    with limited(resource.RLIMIT_FSIZE, 1000), pytest.raises(OSError, match="ulimit") as caught:
        memory.shared_zeros([2000], np.uint8)
    assert caught.value.errno == errno.EFBIG


def test_the_leak_check_sees_each_kind():
    held, release = leaks.holdings(), threading.Event()
    thread = threading.Thread(target=release.wait)
    thread.start()
    lock = multiprocessing.get_context("spawn").Lock()
    with job("-c", "input()") as child:
        kinds = {leak.split()[0] for leak in leaks.leaked_since(held, patience=0)}
        child.communicate("\n")
    release.set()
    del lock
    assert kinds >= {"process", "thread", "descriptor"}
    assert "segment" in kinds or sys.platform != "linux"
