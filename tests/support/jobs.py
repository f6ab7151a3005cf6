"""Small trainings, and Python programs run as jobs of their own, for the tests of processes."""

import functools
import os
import resource
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil

import adabatch_mp

ROOT = Path(__file__).parents[2]
PATIENCE = 90  # seconds for what has no promised deadline, such as an import
FAMILIES = ["adabatch", "wild_adabatch", "hogwild", "adabatch_svrg", "saga", "stream"]
LOCK_FREE = ["wild_adabatch", "hogwild", "wild_minibatch"]


@functools.cache
def data(rows=2000, features=500):
    return adabatch_mp.datasets.make_sparse_classification(rows, features, 20)


def fit(family="adabatch", problem=None, **options):
    X, y = problem or data()
    options = {"workers": 2, "epochs": 3, "batch_size": 64, "schedule": "constant"} | options
    options.setdefault("step_size", 0.01)
    if family == "stream":
        return adabatch_mp.train_stream([(X, y)], **options)
    return adabatch_mp.train(X, y, mode=family, **options)


def assert_trains(family="adabatch", problem=None, **options):
    """Training with these options gives the model that the calling process gets alone."""
    model, alone = fit(family, problem, **options), fit(family, problem, workers=1)
    error = np.linalg.norm(model.coef_ - alone.coef_) / np.linalg.norm(alone.coef_)
    assert error < (0.5 if family in LOCK_FREE else 1e-4), error
    return model


def wait_until(condition, seconds=PATIENCE):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"waited {seconds} s in vain"
        time.sleep(0.005)


@contextmanager
def handling(number, handler):
    previous = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, previous)


@contextmanager
def limited(kind, value):
    previous = resource.getrlimit(kind)
    resource.setrlimit(kind, (value, previous[1]))
    try:
        yield
    finally:
        resource.setrlimit(kind, previous)


def has_ended(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def environment():
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    return os.environ | {"PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1"}


@contextmanager
def job(*arguments, prefix=()):
    """Python in a process group of its own, as a shell would run it."""
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    command = [*prefix, sys.executable, *map(str, arguments)]
    with subprocess.Popen(
        command, env=environment(), start_new_session=True, text=True, **pipes
    ) as process:
        try:
            yield process
        except BaseException:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            raise


def output_of(*arguments, stdin="", prefix=()):
    """What a program prints. It must succeed, without a word from it or the resource tracker."""
    with job(*arguments, prefix=prefix) as process:
        output, errors = process.communicate(stdin, PATIENCE)
    assert (process.returncode, errors) == (0, ""), errors
    return output.strip()
