"""What a table's classes may have been meant as: missing values, typos or amounts."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._errors import named, warn
from ..._readers.tables.names import shown

LONGEST_CODE = 5  # letters, as in "LATAM"
FEW_CLASSES, MANY_CLASSES = 5, 100  # between these, the counts tell whether labels are amounts
RARE = 1 / 20  # of the commonest class: the thin end of a range of amounts
MOST_LISTED = 3
_ANSWERS = {"yes", "no", "ok", "ko", "on", "off", "si", "ja"}  # beside which NA is no answer


def is_code_among(word: str, others: Sequence[str]) -> bool:
    """Whether a word for a missing value is spelt like the classes: "NA" beside "EU" and "APAC"."""

    def shape(label: str) -> str:
        return "".join(
            "A" if c.isupper() else "a" if c.islower() else "0" if c.isdigit() else "."
            for c in label
        )

    if len(word) > 2 or not others or max(map(len, others)) > LONGEST_CODE:
        return False
    if len(others) <= FEW_CLASSES and _ANSWERS & {label.lower() for label in others}:
        return False
    alike = sum(shape(label) == shape(word) for label in others)
    capitals = word.isupper() and all(label.isupper() for label in others)
    return alike > (0 if capitals else len(others) / 2)


def warn_of_odd_classes(y: np.ndarray, may_be_amounts: bool) -> None:
    if y.ndim > 1 or not (y.dtype.kind == "U" or (may_be_amounts and y.dtype.kind in "iuf")):
        return
    counts = _counts_of(y)
    if y.dtype.kind == "U":
        _warn_of_spellings(counts)
        counts = _as_fractions(counts)
    if may_be_amounts and _look_like_amounts(counts):
        low, high = (f"{label:.15g}" for label in (min(counts), max(counts)))
        warn(
            f"the labels from {low} to {high} are taken as {len(counts):,} classes; "
            f"if they are amounts, pass {named('loss', 'squared')}"
        )


def _counts_of(y: np.ndarray) -> dict[Any, int]:
    """Most tables have two classes, and comparing is far cheaper than hashing."""
    first = np.unique(y[:1000]).tolist()
    if len(first) <= 2:
        counts = {label: int(np.count_nonzero(y == label)) for label in first}
        if sum(counts.values()) == len(y):
            return counts
    labels, sizes = pc.value_counts(
        pa.array(y.astype(float) if y.dtype.kind == "f" else y)
    ).flatten()
    return dict(zip(labels.to_pylist(), sizes.to_pylist(), strict=True))


def _warn_of_spellings(counts: dict[str, int]) -> None:
    groups = defaultdict[str, list[str]](list)
    for label in sorted(counts):
        groups[_meaning(label)].append(label)
    if alike := [group for group in groups.values() if len(group) > 1]:
        examples = "; ".join(
            " and ".join(f"{shown(label)} ({counts[label]:,})" for label in group[:FEW_CLASSES])
            for group in alike[:MOST_LISTED]
        )
        warn(
            f"some labels differ only in how they are written: {examples}"
            f"{'; ...' * (len(alike) > MOST_LISTED)}. Each is a class of its own, which makes "
            f"{len(counts):,}; if they mean the same, write them in one way"
        )


def _meaning(label: str) -> str:
    """Without case, a closing full stop, or what joins its words. A sign, as in "A-", stays."""
    label = unicodedata.normalize("NFKC", label).casefold().strip()
    label = re.sub(r"(?<=\w)\.$|(?<=\d)\.0+$", "", label)
    return re.sub(r"(?<=[^\W\d])[\s_-]+(?=\w)", "", label)


def _as_fractions(counts: dict[str, int]) -> dict[Any, int]:
    """The labels as numbers, if all are numbers and some are not whole, as no code would be."""
    try:
        numbers = {float(label): count for label, count in counts.items()}
    except ValueError:
        return {}
    return numbers if any(number % 1 > 0 for number in numbers) else {}


def _look_like_amounts(counts: dict[Any, int]) -> bool:
    if len(counts) <= FEW_CLASSES:
        return False
    low, high, sizes = min(counts), max(counts), sorted(counts.values())
    thin_end = min(counts[low], counts[high]) < RARE * sizes[-1]
    numbered = low in (0, 1) and high - low == len(counts) - 1
    return thin_end or sizes[len(sizes) // 2] == 1 or (len(counts) >= MANY_CLASSES and not numbered)


def listed(words: Iterable[str]) -> str:
    return " and ".join(map(shown, sorted(words)[:FEW_CLASSES]))
