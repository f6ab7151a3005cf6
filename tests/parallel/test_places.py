"""Training works wherever it is called from, and with whatever the system lacks."""

import errno
import io
import multiprocessing
import os
import shutil
import signal
import socket
import subprocess
import sys
import sysconfig
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest

from adabatch_mp import WorkerError, _kernels
from adabatch_mp._data.rows import Rows
from adabatch_mp._kernels.system import HAS_NATIVE_BARRIER
from adabatch_mp._parallel import memory, topology

from ..support import leaks
from ..support.jobs import FAMILIES, PATIENCE, assert_trains, data, environment, fit, job, output_of

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="promised on Linux only")
can_pin = pytest.mark.skipif(not topology.CAN_PIN, reason="no CPU affinity here")

# Prints the numbers of worker processes that it saw at work.
EVERY_FAMILY = """
import warnings
from tests.support import jobs
from tests.support import leaks
warnings.filterwarnings("ignore", ".*usable CPU")
def every_family(**options):
    seen = set()
    for family in jobs.FAMILIES:
        jobs.assert_trains(family, callback=lambda _: seen.add(len(leaks.descendants())), **options)
    print(*seen)
"""


@on_linux
def test_a_script_with_no_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(f"{EVERY_FAMILY}print('once')\nevery_family()")
    assert output_of(script) == "once\n2"


@on_linux
def test_a_script_on_standard_input():
    assert output_of("-", stdin=f"{EVERY_FAMILY}every_family()") == "2"


def test_spawning_from_a_script_with_no_guard_says_what_to_do(tmp_path):
    script = tmp_path / "script.py"
    script.write_text("from tests.support import jobs\njobs.fit(start_method='spawn')")
    with job(script) as process:
        errors = process.communicate(timeout=PATIENCE)[1]
    assert "WorkerError" in errors
    assert "train under `if __name__ == '__main__':`" in errors


@on_linux
def test_while_a_thread_reads_standard_input():
    program = f"""{EVERY_FAMILY}
import os, sys, threading
threading.Thread(target=sys.stdin.readline).start()
every_family()
sys.stdout.flush()
"""
    with job("-c", program) as process:
        assert process.stdout.readline() == "2\n"
        assert process.communicate("\n", PATIENCE) == ("", "")


def test_in_a_thread_that_outlasts_the_main_one():
    program = """if True:
        import threading
        from tests.support import jobs
        problem = jobs.data(100_000)  # enough for passes to be spread over threads
        jobs.fit(workers=1)
        def train():
            threading.main_thread().join()
            print(len(jobs.fit("sgd", problem, workers=None).history))
        threading.Thread(target=train).start()
    """
    assert output_of("-c", program) == "3"


@on_linux
def test_a_jupyter_kernel(tmp_path):
    pytest.importorskip("ipykernel")
    pytest.importorskip("jupyter_client")
    # The client is a program of its own, since ZeroMQ keeps threads and descriptors for good.
    program = f"""if True:
        from jupyter_client import KernelManager
        manager = KernelManager(transport="ipc", ip="kernel", connection_file="kernel.json")
        manager.start_kernel()
        client = manager.client()
        client.start_channels()
        def run(cell):
            def show(message):
                text = message["content"].get("text", "")
                if text.startswith("interrupt"):
                    manager.interrupt_kernel()
                elif text and message["content"]["name"] == "stdout":
                    print(text, end="")
            reply = client.execute_interactive(cell, output_hook=show, timeout={PATIENCE})
            print(reply["content"].get("ename", "ok"))
        try:
            client.wait_for_ready({PATIENCE})
            run({EVERY_FAMILY + "every_family(progress=True)"!r})
            run("def ask(now): len(now.history) == 1 and print('interrupt', end='', flush=True)")
            run("jobs.fit(epochs=10**9, callback=ask)")
            run("print(leaks.descendants()); every_family()")
        finally:
            client.stop_channels()
            manager.shutdown_kernel(now=True)
    """
    folders = dict.fromkeys(["IPYTHONDIR", "JUPYTER_DATA_DIR"], str(tmp_path))
    result = subprocess.run(
        [sys.executable, "-c", program],
        env=environment() | folders,
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    expected = ["2", "ok", "ok", "KeyboardInterrupt", "[]", "2", "ok"]
    assert result.stdout.split() == expected, result.stderr


def test_threads_that_train_at_once_while_some_fail():
    def train(number):
        if number % 4:
            return assert_trains(FAMILIES[number % len(FAMILIES)]).options["workers"]
        with pytest.raises(ZeroDivisionError):
            fit(callback=lambda _: 1 / 0)
        return 2

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(train, range(16))) == {2}


