"""A program that trains up to a given moment, says so, and waits there for a fault.

    python -m tests.support.trainee FOLDER FAULT MOMENT FAMILY START_METHOD

It reports in lines of JSON, and goes on once FOLDER/go exists. Spawned workers import it again, so
they get the same wrappers as forked ones.
"""

import json
import os
import signal
import sys
from pathlib import Path

from adabatch_mp._engine.worker import Worker
from adabatch_mp._parallel.keeping import end_idle_team
from adabatch_mp._parallel.team import ProcessTeam

from . import jobs, leaks

folder, fault, moment, family, start_method = sys.argv[1:]
go, over = Path(folder, "go"), Path(folder, "over")


def report(kind, value):
    os.write(1, json.dumps([kind, value]).encode() + b"\n")


def wait_for_fault():
    report("ready", os.getpid())
    jobs.wait_until(go.exists)
    if fault == "worker raises":
        raise ZeroDivisionError("on purpose")


def before(owner, name, action):
    original = getattr(owner, name)

    def wrapped(self, *arguments):
        if not over.exists():
            action(self, *arguments)
        return original(self, *arguments)

    setattr(owner, name, wrapped)


def lag(worker, *_):
    """Worker 1 falls behind, so that worker 0 has to wait for it."""
    if not go.exists():
        if worker.rank == 0:
            report("victim", os.getpid())
        else:
            wait_for_fault()


def start(worker, member):
    if member.rank == 0:
        report("victim", os.getpid())
        wait_for_fault()


def sweep(worker, *_):
    if worker.rank == 1 and not hasattr(worker, "has_reported"):
        worker.has_reported = True
        report("victim", os.getpid())
        report("ready", os.getpid())
    if worker.rank == 1 and fault == "worker raises" and go.exists():
        raise ZeroDivisionError("on purpose")


def shut_down(team):
    over.touch()
    report("victim", team.processes[0].pid)
    wait_for_fault()


def listen(team):
    if not team.has_answered:
        report("listening", True)


before(ProcessTeam, "_listen", listen)
STOPS = {
    "start-up": (Worker, "__init__", start),
    "mid-epoch": (Worker, "_sweep", sweep),
    "native barrier": (Worker, "_sweep", lag),
    "multiprocessing barrier": (Worker, "_sweep", lag),
    "epoch barrier": (Worker, "epoch", lag),
    "shutdown": (ProcessTeam, "rest", shut_down),
}
if (fault, moment) == ("worker raises", "shutdown"):
    before(Worker, "publish", lag)  # the last that a worker is asked to do
else:
    before(*STOPS[moment])


def main():
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits SIG_IGN
    leaks.record_names(lambda name: report("name", name))
    barrier = "multiprocessing" if moment == "multiprocessing barrier" else "auto"
    options = {"start_method": start_method, "barrier": barrier}
    if moment == "mid-epoch":
        options |= {"problem": jobs.data(50_000), "epochs": 10**6}
        if fault == "suspended":
            options["callback"] = lambda _: go.exists()
    held, model = leaks.holdings(), None
    try:
        model = jobs.fit(family, **options)
        outcome = "a model"
    except BaseException as error:
        outcome = f"{type(error).__name__}: {error}"
        assert not leaks.descendants(), "workers must be gone while the error is still held"
    report("outcome", outcome)
    over.touch()
    end_idle_team()
    assert not (leaked := leaks.leaked_since(held)), leaked
    again = jobs.assert_trains(family, start_method=start_method, barrier=barrier)
    if model and family not in jobs.LOCK_FREE:
        if moment == "mid-epoch":
            again = jobs.fit(family, jobs.data(50_000), epochs=model.history[-1]["epoch"])
        assert model.coef_.tobytes() == again.coef_.tobytes()


if __name__ == "__main__":
    main()
