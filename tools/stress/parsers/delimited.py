"""CSV and TSV against a reader made of regular expressions."""

import random
import re
from itertools import pairwise
from typing import Any

import numpy as np

from .texts import BYTE_ORDER_MARKS, block_of, mutated, require_equal

FRAGMENTS = [*(bytes([byte]) for byte in b',;|\t\r\n" \0\x1a\xff'), b'""', b"\xef\xbb\xbf", b"\r\n"]
CELLS = [b"", b"a", b"12345678", b"x" * 17, b'"a,b;"', b' "a""b" ', b'"a\r\nb"', b'5" disk', b'""']
QUOTED = re.compile(rb' *"((?:[^"]|"")*)("(?!") *|\Z)')
LINE_END = re.compile(rb"\r\n?|\n")


def reference(text: bytes, separator: bytes, header: bytes) -> tuple[list, int | None, int]:
    """Each row's line and cells; the line of a quote that stays open; the size of whole rows."""
    rows, at, quoting = [], 0, separator != b"\n"
    plain = re.compile(rb"[^\r\n%b]*" % separator)
    while at < len(text):
        start, cells = at, []
        first = at = len(text) - len(BYTE_ORDER_MARKS.sub(b"", text[at:]))
        while True:
            quoted = QUOTED.match(text, at) if quoting else None
            if quoted and not quoted[2]:
                return rows, len(LINE_END.findall(text, 0, at)), start
            if quoted and text[quoted.end()] in separator + b"\r\n":
                cell, at = quoted[1].replace(b'""', b'"'), quoted.end()
            else:
                cell = plain.match(text, at)[0]
                at += len(cell)
            cells.append(cell)
            if end := LINE_END.match(text, at):
                break
            at += 1
        if text[first:at].strip(b" \t\x1a" + separator) and text[first:at] != header:
            rows.append((len(LINE_END.findall(text, 0, start)), cells))
        at = end.end()
    return rows, None, at


def check(kernel: Any, rng: random.Random) -> bool:
    separator, width = bytes([rng.choice(b",;|\t\n")]), rng.choice([1, 2, 5, 40])
    lines = [separator.join(rng.choices(CELLS, k=width)) for _ in range(rng.randint(1, 4))]
    # The densest texts test the sizes of the parser's arrays.
    densest = rng.choice([b"a\n" * 99, b"a" + separator * 99, b"\n" * 99])
    text = mutated(densest if rng.random() < 0.1 else b"\n".join(lines), FRAGMENTS, rng)
    header, block = rng.choice([b"", lines[0]]), block_of(text)
    rows, open_line, size = reference(text, separator, header)

    cells = kernel.Cells(block, ord(separator), header)
    found = [(line, cells.row(row)[1]) for row, line in enumerate(cells.lines.tolist())]
    require_equal((found, cells.open_line), (rows, open_line), text, separator, header)
    require_equal(kernel.count_lines(block), len(LINE_END.findall(text)), text)
    if separator != b"\n":
        require_equal(kernel.whole_rows(block, ord(separator)), size, text, separator)
    narrowest = min((len(row) for _, row in rows), default=1)
    wanted = rng.sample(range(narrowest), rng.randint(0, narrowest))
    offsets, data = cells.columns(np.array(wanted, np.int64))
    columns = [[data[a:b].tobytes() for a, b in pairwise(ends)] for ends in offsets]
    require_equal(columns, [[row[k] for _, row in rows] for k in wanted], text, separator, wanted)
    return open_line is not None
