"""The batch size of the paper's modes. docs/defaults.rst gives the rules and their reasons."""

import math

from ..._data.problem import Problem
from ..._method.options import Request
from ..._method.rules import COUNT, EXPECTED_COUNT, MEAN
from .columns import Columns

FEWEST_STEPS = 256  # in an epoch
CAUTIOUS_ENTRIES, CAUTIOUS_COUNT = 2**14, 16
# AdaBatch's own rules bear larger batches, which give each of a dozen workers 5,000 entries.
WIDE_ENTRIES, WIDE_COUNT = 2**15, 64
OVERLAP_ENTRIES, OVERLAP_ROWS = 2**13, 32


def takes_wide_batches(problem: Problem, request: Request) -> bool:
    """The optimum of a penalised problem is not reached until the commonest features have
    converged, and they move once a batch."""
    mode = request.mode_traits
    seeks_optimum = request.penalised or mode.variance_reduced
    return mode.rule in (COUNT, EXPECTED_COUNT) and problem.is_large and not seeks_optimum


def batch_size_for(problem: Problem, request: Request, rows: float, cautious: bool = False) -> int:
    wide = takes_wide_batches(problem, request) and not cautious
    entries, count = (WIDE_ENTRIES, WIDE_COUNT) if wide else (CAUTIOUS_ENTRIES, CAUTIOUS_COUNT)
    # The rules lose nothing on a feature until several rows of the batch hold it.
    overlap = Columns.of_sample(problem, OVERLAP_ENTRIES, OVERLAP_ROWS).overlap
    limit = min(entries / problem.row_length, rows / FEWEST_STEPS, count / overlap)
    if request.mode_traits.variance_reduced:
        limit /= 4
    if request.mode_traits.rule is MEAN:
        limit = min(limit, 16)
    return 2 ** int(math.log2(max(1, limit)))
