"""The batch size of the paper's modes.

The batch size is the largest power of two that holds at most 16,384 entries, leaves 256 steps an
epoch, and has a typical entry's feature in at most 16 of its rows. SVRG and SAGA take a quarter of
that. The plain mean takes at most 16, as it loses with every row added.

With no penalty and an automatic step, `adabatch`, `wild_adabatch` and `preconditioned` then try 2,
4 and 8 times that size, up to 65,536 entries (5,000 for each of twelve workers) and while 4,000
steps remain in all. A wider batch is taken if it raises the loss of the step's trial by under 2%,
or a little more where the trial has under a twentieth of the rows. The trial must have 8,000 rows.
No formula would do: on generated data whose common features carry the signal, one doubling costs up
to 15% of test loss, and on `encoded:flights` three cost nothing. A given step keeps the smaller
batch.
"""

import math

from ..._data.columns import Columns
from ..._data.problem import Problem
from ..._method.options import Request, Settings
from ..._method.rules import COUNT, EXPECTED_COUNT, MEAN

ENTRIES, COUNT_OF_FEATURE, STEPS_IN_EPOCH = 2**14, 16, 256
WIDE_ENTRIES, WIDE_STEPS = 2**16, 4000  # 5,000 for each of a dozen workers; in all epochs
WIDENINGS = 2, 4, 8
OVERLAP_ENTRIES, OVERLAP_ROWS = 2**13, 32


def cautious_batch_size(problem: Problem, request: Request, rows: float) -> int:
    # The rules lose nothing on a feature until several rows of the batch hold it.
    overlap = Columns.of_sample(problem, OVERLAP_ENTRIES, OVERLAP_ROWS).overlap
    limit = min(ENTRIES / problem.row_length, COUNT_OF_FEATURE / overlap, rows / STEPS_IN_EPOCH)
    if request.mode_traits.variance_reduced:
        limit /= 4  # the optimum is not reached until the commonest features have converged
    if request.mode_traits.rule is MEAN:
        limit = min(limit, 16)
    return 2 ** int(math.log2(max(1, limit)))


def may_widen(problem: Problem, request: Request) -> bool:
    mode = request.mode_traits
    seeks_optimum = request.penalised or mode.variance_reduced
    return mode.rule in (COUNT, EXPECTED_COUNT) and problem.is_large and not seeks_optimum


def wider_batch_sizes(problem: Problem, request: Request, settings: Settings) -> list[int]:
    """Those that are worth a trial. Common features move once a batch, and on some data need every
    one of those moves."""
    if request.batch_size or not may_widen(problem, request):
        return []
    limit = min(WIDE_ENTRIES / problem.row_length, len(problem) * settings.epochs / WIDE_STEPS)
    return [size for times in WIDENINGS if (size := times * settings.batch_size) <= limit]
