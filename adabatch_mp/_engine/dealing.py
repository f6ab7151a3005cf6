"""The arrays through which owners of short rows pass entries: see kernels/train/dealing.pxi.

With 4 or more owners and under 6 entries of a row for each,
visiting every row would be most of an owner's work. So each worker reads a slice of the batch and
sorts its entries by owner, and owners loop over entries alone. This serves one output, under `auto`
or an unpenalised rule that has no memory.
"""

from typing import NamedTuple

import numpy as np

from .._data.rows import Rows
from .._data.table_rows import TableRows
from .._kernels import loops
from .._parallel.team import Team
from .plan import Plan

FEW_ENTRIES = 6  # deal if the mean row has fewer entries than this for each owner
FEWEST_DEALERS = 4
MOST_DEALT = 2**22  # entries that a batch of the longest rows may have


class Hands(NamedTuple):
    numbers: np.ndarray  # (workers, 2 sets, 3 fields, room)
    values: np.ndarray
    cuts: np.ndarray


def dealing_pays(plan: Plan, rows: Rows | TableRows, workers: int) -> bool:
    if isinstance(rows, TableRows) or plan.settings.factors:
        return False
    if workers < FEWEST_DEALERS or plan.split != "features" or plan.layout.outputs > 1:
        return False
    short = rows.nonzeros < FEW_ENTRIES * workers * len(rows)
    return plan.can_deal and short and workers * _room(plan, rows, workers) <= MOST_DEALT


def _room(plan: Plan, rows: Rows, workers: int) -> int:
    """For a hand's entries or bounds. It is rounded up, so that no two hands share a cache line."""
    longest = int((rows.spans[:, 1] - rows.spans[:, 0]).max())
    entries = -(-plan.settings.batch_size // workers) * longest + loops.OCTET_PADDING
    return -(-max(entries, workers + 1) // 32) * 32


def make_hands(team: Team, plan: Plan, rows: Rows, cuts: np.ndarray) -> Hands | None:
    if not dealing_pays(plan, rows, team.size):
        return None
    room = _room(plan, rows, team.size)
    numbers = team.zeros((team.size, 2, 3, room), np.int32)
    return Hands(numbers, team.zeros((team.size, 2, room), plan.dtype), cuts)
