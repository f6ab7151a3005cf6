"""The processes that run one training program in step, each with a range of the features."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np


class Group:
    """A group of one. Over MPI every method is collective: all ranks call it, in the same order."""

    size = 1
    on_machine = 1  # the ranks that share this one's memory, itself included
    is_root = True
    first_feature = 0

    def sum(self, array: np.ndarray) -> np.ndarray:
        """Add up over the ranks. The argument may be overwritten."""
        return array

    def any(self, flag: object) -> bool:
        return bool(self.sum(np.array(int(bool(flag)))))

    def join(self, part: np.ndarray) -> np.ndarray:
        """The ranks' parts laid end to end, on every rank."""
        return part

    def parts_at_root(self, part: np.ndarray) -> Iterator[np.ndarray]:
        """The ranks' parts, one at a time, for the root alone."""
        yield part

    def margin_exchange(self, margins: np.ndarray) -> Callable[[int], object] | None:
        """What sums a batch's partial margins over the ranks, given the batch's number."""
        return None

    @contextmanager
    def together(self) -> Iterator[None]:
        """If the block, which must not be collective, raises on any rank, it raises on all."""
        yield