def test_a_thread_inside_a_cached_property_holds_no_lock_that_workers_need():
    inside, trained = threading.Event(), threading.Event()

    class SlowSpans:
        def __getitem__(self, _):
            inside.set()
            assert trained.wait(20)
            return np.zeros(1)

    with ThreadPoolExecutor(1) as pool:
        nonzeros = pool.submit(lambda: Rows(None, None, SlowSpans(), 1).nonzeros)
        inside.wait()
        assert_trains("stream")
        trained.set()
        assert nonzeros.result() == 0


def test_a_death_ends_its_own_training_only():
    victims, killed, both_running = [], threading.Event(), threading.Barrier(2, timeout=PATIENCE)

    def bystander(model):
        if len(model.history) == 1:
            both_running.wait()
            killed.wait(PATIENCE)

    def start_bystander(model):
        if len(model.history) == 1:
            victims.extend(leaks.descendants())
            futures.append(pool.submit(assert_trains, callback=bystander))
            both_running.wait()
            victims[0].kill()

    futures = []
    with ThreadPoolExecutor(1) as pool:
        with pytest.raises(WorkerError, match="SIGKILL"):
            fit(callback=start_bystander)
        killed.set()
        assert futures[0].result().options["workers"] == 2


def train_every_family(**options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", ".*usable CPU")
        workers = {assert_trains(family, **options).options["workers"] for family in FAMILIES}
    return workers, [str(warning.message) for warning in caught]


def test_in_a_pool_the_workers_are_threads():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.apply(train_every_family) == ({2}, [])
        workers, messages = pool.apply(train_every_family, [], {"start_method": "spawn"})
    assert workers == {2}
    assert len(messages) == 1
    assert "daemonic" in messages[0]


@on_linux
def test_in_joblib_workers_and_a_grid_search():
    pytest.importorskip("sklearn")
    program = """if True:
        from joblib import Parallel, delayed
        from sklearn.model_selection import GridSearchCV
        from adabatch_mp.sklearn import AdaBatchClassifier
        from tests.support.jobs import data
        from tests.parallel.test_places import train_every_family
        print(Parallel(2)(delayed(train_every_family)() for _ in range(2)))
        def scores(workers, jobs):
            estimator = AdaBatchClassifier(n_jobs=workers, step_size=0.1, epochs=2)
            search = GridSearchCV(estimator, {"l2": [0, 0.1]}, cv=2, n_jobs=jobs)
            return search.fit(*data()).cv_results_["mean_test_score"]
        print(abs(scores(2, 2) - scores(1, 1)).max() < 0.002)
    """
    assert output_of("-c", program) == "[({2}, []), ({2}, [])]\nTrue"


@on_linux
@pytest.mark.parametrize("room", ["1m", "full", "read-only"])
def test_a_real_small_dev_shm(room):
    if room != "1m" and not HAS_NATIVE_BARRIER:
        pytest.skip("multiprocessing.Barrier needs some room there")
    options = {"1m": "size=1m", "full": "size=4k", "read-only": "ro"}[room]
    mount = f"mount -t tmpfs -o {options} tmpfs /dev/shm"
    if room == "full":
        mount += " && head -c 4096 /dev/zero > /dev/shm/filler"
    private = ["unshare", "--map-root-user", "--mount", "sh", "-c", f'{mount} && exec "$@"', "sh"]
    try:
        subprocess.run([*private, "true"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("may not make a mount namespace")
    program = f"""{EVERY_FAMILY}
import os
wide = jobs.data(2000, 300_000)
every_family(problem=wide)
jobs.assert_trains(problem=wide, start_method="spawn")
print(*set(os.listdir("/dev/shm")) - {{"filler"}})
"""
    assert output_of("-c", program, prefix=private) == "2"


@on_linux
@pytest.mark.parametrize(("full", "home"), [(1, "/memfd:"), (2, "(deleted)"), (3, None)])
def test_each_fallback_when_pages_are_refused(full, home, monkeypatch):
    monkeypatch.delattr(os, "memfd_create", raising=False)  # as in conda-forge's Python
    allocate, refused = os.posix_fallocate, []

    def refuse(descriptor, offset, size):
        if len(refused) < full:
            refused.append(os.readlink(f"/dev/fd/{descriptor}"))
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        allocate(descriptor, offset, size)

    monkeypatch.setattr(os, "posix_fallocate", refuse)
    if home is None:
        with pytest.raises(OSError, match=r"cannot share 80,000 bytes.*workers=1"):
            memory.shared_weights([10_000], np.float64)
    else:
        array = memory.shared_weights([10_000], np.float64)
        assert home in os.readlink(f"/dev/fd/{array.base.descriptor}")
        assert os.fstat(array.base.descriptor).st_blocks * 512 >= array.nbytes
    assert refused[0].startswith("/dev/shm/psm_")
    if home is not None:
        refused.clear()
        assert_trains()


@on_linux
@pytest.mark.parametrize(("mode", "segments"), [("adabatch", 1), ("hogwild", 2), ("stream", 1)])
def test_the_weights_alone_are_in_named_shared_memory(mode, segments, monkeypatch):
    """The published weights, and the table of the lock-free modes; never a chunk's rows."""
    made, original = [], memory.SharedMemory
    monkeypatch.setattr(memory, "SharedMemory", lambda **how: made.append(how) or original(**how))
    assert_trains(mode)
    assert len(made) == segments


def test_without_affinity_fork_memfd_or_fallocate(tmp_path):
    script = tmp_path / "script.py"
    script.write_text("""
import os, sys, warnings
import psutil
for owner, names in [
    (os, "fork memfd_create posix_fallocate sched_getaffinity sched_setaffinity"),
    (psutil.Process, "cpu_affinity"),
]:
    for name in names.split():
        if hasattr(owner, name):
            delattr(owner, name)
if __name__ == "__main__":
    from adabatch_mp._engine import placement as _placement
    from adabatch_mp._parallel import memory, topology
    from tests.support import jobs
    warnings.filterwarnings("ignore", ".*usable CPU")
    _placement.sys = type("sys", (), {"platform": "darwin"})
    _placement.HAS_NATIVE_BARRIER = False
    options = jobs.assert_trains(pin="core").options
    print(topology.CAN_PIN, options["start_method"], options["barrier"], options["workers"])
    def refuse(*_, **__):
        raise PermissionError
    memory.SharedMemory = memory.memory_file = refuse
    jobs.assert_trains("wild_adabatch")
""")
    assert output_of(script) == "False spawn multiprocessing 2"


def test_a_build_without_avx2_uses_the_portable_loops(tmp_path):
    ignored = shutil.ignore_patterns("avx2.*", "__pycache__")
    shutil.copytree(Path(_kernels.__file__).parents[1], tmp_path / "adabatch_mp", ignore=ignored)
    program = f"""import os, sys
os.environ.pop("ADABATCH_ISA", None)
sys.path.insert(0, {str(tmp_path)!r})
sys.meta_path[:] = [f for f in sys.meta_path if "editable" not in f.__module__]
from adabatch_mp._kernels import loops
print(loops.__name__)"""
    assert output_of("-c", program) == "adabatch_mp._kernels.portable"


def test_every_kernel_leaves_a_free_threaded_python_without_its_gil():
    if not sysconfig.get_config_var("Py_GIL_DISABLED"):
        pytest.skip("needs a free-threaded Python")
    program = """import importlib, pkgutil, sys
from adabatch_mp import _kernels
for module in pkgutil.iter_modules(_kernels.__path__):
    if module.name != "avx2" or "avx2" in _kernels.USABLE:
        importlib.import_module(f"{_kernels.__name__}.{module.name}")
print(sys._is_gil_enabled())"""
    assert output_of("-W", "error", "-c", program) == "False"


def affinities(**options):
    seen = []

    def look(_):
        seen[:] = sorted(worker.cpu_affinity() for worker in leaks.descendants())

    assert_trains(callback=look, **options)
    return seen


@can_pin
def test_workers_are_pinned_as_asked():
    allowed = sorted(os.sched_getaffinity(0))
    by_core = affinities(pin="core")
    assert [len(cpus) for cpus in by_core] == [1, 1]
    assert by_core[0] != by_core[1] or len(allowed) == 1
    assert affinities(pin=None) == [allowed, allowed]


@can_pin
@pytest.mark.parametrize(
    ("pin", "start_method"), [("node", "fork"), ("core", "spawn"), (None, "forkserver")]
)
def test_a_restricted_affinity_is_kept_to(pin, start_method):
    caller = psutil.Process()
    allowed = caller.cpu_affinity()
    if start_method == "forkserver":
        fit(start_method=start_method)  # the server keeps the mask that it started with
    caller.cpu_affinity(allowed[-1:])
    try:
        assert affinities(pin=pin, start_method=start_method) == [allowed[-1:]] * 2
        assert fit(workers=-1).options["workers"] == 1
        assert caller.cpu_affinity() == allowed[-1:]
    finally:
        caller.cpu_affinity(allowed)


def test_the_programs_own_fork_server_children_still_hear_ctrl_c():
    fit(start_method="forkserver")
    with multiprocessing.get_context("forkserver").Pool(1) as pool:
        assert pool.apply(signal.pthread_sigmask, [signal.SIG_BLOCK, []]) == set()


def test_with_a_default_socket_timeout():
    socket.setdefaulttimeout(1e-6)
    try:
        assert_trains(problem=data(4000))
    finally:
        socket.setdefaulttimeout(None)


class BrokenPipe(io.StringIO):
    def write(self, text):
        raise BrokenPipeError(errno.EPIPE, "Broken pipe")


class Logger:
    def write(self, text):
        pass


@pytest.mark.parametrize("progress", [None, True])
@pytest.mark.parametrize("stream", [None, BrokenPipe(), Logger()], ids=["none", "broken", "logger"])
def test_an_odd_standard_error_does_not_cost_the_model(stream, progress, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream)
    assert_trains(workers=1, progress=progress)


def test_the_bar_counts_all_rows_and_stays_off_unless_asked(capsys):
    fit()
    assert capsys.readouterr().err == ""
    fit(progress=True)
    assert "6.00k/6.00k" in capsys.readouterr().err


def test_a_thread_reads_and_trains_after_the_main_thread_has_ended(tmp_path):
    (tmp_path / "rows").write_text("1 1:1\n0 2:1\n" * 400_000)
    program = f"""if True:
        import threading
        from adabatch_mp import datasets, load_svmlight, train
        def work():
            threading.main_thread().join()
            X, y = load_svmlight({str(tmp_path / "rows")!r}, workers=2)
            print(train(X, y, epochs=1, workers=1).predict(X).sum())
            print(datasets.make_sparse_classification(9000, 100, 20)[0].nnz)
        threading.Thread(target=work).start()
    """
    assert output_of("-c", program).split() == ["400000.0", "180000"]
