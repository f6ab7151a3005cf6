"""A round: each block is trained on from the same state, and the changes are merged by feature.

docs/cluster.rst gives the formulas. In short, each block's change is turned back into the sum of
gradients that caused it. Those sums are added, and applied as one step of the adaptive rule.
Where blocks agree, that step would overshoot, since none of them saw the others' moves. So their
agreement is added to the feature's memory, which shortens this step and the later ones.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._data.labels import class_numbers
from ..._data.problem import Problem
from ..._engine.engine import Engine
from ..._engine.order import FIRST_BATCH
from ..._engine.plan import make_plan
from ..._engine.steps import Steps, Tuning
from ..._engine.worker import Worker
from ..._method.options import Settings
from ..._parallel.team import Team
from .blocks import Block
from .judging import best_factors, groups_of
from .runner import Bulky
from .state import State, fields_at, joined, places_in

FEWEST_BATCHES = 16  # in a block
MOST_ROWS_COUNTED = 2**30  # the engine's counts have 32 bits


@dataclass
class Totals(Bulky):
    """What a block cannot know of the whole data set."""

    rows: int
    weight_factors: np.ndarray  # for each class, or one for all. They make the mean weight 1.
    frequencies: np.ndarray | None  # p_k, if a penalty needs it


@dataclass(frozen=True)
class Round:
    settings: Settings
    epoch: int
    steps: Steps


@dataclass
class Sums(Bulky):
    """Numbers for only some of the features, and a few more for the whole."""

    features: np.ndarray  # ascending
    by_feature: dict[str, np.ndarray]  # the last axis goes with `features`
    overall: dict[str, np.ndarray]


@dataclass
class Move(Bulky):
    """What a round's merged change would make of a shard."""

    rows: np.ndarray  # that it changes
    new: State  # with only those rows


def part_for(span: tuple[int, int], sums: Sums) -> Sums:
    """The sums of one shard, whose features are numbered as its rows."""
    own, rows = places_in(span, sums.features)
    parts = {name: np.hstack([a[:, own], a[:, -1:]]) for name, a in sums.by_feature.items()}
    return Sums(rows, parts, sums.overall)


def add(*parts: Sums) -> Sums:
    held = np.zeros(max(part.features[-1] for part in parts) + 1, bool)
    for part in parts:
        held[part.features] = True
    features = np.flatnonzero(held).astype(np.int32)
    places = np.empty(len(held), np.int32)
    places[features] = np.arange(len(features), dtype=np.int32)
    totals = {
        name: np.zeros((len(array), len(features)), array.dtype)
        for name, array in parts[0].by_feature.items()
    }
    for part in parts:
        at = places.take(part.features).astype(np.intp)
        for name, array in part.by_feature.items():
            for total, numbers in zip(totals[name], array, strict=True):
                total[at] += numbers
    overall = {
        name: np.sum([part.overall[name] for part in parts], axis=0) for name in parts[0].overall
    }
    return Sums(features, totals, overall)


def count_features(block: Block) -> Sums:
    counts = np.bincount(block.problem.rows.indices, minlength=len(block.features))
    return Sums(block.features, {"counts": counts[None]}, {})


