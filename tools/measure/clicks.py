"""A click log in CSV to a saved model, whole process, against Vowpal Wabbit.

Vowpal Wabbit gets the same rows in its own format, with the same crosses, and prepared as an expert
would: no row id, the hour and the position as categories, the age and the log price centred. That
preparation is not timed. Then the file is piped to `--stream` once, and `--copies` times over.
"""

import shlex
import subprocess
import sys
import tempfile
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from adabatch_mp import load_model
from adabatch_mp._cli.click_log import CROSSES, ClickLog, write_csv
from tools.measure.file import run_module
from tools.support.data import log_loss
from tools.support.memory import MEGABYTE, peak_bytes
from tools.support.report import Report
from tools.support.timing import median_seconds
from tools.support.trainers import vowpal_wabbit_margins

BYTES_PER_ROW = 93
TEST_ROWS = 300_000
# Vowpal Wabbit crosses namespaces by their first letters, which differ here.
CATEGORIES = ["topic", "country", "device", "browser", "user", "site", "ad", "position"]
OUR_FLAGS = ["--label", "click", "-q", *(f"--cross={a},{b}" for a, b in CROSSES)]
THEIR_FLAGS = ["--quiet", "--loss_function=logistic", *(f"-q{a[0]}{b[0]}" for a, b in CROSSES)]


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--megabytes", type=float, default=1000, help="the size of the CSV file")
    add("--folder", type=Path, help="keep the generated files here, and use them again")
    add("--flags", default="", help="for us, as in --flags='--epochs 2'")
    add("--vw-flags", nargs="*", default=["-b 24"], help="each is a run, as in ' -b 22 -l 0.2'")
    add("--copies", type=int, default=10, help="in the long stream; 0 leaves the streams out")


def run(args: Namespace, report: Report) -> None:
    with tempfile.TemporaryDirectory() as temporary:
        folder = (args.folder or Path(temporary)) / f"clicks-{args.megabytes:g}"
        rows = int(args.megabytes * MEGABYTE / BYTES_PER_ROW)
        log, test_rows = ClickLog(rows), min(rows, TEST_ROWS)
        if not (folder / "test.vw").exists():
            folder.mkdir(parents=True, exist_ok=True)
            for seed, (name, count) in enumerate([("train", rows), ("test", test_rows)]):
                write_csv(folder / f"{name}.csv", log.draw(count, seed))
                write_vowpal_wabbit(folder / f"{name}.vw", log.draw(count, seed))
        y = 2.0 * np.concatenate([table["click"] for table in log.draw(test_rows, 1)]) - 1
        report.add(rows=rows, megabytes=(folder / "train.csv").stat().st_size / MEGABYTE)
        if args.vw_flags:
            compare(folder, y, args, report)
        if args.copies:
            once, long = (stream(folder, copies, y, report) for copies in (1, args.copies))
            report.add(times_as_long=long[0] / once[0], times_the_memory=long[1] / once[1])


def compare(folder: Path, y: np.ndarray, args: Namespace, report: Report) -> None:
    ours = ["train", folder / "train.csv", "-o", folder / "ours", *shlex.split(args.flags)]
    calls = {"ours": partial(run_module, "adabatch_mp", *ours, *OUR_FLAGS)}
    models = {f"vw {flags.strip()}": folder / f"vw{n}" for n, flags in enumerate(args.vw_flags)}
    for (name, path), flags in zip(models.items(), args.vw_flags, strict=True):
        theirs = [*THEIR_FLAGS, "-d", folder / "train.vw", "-f", path, *shlex.split(flags)]
        calls[name] = partial(run_module, "vowpalwabbit", *theirs)
    seconds = median_seconds(calls, args)
    report.add(trainer="ours", seconds=seconds["ours"], test_loss=our_loss(folder, y))
    for name, path in models.items():
        loss = log_loss(vowpal_wabbit_margins(path, "-d", folder / "test.vw"), y)
        report.add(trainer=name, seconds=seconds[name], test_loss=loss)
        report.add(comparison=f"against {name}", ratio=seconds[name] / seconds["ours"])


def stream(folder: Path, copies: int, y: np.ndarray, report: Report) -> tuple[float, int]:
    """The seconds and the peak bytes. The header comes again with each copy, and is skipped."""
    command = [sys.executable, "-m", "adabatch_mp", "train", "-", "-o", folder / "ours", "--stream"]
    began = time.perf_counter()
    with (
        subprocess.Popen(["cat", *[folder / "train.csv"] * copies], stdout=subprocess.PIPE) as cat,
        subprocess.Popen([*command, *OUR_FLAGS], stdin=cat.stdout) as process,
    ):
        # Reading a process's memory map takes time, which two cores cannot spare often.
        peak = peak_bytes(process.pid, lambda: ends_within(process, 0.2))
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    seconds, loss = time.perf_counter() - began, our_loss(folder, y)
    report.add(copies=copies, seconds=seconds, peak_megabytes=peak / MEGABYTE, test_loss=loss)
    return seconds, peak


def ends_within(process: subprocess.Popen, seconds: float) -> bool:
    try:
        process.wait(seconds)
    except subprocess.TimeoutExpired:
        return False
    return True


def our_loss(folder: Path, y: np.ndarray) -> float:
    return log_loss(load_model(folder / "ours").decision_function(folder / "test.csv"), y)


def write_vowpal_wabbit(path: Path, tables: Iterator[pa.Table]) -> None:
    def text(values: object) -> pa.Array:
        return pc.cast(values, pa.string())

    with path.open("w") as file:
        for table in tables:
            age = pc.fill_null(table["age"], 45).to_numpy()
            price = np.log1p(table["price"].to_numpy()) - 3
            parts = [text(2 * table["click"].to_numpy() - 1)]
            for name in CATEGORIES:
                parts += [f" |{name[0]} ", text(table[name])]
            parts += [" |h ", text(pc.hour(table["time"])), " |n a:", text((age - 45) / 20)]
            parts += [" p:", text(price.round(3)), "\n"]
            file.writelines(pc.binary_join_element_wise(*parts, "").to_pylist())
