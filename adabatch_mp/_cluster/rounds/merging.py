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

FEWEST_BATCHES = 16  # in a block
MOST_ROWS_COUNTED = 2**30  # the engine's counts have 32 bits


@dataclass
class State(Bulky):
    fields: dict[str, np.ndarray]  # as `Engine.state`
    tuning: Tuning
    losses: tuple[float, ...] = ()  # the total of each round of this epoch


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


def train_block(round_: Round, block: Block, state: State, totals: Totals) -> Sums:
    problem = weighted(block.problem, totals.weight_factors)
    before = {name: array.take(block.features, axis=0) for name, array in state.fields.items()}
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


def apply(round_: Round, change: Sums, state: State, judge: Block | None = None) -> State:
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

    fields = {name: array.copy() for name, array in state.fields.items()}
    for name, array in fields.items():
        array[features] = new[name]
    tuning = Tuning(*(change.overall["tuning"] / change.overall["rows"]).tolist())
    if judge is not None:
        old, weights = state.fields["weights"], fields["weights"]
        scales = np.append(np.full(len(judge.features) - 1, tuning.scale), 1).astype(old.dtype)
        start, end = (array[judge.features] * scales[:, None] for array in (old, weights))
        groups = groups_of(fields["squares"][judge.features])
        loss, gain = round_.settings.loss_traits, round_.steps.loss_gain
        factors = best_factors(judge, start, end - start, groups, loss, gain).astype(old.dtype)
        start = old.take(features, axis=0)
        weights[features] = start + factors[groups_of(new["squares"]), None] * (
            new["weights"] - start
        )
    return State(fields, tuning, (*state.losses, float(change.overall["loss"])))


def _unshrunk(fields: dict[str, np.ndarray]) -> np.ndarray:
    """The weights before L1's shrinkage. Merging these keeps its zeros exact."""
    return fields["weights"] + fields["slack"] if "slack" in fields else fields["weights"]


def _squared_size(pull: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", pull, pull)[:, None]


def _rates(round_: Round, state: State, like: np.ndarray) -> np.ndarray:
    """γ for each feature, as kernels/train/adaptive.pxi has it. The intercept's comes last."""
    steps, tuning = round_.steps, state.tuning
    rates = np.full_like(like, (steps.first + steps.last) / 2 * (1 + tuning.damping) ** 0.5)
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
