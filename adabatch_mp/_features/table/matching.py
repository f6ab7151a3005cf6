"""Finding a known category that the rows being scored spell in another way.

Exports and loaders change the case of letters, drop the zeros of 01003, and write True for t. A
column is matched across such changes only if its training values never differed by them alone.
"""

import unicodedata
from collections.abc import Iterable
from dataclasses import replace
from difflib import SequenceMatcher
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._errors import warn
from ..._kernels import encoding
from .layout import Layout
from .parts import Strings, Target

if TYPE_CHECKING:
    import pyarrow as pa

MOST_MATCHED = 2**16  # known values; a column with more holds ids, which programs write
_FLAGS = (b"0", b"f", b"n", b"no", b"off"), (b"1", b"t", b"y", b"yes", b"on")


def folded(value: bytes) -> bytes:
    if value.isdigit():
        return value.lstrip(b"0") or b"0"
    return value.decode(errors="replace").lower().encode()


def _all_folded(array: "pa.Array") -> "pa.Array":
    """As `folded`."""
    import pyarrow as pa
    import pyarrow.compute as pc

    array = pc.ascii_trim_whitespace(array)
    if not pc.all(pc.string_is_ascii(array)).as_py():
        coded = array.view(pa.binary()).dictionary_encode()
        values = [folded(value) for value in coded.dictionary.to_pylist()]
        return pa.array(values, pa.string()).take(coded.indices)
    digits = pc.ascii_lpad(pc.ascii_ltrim(array, "0"), 1, "0")
    return pc.if_else(pc.ascii_is_decimal(array), digits, pc.ascii_lower(array))


class Matcher:
    """For one field of categories."""

    def __init__(self, layout: Layout, number: int) -> None:
        field = layout.fields[number]
        assert isinstance(field.known, Strings)
        text, ends = field.known.text.tobytes(), field.known.offsets.tolist()
        levels = {folded(text[ends[i] : ends[i + 1]]): i + 1 for i in range(field.n_known)}
        if len(levels) < field.n_known:  # the spelling matters in this column
            levels = {}
        meant = [[word for word in words if word in levels] for words in _FLAGS]
        if sum(map(len, meant)) == len(levels) and max(map(len, meant)) == 1:
            for words, known in zip(_FLAGS, meant, strict=True):
                levels |= {word: levels[known[0]] for word in words if known}
        self.by_value = levels
        offsets = np.cumsum([0, *map(len, levels)], dtype=np.int32)
        values = Strings(offsets, np.frombuffer(b"".join(levels) + b"\0", np.uint8))
        own = field._replace(column=0, known=values, buckets=1)
        self.layout = replace(
            layout, columns=(layout.columns[field.column],), fields=(own,), terms=()
        )
        self.levels = np.array([0, *levels.values(), 0], np.int32)  # 0 where nothing matches

    def match_one(self, cell: str) -> int:
        value = folded(unicodedata.normalize("NFC", cell).encode(errors="replace").strip())
        if value in (b"true", b"false") or b"." in value:  # the kernel has rules for these
            return int(self._read(value, 1)[0])
        return self.by_value.get(value, 0)

    def match_all(self, cells: Strings, rows: np.ndarray) -> np.ndarray:
        import pyarrow as pa

        from .cells import strings_of

        buffers = [None, pa.py_buffer(cells.offsets), pa.py_buffer(cells.text)]
        array = pa.Array.from_buffers(pa.string(), cells.size, buffers).take(rows)
        return self._read(strings_of(_all_folded(array)), len(rows))

    def _read(self, cells: bytes | Strings, rows: int) -> np.ndarray:
        found = self.layout.reader.read([cells], self.layout.european, rows)
        assert isinstance(found, encoding.Levels)
        return self.levels[found.single[0]]


class Matching:
    """Gives new values the level of the known value that they stand for, if there is one."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.fields = [
            (number, field.column, field.n_known)
            for number, field in enumerate(layout.fields)
            if field.reading == "categories"
            and 0 < field.n_known <= MOST_MATCHED
            and not layout.columns[field.column].opaque
        ]
        self.matchers: dict[int, Matcher] = {}  # made when first needed

    def mend_row(self, levels: encoding.Levels, record: dict[str, Any]) -> None:
        own = levels.single.ravel().tolist()
        for number, column, known in self.fields:
            if own[number] > known:
                cell = str(record[self.layout.columns[column].name])
                if level := self._matcher(number).match_one(cell):
                    levels.single[number] = level

    def mend_rows(self, levels: encoding.Levels, cells: list[Any]) -> None:
        for number, column, known in self.fields:
            own = levels.single[number]
            if len(new := np.flatnonzero(own > known)):
                found = self._matcher(number).match_all(cells[column], new)
                own[new] = np.where(found, found, own[new])

    def _matcher(self, number: int) -> Matcher:
        if number not in self.matchers:
            self.matchers[number] = Matcher(self.layout, number)
        return self.matchers[number]


def warn_of_misspelt_exposure(layout: Layout, target: Target, columns: Iterable[str]) -> None:
    """Rows without an exposure get a prediction for one unit, so a slip would go unseen."""
    if (name := target.exposure) is not None:
        for column in columns:
            if _is_like(str(column), name) and not (
                column in target.names or any(column == each.name for each in layout.columns)
            ):
                warn(
                    f"the rows have {column!r} but no {name!r}, so their exposure is taken to be "
                    "1; rename the column if it holds the exposure"
                )


@lru_cache(maxsize=2**14)
def _is_like(name: str, other: str) -> bool:
    return SequenceMatcher(None, name.casefold(), other.casefold()).ratio() >= 0.8
