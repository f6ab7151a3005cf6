"""The features of which each lock-free worker has a replica: see kernels/train/common.pxi.

With W workers, a feature gets replicas if a batch holds it more than W/4 times on average, or up to
W times with many outputs. A replica has at most 128 kB. Entries are redirected once, in a copy of
X's indices, or from 2²⁵ entries on as they are gathered.
"""

import numpy as np

from .._data.rows import Rows
from .._kernels import loops
from .._parallel.team import Team
from .._parallel.threads import share
from .plan import Plan

LINE_BYTES = 64
MOST_BYTES = 2**17  # of a replica, which must stay in cache
# Each worker's replica of a line of weights costs about as much as this many entries that race.
REPLICA_COST = 4
FEW_WORKERS = 3  # up to so many, each merges all posts for itself, which spares a barrier
# Rows of the working state that keep what one worker writes off the cache lines of another.
GAP = 32

CommonArrays = tuple[np.ndarray, np.ndarray]  # the weights, and a row of posts for each worker


def replica_rows(plan: Plan, workers: int) -> int:
    """How many rows of the working state each worker has for its replica. They follow the
    features."""
    if not plan.slices_among(workers):
        return 0
    fitting = MOST_BYTES // (plan.layout.stride * plan.dtype.itemsize)
    numbered = (2**31 - plan.n_features) // workers - GAP  # slots have 31 bits
    return max(0, min(fitting, plan.n_features, numbered)) + GAP


def make_common_arrays(team: Team, plan: Plan) -> CommonArrays:
    room, outputs = replica_rows(plan, team.size) - GAP, plan.layout.outputs
    posts = -(-(room + 1) * (outputs + 1) // GAP) * GAP
    weights = team.empty((room + 1, outputs), plan.dtype)
    return weights, team.empty((team.size, posts), plan.dtype)


def common_features(plan: Plan, counts: np.ndarray, rows: int, workers: int) -> np.ndarray:
    """Those that a batch holds often enough to pay for the replicas, in rising order."""
    if plan.settings.factors:  # a replica has room for the weights alone
        return np.zeros(0, np.int32)
    line_share = plan.layout.outputs * plan.dtype.itemsize / LINE_BYTES
    least_in_batch = workers * min(1, REPLICA_COST * line_share)
    features = np.flatnonzero(
        counts > max(1, int(least_in_batch * rows / plan.settings.batch_size))
    )
    if len(features) > (room := replica_rows(plan, workers) - GAP):
        features = np.sort(features[np.argsort(counts[features], kind="stable")[::-1][:room]])
    return features.astype(np.int32)


class CommonFeatures:
    """One worker's view of them. During an epoch, `weights` stands in for the working state's.

    The intercept, which is the working state's last row, is the last of them.
    """

    def __init__(self, plan: Plan, arrays: CommonArrays, features: np.ndarray, rank: int) -> None:
        self.features, (weights, self.posts) = np.append(features, -1), arrays
        self.outputs, workers, size = plan.layout.outputs, len(self.posts), len(self.features)
        self.first_slot = plan.n_features + GAP + rank * replica_rows(plan, workers)
        self.index: np.ndarray | None = loops.index_places(features, plan.n_features)
        lines = share(-(-size // GAP), rank, workers)
        self.stored = slice(min(GAP * lines.start, size), min(GAP * lines.stop, size))
        self.divided = workers > FEW_WORKERS
        self.own = self.stored if self.divided else slice(0, size)  # the places that it merges
        self.weights = weights if self.divided else np.empty_like(weights)

    def redirect(self, rows: Rows, n_features: int) -> None:
        """These rows are this worker's share of a copy of X."""
        assert self.index is not None
        loops.redirect_rows(rows.indices, rows.spans, self.index, n_features)
        self.index = None

    def load(self, states: np.ndarray) -> None:
        fetched = states.take(self.features, axis=0)
        states[self.first_slot : self.first_slot + len(fetched)] = fetched
        self.weights[self.own] = fetched[self.own, : self.outputs]

    def store(self, states: np.ndarray) -> None:
        states[self.features[self.stored], : self.outputs] = self.weights[self.stored]
