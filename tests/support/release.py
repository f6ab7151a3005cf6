"""What a user of a release has: models, half-done checkpoints, pickles, and the public names.

With that release installed, `python tests/support/release.py FOLDER` records them.
"""

import importlib
import inspect
import io
import json
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from adabatch_mp import load_svmlight, train

MODULES = ["", ".datasets", ".mpi", ".sklearn", ".theory"]
COMMANDS = ["train", "predict", "evaluate", "demo"]
LINES = b"".join(b"%d %d:1 7000000000:0.5\n" % (row % 2, 5 + row % 2) for row in range(40))

_random = np.random.RandomState(7)  # unlike default_rng, its stream is frozen
X = sp.csr_matrix(_random.normal(size=(90, 12)) * (_random.rand(90, 12) < 0.4))
VALUES = X @ _random.normal(size=(12, 3))
WORDS, NUMBERS = np.where(VALUES[:, 0] > 0, "yes", "no"), VALUES.argmax(axis=1)

_GIVEN = {"epochs": 4, "batch_size": 6, "step_size": 0.2, "workers": 1}
CALLS = {
    "no-mode": (WORDS, _GIVEN | {"class_weight": {"yes": 3}}),
    "adagrad": (NUMBERS, _GIVEN | {"mode": "adagrad"}),
    "saga": (WORDS, _GIVEN | {"mode": "saga", "l1": 1e-3, "l2": 1e-2}),
    "patience": (VALUES, _GIVEN | {"loss": "huber", "validation": (X, VALUES), "patience": 3}),
    "multilabel": (VALUES > 0, _GIVEN | {"mode": "wild_adabatch", "loss": "hinge"}),
    "chosen": (WORDS, {"epochs": 4}),  # a later release may choose otherwise
}


def call(name, **more):
    y, options = CALLS[name]
    return train(X, y, **options, **more)


def public_names(modules=MODULES, commands=COMMANDS):
    """Each public function, class, method and command, with its parameters or flags."""
    names = {}
    for suffix in modules:
        module = importlib.import_module(f"adabatch_mp{suffix}")
        for name in module.__all__:
            names |= _parameters(f"{module.__name__}.{name}", getattr(module, name))
    for command in commands:
        words = [sys.executable, "-m", "adabatch_mp", command, "--help"]
        shown = subprocess.run(words, capture_output=True, text=True, check=True).stdout
        names[f"adabatch {command}"] = sorted(set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", shown)))
    return names


def _parameters(name, thing):
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return {name: []}
    # A Model is made by training, not by its constructor.
    names = {name: [] if name.endswith(".Model") else _listed(thing)}
    for member, method in inspect.getmembers(thing, inspect.isfunction):
        ours = method.__module__.startswith("adabatch_mp")
        if inspect.isclass(thing) and ours and not member.startswith("_"):
            names[f"{name}.{member}"] = _listed(method)[1:]
    return names


def _listed(function):
    """The parameters, in their order where a caller may rely on it."""
    parameters = inspect.signature(function).parameters.values()
    by_keyword = sorted(each.name for each in parameters if each.kind == each.KEYWORD_ONLY)
    return [each.name for each in parameters if each.name not in by_keyword] + by_keyword


def record(folder):
    from adabatch_mp.sklearn import AdaBatchClassifier, AdaBatchRegressor

    margins = {}
    for name in CALLS:
        call(name).save(folder / f"{name}.model.npz")
        margins[name] = call(name).decision_function(X)
        path = folder / f"{name}.checkpoint.npz"
        call(name, checkpoint=path, callback=lambda model: len(model.history) == 2)
    things = {
        "model": call("no-mode"),
        "hashed model": train(*load_svmlight(io.BytesIO(LINES), hash_bits=5), **_GIVEN),
        "matrix": load_svmlight(io.BytesIO(LINES), hash_bits=5),
        "classifier": AdaBatchClassifier().fit(X, WORDS),
        "online classifier": AdaBatchClassifier().partial_fit(X, NUMBERS, classes=[0, 1, 2]),
        "regressor": AdaBatchRegressor().fit(X, VALUES[:, 0]),
        "online regressor": AdaBatchRegressor().partial_fit(X, VALUES[:, 0]),
    }
    for name, thing in things.items():
        if name.endswith("classifier"):
            margins[name] = thing.decision_function(X)
        elif name.endswith("regressor"):
            margins[name] = thing.predict(X)
    (folder / "objects.pickle").write_bytes(pickle.dumps(things, protocol=4))
    np.savez(folder / "margins.npz", **margins)
    lines = (f"{json.dumps(name)}: {json.dumps(words)}" for name, words in public_names().items())
    (folder / "names.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
