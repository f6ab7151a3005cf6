"""What the ranks of test_mpi.py run: `mpiexec -n N python mpi_cases.py FOLDER CASE...`.

Every rank makes the same data and keeps some rows. It leaves each case's outcome, a model or an
error, in FOLDER/<rank>.pickle, for the tests to judge.
"""

import io
import json
import os
import pickle
import signal
import sys
import warnings
from contextlib import redirect_stderr
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import adabatch_mp
from adabatch_mp.datasets import make_sparse_classification

ROWS, FEATURES = 90, 40
FIXED = {"epochs": 2, "batch_size": 32, "step_size": 0.05}  # few batches: waiting ranks spin


def make_data(labels="binary", seed=0, rows=ROWS, features=FEATURES):
    rng = np.random.default_rng(seed)
    dense = rng.normal(size=(rows, features)) * (rng.random((rows, features)) < 0.2)
    dense[: rows // 2, -3:] = 0  # so that the first rank may be narrower
    dense[3] = 0
    scores = dense @ np.random.default_rng(0).normal(size=(features, 4))
    y = {
        "binary": np.where(scores[:, 0] > 0, 1, -1),
        # Sorted, so that each rank lacks a class and the strings differ in length.
        "words": np.sort(np.array(["a", "bb", "ccc", "dddd"])[scores.argmax(axis=1)]),
        "multilabel": (scores > 0).astype(int),
        "values": scores[:, 0] + 2,
        "targets": scores,
        "counts": np.floor(np.abs(scores[:, 0])),
    }[labels]
    return sp.csr_matrix(dense), y


def arguments(labels="binary", features=FEATURES, **options):
    X, y = make_data(labels, features=features)
    return {"X": X, "y": y, **FIXED, **options}


def large():
    """Just enough for the step to be chosen on a sample, in batches that are not too many."""
    X, y = make_sparse_classification(8200, 50_000, 250, dtype=np.float64)
    return {"X": X, "y": y}


def unscaled(labels="binary", **options):
    """Each rank has a column far from 0, and one has a rare, huge one."""
    X, y = make_data(labels)
    X, noise = X.toarray(), np.random.default_rng(1).normal(size=(2, ROWS))
    X[:, 0], X[:, -4], X[:, 5] = 2000 + noise[0], 50 + 9 * noise.sum(axis=0), 1e4 * X[:, 5]
    return {"X": sp.csr_matrix(X), "y": y, "epochs": 2, **options}


def earlier_model():
    return adabatch_mp.train(**arguments("words"), workers=1)


SEARCHED = {"step_size": None, "epochs": None, "batch_size": ROWS}
RACE_FREE = ["adabatch", "minibatch", "preconditioned", "inverse_frequency", "adagrad"]
RACE_FREE += ["svrg", "adabatch_svrg", "saga", "adabatch_saga"]
PENALTIES = {
    "none": {},
    "elastic": {"l2": 0.01, "l1": 0.01},
    "frequency": {"l2": 0.1, "penalty_weighting": "frequency"},
}
WEIGHTS = np.arange(ROWS) % 4 * 0.5

# The arguments of `train` on one machine.
FITS = {
    **{
        f"{mode}-{name}": arguments(mode=mode, **penalty)
        for mode in RACE_FREE
        for name, penalty in PENALTIES.items()
    },
    "sgd": arguments(mode="sgd", batch_size=None, epochs=1, l2=0.01),
    "hinge": arguments(loss="hinge"),
    "squared_hinge": arguments("words", loss="squared_hinge"),
    "squared": arguments("values", loss="squared"),
    "huber": arguments("targets", loss="huber", huber_delta=0.5),
    "poisson": arguments("counts", loss="poisson", exposure=WEIGHTS + 0.25),
    "softmax": arguments("words", mode="adabatch_saga", l2=0.01),
    "multilabel": arguments("multilabel"),
    "weights": arguments("words", sample_weight=WEIGHTS, class_weight="balanced"),
    "plain": arguments(shuffle=False, fit_intercept=False, schedule="constant"),
    "one_feature": arguments(features=4) | {"X": make_data()[0][:, :1]},
    "one_feature_packed": arguments(shuffle=False, epochs=4)
    | {"X": make_data()[0][:, :1].astype(np.float32)},
    "no_entries": arguments() | {"X": sp.csr_matrix((ROWS, 5))},
    "tol": arguments(mode="adabatch_saga", l2=1.0, tol=0.1, epochs=50),
    "patience": arguments(
        "words", validation=make_data("words", 1, 30), patience=1, epochs=30, step_size=1.0
    ),
    "init": arguments("words", init=earlier_model()),
    "conditioned": unscaled("words"),
    "conditioned-elastic": unscaled(l2=0.01, l1=0.01),
    "conditioned-init": unscaled(init=adabatch_mp.train(**unscaled(), workers=1)),
    "conditioned-saga": unscaled(mode="saga", l2=0.1),
    "automatic-batch": arguments(batch_size=None, epochs=1),
    "automatic-search": arguments("values", loss="squared", **SEARCHED | {"epochs": 3}),
    "automatic-exact": arguments("words", mode="saga", l2=0.5, tol=0.01, **SEARCHED),
}
RESUMED = arguments(
    "words", mode="adabatch_saga", l2=0.01, epochs=4, validation=make_data("words", 1, 30),
    patience=4,
)  # fmt: skip


class Rank:
    def __init__(self, folder, comm):
        self.folder, self.comm, self.rank = Path(folder), comm, comm.rank
        self.is_last = comm.rank == comm.size - 1

    def rows_of(self, n):
        """Unequal shares. The middle one of three ranks has none."""
        ends = {1: [0, n], 2: [0, n // 3, n], 3: [0, n // 3, n // 3, n]}[self.comm.size]
        return slice(*ends[self.rank : self.rank + 2])

    def share(self, X, y):
        rows = self.rows_of(len(y))
        X, y = X[rows], np.array(y[rows].tolist())
        return (X if self.is_last else X[:, : X.indices.max(initial=0) + 1]), y

    def train(self, whole, **own):
        from adabatch_mp.mpi import train

        options = dict(whole)
        options["X"], options["y"] = self.share(whole["X"], whole["y"])
        for name in {"sample_weight", "exposure"} & set(whole):
            options[name] = whole[name][self.rows_of(ROWS)]
        if "validation" in whole:
            options["validation"] = self.share(*whole["validation"])
        options |= own
        return train(options.pop("X"), options.pop("y"), self.comm, **options)

    def train_with_last(self, whole=None, **changes):
        """The last rank alone changes some arguments."""
        return self.train(whole or arguments(), **(changes if self.is_last else {}))

    def run(self, case):
        if case in FITS:
            return self.train(FITS[case])
        if case in FAULTS:
            return self.train_with_last(**FAULTS[case][0](*(part[30:] for part in make_data())))
        return getattr(self, case)()

    def mixed_inputs(self):
        X, y = self.share(*make_data())
        if not len(y):
            return self.train(arguments(), X=None, y=None)
        X = X.toarray() if self.is_last else X.astype(np.float32).tocoo()
        return self.train(arguments(), X=X, y=y.tolist())

    def automatic_large(self):
        return self.train(large())

    def commands(self):
        """Run the command lines of FOLDER/commands.json. Give their statuses and messages."""
        from adabatch_mp._cli import main

        os.chdir(self.folder)
        results = {}
        for name, line in json.loads(Path("commands.json").read_text()).items():
            with redirect_stderr(io.StringIO()) as said:
                status = main(f"train --mpi {line} -o {name}.npz".format(rank=self.rank).split())
            results[name] = status, said.getvalue()
        return results

    def single_precision(self):
        return self.train(arguments() | {"X": make_data()[0].astype(np.float32)})

    def small_messages(self):
        from adabatch_mp._cluster.mpi import group

        sizes, limit = [0], group.MESSAGE_BYTES

        class Measured(type(self.comm)):
            def Dup(self):
                return Measured(super().Dup())

        def measuring(name):
            def method(comm, *given):
                flat = [part for a in given for part in (a if isinstance(a, tuple) else [a])]
                sizes.extend(a.nbytes for a in flat if isinstance(a, np.ndarray))
                return getattr(super(Measured, comm), name)(*given)

            return method

        for name in ("Send", "Ssend", "Allreduce", "Iallreduce", "Allgatherv"):
            setattr(Measured, name, measuring(name))
        group.MESSAGE_BYTES = 200
        try:
            path = self.folder / "small.npz"
            model = Rank(self.folder, Measured(self.comm)).train(FITS["softmax"], checkpoint=path)
        finally:
            group.MESSAGE_BYTES = limit
        return model, max(sizes)

    def who_speaks(self):
        init = adabatch_mp.train(**arguments(l2=0.01), workers=1)  # whose penalty is then dropped
        with warnings.catch_warnings(record=True) as caught, redirect_stderr(io.StringIO()) as bar:
            warnings.simplefilter("always")
            self.train(arguments(init=init, progress=True))
        return len(caught), "training" in bar.getvalue()

    def pending_receive(self):
        """The caller waits for any message, and must not get one of the trainer's."""
        request = self.comm.irecv()
        self.train(arguments())
        self.comm.send("the caller's", (self.rank + 1) % self.comm.size)
        return request.wait()

    def subgroups(self):
        return Rank(self.folder, self.comm.Split(self.is_last)).train(arguments())

    def stopped_by_callback(self):
        return self.train_with_last(arguments(epochs=9), callback=lambda m: len(m.history) == 2)

    def lock_free(self):
        return self.train(arguments(mode="wild_adabatch"))

    def diverging(self):
        return self.train(arguments("values", loss="squared", step_size=1e6))

    def no_rows(self):
        return self.train(arguments(), X=None, y=None)

    def unwritable_checkpoint(self):
        return self.train(arguments(checkpoint=self.folder / "absent" / "run.npz"))

    def checkpoint_folder_lost(self):
        folder = self.folder / "lost"
        folder.mkdir(exist_ok=True)
        move = None if self.rank else lambda model: folder.rename(self.folder / "moved") and None
        return self.train(arguments(checkpoint=folder / "run.npz"), callback=move)

    def resumed(self):
        epochs = []
        watch = lambda model: epochs.append(len(model.history))  # noqa: E731
        return self.train(RESUMED, checkpoint=self.folder / "run.npz", callback=watch), epochs

    def killed(self):
        def die(model):
            if len(model.history) == 2:
                os.kill(os.getpid(), signal.SIGKILL)

        return self.train_with_last(RESUMED | {"checkpoint": self.folder / "run.npz"}, callback=die)

    def failing_alone(self):
        from adabatch_mp._cluster.mpi import group
        from adabatch_mp._engine.worker import Worker

        def fail(*_):
            raise MemoryError("in the middle of an epoch")

        group.GRACE = 0.2
        if self.is_last:
            Worker.epoch = fail
        return self.train(arguments())


def with_nan(X):
    X = X.toarray()
    X[2, 5] = np.nan
    return X


def raise_unpicklable(model):
    class Local(LookupError):
        pass

    raise Local("from the callback")


# What the last rank changes, and the error that all must then raise. {last} is its number.
FAULTS = {
    "nan": (lambda X, y: {"X": with_nan(X)}, ValueError, "rank {last}: X has NaN in row 2"),
    "short_y": (lambda X, y: {"y": y[1:]}, ValueError, "rank {last}: X has 60 rows but y has 59"),
    "strings": (lambda X, y: {"y": y.astype(str)}, ValueError, "rank {last} has 'strings'"),
    "columns": (lambda X, y: {"y": np.c_[y > 0, y > 0]}, ValueError, "disagree on the number of"),
    "negative_weight": (lambda X, y: {"sample_weight": -1}, ValueError, "rank {last}: sample_w"),
    "seed": (lambda X, y: {"seed": 1}, ValueError, "seed: rank 0 has 0, rank {last} has 1"),
    "other_init": (lambda X, y: {"init": earlier_model()}, ValueError, "disagree on init"),
    "unknown_option": (lambda X, y: {"epoch": 1}, TypeError, "rank {last}: .*'epoch'"),
    "workers": (lambda X, y: {"workers": 2}, ValueError, "rank {last}: .*each rank is one worker"),
    "unknown_class": (
        lambda X, y: {"validation": (X, y * 7)}, ValueError, "validation: rank {last}: y has label"
    ),
    "callback": (
        lambda X, y: {"callback": raise_unpicklable}, LookupError, "rank {last}: from the callback"
    ),
}  # fmt: skip


def main(folder, *cases):
    from mpi4py import MPI

    rank, outcomes = Rank(folder, MPI.COMM_WORLD), {}
    for case in cases:
        try:
            outcomes[case] = rank.run(case)
        except Exception as error:
            outcomes[case] = error
    Path(folder, f"{rank.rank}.pickle").write_bytes(pickle.dumps(outcomes))


if __name__ == "__main__":
    main(*sys.argv[1:])
