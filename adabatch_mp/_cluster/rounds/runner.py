"""What training in rounds needs of a task engine."""

import pickle
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

Handle = Any  # stands for a task's result, which stays on the cluster

FAN_IN = 4  # of the trees. It fixes the order of the sums, and so the last bits of the model.


class Runner(ABC):
    """Every task is a pure function, so the engine may run it again, anywhere."""

    n_partitions: int

    @abstractmethod
    def map_partitions(
        self, function: Callable[..., Any], arguments: dict[int, tuple[Any, ...]]
    ) -> list[Handle]:
        """Start `function(partition, number, *arguments[number])` for each number."""

    @abstractmethod
    def submit(self, function: Callable[..., Any], *inputs: Handle) -> Handle:
        """Start the function on the results of other tasks, best where the first of them is."""

    @abstractmethod
    def fetch(self, handles: Sequence[Handle]) -> list[Any]:
        """Wait for the results, and bring them here. A task's exception is raised."""

    @abstractmethod
    def locate(self, handles: Sequence[Handle]) -> None:
        """Note where these results are now, for the tasks that will be submitted on them."""

    def put(self, value: Any) -> Handle:
        """Send a value that many tasks need. As a task's result, it outlives any worker."""
        return self.submit(partial(shared, value))

    def reduce(self, combine: Callable[..., Any], handles: Sequence[Handle]) -> Handle:
        """Combine results in a tree, whose shape depends only on their number."""
        while len(handles) > 1:
            handles = self.reduce_once(combine, handles)
        return handles[0]

    def reduce_once(self, combine: Callable[..., Any], handles: Sequence[Handle]) -> list[Handle]:
        groups = [handles[at : at + FAN_IN] for at in range(0, len(handles), FAN_IN)]
        return [self.submit(combine, *group) if group[1:] else group[0] for group in groups]


def shared(value: Any) -> Any:
    return value


class Bulky:
    """Tells the engine its true size, by which the engine decides what to spill and to move."""

    def __sizeof__(self) -> int:
        arrays: list[pickle.PickleBuffer] = []
        rest = pickle.dumps(self, protocol=5, buffer_callback=arrays.append)
        return len(rest) + sum(memoryview(array).nbytes for array in arrays)
