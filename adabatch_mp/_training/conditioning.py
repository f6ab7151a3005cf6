"""How columns are conditioned.

A column is *dense* if more than half the rows hold it and it is no indicator. The *typical size* is
that of the median entry. The copy is made if:

- columns of over 8 times the typical size hold a quarter of Σ‖x‖². Dense columns count as such if
  one of them is off by 3 times, and under `"auto"` always;
- or a column that 2% of the rows hold is under 1/8 of the typical size;
- or a dense column's mean is about 8 times its spread or more.

In the copy:

- Columns that are off by 3 times are rescaled. Rare ones are never scaled up, since they may be
  small only because their rows are long and normalised.
- Dense columns are centred, if there is an intercept, and scaled by their spread. So are the next
  commonest numbers, up to 64 columns in all, while that at most doubles the entries.
- If there are at most 64 such columns and no penalty, they are mixed to remove their correlations.
  That is partial under 8 rows for each column, or 32 for each weight of a classifier.
"""

from dataclasses import replace

import numpy as np

from .._data.columns import DIFFERS, FEWEST_ROWS, Columns
from .._data.conditioning import Conditioning, dense_cells, dense_places, row_blocks
from .._data.problem import Problem, threads_for
from .._features.encoder import Encoder
from .._method.options import Request
from .._solvers.solver import Solver
from .._solvers.state import Moments, OptimiserState

SAMPLE_ENTRIES, SAMPLE_ROWS = 2**12, 24
OUTGROWN = 4  # times the mean ‖z‖² so far
STRAY = 256  # times the mean ‖z‖² so far
STRAY_SHARE = 0.002  # of all rows; if there are more strays, the conditioning has to suit them
FIRST_ROWS = 16  # that a stream or partial_fit collects for its first conditioning
MOST_MIXED = 64  # columns; mixing costs each entry this many products
CORRELATION_DOUBT = 8  # rows for each column, below which correlations are mostly noise
LABEL_COST = 4  # rows with a label that tell as much as one with a number: 1 / max p(1 − p)


def condition(
    problem: Problem, solver: Solver, state: OptimiserState, encoder: Encoder
) -> tuple[Problem, OptimiserState]:
    """Return the problem as training should see it, and the state with its rows taken in.

    The conditioning is chosen anew when the rows have doubled, or when these no longer fit it.
    """
    request = solver.request
    old, moments, surveyed = state.conditioning, state.moments, state.surveyed
    rows, threads, strays = moments.rows + len(problem), threads_for(request), state.strays
    if request.step_size or encoder.conditions:  # a given step is for X as it was passed
        new, conditioned = Conditioning() if old else old, problem
    else:
        new = _suited_to(old, request)
        usual, conditioned, fits = problem, problem, False
        if len(problem) < moments.rows:
            conditioned = new.apply(problem, threads)
            norms = conditioned.squared_norms
            near = norms <= STRAY * moments.squared_norm
            strays += len(near) - int(np.count_nonzero(near))
            if not near.all() and strays <= STRAY_SHARE * rows and new is old:
                usual, norms = problem.take(near), norms[near]
            outgrown = norms.sum() > OUTGROWN * moments.squared_norm * len(norms)
            fits = not len(usual) or (rows < 2 * surveyed and not outgrown)
        if not fits:
            new, surveyed = _choose(usual, solver, new, moments.rows), rows
            conditioned = new.apply(problem, threads)
        if usual is not problem:
            conditioned = _with_strays_muted(conditioned, STRAY * moments.squared_norm)
    fresh = Moments.of(conditioned, request)
    if new.size != old.size:  # the earlier rows were measured in other units
        moments = moments._replace(squared_norm=fresh.squared_norm, length=fresh.length)
    changes = {"moments": moments.joined(fresh), "surveyed": surveyed, "strays": strays}
    state = replace(state, factored=problem.factored and problem.factored[1:])
    return conditioned, replace(state, conditioning=new, **changes)  # type: ignore[arg-type]


def _with_strays_muted(problem: Problem, limit: float) -> Problem:
    """A rare wild value, such as 999999 for a missing value, must not undo a long training."""
    weights = limit / np.maximum(problem.squared_norms, limit)
    weights *= 1 if problem.sample_weight is None else problem.sample_weight
    least = np.finfo(problem.dtype).tiny
    return replace(problem, sample_weight=weights.clip(least).astype(problem.dtype))


