"""Logistic regression by us and by our peers, behind one interface.

A trainer converts the data to the form it likes best when it is made. Only `fit` is timed.
"""

import tempfile
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_matrix

from adabatch_mp import DivergenceError, train
from tools.support.data import Data, log_loss
from tools.support.search import climb
from tools.support.timing import (
    timed,
)
from tools.support.writing import VOWPAL_WABBIT, write_text

Setting = dict[str, Any]
ROW_ORDERS = ({"shuffle": False}, {})  # rows that come mixed are quickest to read as they lie
EPOCHS = (1, 2, 3, 4, 5, 6, 8, 10, 13, 16, 20, 26, 32, 48, 64)


class Family(NamedTuple):
    """Settings that differ in one strength, a step or a penalty, and in the effort spent."""

    fixed: Setting
    strength: str
    start: float
    effort: str
    efforts: Sequence[float] = EPOCHS  # the cheapest first
    factor: float = 2  # between the strengths tried


class Trainer(ABC):
    def __init__(self, data: Data, cores: int) -> None:
        self.data, self.cores = data, cores

    @abstractmethod
    def families(self) -> list[Family]:
        """Where to search for the fastest way to a test loss."""

    @abstractmethod
    def fit(self, **setting: Any) -> Any:
        """With no setting, the trainer's defaults for the logistic loss."""

    def linear_model(self, fitted: Any) -> Any:
        """Something with `coef_` and `intercept_`."""
        return fitted

    def test_loss(self, fitted: Any) -> float:
        return self.data.test_loss(self.linear_model(fitted))

    def trial(self, setting: Setting) -> dict[str, float]:
        seconds, fitted = timed(partial(self.fit, **setting))
        return {"seconds": seconds, "loss": np.inf if fitted is None else self.test_loss(fitted)}


class Ours(Trainer):
    def __init__(self, mode: str, data: Data, cores: int) -> None:
        super().__init__(data, cores)
        self.mode = mode

    def families(self) -> list[Family]:
        variants: list[Setting] = [{}]
        if self.mode != "hogwild":
            variants = [{"batch_size": size} for size in (64, 256, 32)]
        if self.mode == "adabatch":  # the lock-free modes are here to be compared in parallel
            variants += [fixed | {"workers": 1} for fixed in variants]
        start = 16 / self.data.scale
        return [
            Family({"workers": self.cores} | fixed | order, "step_size", start, "epochs")
            for order in ROW_ORDERS
            for fixed in variants
        ]

    def fit(self, **setting: Any) -> Any:
        try:
            return train(self.data.X, self.data.y, mode=self.mode, progress=False, **setting)
        except DivergenceError:
            return None


class Plain(Trainer):
    """`train(X, y)`. There is nothing to search."""

    def families(self) -> list[Family]:
        return []

    def fit(self, **setting: Any) -> Any:
        return train(self.data.X, self.data.y, progress=False, **setting)


class ScikitLearn(Trainer):
    def __init__(self, data: Data, cores: int) -> None:
        import sklearn.linear_model
        from sklearn.exceptions import ConvergenceWarning

        super().__init__(data, cores)
        self.models = sklearn.linear_model
        sklearn.set_config(assume_finite=True)  # saves it a pass over X
        warnings.filterwarnings("ignore", category=ConvergenceWarning)


class Sgd(ScikitLearn):
    def families(self) -> list[Family]:
        step = 4 / self.data.scale
        constant = {"tol": None, "penalty": None, "learning_rate": "constant"}
        decaying = constant | {"learning_rate": "invscaling", "power_t": 0.25}
        families = [
            Family(constant, "eta0", step, "max_iter"),
            Family(constant | {"average": True}, "eta0", 2 * step, "max_iter"),
            Family(decaying, "eta0", step * len(self.data.y) ** 0.25, "max_iter"),
            Family({"tol": None}, "alpha", 1 / step / len(self.data.y), "max_iter", factor=3),
        ]
        return [f._replace(fixed=f.fixed | order) for order in ROW_ORDERS for f in families]

    def fit(self, **setting: Any) -> Any:
        model = self.models.SGDClassifier(loss="log_loss", random_state=0, **setting)
        return model.fit(self.data.X, self.data.y)


class Saga(ScikitLearn):
    def families(self) -> list[Family]:
        return [Family({"tol": 0}, "C", 100 / self.data.scale, "max_iter", factor=10)]

    def fit(self, **setting: Any) -> Any:
        model = self.models.LogisticRegression(solver="saga", random_state=0, **setting)
        return model.fit(self.data.X, self.data.y)


class Liblinear(Trainer):
    """Settings are its flags. Of its solvers for this loss, only the primal (0) is parallel."""

    def __init__(self, data: Data, cores: int) -> None:
        from liblinear import liblinearutil

        super().__init__(data, cores)
        self.train, self.problem = liblinearutil.train, liblinearutil.problem(data.y, data.X)

    def families(self) -> list[Family]:
        dual = (1000, 30, 15, 10, 7, 5, 3, 2, 1, 0.3, 0.1)
        primal = (0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5)
        return [
            Family({"s": solver, "B": bias}, "c", 100 / self.data.scale, "e", tolerances, 3)
            for solver, tolerances in ((7, dual), (0, primal))
            for bias in (-1, 1)
        ]

    def fit(self, **setting: Any) -> Any:
        flags = {"s": 0} | setting | ({} if setting.get("s") else {"m": self.cores})
        return self.train(self.problem, "-q " + " ".join(f"-{k} {v}" for k, v in flags.items()))

    def linear_model(self, fitted: Any) -> Any:
        width, biased = self.data.X.shape[1], fitted.bias >= 0
        weights = np.ctypeslib.as_array(fitted.w, (width + biased,)) * fitted.get_labels()[0]
        return SimpleNamespace(coef_=weights[:width], intercept_=weights[width:].sum())


