"""What the measuring tools share: data sets, interleaved timing and reports."""

import argparse
import json
import platform
import random
import statistics
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar
from unittest.mock import patch

import numpy as np
import psutil
from scipy.sparse import csr_matrix
from scipy.special import log_softmax

from adabatch_mp import datasets, load_svmlight
from adabatch_mp._engine import engine as _engine
from adabatch_mp._kernels import loops
from adabatch_mp._parallel.topology import CAN_PIN, choose_cpus, usable_cpu_count
from adabatch_mp._readers.columns import column_map_of

Key = TypeVar("Key")
TRAINING_SHARE = 0.8
SETTLING_SECONDS = 0.01  # OpenMP threads spin on for a while after their call returns
SETS_HELP = (
    "svmlight files, or generated:SHAPE[:SCALE] with a SHAPE of spam, news20 or url. "
    "NAME.train.svm is tested on NAME.test.svm; anything else is split 80/20"
)


@dataclass
class Data:
    """A classification task in float32. Two classes are -1 and 1; more are 0, 1, 2…"""

    name: str
    X: csr_matrix
    y: np.ndarray
    X_test: csr_matrix
    y_test: np.ndarray

    def __str__(self) -> str:
        rows, features = self.X.shape
        return f"{self.name}: {rows:,} rows × {features:,} features, {self.X.nnz:,} non-zeros"

    @cached_property
    def scale(self) -> float:
        """The mean squared norm of a row. Steps are multiples of its inverse."""
        sample = self.X[:: max(1, len(self.y) // 2000)]
        return float(np.square(sample.data, dtype=np.float64).sum() / sample.shape[0])

    def with_two_classes(self) -> "Data":
        if self.y.min() != -1:
            raise SystemExit(f"this measure needs two classes, which {self.name} does not have")
        return self

    def head(self, rows: int) -> "Data":
        return Data(self.name, row_view(self.X, 0, rows), self.y[:rows], self.X_test, self.y_test)

    def test_loss(self, model: Any) -> float:
        return log_loss(margins_of(model, self.X_test), self.y_test)


def load(source: str) -> Data:
    data = _load(source)
    print(data, flush=True)
    return data


def _load(source: str) -> Data:
    name = name_of(source)
    test_path = Path(source).with_name(Path(source).name.replace(".train.", ".test."))
    if source.startswith("generated:"):
        _, shape, *scale = source.split(":")
        X, y = datasets.make_paper_shape(shape, scale=float(scale[0]) if scale else 1)
        return split(name, X, y)
    X, y = load_svmlight(source, dtype=np.float32)
    if test_path == Path(source) or not test_path.exists():
        order = np.random.default_rng(0).permutation(len(y))
        return split(name, X[order], encode(y))
    zero_based = column_map_of(X).index_base == 0
    X_test, y_test = load_svmlight(test_path, dtype=np.float32, zero_based=zero_based)
    width = max(X.shape[1], X_test.shape[1])
    y, y_test = np.split(encode(np.concatenate([y, y_test])), [len(y)])
    return Data(name, row_view(X, width=width), y, row_view(X_test, width=width), y_test)


def name_of(source: str) -> str:
    if source.startswith("generated:"):
        return source.replace(":", "-")
    return Path(source).stem.removesuffix(".svm").removesuffix(".train")


def encode(labels: np.ndarray) -> np.ndarray:
    classes, codes = np.unique(labels, return_inverse=True)
    return 2 * codes - 1 if len(classes) == 2 else codes


def split(name: str, X: csr_matrix, y: np.ndarray) -> Data:
    n = int(TRAINING_SHARE * len(y))
    return Data(name, row_view(X, 0, n), y[:n], row_view(X, n), y[n:])


def row_view(
    X: csr_matrix, first: int = 0, last: int | None = None, width: int | None = None
) -> csr_matrix:
    """X[first:last] on X's own memory. SciPy's slicing and its constructor would copy."""
    indptr = X.indptr[first : None if last is None else last + 1]
    view = csr_matrix((len(indptr) - 1, width or X.shape[1]), dtype=X.dtype)
    entries = slice(indptr[0], indptr[-1])
    view.data, view.indices, view.indptr = X.data[entries], X.indices[entries], indptr - indptr[0]
    return view


def margins_of(model: Any, X: csr_matrix) -> np.ndarray:
    """Computed by SciPy, so that no trainer marks its own work."""
    return np.squeeze(X @ np.atleast_2d(model.coef_).T + model.intercept_)


def log_loss(margins: np.ndarray, y: np.ndarray) -> float:
    margins = margins.astype(np.float64)
    if not np.isfinite(margins).all():
        return np.inf
    if margins.ndim == 1:
        return float(np.logaddexp(0, -y * margins).mean())
    return float(-log_softmax(margins, axis=1)[np.arange(len(y)), y].mean())


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    time.sleep(SETTLING_SECONDS)
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def interleave(
    trials: Mapping[Key, Callable[[], Mapping[str, float]]], args: argparse.Namespace
) -> dict[Key, dict[str, float]]:
    """The median of each figure of each trial. They take turns, so a busy spell slows all.

    Each round has its own order, as a call pays for page faults if the one before it forked.
    A trial whose "seconds" are more than `args.long` is not repeated.
    """
    runs = {key: [trial()] for key, trial in trials.items()}
    for turn in range(args.repeats - 1):
        for key, trial in random.Random(turn).sample(list(trials.items()), len(trials)):
            if runs[key][0]["seconds"] <= args.long:
                runs[key].append(trial())
    return {
        key: {name: statistics.median(run[name] for run in own) for name in own[0]}
        for key, own in runs.items()
    }


def median_seconds(
    calls: Mapping[Key, Callable[[], Any]], args: argparse.Namespace
) -> dict[Key, float]:
    trials = {key: lambda call=call: {"seconds": timed(call)[0]} for key, call in calls.items()}
    return {key: figures["seconds"] for key, figures in interleave(trials, args).items()}


def keep_to_cores(cores: int) -> None:
    """This process and its children, where the system allows it."""
    if CAN_PIN:
        psutil.Process().cpu_affinity([cpus[0] for cpus in choose_cpus(cores, "core")])


@contextmanager
def as_if_on_own_cores(workers: int) -> Iterator[None]:
    """Share the work as if each had a core, but sleep at barriers: spinning would count as work."""
    with (
        patch.object(_engine.topology, "usable_cpu_count", lambda: workers),
        patch.object(_engine, "SPIN_NANOSECONDS", 0),
    ):
        yield


def hardware() -> str:
    processor, cpuinfo = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    for line in cpuinfo.read_text().splitlines() if cpuinfo.exists() else []:
        if line.startswith("model name"):
            processor = line.partition(":")[2].strip()
    return (
        f"{processor}, {usable_cpu_count()} usable CPUs, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, {loops.__name__.split('.')[-1]} "
        f"kernels, {platform.system()}, Python {platform.python_version()}"
    )


def make_parser(doc: str | None, sets: Iterable[str] = ()) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=doc, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add_common_arguments(parser, sets)
    return parser


def add_common_arguments(parser: argparse.ArgumentParser, sets: Iterable[str]) -> None:
    sets = list(sets)
    help_text = SETS_HELP + (f" (default: {' '.join(sets)})" if sets else "")
    parser.add_argument("sets", nargs="*" if sets else "+", default=sets, help=help_text)
    parser.add_argument("--repeats", type=int, default=3, help="timed calls behind each median")
    parser.add_argument("--long", type=float, default=10, help="seconds: time a longer call once")
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder for results")
    parser.add_argument("--tag", help="added to the names of the files written")


class Report:
    """Prints each result and saves it at once, so that a run cut short loses nothing."""

    def __init__(self, name: str, args: argparse.Namespace) -> None:
        args.out.mkdir(parents=True, exist_ok=True)
        self.stem = args.out / "-".join(filter(None, [name, args.tag]))
        self.header = {"hardware": hardware(), "arguments": vars(args)}
        self.rows: list[dict[str, Any]] = []
        print(self.header["hardware"], flush=True)

    def add(self, **row: Any) -> None:
        """Lists, such as curves, are saved but not printed."""
        self.rows.append(row)
        shown = (f"{key}={show(value)}" for key, value in row.items() if type(value) is not list)
        print("  ".join(shown), flush=True)
        text = json.dumps(self.header | {"results": self.rows}, indent=1, default=str)
        Path(f"{self.stem}.json").write_text(text)

    def select(self, **wanted: Any) -> list[dict[str, Any]]:
        return [row for row in self.rows if wanted.items() <= row.items()]

    def add_geometric_means(self) -> None:
        """One for each comparison, over the sets that have a ratio for it."""
        rows = [row for row in self.rows if "comparison" in row and row["ratio"]]
        for comparison in dict.fromkeys(row["comparison"] for row in rows):
            ratios = [row["ratio"] for row in rows if row["comparison"] == comparison]
            if len(ratios) > 1:
                self.add(
                    set=f"geometric mean of {len(ratios)}",
                    comparison=comparison,
                    ratio=statistics.geometric_mean(ratios),
                    lowest=min(ratios),
                    highest=max(ratios),
                )


def show(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {show(item)}" for key, item in value.items()) + "}"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def fit_options(args: argparse.Namespace) -> dict[str, Any]:
    """Those of `train` that a command has flags for."""
    names = ("mode", "workers", "epochs", "batch_size", "step_size")
    return {name: getattr(args, name) for name in names if name in args} | {"progress": False}
