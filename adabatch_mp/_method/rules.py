"""The rules that give a_k in  w_k ← w_k − step · a_k · G_k.

Each one's formula is the function of its name in kernels/train/rules.pxi.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple


class Rule(NamedTuple):
    """The working state's layout, and what a checkpoint holds, follow from `needs`."""

    name: str
    # What a_k depends on: the rows of the batch that hold k, the share of all rows that do, or
    # the sum of the squares of k's gradients so far. Only the plain mean needs nothing.
    needs: Literal["count", "frequency", "squares", None]
    # Its step over that of single rows, given the batch size and the mean of 1/p_k over entries.
    step_factor: Callable[[int, float], float] = lambda batch_size, rarity: 1.0
    slow: bool = False  # it learns rare or common features slowly, and gets twice the epochs


MEAN = Rule("mean", None, lambda batch_size, _: batch_size**0.5, slow=True)
COUNT = Rule("count", "count")
EXPECTED_COUNT = Rule("expected count", "frequency")
INVERSE_FREQUENCY = Rule(
    "inverse frequency", "frequency", lambda size, rarity: 1 / max(1, rarity / size), slow=True
)
ADAGRAD = Rule("adagrad", "squares")
