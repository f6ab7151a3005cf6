"""Peak memory of `adabatch train --stream`, on a file and on ten copies of it in one."""

import subprocess
import sys
import tempfile
from argparse import ArgumentParser, Namespace
from pathlib import Path

from tools.support.arguments import add_sets
from tools.support.data import Data, row_view
from tools.support.memory import MEGABYTE, peak_bytes
from tools.support.report import Report
from tools.support.writing import SVMLIGHT, write_text


def add_arguments(parser: ArgumentParser) -> None:
    add_sets(parser, "generated:url:0.27")


def measure(data: Data, args: Namespace, report: Report) -> None:
    n, peaks = len(data.y) // 10, []
    with tempfile.TemporaryDirectory() as folder:
        tenth, whole, model = (Path(folder, name) for name in ("tenth", "whole", "model"))
        write_text({tenth: SVMLIGHT}, row_view(data.X, 0, n), data.y[:n], shuffle=True)
        with whole.open("wb") as file:
            file.writelines([tenth.read_bytes()] * 10)
        for path in (tenth, whole):
            arguments = ["train", str(path), "-o", str(model), "--stream", "--epochs", "1", "-q"]
            command = [sys.executable, "-m", "adabatch_mp", *arguments]
            with subprocess.Popen(command) as process:
                peaks.append(peak_bytes(process.pid, lambda: process.poll() is not None))
            if process.returncode:
                raise subprocess.CalledProcessError(process.returncode, command)
            sizes = {"file": path.stat().st_size / MEGABYTE, "peak": peaks[-1] / MEGABYTE}
            report.add(set=data.name, megabytes=sizes)
    report.add(set=data.name, times_as_much=peaks[1] / peaks[0])
