"""Train over MPI and over Dask on several hosts, and cut one of them off in mid-run.

    sudo python -m tools.stress.hosts [mpi] [dask]

The hosts are network namespaces on this machine, and share its cores and files. Dask must go on
without the lost host. MPI must end with an error, and then resume from its checkpoint. Both must
give the same bits as an undisturbed run.
"""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from adabatch_mp import load_model
from tools.support import network as networks
from tools.support.dask import COLUMNS, write_log
from tools.support.network import INTERFACE, Network, open_network
from tools.support.report import Report

PATIENCE = 100  # seconds, for any one step
COMMAND = [sys.executable, "-m", "adabatch_mp", "train", "--quiet"]


def wait_until(condition: Callable[[], Any], what: str) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            raise SystemExit(f"waited {PATIENCE} s for {what}")
        time.sleep(0.02)


def finish(job: subprocess.Popen) -> None:
    if job.wait(PATIENCE):
        raise SystemExit(f"the training failed with status {job.returncode}")


def check_same_bits(first: Path, second: Path) -> None:
    if not np.array_equal(load_model(first).coef_, load_model(second).coef_):
        raise SystemExit("the model differs from that of the undisturbed run")


def seconds_an_epoch(path: Path) -> float:
    return float(np.median(np.diff([record["seconds"] for record in load_model(path).history])))


def over_mpi(network: Network, data: list[Any], args: argparse.Namespace, report: Report) -> None:
    folder, hosts = network.folder, len(network.addresses)
    calm, disturbed, checkpoint, log = (folder / f"mpi-{n}" for n in ("a", "b", "state", "log"))
    # Left to itself, MPI sees that the hosts share their memory, and goes around the network.
    environment = os.environ | {"UCX_TLS": "tcp,self", "FI_PROVIDER": "tcp"}
    environment["ADABATCH_MPI_TIMEOUT"] = str(args.timeout)
    mpiexec = ["mpiexec", "-launcher", "rsh", "-launcher-exec", network.remote_shell()]
    mpiexec += ["-iface", INTERFACE, "-hosts", ",".join(network.addresses), "-n", hosts]

    def launch(*flags: Any, **options: Any) -> subprocess.Popen:
        command = [*COMMAND, "--mpi", *data, "--batch-size", args.batch_size, *flags]
        return network.start(0, *mpiexec, *command, env=environment, **options)

    finish(launch("-o", calm))
    report.add(over="mpi", seconds_an_epoch=seconds_an_epoch(calm))

    with log.open("w") as stream:
        job = launch("-o", disturbed, "--checkpoint", checkpoint, stderr=stream, stdout=stream)
    wait_until(checkpoint.exists, "the first checkpoint")
    network.cut_off(hosts - 1)
    cut = time.monotonic()
    if not job.wait(PATIENCE):
        raise SystemExit("the job ended without an error; was it over before the cut?")
    ended = time.monotonic()
    said = [line for line in log.read_text().splitlines() if line.startswith("adabatch")]
    report.add(over="mpi", seconds_to_the_error=ended - cut, message=said[0])
    wait_until(lambda: not any(map(network.processes, range(hosts))), "every host to be idle")
    report.add(over="mpi", seconds_until_every_host_is_idle=time.monotonic() - cut)

    network.reconnect(hosts - 1)
    finish(launch("-o", disturbed, "--checkpoint", checkpoint))
    check_same_bits(calm, disturbed)
    report.add(over="mpi", resumed="with the same bits")


def over_dask(network: Network, data: list[Any], args: argparse.Namespace, report: Report) -> None:
    folder, hosts = network.folder, len(network.addresses)
    calm, disturbed, checkpoint, log = (folder / f"dask-{n}" for n in ("a", "b", "state", "log"))
    address, dask = f"tcp://{network.addresses[0]}:8786", [sys.executable, "-m", "dask"]
    # By default the scheduler waits five minutes for a silent worker.
    environment = os.environ | {"DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": f"{args.timeout}s"}
    with log.open("w") as stream:
        how = {"env": environment, "stdout": stream, "stderr": stream}
        flags = ["--interface", INTERFACE, "--no-dashboard"]
        started = [network.start(0, *dask, "scheduler", *flags, **how)]

        def logged(text: str) -> int:
            if any(process.poll() is not None for process in started):
                raise SystemExit(f"Dask did not start:\n{log.read_text()}")
            return log.read_text().count(text)

        wait_until(lambda: logged("Scheduler at"), "the scheduler")
        worker = [*dask, "worker", address, "--nthreads", 1, "--no-nanny", *flags]
        started += [network.start(host, *worker, **how) for host in range(hosts)]
        wait_until(lambda: logged("Registered to") == hosts, "the workers")

    def launch(*flags: Any) -> subprocess.Popen:
        return network.start(0, *COMMAND, "--dask", address, *data, *flags, env=environment)

    finish(launch("-o", calm))
    report.add(over="dask", seconds_an_epoch=seconds_an_epoch(calm))

    job = launch("-o", disturbed, "--checkpoint", checkpoint)
    wait_until(checkpoint.exists, "the first checkpoint")
    time.sleep(seconds_an_epoch(calm) / 3)
    network.cut_off(hosts - 1)
    finish(job)
    if "Remove worker" not in log.read_text():
        raise SystemExit("no worker was lost; was the training over before the cut?")
    check_same_bits(calm, disturbed)
    seconds = [record["seconds"] for record in load_model(disturbed).history]
    report.add(over="dask", went_on="with the same bits", longest_epoch=max(np.diff(seconds)))


TRIALS = {"mpi": over_mpi, "dask": over_dask}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=networks.__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("trials", nargs="*", default=list(TRIALS), help="default: both")
    add("--hosts", type=int, default=3)
    add("--delay", type=float, default=0.5, help="milliseconds from host to host")
    add("--rows", type=int, default=120_000)
    add("--epochs", type=int, default=3)
    add("--batch-size", type=int, default=1024, help="for MPI")
    add("--timeout", type=float, default=10, help="seconds after which a silent host is lost")
    add("--out", type=Path, default=Path("results"), help="folder for results")
    parser.set_defaults(tag=None)
    args = parser.parse_args()
    if unknown := set(args.trials) - set(TRIALS):
        parser.error(f"choose from {', '.join(TRIALS)}, not {unknown.pop()}")
    report = Report("hosts", args)
    for name in args.trials:
        with open_network(args.hosts, args.delay / 1e3) as network:
            partitions = 2 * args.hosts
            data = [write_log(network.folder / "log", partitions, args.rows // partitions, 1000)]
            data += ["--label", "click", "--epochs", args.epochs]
            data += [f"--column={name}={kind}" for name, kind in COLUMNS.items()]
            data += ["--cross=none"]  # a small model, as these links are slow
            report.add(
                milliseconds_a_round_trip=1e3 * network.round_trip_seconds(),
                megabytes_a_second=network.bytes_a_second() / 1e6,
            )
            TRIALS[name](network, data, args, report)


if __name__ == "__main__":
    main()
