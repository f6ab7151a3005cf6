"""CSV and TSV against a reader made of regular expressions."""

import random
import re
from itertools import compress, pairwise
from typing import Any

import numpy as np

from .texts import BYTE_ORDER_MARKS, block_of, mutated, require_equal

FRAGMENTS = [
    *(bytes([byte]) for byte in b',;|\t\r\n" \\\0\x1a\xff'),
    *(b'""', b'\\"', b"\xef\xbb\xbf", b"\r\n"),
]
CELLS = [b"", b"a", b"12345678", b"x" * 17, b'"a,b;"', b' "a""b" ', b'"a\r\nb"', b'5" disk', b'""']
CELLS += [rb'"a\", b\\"', b'"a\n1,2\n3\t4\nb"']
LINE_END = re.compile(rb"\r\n?|\n")


def reference(
    text: bytes, separator: bytes, header: bytes, escapes: bool, width: int
) -> tuple[list, int | None, int]:
    """Each row's line and cells; the line of a quote that stays open; the size of whole rows."""
    rows, at, quoting, in_runs = [], 0, separator != b"\n", separator == b" "
    stops = b" \t" if in_runs else separator
    plain = re.compile(rb"[^\r\n%b]*" % re.escape(stops))
    inside = rb'(?:[^"\\]|""|\\[\s\S])*' if escapes else rb'(?:[^"]|"")*'
    in_quotes = re.compile(rb' *"(%b)("(?!")%b|\Z)' % (inside, b"" if in_runs else b" *"))
    escape = re.compile(rb'"(")|\\(["\\])' if escapes else rb'"(")()')
    while at < len(text):
        start, cells = at, []
        first = last = at = len(text) - len(BYTE_ORDER_MARKS.sub(b"", text[at:]))
        while True:
            if in_runs:
                at = len(text) - len(text[at:].lstrip(stops))
                if end := LINE_END.match(text, at):
                    break
            quoted = in_quotes.match(text, at) if quoting else None
            if quoted and not quoted[2]:
                return rows, len(LINE_END.findall(text, 0, at)), start
            if quoted and text[quoted.end()] in stops + b"\r\n":
                cell, at = escape.sub(rb"\1\2", quoted[1]), quoted.end()
            else:
                cell = plain.match(text, at)[0]
                at += len(cell)
            cells.append(cell)
            last = at
            if end := LINE_END.match(text, at):
                break
            at += 1
        is_row = text[first:at].strip(b" \t\x1a" + separator) or len(cells) == width > 1
        if is_row and text[first:last] != header:
            rows.append((len(LINE_END.findall(text, 0, start)), cells))
        at = end.end()
    return rows, None, at


def check(kernel: Any, rng: random.Random) -> bool:
    separator, width = bytes([rng.choice(b",;|\t\n ^")]), rng.choice([1, 2, 5, 40])
    lines = [separator.join(rng.choices(CELLS, k=width)) for _ in range(rng.randint(1, 4))]
    # The densest texts test the sizes of the parser's arrays.
    densest = rng.choice([b"a\n" * 99, b"a" + separator * 99, b"\n" * 99, (separator + b"\n") * 99])
    text = mutated(densest if rng.random() < 0.1 else b"\n".join(lines), FRAGMENTS, rng)
    header, block, escapes = rng.choice([b"", lines[0]]), block_of(text), rng.random() < 0.5
    case = text, separator, header, escapes, width
    rows, open_line, size = reference(*case)

    cells = kernel.Cells(block, ord(separator), header, escapes, width)
    found = [(line, cells.row(row)[1]) for row, line in enumerate(cells.lines.tolist())]
    require_equal((found, cells.open_line), (rows, open_line), *case)
    require_equal(kernel.count_lines(block), len(LINE_END.findall(text)), text)
    if separator != b"\n":
        quotes = kernel.Quotes(block, ord(separator), escapes, width)
        require_equal(quotes.size, size, *case)
        require_equal({text[start : start + 1] for _, start, _ in quotes.suspects} - {b'"'}, set())
        for start, end in kernel.Names(CELLS, escapes).lines(block, ord(separator)):
            require_equal(len(LINE_END.findall(text[start:end])), 1, *case)
    kept = [rng.random() < 0.8 for _ in rows]
    cells.keep(np.array(kept, bool))
    rows = list(compress(rows, kept))
    filled = {index for index, (_, row) in enumerate(rows) if b"a" in b"".join(row[1:])}
    require_equal(filled - set(cells.filled_beyond(1)), set(), *case)
    narrowest = min((len(row) for _, row in rows), default=1)
    wanted = rng.sample(range(narrowest), rng.randint(0, narrowest))
    offsets, data = cells.columns(np.array(wanted, np.int64))
    columns = [[data[a:b].tobytes() for a, b in pairwise(ends)] for ends in offsets]
    require_equal(columns, [[row[k] for _, row in rows] for k in wanted], *case, wanted)
    return open_line is not None
