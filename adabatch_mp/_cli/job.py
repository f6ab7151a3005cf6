"""What `adabatch train` does with one kind of input."""

from abc import ABC, abstractmethod
from argparse import Namespace
from typing import Any

from .._model.model import Model
from .inputs import Inputs


class Job(ABC):
    def __init__(self, args: Namespace, init: Model | None) -> None:
        self.args, self.init, self.options = args, init, options_of(args, init)

    @abstractmethod
    def train(self, inputs: Inputs) -> Model: ...

    @abstractmethod
    def train_with_mpi(self) -> Model | None:
        """Every rank calls this. The root gets the model."""

    def train_with_dask(self, inputs: Inputs) -> Model:
        raise ValueError(f"{inputs.description}, and --dask is for tables; try --mpi")


def options_of(args: Namespace, init: Model | None) -> dict[str, Any]:
    """The options of `train` that the flags stand for."""
    inherited = {"loss": init.options["loss"], "init": init} if init else {}
    return inherited | ({"progress": False} if args.quiet else {}) | args.options
