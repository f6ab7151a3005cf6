"""Train large sparse linear models on every core of a machine."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import _old_pickles

if TYPE_CHECKING:
    from ._errors import DivergenceError, WorkerError
    from ._model.model import Model, load_model
    from ._readers.svmlight import load_svmlight
    from ._training.stream import train_stream
    from ._training.tables.train import train_table
    from ._training.train import train

__all__ = [
    "DivergenceError",
    "Model",
    "WorkerError",
    "load_model",
    "load_svmlight",
    "train",
    "train_stream",
    "train_table",
]

# Imported on first use, so that `adabatch --help` and spawned workers skip SciPy.
_HOMES = {
    "DivergenceError": "._errors",
    "Model": "._model.model",
    "WorkerError": "._errors",
    "load_model": "._model.model",
    "load_svmlight": "._readers.svmlight",
    "train": "._training.train",
    "train_stream": "._training.stream",
    "train_table": "._training.tables.train",
}

_old_pickles.register()


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name], __name__), name)
    if name in ("dask", "datasets", "mpi", "sklearn", "theory"):
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
