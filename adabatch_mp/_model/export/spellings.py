"""The ways in which another program may spell a category's values, and the level of each."""

import itertools

import numpy as np

from ..._features.table.layout import Layout
from ..._features.table.matching import MOST_MATCHED, Matcher
from ..._features.table.parts import Strings
from ..._kernels import encoding

MISSING_WORDS = "", "NA", "N/A", "#N/A", "<NA>", "NaN", "null", "?", "\\N"
FLAGS = "0", "1", "true", "false", "t", "f", "y", "n", "yes", "no", "on", "off"


def spellings_of(layout: Layout, number: int, folds_case: bool) -> tuple[dict[str, int], bool]:
    """The model itself reads each likely spelling. Also say if it ignores the case of letters."""
    field = layout.fields[number]
    column, known = layout.columns[field.column], field.known
    assert isinstance(known, Strings)
    values = [known.string(place) for place in range(known.size)]
    is_matched = layout.revised and 0 < known.size <= MOST_MATCHED and not column.opaque
    matcher = Matcher(layout, number) if is_matched else None
    folds = bool(matcher and matcher.by_value)
    cases = str, str.lower, str.upper, str.title
    spelt = [case(word) for word in (*MISSING_WORDS, *FLAGS) for case in cases]
    spelt += [
        case(value)
        for value in values
        for case in cases[: 1 if not folds else 2 if folds_case else 4]
    ]
    spelt += [f"{value}.0" for value in values if value.removeprefix("-").isdecimal()]
    spelt += [value.lstrip("0") or "0" for value in values if value.isdecimal()]
    spelt = list(dict.fromkeys(spelt))

    encoded = [each.encode() for each in spelt]
    offsets = np.array([0, *itertools.accumulate(map(len, encoded))], np.int32)
    cells = Strings(offsets, np.frombuffer(b"".join(encoded) + b"\0", np.uint8))
    alone = Layout((column,), (field._replace(column=0),))
    read = alone.reader.read([cells], alone.european, len(spelt))
    assert isinstance(read, encoding.Levels)
    levels = {}
    for word, level in zip(spelt, read.single[0].tolist(), strict=True):
        if level <= known.size:
            levels[word] = level
        elif matcher and (matched := matcher.match_one(word)):
            levels[word] = matched
    return levels, folds
