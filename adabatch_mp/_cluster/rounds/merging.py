"""A round: each block is trained on from the same state, and the changes are merged by feature.

The solver's `Round` has the formula. These are the tasks that carry it out.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._data.labels import class_numbers
from ..._data.parameters import FeatureArrays
from ..._data.problem import Problem
from ..._engine.engine import Engine
from ..._engine.worker import Worker
from ..._parallel.team import Team
from ..._solvers.adaptive.merging import Round
from .blocks import Block
from .judging import best_factors
from .runner import FAN_IN, Bulky, Handle, Runner
from .state import Shard, places_in

MOST_ROWS_COUNTED = 2**30  # the engine's counts have 32 bits
WHOLE_LEVELS = 2  # of the tree of sums, before it is split by shard


@dataclass
class Totals(Bulky):
    """What a block cannot know of the whole data set."""

    rows: int
    weight_factors: np.ndarray  # for each class, or one for all. They make the mean weight 1.
    frequencies: np.ndarray | None  # p_k, if a penalty needs it


@dataclass
class Sums(Bulky):
    """Numbers for only some of the features, and a few more for the whole."""

    features: np.ndarray  # ascending
    by_feature: FeatureArrays
    overall: dict[str, np.ndarray]


@dataclass
class Move(Bulky):
    """What a round's merged change would make of a shard."""

    features: np.ndarray  # that it changes, as the shard numbers them
    new: Shard  # with only those


def part_for(span: tuple[int, int], sums: Sums) -> Sums:
    """The sums of one shard, with the features as it numbers them."""
    own = places_in(span, sums.features)
    by_feature = sums.by_feature.between(own.start, own.stop)
    return Sums(sums.features[own] - span[0], by_feature, sums.overall)


def add(*parts: Sums) -> Sums:
    held = np.zeros(max(part.features.max(initial=0) for part in parts) + 1, bool)
    for part in parts:
        held[part.features] = True
    features = np.flatnonzero(held).astype(np.int32)
    places = np.empty(len(held), np.int32)
    places[features] = np.arange(len(features), dtype=np.int32)
    totals = parts[0].by_feature.map(lambda a: np.zeros((len(features) + 1, a.shape[1]), a.dtype))
    for part in parts:
        totals.add(places.take(part.features), part.by_feature)
    overall = {
        name: np.sum([part.overall[name] for part in parts], axis=0) for name in parts[0].overall
    }
    return Sums(features, totals, overall)


def count_features(block: Block) -> Sums:
    counts = np.bincount(block.problem.matrix.indices, minlength=len(block.features) + 1)
    return Sums(block.features, FeatureArrays(counts=counts[:, None]), {})


def train_block(round_: Round, block: Block, totals: Totals, *shards: Shard) -> Sums:
    problem, tuning = weighted(block.problem, totals.weight_factors), shards[0].tuning
    before = FeatureArrays.joined([shard.take(block.features) for shard in shards])
    engine = Engine(Team(Worker), round_.plan(problem), problem)
    if totals.frequencies is not None and (counts := engine.workspace.counts) is not None:
        # The engine adds this block's counts to those that it is told of the other rows.
        rows = min(totals.rows, MOST_ROWS_COUNTED)
        own = np.bincount(problem.matrix.indices, minlength=len(block.features))
        counts[:] = np.rint(totals.frequencies[block.features] * rows - own).clip(min=0)
        engine.rows_counted = rows - len(problem)
    engine.take(problem)
    engine.tuning[:] = tuning
    engine.state.put(block.columns, before)
    engine.load()
    loss, n = engine.epoch(round_.epoch, round_.steps).loss, len(problem)
    engine.publish()
    overall = {"rows": np.array(n), "loss": np.array(n * loss), "tuning": n * engine.tuning}
    after = engine.state.take(block.columns)
    return Sums(block.features, round_.contribution(before, after, tuning), overall)


def propose(round_: Round, change: Sums, shard: Shard) -> Move:
    new = round_.merged(shard.arrays.take(change.features), change.by_feature, shard.tuning)
    tuning = tuple((change.overall["tuning"] / change.overall["rows"]).tolist())
    losses = (*shard.losses, float(change.overall["loss"]))
    return Move(change.features, Shard(new, tuning, losses, shard.first))


def evidence(move: Move, shard: Shard, judge: Block) -> FeatureArrays:
    """For the judging rows' features in a shard: the moved state, and the weights before."""
    features = judge.features[places_in(shard.span, judge.features)] - shard.first
    _, judged, moved = np.intersect1d(features, move.features, True, return_indices=True)
    state = shard.arrays.take(features)
    state["before"] = state["weights"].copy()
    state.put(judged, move.new.arrays.take(moved))
    for name in "before", "weights":
        state.parts(name)[0][:] *= move.new.tuning[0]
    return state


def verdict(round_: Round, judge: Block, *parts: FeatureArrays) -> np.ndarray:
    """How much of the move to take, for each group of features and then for the intercept."""
    state = FeatureArrays.joined(parts)
    state["change"] = state["weights"] - state["before"]
    before, change = (judge.spread(state.parameters(name=name)) for name in ("before", "change"))
    before = before._replace(factors=judge.spread(state.parameters()).factors)  # which move in full
    groups = np.zeros(len(change.weights), np.intp)
    groups[judge.columns] = round_.groups(state)
    factors = best_factors(judge.problem, before, change, groups, round_)
    return factors.astype(change.weights.dtype)


def apply(round_: Round, move: Move, shard: Shard, factors: np.ndarray | None = None) -> Shard:
    new, arrays = FeatureArrays(move.new.arrays), shard.arrays.map(np.copy)
    if factors is not None:
        before = FeatureArrays(weights=arrays["weights"]).take(move.features)["weights"]
        groups = np.append(round_.groups(new), round_.n_groups)
        new["weights"] = before + factors[groups, None] * (new["weights"] - before)
    arrays.put(move.features, new)
    return replace(move.new, arrays=arrays)


def train_here(round_: Round, block: Block, totals: Totals, state: Shard) -> Shard:
    """A round of one block, on the client."""
    return apply(round_, propose(round_, train_block(round_, block, totals, state), state), state)


def merge(
    runner: Runner,
    round_: Round,
    changes: list[Handle],
    shards: dict[tuple[int, int], Handle],
    judge: Handle | None = None,
) -> list[Handle]:
    """Return the new shards. Sums grow as they go up the tree, and fewer tasks share the work. So
    from the third level on, and at the root, each shard has a tree of its own."""
    for _ in range(WHOLE_LEVELS):
        changes = runner.reduce_once(add, changes) if len(changes) > FAN_IN else changes
    moves = []
    for span, shard in shards.items():
        total = runner.reduce(add, [runner.submit(partial(part_for, span), c) for c in changes])
        moves.append((runner.submit(partial(propose, round_), total, shard), shard))
    factors = []
    if judge is not None:
        parts = [runner.submit(evidence, *move, judge) for move in moves]
        factors.append(runner.submit(partial(verdict, round_), judge, *parts))
    return [runner.submit(partial(apply, round_), *move, *factors) for move in moves]


def weighted(problem: Problem, factors: np.ndarray) -> Problem:
    """A block's weights have mean 1 within it. Give them their share of the whole instead."""
    factors = factors * problem.mean_weight
    if (factors == 1).all():
        return problem
    numbers = np.zeros(len(problem), np.intp)
    if len(factors) > 1:
        numbers = class_numbers(problem.targets, problem.task)
    own = 1 if problem.sample_weight is None else problem.sample_weight
    return replace(problem, sample_weight=(factors[numbers] * own).astype(problem.dtype))
