"""Mutated text, as the kernels take it."""

import random
import re
from collections.abc import Sequence

import numpy as np

NUMBER = re.compile(rb"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
BYTE_ORDER_MARKS = re.compile(rb"^(\xef\xbb\xbf)+")


def mutated(text: bytes, fragments: Sequence[bytes], rng: random.Random) -> bytes:
    changed = bytearray(text)
    for _ in range(rng.choice([0, 1, 1, 2, 8])):
        at = rng.randint(0, len(changed))
        changed[at : at + rng.choice([0, 0, 1, 9])] = rng.choice(
            [*fragments, rng.randbytes(1), b""]
        )
    return bytes(changed) + rng.choice([b"\n", b"\r"])


def block_of(text: bytes) -> np.ndarray:
    """A copy, since the spare byte at the end of a bytes object would hide a stray read."""
    return np.frombuffer(text + bytes(8), np.uint8).copy()


def require_equal(ours: object, reference: object, *case: object) -> None:
    if ours != reference:
        raise SystemExit(f"on {case} the parser gives\n{ours}\nand the reference\n{reference}")
