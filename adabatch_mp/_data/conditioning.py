"""A change of the columns under which one step size suits them all, and the way back.

Training sees z in place of x. Each column is multiplied by its unit. The dense columns are also
centred first, and mixed afterwards:  z = ((x − centre) · unit) @ mixing.  Both sides have the same
margins, so a model's weights are always in the caller's units.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from .._kernels import loops
from .._parallel.memory import private_zeros
from .._parallel.threads import map_blocks
from .parameters import Parameters
from .problem import Problem
from .rows import Rows

BLOCK_CELLS = 2**17


@dataclass(frozen=True)
class Conditioning:
    """Columns are numbered over all ranks. With no units, it changes nothing."""

    units: np.ndarray = field(default_factory=lambda: np.ones(0))  # 1 for any further columns
    dense: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))  # sorted
    centre: np.ndarray = field(default_factory=lambda: np.zeros(0))
    mixing: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))  # empty for none
    size: float = 0.0  # of a typical entry of z

    def __bool__(self) -> bool:
        return bool(len(self.units))

    def units_of(self, first: int, count: int) -> np.ndarray:
        units = self.units[first : first + count]
        return units if len(units) == count else np.append(units, np.ones(count - len(units)))

    def apply(self, problem: Problem, threads: int | None = None) -> Problem:
        if not self:
            return problem
        rows, group, first = problem.matrix, problem.group, problem.group.first_feature
        # A stream's chunk may be narrower than those before it.
        width = max(rows.n_features, len(self.units) * (group.size == 1))
        units = self.units_of(first, width)
        own = slice(*np.searchsorted(self.dense, [first, first + width]))
        columns, places = self.dense[own] - first, dense_places(problem, self.dense)
        room = np.append(0, np.cumsum(rows.spans[:, 1] - rows.spans[:, 0] + len(columns)))
        if len(columns):
            room[1:] -= np.cumsum(loops.count_columns(rows.indices, rows.spans, places))
        indices = private_zeros([int(room[-1]) + 1], np.int32)
        values = private_zeros(indices.shape, problem.dtype)
        spans, norms = np.empty((len(rows), 2), np.int64), np.empty(len(rows))

        def copy(share: slice) -> None:
            for block in row_blocks(share, len(self.dense)):
                part = rows.take(block)
                z = dense_cells(part, places, len(self.dense), problem) - self.centre
                z *= self.units[self.dense]
                z = np.ascontiguousarray((z @ self.mixing if len(self.mixing) else z)[:, own])
                old = part.indices, part.values, part.spans
                new = indices, values, spans[block], norms[block]
                loops.replace_columns(*old, units, columns, z, room[block.start], *new)

        if group.size > 1:  # the ranks add up each block together, so all must cut the rows alike
            copy(slice(0, len(rows)))
        else:
            map_blocks(copy, len(rows), 4 * len(indices), threads)
        lengths = None if group.size == 1 else group.sum(spans[:, 1] - spans[:, 0])
        return replace(
            problem,
            rows=Rows(indices, values, spans, width),
            squared_norms=group.sum(norms),
            row_lengths=lengths,
            units=units,
        )

    def converted(self, parameters: Parameters, new: "Conditioning") -> Parameters:
        """Parameters that give the same margins under the new conditioning."""
        scale, dtype = parameters.scale, parameters.weights.dtype
        weights = parameters.weights.astype(np.float64)
        intercept = (parameters.intercept / scale).astype(np.float64)
        if self:
            if len(self.mixing):
                weights[self.dense] = self.mixing @ weights[self.dense]
            weights[: len(self.units)] *= self.units[:, None]
            intercept -= self.centre @ weights[self.dense]
        if new:
            intercept += new.centre @ weights[new.dense]
            weights[: len(new.units)] /= new.units[:, None]
            if len(new.mixing):
                weights[new.dense] = np.linalg.solve(new.mixing, weights[new.dense])
        if (factors := parameters.factors) is not None:  # whose columns are never centred or mixed
            units = self.units_of(0, len(factors)) / new.units_of(0, len(factors))
            factors = (factors * units[:, None]).astype(dtype)
        weights, intercept = weights.astype(dtype, copy=False), intercept.astype(dtype)
        return Parameters(weights, intercept * scale, scale, factors)

    def take(self, columns: np.ndarray) -> "Conditioning":
        """For these ascending columns, which include the dense ones."""
        if not self:
            return self
        units = self.units_of(0, int(columns[-1]) + 1)[columns]
        return replace(self, units=units, dense=np.searchsorted(columns, self.dense))

    def put(self, columns: np.ndarray, part: "Conditioning", width: int) -> "Conditioning":
        """The reverse of `take`. These units may be overwritten."""
        if not part:
            return part
        units = np.require(self.units_of(0, width), requirements="W")
        units[columns] = part.units
        return replace(part, units=units, dense=columns[part.dense].astype(np.int64))

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {name: np.atleast_1d(part) for name, part in vars(self).items()} if self else {}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Conditioning":
        if "units" not in arrays:
            return cls()
        parts = {name: arrays[name] for name in ("units", "dense", "centre", "mixing")}
        return cls(**parts, size=float(arrays["size"][0]))


def row_blocks(rows: slice, n_columns: int) -> list[slice]:
    size = 1 + BLOCK_CELLS // (1 + n_columns)
    return [slice(at, min(at + size, rows.stop)) for at in range(rows.start, rows.stop, size)]


def dense_places(problem: Problem, dense: np.ndarray) -> np.ndarray:
    """For each of this rank's columns, its place in `dense` + 1, or 0."""
    places = private_zeros([problem.rows.n_features], np.int32)
    local = dense - problem.group.first_feature
    own = np.flatnonzero((local >= 0) & (local < len(places)))
    places[local[own]] = own + 1
    return places


def dense_cells(rows: Rows, places: np.ndarray, n_columns: int, problem: Problem) -> np.ndarray:
    """The dense columns of some of the problem's rows, from all ranks."""
    cells = np.zeros((len(rows), n_columns))
    if n_columns:
        loops.take_columns(rows.indices, rows.values, rows.spans, places, cells)
        cells = problem.group.sum(cells)
    return cells
