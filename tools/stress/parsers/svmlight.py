"""svmlight text against a reader that splits strings."""

import math
import random
import re
from typing import Any

from .texts import BYTE_ORDER_MARKS, NUMBER, block_of, mutated, require_equal

FRAGMENTS = [
    *(bytes([byte]) for byte in b" \t\v\r\n#:,.-+eE019\0\xff"),
    *(b"qid:", b"\xef\xbb\xbf", b"nan", b"1e308", b"e-330", b"0" * 25, b"9" * 25, b" 1:1" * 60),
    *(str(2**bits + step).encode() for bits in (31, 53, 64) for step in (-1, 0, 1)),
]


def sample(rng: random.Random) -> bytes:
    def number() -> str:
        x = rng.gauss(0, 1) * 10.0 ** rng.choice([0, 0, rng.randint(-320, 300)])
        return rng.choice(["1", repr(x), f"{x:.{rng.randint(1, 22)}g}"])

    lines = []
    for _ in range(rng.randint(1, 4)):
        bits, value = rng.choice([3, 12, 20, 31, 31, 64]), rng.choice([number, number().strip])
        entries = [f"{rng.getrandbits(bits)}:{value()}" for _ in range(rng.choice([0, 1, 5, 50]))]
        lines.append(" ".join([number(), *entries]))
    # The densest texts test the sizes of the parser's arrays.
    densest = rng.choice(["1\n" * 99, "1," * 99 + "1", "1" + " 1:1" * 99])
    return mutated((densest if rng.random() < 0.1 else "\n".join(lines)).encode(), FRAGMENTS, rng)


def finite(text: bytes) -> float:
    if not NUMBER.fullmatch(text) or math.isinf(float(text)):
        raise ValueError
    return float(text)


def splitmix64(z: int) -> int:
    z = (z + 0x9E3779B97F4A7C15) % 2**64
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
    return z ^ z >> 31


def reference_row(tokens: list[bytes], options: dict[str, Any]) -> tuple[list, list]:
    if not options["multilabel"]:
        labels = [finite(tokens.pop(0))]
    else:
        labels = [] if b":" in tokens[0] else [finite(y) for y in tokens.pop(0).split(b",")]
    if tokens and re.fullmatch(rb"qid:-?\d+", tokens[0]):
        tokens.pop(0)
    row: dict[int, float] = {}
    for token in tokens:
        index, _, text = token.partition(b":")
        value, bits = finite(text), options["hash_bits"]
        if not index.isdigit() or int(index) >= 2**64:
            raise ValueError
        column = splitmix64(int(index)) >> (64 - bits) if bits else int(index) - options["base"]
        if 0 <= column < options["width"]:
            row[column] = row.get(column, 0) + value
        elif not options["lenient"]:
            raise ValueError
    if not all(map(math.isfinite, row.values())):
        raise ValueError
    return labels, sorted(row.items())


def reference(text: bytes, options: dict[str, Any]) -> list | int:
    """Return the rows, or the number of lines before the first bad one."""
    rows = []
    for number, line in enumerate(text.splitlines()):
        if tokens := BYTE_ORDER_MARKS.sub(b"", line).partition(b"#")[0].split():
            try:
                rows.append(reference_row(tokens, options))
            except ValueError:
                return number
    return rows


def parsed(kernel: Any, text: bytes, options: dict[str, Any]) -> list | int:
    parser = kernel.Parser(**options)
    arrays = parser.parse(block_of(text))
    if parser.fault:
        return parser.lines
    values, columns, row_ends, labels, label_ends = (array.tolist() for array in arrays)
    entries = list(zip(columns, values, strict=True))
    bounds = zip([0, *label_ends], label_ends, [0, *row_ends], row_ends, strict=False)
    return [(labels[a:b], entries[c:d]) for a, b, c, d in bounds]


def check(kernel: Any, rng: random.Random) -> bool:
    text, bits = sample(rng), rng.choice([0, 0, 0, 3, 30])
    options = {
        "base": rng.randint(0, 1),
        "width": 2**bits if bits else rng.choice([100, 2**31 - 1]),
        "hash_bits": bits,
        "lenient": rng.random() < 0.7,
        "multilabel": rng.random() < 0.5,
        "overflow": math.inf,
    }
    result = parsed(kernel, text, options)
    require_equal(result, reference(text, options), text, options)
    return isinstance(result, int)
