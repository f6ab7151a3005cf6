"""The arrays through which owners of short rows pass entries: see kernels/train/dealing.pxi."""

from typing import NamedTuple

import numpy as np

from .._data.rows import Rows
from .._parallel.team import Team
from .plan import Plan

FEW_ENTRIES = 12  # of a row for each owner, below which dealing takes fewer instructions
FEWEST_DEALERS, MOST_DEALERS = 4, 256
MOST_DEALT = 2**20  # entries that a batch may have
OWNER_BITS = 16  # a feature's first bits tell its owner


class Hands(NamedTuple):
    numbers: np.ndarray  # (workers, 2 sets, 3 fields, room)
    values: np.ndarray
    owners: np.ndarray
    shift: int


def owner_shift(n_features: int) -> int:
    return max(0, n_features.bit_length() - OWNER_BITS)


def may_deal(plan: Plan, workers: int) -> bool:
    one_output = plan.settings.mode_traits.adapts and plan.layout.outputs == 1
    return one_output and not plan.packs and FEWEST_DEALERS <= workers <= MOST_DEALERS


def make_hands(team: Team, plan: Plan, rows: Rows, cuts: np.ndarray) -> Hands | None:
    """If dealing pays. The inner cuts must be multiples of 2**shift."""
    if not may_deal(plan, team.size) or rows.nonzeros >= FEW_ENTRIES * team.size * len(rows):
        return None
    longest = int((rows.spans[:, 1] - rows.spans[:, 0]).max())
    room = -(-plan.settings.batch_size // team.size) * longest
    if room * team.size > MOST_DEALT:
        return None
    room = -(-max(room, team.size + 1) // 32) * 32  # no two hands share a cache line
    shift = owner_shift(plan.n_features)
    firsts = np.arange(1 + (plan.n_features >> shift)) << shift
    owners = np.searchsorted(cuts[1:-1], firsts, side="right").astype(np.uint8)
    numbers = team.zeros((team.size, 2, 3, room), np.int32)
    return Hands(numbers, team.zeros((team.size, 2, room), plan.dtype), owners, shift)