def _choose(
    problem: Problem, solver: Solver, before: Conditioning, rows_before: int
) -> Conditioning:
    """Choose a conditioning for these rows, starting from that of the earlier rows."""
    request = solver.request

    def judged(columns: Columns) -> Columns:
        enough = columns.rows >= FEWEST_ROWS or not rows_before
        return columns._replace(varies=columns.varies & enough)

    if not before:
        sample = judged(Columns.of_sample(problem, SAMPLE_ENTRIES, SAMPLE_ROWS))
        # A sample can miss a few huge entries, but the rows' norms show them.
        missed = 2 * sample.squares.sum() / sample.rows < problem.squared_norms.mean()
        if not (missed or sample.need_conditioning(solver.whitens)):
            return before
    columns = judged(Columns.of_all(problem))
    if not len(columns.numbers) or not (before or columns.need_conditioning(solver.whitens)):
        return before
    size = before.size or columns.typical_size
    units = before.units_of(0, max(problem.n_features, len(before.units))).copy()
    with np.errstate(divide="ignore"):
        wanted = size / columns.sizes
    ratio = units[columns.numbers] / wanted
    differs = (ratio > DIFFERS) | (columns.common() & (ratio > 0) & (ratio * DIFFERS < 1))
    units[columns.numbers[differs]] = wanted[differs]

    dense = np.union1d(before.dense, columns.to_centre(MOST_MIXED - len(before.dense)))
    dense = dense[:0] if request.factors else dense  # a shifted column's pairs would be other pairs
    # A penalty acts on each column's weight, which mixing would blend.
    mixes = 1 < len(dense) <= MOST_MIXED and not request.penalised
    centre, products = _moments(problem, dense, request.fit_intercept, mixes)
    spread = np.sqrt(products.diagonal() if mixes else products)
    # A column that few rows hold has a small spread, and its values must not be blown up for that.
    shares = np.interp(dense, columns.numbers, columns.counts / columns.rows)
    spread /= np.sqrt(np.minimum(1, 2 * shares))
    new, mixing = len(problem) / (len(problem) + rows_before), np.zeros((0, 0))
    if mixes:
        keeps = len(before.mixing) == len(dense) and 8 * new < 1  # a few rows know no better
        # Whitening magnifies the faint directions, which pays only if y can tell their weights.
        cost = 1 if problem.task.classes is None else LABEL_COST * problem.task.outputs
        mixing = before.mixing if keeps else _whitening(products, spread, len(problem) / cost)
    # The earlier rows count too, so that a column which drifts, as a timestamp does, gets a spread
    # that covers its range. Its centre moves by at most its old spread, since the weight times
    # that move goes into the intercept, which does not follow the scale.
    known, earlier = np.searchsorted(dense, before.dense), size / before.units[before.dense]
    apart = centre[known] - before.centre
    shift = np.clip(new * apart, -earlier, earlier)
    spread[known] = np.sqrt(
        (1 - new) * (earlier**2 + shift**2) + new * (spread[known] ** 2 + (apart - shift) ** 2)
    )
    centre[known] = before.centre + shift
    units[dense[spread > 0]] = size / spread[spread > 0]
    return Conditioning(units, dense, centre, mixing, size)


def _suited_to(before: Conditioning, request: Request) -> Conditioning:
    """Without the parts that would change what this request minimises."""
    if request.factors and len(before.dense):
        before = Conditioning(before.units, size=before.size)
    if request.penalised and len(before.mixing):
        before = replace(before, mixing=np.zeros((0, 0)))
    if not request.fit_intercept and before.centre.any():
        before = replace(before, centre=0 * before.centre)
    return before


def _moments(
    problem: Problem, dense: np.ndarray, centred: bool, crossed: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The columns' centre, and their mean squares or mean products around it."""
    places, n = dense_places(problem, dense), len(problem)

    def cells(block: slice) -> np.ndarray:
        return dense_cells(problem.matrix.take(block), places, len(dense), problem)

    # Measuring from the first row keeps the digits of a column that lies far from 0.
    origin = cells(slice(1))[0] * centred
    mean, products = np.zeros(len(dense)), np.zeros((len(dense),) * (1 + crossed))
    for block in row_blocks(slice(0, n), len(dense)):
        part = cells(block) - origin
        mean += part.sum(axis=0) * (centred / n)
        products += (part.T @ part if crossed else np.einsum("ij,ij->j", part, part)) / n
    products -= np.outer(mean, mean) if crossed else mean**2
    return origin + mean, products if crossed else products.clip(0)


def _whitening(products: np.ndarray, spread: np.ndarray, rows: float) -> np.ndarray:
    """The symmetric matrix that takes out the columns' correlations, as far as they are known."""
    spread = np.where(spread > 0, spread, np.inf)
    correlations = products / spread / spread[:, None] + np.diag(np.isinf(spread))
    doubt = max(CORRELATION_DOUBT * len(products) / rows, 1e-4)
    variances, directions = np.linalg.eigh(correlations)
    return directions * np.sqrt((1 + doubt) / (variances + doubt)) @ directions.T
