"""Dask as the task engine: its collections as partitions, and its futures as handles."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._errors import WorkerError, named, warn
from .rounds.runner import Runner

try:
    import dask
    import distributed
except ImportError as error:
    raise ImportError(
        "training on Dask needs the extra: pip install 'adabatch-mp[dask]'"
    ) from error


class DaskRunner(Runner):
    def __init__(self, partitions: Sequence[Any]) -> None:
        """Each is a `Delayed`, a tuple that holds some, or a plain value."""
        try:
            self.client = distributed.get_client()
        except ValueError:
            raise RuntimeError(
                "there is no Dask client: first make one with dask.distributed.Client(ADDRESS), "
                "or Client() for this machine"
            ) from None
        self.partitions, self.n_partitions = partitions, len(partitions)
        self.homes: dict[Any, Any] = {}
        self.first_reads: dict[int, distributed.Future] = {}

    def map_partitions(
        self, function: Callable[..., Any], arguments: dict[int, tuple[Any, ...]]
    ) -> list[distributed.Future]:
        """Each task goes to where its partition was first read.

        Dask spreads those first tasks evenly. Later ones share an input, and it would pile them on
        the worker that has it. Their rows would then stay there, and leave the other workers idle.
        """
        task = dask.delayed(function, pure=False)
        futures: dict[int, distributed.Future] = {}
        readers, by_home = self.client.who_has(list(self.first_reads.values())), defaultdict(list)
        for number in arguments:
            first = self.first_reads.get(number)
            by_home[() if first is None else tuple(readers.get(first.key, ()))].append(number)
        with _allowing_large_tasks():
            for home, numbers in by_home.items():
                tasks = [task(self.partitions[n], n, *arguments[n]) for n in numbers]
                futures.update(zip(numbers, self.client.compute(tasks, **_near(home)), strict=True))
        self.first_reads = self.first_reads or futures
        return [futures[number] for number in arguments]

    def submit(self, function: Callable[..., Any], *inputs: Any) -> distributed.Future:
        # Left to itself, Dask would move a block to the model where the block is the smaller.
        home = self.homes.get(inputs[0].key) if inputs else None
        with _allowing_large_tasks():
            return self.client.submit(function, *inputs, pure=False, **_near(home))

    def locate(self, handles: Sequence[distributed.Future]) -> None:
        self.homes = self.client.who_has(handles)

    def fetch(self, handles: Sequence[distributed.Future]) -> list[Any]:
        try:
            return self.client.gather(list(handles))
        except distributed.KilledWorker as error:
            raise WorkerError(
                "several Dask workers died on the same task, as happens when a partition or the "
                f"model does not fit in a worker's memory: {error}"
            ) from error


def _near(home: Sequence[str] | None) -> dict[str, Any]:
    """A preference only, so that a task outlives these workers."""
    return {"workers": list(home), "allow_other_workers": True} if home else {}


def connect(address: str) -> distributed.Client:
    client = distributed.Client(address)
    if not client.nthreads():
        warn(f"the scheduler at {address} has no workers yet; waiting for one")
    return client


@contextmanager
def _allowing_large_tasks() -> Iterator[None]:
    """Dask advises to scatter large values, but those are lost with the worker that has them."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        yield


def computed(data: Any) -> Any:
    """Bring a Dask collection, or a tuple of some, to the client."""
    if type(data) in (tuple, list) and any(map(dask.is_dask_collection, data)):
        return type(data)(map(computed, data))
    return data.compute() if dask.is_dask_collection(data) else data


def matrix_partitions(X: Any, **others: Any) -> list[tuple[Any, ...]]:
    """X's chunks of rows, each with the same rows of the other arrays."""
    import dask.array

    if not isinstance(X, dask.array.Array):
        remedy = (
            "train_table takes a DataFrame" if hasattr(X, "columns") else "see adabatch_mp.train"
        )
        raise TypeError(f"X must be a Dask array; got {type(X).__name__} ({remedy})")
    if X.ndim != 2 or np.isnan(X.shape[1]):
        raise ValueError(f"X must be a matrix with a known number of columns; got shape {X.shape}")

    def chunks_of(array: Any) -> list[Any]:
        whole_rows = array.rechunk({1: -1}) if array.ndim == 2 and array.numblocks[1] > 1 else array
        return list(whole_rows.to_delayed().ravel())

    def aligned(name: str, given: Any) -> list[Any]:
        count, sizes = X.numblocks[0], X.chunks[0]
        if given is None or np.isscalar(given):
            return [given] * count
        array = given.to_dask_array() if hasattr(given, "to_dask_array") else given
        array = (
            array if dask.is_dask_collection(array) else dask.array.from_array(np.asarray(array))
        )
        if array.ndim not in (1, 2):
            raise ValueError(f"{named(name)} must be a vector or a matrix; got shape {array.shape}")
        if not np.isnan(X.shape[0] + array.shape[0]):
            if X.shape[0] != array.shape[0]:
                raise ValueError(f"X has {X.shape[0]} rows but {name} has {array.shape[0]}")
            array = array.rechunk({0: sizes})
        elif array.numblocks[0] != count:
            raise ValueError(
                f"X has {count} chunks of rows but {name} has {array.numblocks[0]}, and their "
                "lengths are unknown; call compute_chunk_sizes() on them"
            )
        return chunks_of(array)

    return list(zip(chunks_of(X), *(aligned(*pair) for pair in others.items()), strict=True))
