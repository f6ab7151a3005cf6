"""Searches that spend few training runs."""

import functools
import math
from collections.abc import Callable

LONGEST_CLIMB = 24  # moves
FLAT = 1e-3  # a relative gain smaller than this is not worth another run


def climb(
    loss_at: Callable[[float], float], start: float, factor: float = 2, enough: float = -math.inf
) -> tuple[float, float]:
    """Walk the grid start × factorᵏ down to a least loss, or one that is `enough`.

    Return the place and its loss. An infinite loss is taken for a step that is too long.
    """
    loss = functools.cache(lambda k: loss_at(start * factor**k))
    k = 0
    while math.isinf(loss(k)) and k > -LONGEST_CLIMB:
        k -= 1
    for direction in (1, -1):
        origin = k
        while loss(k) > enough and abs(k) < LONGEST_CLIMB:
            if not loss(k + direction) < max(loss(k) * (1 - FLAT), enough):
                break
            k += direction
        if k != origin:
            break
    return start * factor**k, loss(k)


def least_effort(gap_at: Callable[[int], float], target: float, most: int) -> int | None:
    """The least effort, up to `most`, at which a gap that shrinks geometrically meets the target.

    `gap_at(0)` is the gap before any training. Each guess is a secant on the gap's logarithm.
    """
    excess = functools.cache(lambda effort: math.log(max(gap_at(effort) / target, 1e-3)))
    short, enough, guess = 0, None, min(6, most)
    while True:
        previous = short
        short, enough = (guess, enough) if excess(guess) > 0 else (short, guess)
        if enough == short + 1 or short == most or math.isinf(excess(short)):
            return enough
        low, high = (short, enough) if enough else (previous, short)
        slope = (excess(low) - excess(high)) / (high - low)
        guess = short + math.ceil(excess(short) / slope) if slope > 0 else most
        guess = min(guess, enough - 1 if enough else min(4 * short, most))
