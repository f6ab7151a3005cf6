"""A random sample of all partitions, of which the first rows are trained on by the client."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .runner import Bulky, Runner
from .sources import Opener, RawRows

SAMPLE_ROWS = 2**16
# The lead rows are trained on in sequence before each epoch's rounds. From a model that knows
# nothing, all partitions would make the same large changes, and their sum would overshoot.
LEAD_SHARE, LEAD_ROWS = 1 / 8, (2**13, 3 * 2**14)
JUDGING_SHARE, JUDGING_ROWS = 1 / 32, (2**10, 2**14)  # see judging.py
SPARE = 1.25  # so that partitions of about one size need to be read only once for the sample


class ClusterSample(NamedTuple):
    pieces: list[RawRows]  # they hold every class
    lead: list[RawRows]
    judging: list[RawRows]
    sizes: list[int]  # of the partitions
    taken: list[int]  # how many rows of each are lead rows or judging rows


@dataclass
class Draw(Bulky):
    size: int
    drawn: RawRows
    turns: np.ndarray  # at which each of its rows was drawn
    examples: RawRows  # a row of each class

    def between(self, start: int, stop: int) -> RawRows:
        return self.drawn.take(np.flatnonzero((start <= self.turns) & (self.turns < stop)))


def order_of(size: int, number: int, seed: int) -> np.ndarray:
    """The order in which a partition's rows are drawn: for the sample, then for the blocks."""
    return np.random.default_rng([seed, number]).permutation(size)


def draw(opener: Opener, seed: int, partition: Any, number: int, count: int) -> Draw:
    piece = opener(partition, number)
    rows = order_of(len(piece), number, seed)[:count]
    examples = np.array(sorted(piece.first_rows().values()), np.int64)
    return Draw(len(piece), piece.take(np.sort(rows)), rows.argsort(), piece.take(examples))


def take_sample(runner: Runner, opener: Opener, seed: int, judged: bool) -> ClusterSample:
    def draws_of(counts: dict[int, int]) -> dict[int, Draw]:
        arguments = {number: (count,) for number, count in counts.items()}
        handles = runner.map_partitions(partial(draw, opener, seed), arguments)
        return dict(zip(counts, runner.fetch(handles), strict=True))

    guess = math.ceil(SPARE * SAMPLE_ROWS / max(1, runner.n_partitions))
    draws = draws_of(dict.fromkeys(range(runner.n_partitions), guess))
    sizes = [each.size for each in draws.values()]
    if not (total := sum(sizes)):
        raise ValueError("the partitions have no rows")
    counts = shares(sizes, SAMPLE_ROWS)
    draws |= draws_of({number: count for number, count in enumerate(counts) if count > guess})
    lead = taken = shares(counts, int(np.clip(LEAD_SHARE * total, *LEAD_ROWS)))
    if total <= LEAD_ROWS[0] + JUDGING_ROWS[0]:
        lead = taken = sizes
    elif judged:
        rest = np.subtract(counts, lead).tolist()
        judging = shares(rest, int(np.clip(JUDGING_SHARE * total, *JUDGING_ROWS)))
        taken = np.add(lead, judging).tolist()

    def between(starts: list[int], stops: list[int]) -> list[RawRows]:
        spans = zip(draws.values(), starts, stops, strict=True)
        return [each.between(start, stop) for each, start, stop in spans if start < stop]

    zeros = [0] * len(sizes)
    pieces = between(zeros, counts)
    met = {label for piece in pieces for label in piece.first_rows()}
    for examples in (each.examples for each in draws.values()):
        if new := {label: row for label, row in examples.first_rows().items() if label not in met}:
            pieces.append(examples.take(np.array(sorted(new.values()))))
            met.update(new)
    return ClusterSample(pieces, between(zeros, lead), between(lead, taken), sizes, taken)


def shares(sizes: list[int], rows: int) -> list[int]:
    """So many rows, or all if there are fewer, in proportion to the sizes."""
    ends = np.cumsum([0, *sizes])
    return np.diff(ends * min(rows, ends[-1]) // ends[-1]).tolist()
