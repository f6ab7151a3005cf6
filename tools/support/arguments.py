"""Flags that several tools take."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from adabatch_mp._method.modes import MODES
from tools.support import sets

FIT_FLAGS = ("mode", "workers", "epochs", "batch_size", "step_size", "start_method")


def add_common_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--repeats", type=int, default=3, help="timed calls behind each median")
    parser.add_argument("--long", type=float, default=10, help="seconds: time a longer call once")
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder for results")
    parser.add_argument("--tag", help="added to the names of the files written")


def add_sets(parser: ArgumentParser, *defaults: str) -> None:
    parser.add_argument("sets", nargs="*", default=defaults, help=f"default: {' '.join(defaults)}")
    parser.epilog = sets.__doc__


def add_fit_arguments(parser: ArgumentParser, workers: bool = True) -> None:
    """Options of `train`. Those left out keep its defaults."""
    parser.add_argument("--mode", choices=MODES)
    parser.add_argument("--epochs", type=int)
    parser.add_argument("--batch-size", type=int)
    parser.add_argument("--step-size", type=float)
    if workers:
        parser.add_argument("--workers", type=int)
        parser.add_argument("--start-method")


def fit_options(args: Namespace) -> dict[str, Any]:
    given = {name: getattr(args, name, None) for name in FIT_FLAGS}
    return {name: value for name, value in given.items() if value is not None} | {"progress": False}
