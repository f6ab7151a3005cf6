"""The working state: a row of state for each feature, and a last row for the intercept."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from .._kernels import loops
from .._parallel.memory import private_zeros
from .common import GAP, replica_rows
from .plan import Plan

COPIED_AT_ONCE = 2**15  # features, which stay in cache from one field to the next


def states_shape(plan: Plan, workers: int = 1) -> tuple[int, int]:
    return plan.n_features + workers * replica_rows(plan, workers) + 2 * GAP, plan.layout.stride


class FeatureStates:
    """One worker's view of the working state. It looks after a range of the features.

    A feature's slot is its row in the working state. That is its own number, unless the plan
    renumbers. Packing then fills the same range of slots from its start, and `slots` says how.
    """

    def __init__(self, plan: Plan, features: slice, shared: np.ndarray | None) -> None:
        self.plan, self.features, self.used = plan, features, features
        self.array = self._own(states_shape(plan), plan.dtype) if shared is None else shared
        self.intercept = self.array[-1:]
        self.slots: np.ndarray | None = None  # each feature's slot + 1, or 0 if no row holds it

    def _own(self, shape: Sequence[int], dtype: DTypeLike) -> np.ndarray:
        """Zeros for all features, of which this worker will touch only its own."""
        own = self.features.stop - self.features.start
        return private_zeros(shape, dtype, used=own / max(1, self.plan.n_features))

    def assign_slots(self) -> None:
        self.slots = self._own([self.plan.n_features], np.int32)
        self.used = slice(self.features.start, self.features.start)

    def renumber(self, features: np.ndarray, out: np.ndarray) -> None:
        """Store the features' slots. Those that have none get the next free ones."""
        if self.slots is None:
            out[:] = features
        else:
            free = loops.renumber(features, self.slots, self.used.stop, out)
            self.used = slice(self.used.start, free)

    def set_frequencies(self, counts: np.ndarray, rows: int) -> None:
        """`counts` has, by slot, how many of the rows so far hold each feature."""
        constants = self.plan.method(), self.plan.layout._asdict()
        loops.set_frequencies(*constants, counts[self.used], rows, self.array[self.used])
        loops.set_frequencies(*constants, np.ones(1, np.uint32), 1, self.intercept)

    def copy_features(self, state: dict[str, np.ndarray], to_states: bool) -> bool:
        """Copy between the working state and the arrays of `Engine.state`. Say if all are
        finite."""
        finite, features = True, self.features
        for first in range(features.start, features.stop, COPIED_AT_ONCE):
            part = slice(first, min(first + COPIED_AT_ONCE, features.stop))
            for name, columns in self.plan.saved_fields.items():
                finite &= self._copy(columns, state[name], part, to_states)
        return finite

    def set_units(self, units: np.ndarray) -> None:
        at = self.plan.layout.unit
        self._copy(slice(at, at + 1), units, self.features, to_states=True)

    def _copy(self, columns: slice, array: np.ndarray, features: slice, to_states: bool) -> bool:
        slots = None if self.slots is None else self.slots[features]
        states = self.array[features] if slots is None else self.array
        return loops.copy_field(states[:, columns], slots, array[features], to_states)

    def copy_intercept(self, state: dict[str, np.ndarray], to_states: bool) -> bool:
        return all(
            loops.copy_field(self.intercept[:, columns], None, state[name][-1:], to_states)
            for name, columns in self.plan.saved_fields.items()
        )

    def clear(self, field: int, width: int) -> None:
        self.array[self.used, field : field + width] = self.intercept[:, field : field + width] = 0
