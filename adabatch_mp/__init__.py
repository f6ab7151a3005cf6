"""Train large sparse linear models on every core of a machine."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._errors import DivergenceError, WorkerError
    from ._io.model_file import load_model
    from ._io.svmlight import load_svmlight
    from ._model import Model
    from ._stream import train_stream
    from ._training import train

__all__ = [
    "DivergenceError",
    "Model",
    "WorkerError",
    "load_model",
    "load_svmlight",
    "train",
    "train_stream",
]

# Imported on first use, so that `adabatch --help` and spawned workers skip SciPy.
_HOMES = {
    "DivergenceError": "._errors",
    "Model": "._model",
    "WorkerError": "._errors",
    "load_model": "._io.model_file",
    "load_svmlight": "._io.svmlight",
    "train": "._training",
    "train_stream": "._stream",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name], __name__), name)
    if name in ("datasets", "mpi", "sklearn", "theory"):
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