def train_block(round_: Round, block: Block, totals: Totals, *shards: State) -> Sums:
    problem, state = weighted(block.problem, totals.weight_factors), shards[0]
    before = joined([fields_at(block.features, shard) for shard in shards])
    batch_size = min(round_.settings.batch_size, max(FIRST_BATCH, len(problem) // FEWEST_BATCHES))
    plan = make_plan(problem, replace(round_.settings, batch_size=batch_size))
    engine = Engine(Team(Worker), plan, problem)
    if totals.frequencies is not None and (counts := engine.workspace.counts) is not None:
        # The engine adds this block's counts to those that it is told of the other rows.
        rows = min(totals.rows, MOST_ROWS_COUNTED)
        own = count_features(block).by_feature["counts"][0]
        counts[:] = np.rint(totals.frequencies[block.features] * rows - own).clip(min=0)[:-1]
        engine.rows_counted = rows - len(problem)
    engine.take(problem)
    engine.tuning[:] = state.tuning
    for name, array in before.items():
        engine.state[name][:] = array
    engine.load()
    loss = engine.epoch(round_.epoch, round_.steps).loss
    engine.publish()

    after = engine.state
    root = np.sqrt(after["squares"] + state.tuning.damping)
    pull = (_unshrunk(after) - _unshrunk(before)) * root / _rates(round_, state, root)
    by_feature = {
        "pull": pull,
        "pull_squares": _squared_size(pull),
        "squares": after["squares"] - before["squares"],
    }
    if "allowance" in after:
        by_feature["allowance"] = (after["allowance"] - before["allowance"]) * root
    n = len(problem)
    overall = {"rows": n, "loss": n * loss, "tuning": n * engine.tuning}
    by_feature = {name: np.ascontiguousarray(array.T) for name, array in by_feature.items()}
    return Sums(block.features, by_feature, {k: np.asarray(v) for k, v in overall.items()})


def propose(round_: Round, change: Sums, state: State) -> Move:
    features, sums = change.features, {name: array.T for name, array in change.by_feature.items()}
    new = {name: array.take(features, axis=0) for name, array in state.fields.items()}
    agreement = _squared_size(sums["pull"]) - sums["pull_squares"]
    new["squares"] += sums["squares"] + agreement.clip(min=0)
    root = np.sqrt(new["squares"] + state.tuning.damping)
    new["weights"] = _unshrunk(new) + sums["pull"] / root * _rates(round_, state, root)
    if "allowance" in new:
        new["allowance"] += sums["allowance"] / root
        new["slack"] = new["weights"].clip(-new["allowance"], new["allowance"])
        new["weights"] -= new["slack"]
    tuning = Tuning(*(change.overall["tuning"] / change.overall["rows"]).tolist())
    losses = (*state.losses, float(change.overall["loss"]))
    return Move(features, State(new, tuning, losses, state.first))


def evidence(move: Move, state: State, judge: Block) -> dict[str, np.ndarray]:
    """For the judging rows' features in a shard: the model's weights before and after the move."""
    rows = places_in(state.span, judge.features)[1]
    places = move.rows.searchsorted(rows)
    moved, old = (move.rows[places] == rows)[:, None], fields_at(judge.features, state)
    new = {name: np.where(moved, move.new.fields[name][places], old[name]) for name in old}
    scales = np.append(np.full(len(rows) - 1, move.new.tuning.scale), 1)[:, None]
    start, end = (each["weights"] * scales.astype(each["weights"].dtype) for each in (old, new))
    return {"start": start, "end": end, "squares": new["squares"]}


def verdict(round_: Round, judge: Block, *parts: dict[str, np.ndarray]) -> np.ndarray:
    """How much of the move to take, for each group of features."""
    start, end, squares = map(joined(parts).__getitem__, ("start", "end", "squares"))
    loss, gain = round_.settings.loss_traits, round_.steps.loss_gain
    return best_factors(judge, start, end - start, groups_of(squares), loss, gain).astype(end.dtype)


def apply(move: Move, state: State, factors: np.ndarray | None = None) -> State:
    new, fields = dict(move.new.fields), {name: a.copy() for name, a in state.fields.items()}
    if factors is not None:
        start = state.fields["weights"].take(move.rows, axis=0)
        new["weights"] = start + factors[groups_of(new["squares"]), None] * (new["weights"] - start)
    for name, array in fields.items():
        array[move.rows] = new[name]
    return replace(move.new, fields=fields)


def _unshrunk(fields: dict[str, np.ndarray]) -> np.ndarray:
    """The weights before L1's shrinkage. Merging these keeps its zeros exact."""
    return fields["weights"] + fields["slack"] if "slack" in fields else fields["weights"]


def _squared_size(pull: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", pull, pull)[:, None]


def _rates(round_: Round, state: State, like: np.ndarray) -> np.ndarray:
    """γ for each feature, as kernels/train/adaptive.pxi has it. The intercept's comes last."""
    steps, tuning = round_.steps, state.tuning
    rates = np.full_like(like, (steps.first + steps.last) / 2 * tuning.boost)
    rates[-1] *= steps.intercept_rate * tuning.scale
    return rates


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
