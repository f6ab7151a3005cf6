"""Factorisation machines of rank 16 on a table of ratings, as a one-hot matrix.

We are told only the rank. Each peer has the settings that did best of those tried, and the fewest
passes with which it reaches the target, or else the most. Its files are written before the clock
starts. With --batches, AdaBatch's average is compared with the plain mean instead.
"""

import os
import tempfile
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.preprocessing import OneHotEncoder

from adabatch_mp import train
from adabatch_mp._parallel.topology import usable_cpu_count
from tools.support.report import Report
from tools.support.tables import load_table
from tools.support.timing import median_seconds
from tools.support.trainers import vowpal_wabbit, vowpal_wabbit_margins

RANK = 16
PASSES = 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48
# Given its passes, a peer trains, and returns the call that predicts the test rows.
Peer = Callable[[int], Callable[[], np.ndarray]]


class Ratings(NamedTuple):
    X: Any
    y: np.ndarray
    X_test: Any
    y_test: np.ndarray

    def error(self, predicted: np.ndarray) -> float:
        return float(np.sqrt(np.mean((predicted - self.y_test) ** 2)))

    def write(self, folder: Path, line: str) -> None:
        """`line` has places for a row's label and its two features."""
        for name, X, y in ("train", self.X, self.y), ("test", self.X_test, self.y_test):
            rows = zip(y.tolist(), *X.indices.reshape(-1, 2).T.tolist(), strict=True)
            (folder / name).write_text("".join(line.format(*row) for row in rows))


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", default="jester", help="a table with two columns of ids")
    parser.add_argument("--target", type=float, default=4.06, help="a root mean squared error")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--batches", nargs="*", type=int, default=[], metavar="ROWS")


def load_ratings(name: str) -> Ratings:
    table = load_table(name)
    ids, n = pd.concat([table.train, table.test])[table.features], len(table.train)
    X = OneHotEncoder(dtype=np.float32).fit_transform(ids).tocsr()
    return Ratings(
        X[:n], table.train[table.label].to_numpy(), X[n:], table.test[table.label].to_numpy()
    )


def run(args: Namespace, report: Report) -> None:
    data = load_ratings(args.name)
    ours = partial(train, data.X, data.y, loss="squared", factors=RANK, progress=False)
    for size in args.batches:
        fits = {mode: ours(mode=mode, batch_size=size) for mode in ("adabatch", "minibatch")}
        report.add(
            batch_size=size, **{m: data.error(f.predict(data.X_test)) for m, f in fits.items()}
        )
    if args.batches:
        return
    calls: dict[str, Callable[[], Any]] = {
        "ours": ours,
        "ours, 4 epochs": partial(ours, epochs=4),
        "ours, one worker": partial(ours, workers=1),
        "ours, two workers": partial(ours, workers=2),
        "ours, batches of 1,024": partial(ours, batch_size=1024),
        "wild_adabatch, two workers": partial(ours, mode="wild_adabatch", workers=2),
    }
    errors = {name: data.error(call().predict(data.X_test)) for name, call in calls.items()}
    with tempfile.TemporaryDirectory() as folder:
        for name in args.peers:
            (own := Path(folder, name)).mkdir()
            peer = PEERS[name](data, own)
            for passes in PASSES:
                if (error := data.error(peer(passes)())) <= args.target:
                    break
            calls[label := f"{name}, {passes} passes"], errors[label] = partial(peer, passes), error
        seconds = median_seconds(calls, args)
    for name in calls:
        report.add(
            trainer=name,
            error=errors[name],
            seconds=seconds[name],
            ratio=seconds[name] / seconds["ours"],
        )


def vw(data: Ratings, folder: Path, settings: str = "-l 0.5") -> Peer:
    data.write(folder, "{} |u {} |i {}\n")

    def fit(passes: int) -> Callable[[], np.ndarray]:
        flags = f"--quiet -b 24 --lrq ui{RANK} --holdout_off --passes {passes} -c -k {settings}"
        vowpal_wabbit(*flags.split(), "-d", folder / "train", "-f", folder / "model").finish()
        return partial(vowpal_wabbit_margins, folder / "model", "-d", folder / "test")

    return fit


def xlearn(data: Ratings, folder: Path, step: float = 0.3, penalty: float = 0.2) -> Peer:
    os.environ.setdefault("USER", "user")  # without which it aborts
    import xlearn as xl

    data.write(folder, "{} {}:1 {}:1\n")

    def fit(passes: int) -> Callable[[], np.ndarray]:
        model = xl.create_fm()
        model.setTrain(str(folder / "train"))
        model.setTest(str(folder / "test"))
        for turn_off in model.disableNorm, model.disableEarlyStop, model.setQuiet:
            turn_off()
        settings = {"task": "reg", "k": RANK, "lr": step, "lambda": penalty, "epoch": passes}
        model.fit(settings | {"nthread": usable_cpu_count()}, str(folder / "model"))

        def predict() -> np.ndarray:
            model.predict(str(folder / "model"), str(folder / "predictions"))
            return np.loadtxt(folder / "predictions")

        return predict

    return fit


def myfm(data: Ratings, _: Path) -> Peer:
    """Its Gibbs sampler needs no tuning. The first third of the samples is left out."""
    from myfm import MyFMRegressor

    users = int(data.X.indices[1::2].min())

    def fit(passes: int) -> Callable[[], np.ndarray]:
        groups, kept = [users, data.X.shape[1] - users], passes - passes // 3
        model = MyFMRegressor(RANK, random_seed=0)
        model.fit(data.X, data.y, n_iter=passes, n_kept_samples=kept, group_shapes=groups)
        return partial(model.predict, data.X_test)

    return fit


PEERS = {"vw": vw, "xlearn": xlearn, "myfm": myfm}