class SnapMl(Trainer):
    def __init__(self, data: Data, cores: int) -> None:
        from snapml import LogisticRegression

        super().__init__(data, cores)
        self.model, self.y = LogisticRegression, data.y.astype(np.float32)

    @cached_property
    def columns(self) -> csc_matrix:
        return self.data.X.tocsc()

    def families(self) -> list[Family]:
        variants = [{}, {"fit_intercept": True}, {"n_jobs": 1}, {"dual": False}]
        return [
            Family({"tol": 0, **fixed}, "regularizer", self.data.scale / 100, "max_iter", factor=3)
            for fixed in variants
        ]

    def trial(self, setting: Setting) -> dict[str, float]:
        self._input(setting)  # converts it before the clock starts
        return super().trial(setting)

    def _input(self, setting: Setting) -> Any:
        return self.data.X if setting.get("dual", True) else self.columns

    def fit(self, **setting: Any) -> Any:
        model = self.model(**{"n_jobs": self.cores} | setting)
        model.fit(self._input(setting), self.y)
        return model

    def linear_model(self, fitted: Any) -> Any:
        weights = np.ravel(fitted.coef_)[: self.data.X.shape[1]]
        return SimpleNamespace(coef_=weights, intercept_=fitted.intercept_)


class VowpalWabbit(Trainer):
    """In this process, from its binary cache of shuffled rows: one thread reads, one learns."""

    def __init__(self, data: Data, cores: int) -> None:
        super().__init__(data, cores)
        self.temporary = tempfile.TemporaryDirectory()
        self.folder, self.flags = Path(self.temporary.name), vowpal_wabbit_flags(data)
        text = self.folder / "text"
        for name, X, y in (("train", data.X, data.y), ("test", data.X_test, data.y_test)):
            write_text({text: VOWPAL_WABBIT}, X, y, shuffle=name == "train")
            cache = self.folder / name
            vowpal_wabbit(*self.flags, "--noop", "-d", text, "--cache_file", cache).finish()
        text.unlink()

    def families(self) -> list[Family]:
        root = self.data.scale**0.5
        rules = {
            "--adaptive --invariant": 2 / root,
            "--sgd --power_t 0 --decay_learning_rate 0.5": 4 / root**2,
            "": 8,  # its default: adaptive, normalised and invariant
        }
        return [Family({"rule": rule}, "rate", rate, "passes") for rule, rate in rules.items()]

    def fit(self, rule: str = "", rate: float = 0.5, passes: int = 1) -> Any:
        source = ["--cache_file", self.folder / "train", "--passes", passes, "--holdout_off"]
        return vowpal_wabbit(*self.flags, *source, *rule.split(), "-l", rate)

    def test_loss(self, fitted: Any) -> float:
        fitted.save(str(self.folder / "model"))
        fitted.finish()
        source = ["--cache_file", self.folder / "test", "--passes", 1]
        return log_loss(vowpal_wabbit_margins(self.folder / "model", *source), self.data.y_test)


def vowpal_wabbit(*arguments: Any) -> Any:
    from vowpalwabbit import Workspace

    return Workspace(arg_list=list(map(str, arguments)))


def vowpal_wabbit_flags(data: Data) -> list[str]:
    """With a weight for every feature, as the others have."""
    return ["--quiet", "--loss_function", "logistic", "-b", str(data.X.shape[1].bit_length())]


def vowpal_wabbit_margins(model: Path, *source: Any) -> np.ndarray:
    predictions = model.with_suffix(".predictions")
    vowpal_wabbit("--quiet", "-t", "-i", model, "-p", predictions, *source).finish()
    return np.loadtxt(predictions)


OURS = {mode: partial(Ours, mode) for mode in ("adabatch", "wild_adabatch", "hogwild")}
PEERS = {"sgd": Sgd, "saga": Saga, "liblinear": Liblinear, "snapml": SnapMl, "vw": VowpalWabbit}
TRAINERS: dict[str, Callable[[Data, int], Trainer]] = {"plain": Plain, **OURS, **PEERS}
LABELS = {
    "plain": "train(X, y)",
    "sgd": "scikit-learn SGD",
    "saga": "scikit-learn SAGA",
    "liblinear": "LIBLINEAR",
    "snapml": "Snap ML",
    "vw": "Vowpal Wabbit",
}


def exact_log_loss(trial: Callable[[Setting], dict[str, Any]], data: Data) -> float:
    """The best test loss of LIBLINEAR, converged, over its C."""

    def loss_at(C: float) -> float:
        return trial({"s": 7, "B": 1, "c": float(f"{C:.3g}"), "e": 0.1})["loss"]

    return climb(loss_at, 10 / data.scale, factor=3)[1]
