"""A text file to a saved model, whole process, against Vowpal Wabbit.

The training rows are written in each one's format. The default set makes 1 GB of them.
"""

import shlex
import subprocess
import sys
import tempfile
from argparse import ArgumentParser, Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from adabatch_mp import load_model, load_svmlight
from tools.support.arguments import add_sets
from tools.support.data import Data, log_loss, margins_of
from tools.support.report import Report
from tools.support.timing import median_seconds
from tools.support.trainers import vowpal_wabbit_flags, vowpal_wabbit_margins
from tools.support.writing import SVMLIGHT, VOWPAL_WABBIT, write_text


def add_arguments(parser: ArgumentParser) -> None:
    add_sets(parser, "generated:url:0.27")
    add = parser.add_argument
    add("--flags", default="", help="for us, as in --flags='--epochs 2'")
    add("--vw-flags", nargs="+", default=[""], help="each is a run, as in ' -l 2 --adaptive'")


def measure(data: Data, args: Namespace, report: Report) -> None:
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        for name, X, y in (("train", data.X, data.y), ("test", data.X_test, data.y_test)):
            files = {folder / f"{name}.svm": SVMLIGHT, folder / f"{name}.vw": VOWPAL_WABBIT}
            write_text(files, X, y, shuffle=name == "train")
        report.add(set=data.name, gigabytes=(folder / "train.svm").stat().st_size / 1e9)

        ours = ["train", folder / "train.svm", "-o", folder / "ours", *shlex.split(args.flags)]
        calls = {"ours": partial(run_module, "adabatch_mp", *ours)}
        theirs = ["vowpalwabbit", *vowpal_wabbit_flags(data), "-d", folder / "train.vw"]
        models = {f"vw {flags}".strip(): folder / str(n) for n, flags in enumerate(args.vw_flags)}
        for (name, path), flags in zip(models.items(), args.vw_flags, strict=True):
            calls[name] = partial(run_module, *theirs, "-f", path, *shlex.split(flags))
        seconds = median_seconds(calls, args)

        model = load_model(folder / "ours")
        X_test, _ = load_svmlight(folder / "test.svm", like=model, dtype=np.float32)
        loss = log_loss(margins_of(model, X_test), data.y_test)
        report.add(set=data.name, trainer="ours", seconds=seconds["ours"], test_loss=loss)
        for name, path in models.items():
            loss = log_loss(vowpal_wabbit_margins(path, "-d", folder / "test.vw"), data.y_test)
            report.add(set=data.name, trainer=name, seconds=seconds[name], test_loss=loss)
            ratio = seconds[name] / seconds["ours"]
            report.add(set=data.name, comparison=f"against {name}", ratio=ratio)


def run_module(*arguments: Any) -> None:
    command = [sys.executable, "-m", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{shlex.join(command)} failed:\n{done.stderr}")
