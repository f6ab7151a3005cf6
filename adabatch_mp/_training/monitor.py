"""The clock, the progress bar, checkpoints and the callback."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .._method.options import Extras
from .._model.model import Model
from .checkpoint import Checkpoint
from .progress import Progress


class Clock:
    """Seconds since the call began, less those of validation, checkpoints and the callback."""

    def __init__(self) -> None:
        self.origin = time.perf_counter()

    def read(self) -> float:
        return time.perf_counter() - self.origin

    @contextmanager
    def paused(self) -> Iterator[None]:
        reading = self.read()
        yield
        self.origin = time.perf_counter() - reading


class Monitor:
    def __init__(self, extras: Extras) -> None:
        if extras.callback is not None and not callable(extras.callback):
            raise TypeError(f"callback must be callable; got {extras.callback!r}")
        self.callback: Callable[[Model], object] | None = extras.callback
        self.clock, self.progress = Clock(), Progress(extras.progress)
        self.checkpoint_path = extras.checkpoint
        self.checkpoint: Checkpoint | None = None
