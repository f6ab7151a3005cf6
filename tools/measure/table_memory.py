"""Peak memory of a whole process that trains on a CSV file in memory, beside the file's size.

The files are generated: a click log of numbers and categories, a wide table of numbers, and a text.
"""

import subprocess
import sys
import tempfile
from argparse import ArgumentParser, Namespace
from pathlib import Path

import numpy as np
import pandas as pd

from adabatch_mp._cli.click_log import ClickLog, write_csv
from tools.measure.clicks import BYTES_PER_ROW, ends_within
from tools.support.memory import MEGABYTE, peak_bytes
from tools.support.report import Report

WIDE_COLUMNS, WORDS_IN_A_TEXT, VOCABULARY = 400, 40, 50_000


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--megabytes", type=float, default=165, help="about the size of each file")


def write_log(path: Path, size: float) -> None:
    rows = int(size / BYTES_PER_ROW)
    write_csv(path, ClickLog(rows).draw(rows, 0))


def write_wide(path: Path, size: float) -> None:
    random = np.random.default_rng(0)
    X = random.normal(size=(int(size / 5.4 / WIDE_COLUMNS), WIDE_COLUMNS)).round(2)
    y = X[:, :20].sum(axis=1) + X[:, 0] * X[:, 1] > 3 * random.normal(size=len(X))
    pd.DataFrame(X).add_prefix("x").assign(click=y).to_csv(path, index=False)


def write_text(path: Path, size: float) -> None:
    random = np.random.default_rng(0)
    words = (
        VOCABULARY ** random.random((int(size / 4.8 / WORDS_IN_A_TEXT), WORDS_IN_A_TEXT))
    ).astype(int)
    y = random.normal(size=VOCABULARY)[words].sum(axis=1) > 3 * random.normal(size=len(words))
    texts = ["w" + " w".join(map(str, row)) for row in words.tolist()]
    pd.DataFrame({"text": texts, "click": y}).to_csv(path, index=False)


def run(args: Namespace, report: Report) -> None:
    for name, write in ("log", write_log), ("wide", write_wide), ("text", write_text):
        with tempfile.TemporaryDirectory() as folder:
            write(path := Path(folder, "train.csv"), args.megabytes * MEGABYTE)
            flags = [path, "--label", "click", "-q", "-o", Path(folder, "model")]
            with subprocess.Popen(
                [sys.executable, "-m", "adabatch_mp", "train", *flags]
            ) as process:
                peak = peak_bytes(process.pid, lambda: ends_within(process, 0.02))
            if process.returncode:
                raise subprocess.CalledProcessError(process.returncode, process.args)
            size = path.stat().st_size
        report.add(
            set=name, megabytes=size / MEGABYTE, peak_megabytes=peak / MEGABYTE, ratio=peak / size
        )
