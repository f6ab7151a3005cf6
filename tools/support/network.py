"""Several hosts on one machine: network namespaces on a switch, with a delay between them.

    host 0 ── bridge ── tap ── wirefilter ── tap ──┐
    host 1 ── bridge ── tap ── wirefilter ── tap ──┼── switch
    ...

It needs root on Linux, and Debian's iproute2, iputils-ping, vde-switch and vde-wirefilter.
wirefilter makes the delay, so the kernel needs no netem. The switch has a namespace too, so the
machine's own network is not touched, and the hosts can reach only each other.
"""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

PROGRAMS = ("ip", "ping", "unshare", "vde_switch", "wirefilter")
INTERFACE = "eth0"
SENDER = """
import socket, sys
server = socket.create_server((sys.argv[1], 7000))
print(flush=True)
server.accept()[0].sendall(bytes(2**22))
"""
TAKER = """
import socket, sys, time
link, start = socket.create_connection((sys.argv[1], 7000)), time.monotonic()
print(len(link.makefile("rb").read()) / (time.monotonic() - start))
"""


class Network:
    def __init__(self, count: int, folder: Path) -> None:
        self.folder, self.switch = folder, f"adabatch-{os.getpid()}-switch"
        self.names = [f"adabatch-{os.getpid()}-{host}" for host in range(count)]
        self.addresses = [f"10.77.0.{host + 1}" for host in range(count)]
        self.children: list[subprocess.Popen] = []

    def start(self, host: int, *command: Any, **options: Any) -> subprocess.Popen:
        """Run a program on a host. It is ended with the network at the latest."""
        return self._start([*self._prefix(host), *map(str, command)], **options)

    def remote_shell(self) -> Path:
        """A program that takes an address and a command, as rsh does."""
        cases = "".join(
            f'{address}) exec {shlex.join(self._prefix(host))} sh -c "$*";;\n'
            for host, address in enumerate(self.addresses)
        )
        path = self.folder / "rsh"
        path.write_text(f'#!/bin/sh\nhost=$1; shift\ncase "$host" in\n{cases}esac\nexit 255\n')
        path.chmod(0o755)
        return path

    def cut_off(self, host: int) -> None:
        """Its packets vanish, and nobody is told."""
        ip(self.switch, f"link set far{host} nomaster")

    def reconnect(self, host: int) -> None:
        ip(self.switch, f"link set far{host} master switch")

    def round_trip_seconds(self) -> float:
        command = ["ping", "-q", "-c", "200", "-i", "0.005", self.addresses[1]]
        ping = self.start(0, *command, stdout=subprocess.PIPE)
        return float(re.findall(rb"= [\d.]+/([\d.]+)", ping.communicate()[0])[0]) / 1e3

    def bytes_a_second(self) -> float:
        """Over one TCP connection."""
        self.start(0, sys.executable, "-c", SENDER, self.addresses[0], stdout=subprocess.PIPE)
        self.children[-1].stdout.readline()  # it listens
        taker = self.start(
            1, sys.executable, "-c", TAKER, self.addresses[0], stdout=subprocess.PIPE
        )
        return float(taker.communicate()[0])

    def processes(self, host: int) -> list[int]:
        return processes_in(self.names[host])

    def _prefix(self, host: int) -> list[str]:
        """Each has a host name of its own too, or MPI would take them for one machine."""
        named = ["sh", "-c", 'hostname "$0" && exec "$@"', self.addresses[host]]
        return ["ip", "netns", "exec", self.names[host], "unshare", "--uts", *named]

    def _start(self, command: list[str], **options: Any) -> subprocess.Popen:
        self.children.append(subprocess.Popen(command, **{"stdin": subprocess.DEVNULL} | options))
        return self.children[-1]

    def connect(self, host: int, milliseconds: float) -> None:
        switch, name = self.switch, self.names[host]
        ip(switch, f"link add bridge{host} up type bridge")
        ip(switch, f"link add port{host} type veth peer {INTERFACE} netns {name}")
        ip(switch, f"link set port{host} master bridge{host} up")
        for tap, bridge in ((f"near{host}", f"bridge{host}"), (f"far{host}", "switch")):
            ip(switch, f"tuntap add {tap} mode tap")
            ip(switch, f"link set {tap} master {bridge} up")
        ip(name, f"link set {INTERFACE} address {hardware_address(host)} up")
        ip(name, f"address add {self.addresses[host]}/24 dev {INTERFACE}")
        ip(name, "link set lo up")
        for other, address in enumerate(self.addresses):
            ip(name, f"neighbour add {address} lladdr {hardware_address(other)} dev {INTERFACE}")

        # Both programs end when their standard input does, so it is a pipe that stays open.
        inside, hub = ["ip", "netns", "exec", switch], self.folder / f"hub{host}"
        streams = {
            "stdin": subprocess.PIPE,
            "stdout": subprocess.DEVNULL,
            "stderr": subprocess.DEVNULL,
        }
        hub_flags = ["--hub", "--tap", f"near{host}", "--sock", str(hub)]
        process = self._start([*inside, "vde_switch", *hub_flags], **streams)
        while not (hub / "ctl").exists():
            if process.poll() is not None:
                raise SystemExit("vde_switch did not start")
            time.sleep(0.01)
        # wirefilter rounds down to whole milliseconds. This jitter makes the mean come out right.
        wire = ["-v", f"{hub}:tap://far{host}", "-d", f"{milliseconds + 0.5}+0.5"]
        self._start([*inside, "wirefilter", *wire], **streams)

    def reap(self) -> None:
        for child in self.children:
            with child:
                child.kill()


@contextmanager
def open_network(count: int, delay_seconds: float) -> Iterator[Network]:
    """The delay is the mean from host to host. Everything is removed at the end, or on SIGTERM."""
    missing = [program for program in PROGRAMS if not shutil.which(program)]
    if missing or os.geteuid():
        raise SystemExit(f"missing: {', '.join(missing) or 'root'}\n\n{__doc__}")
    with ExitStack() as stack:
        before = signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
        stack.callback(signal.signal, signal.SIGTERM, before)
        network = Network(count, Path(stack.enter_context(tempfile.TemporaryDirectory())))
        stack.callback(network.reap)
        for name in (network.switch, *network.names):
            subprocess.run(["ip", "netns", "add", name], check=True)
            stack.callback(remove, name)
        ip(network.switch, "link add switch up type bridge")
        for host in range(count):
            network.connect(host, 1e3 * delay_seconds / 2)  # a packet crosses two links
        yield network


def hardware_address(host: int) -> str:
    return f"02:00:00:00:00:{host + 1:02x}"


def ip(namespace: str, command: str) -> None:
    subprocess.run(["ip", "-n", namespace, *command.split()], check=True)


def processes_in(namespace: str) -> list[int]:
    return list(map(int, subprocess.check_output(["ip", "netns", "pids", namespace]).split()))


def remove(namespace: str) -> None:
    """All that runs in it was started by this program, or by one of its children."""
    while pids := processes_in(namespace):
        for pid in pids:
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
    subprocess.run(["ip", "netns", "delete", namespace], check=True)
