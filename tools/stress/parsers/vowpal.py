"""Vowpal Wabbit's text against a reader that splits strings."""

import math
import random
import re
from typing import Any

import numpy as np

from .texts import BYTE_ORDER_MARKS, NUMBER, block_of, mutated, require_equal

FRAGMENTS = [
    *(bytes([byte]) for byte in b" \t\r\n|:'.-e019\0\xff"),
    *(b"\xef\xbb\xbf", b":nan", b":-Inf", b":1e39", b":1e-50", b":0", b"9" * 25, b" :1" * 12),
]
HEADS = [b"", b"1 ", b"-1 2.5 ", b"0.5 1 -2 'tag ", b"1 tag", b"'tag "]
SPACES = [b"|", b"|a", b"|user", b"|b:2", b"|:0.5"]
FEATURES = [b"x", b"word", b"x:0.25", b"city:paris", b":3", b"y:0", b"a:b:c"]
LARGEST = float(np.finfo(np.float32).max)


def number(token: bytes, limit: float = math.inf) -> float:
    if not NUMBER.fullmatch(token) or abs(float(token)) > limit:
        raise ValueError
    return float(token)


def words(text: bytes) -> list[bytes]:
    return re.findall(rb"[^ \t]+", text)


def reference_head(head: bytes) -> tuple:
    tokens, tag = words(head), b""
    if tokens and (head[-1] not in b" \t" or tokens[-1].startswith(b"'")):
        tag = tokens.pop().removeprefix(b"'")
    if len(tokens) > 3:
        raise ValueError
    numbers = [number(token, LARGEST) for token in tokens]
    return tokens[0] if tokens else b"", tag, numbers[1:]


def reference_group(group: bytes) -> tuple[bytes, list[tuple[bytes, float]]]:
    first = re.match(rb"[^ \t]*", group)[0]
    space, has_scale, scale_text = first.partition(b":")
    scale, entries, unnamed = number(scale_text) if has_scale else 1, [], 0
    for token in words(group[len(first) :]):
        (name, has_value, text), value = token.partition(b":"), 1.0
        if NUMBER.fullmatch(text):
            value, unnamed = float(text), unnamed + (not name)
            name = name or b":%d" % unnamed
        elif has_value:
            if re.fullmatch(rb"([-+]?(nan|inf|infinity))?", text, re.IGNORECASE):
                raise ValueError
            name += b"=" + text
        if not abs(value * scale) <= LARGEST:
            raise ValueError
        if rounded := float(np.float32(value * scale)):
            entries.append((name, rounded))
    return space, entries


def reference(text: bytes, most_spaces: int) -> list | int:
    """Return the rows, or the number of lines before the first bad one."""
    rows, spaces = [], set()
    for line_number, line in enumerate(text.splitlines()):
        head, *groups = BYTE_ORDER_MARKS.sub(b"", line).split(b"|")
        if not groups and not words(head):
            continue
        features: dict[bytes, list] = {}
        try:
            rows.append((line_number, *reference_head(head), features))
            for space, entries in map(reference_group, groups):
                spaces.add(space)
                if entries:
                    features.setdefault(space, []).extend(entries)
        except ValueError:
            return line_number
        if not groups or len(spaces) > most_spaces:
            return line_number
    return rows


def parsed(kernel: Any, text: bytes) -> list | int:
    examples = kernel.Examples(block_of(text))
    if examples.fault:
        return examples.fault[0]
    by_row, offsets, names, values = examples.features()
    entries = [(names[offsets[k] : offsets[k + 1]].tobytes(), v) for k, v in enumerate(values)]
    rows = []
    for at, row in enumerate(examples.rows):
        label, tag = (text[start : start + size] for start, size in (row["label"], row["tag"]))
        numbers = [x for x in (row["importance"], row["base"]) if not math.isnan(x)]
        spaces = zip(examples.namespaces, by_row[:, at], by_row[:, at + 1], strict=True)
        features = {space: entries[a:b] for space, a, b in spaces if a < b}
        rows.append((row["line"], label, tag, numbers, features))
    return rows


def check(kernel: Any, rng: random.Random) -> bool:
    def line() -> bytes:
        sizes = rng.choices([0, 1, 3, 30], k=rng.randint(1, 4))
        groups = ([rng.choice(SPACES), *rng.choices(FEATURES, k=size)] for size in sizes)
        return rng.choice(HEADS) + b" ".join(b" ".join(group) for group in groups)

    text = b"\n".join(line() for _ in range(rng.randint(1, 4)))
    if rng.random() < 0.1:  # the densest texts test the sizes of the parser's arrays
        many = b"".join(b"|%d x" % n for n in range(kernel.MAX_NAMESPACES + rng.randint(-1, 1)))
        text = rng.choice([b"|\n" * 99, b"|" + b" a" * 99, b"|" + b" :1" * 120, many])
    text = mutated(text, FRAGMENTS, rng)
    result = parsed(kernel, text)
    require_equal(result, reference(text, kernel.MAX_NAMESPACES), text)
    return isinstance(result, int)
