"""Finding a known category that the rows being scored spell in another way.

Exports and loaders change the case of letters, drop the zeros of 01003, and write True for t. A
column is matched across such changes only if its training values never differed by them alone.
"""

from collections.abc import Iterable
from dataclasses import replace
from difflib import SequenceMatcher
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._errors import warn
from ..._kernels import encoding
from ..._parallel.threads import cached_property
from .layout import Layout
from .parts import Strings, Target
from .values import Converter, as_list, namer_of

if TYPE_CHECKING:
    import pyarrow as pa

MOST_MATCHED = 2**16  # known values; a column with more holds ids, which programs write
FEW_CELLS = 48  # which Python matches in less time than Arrow's calls take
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
    """For one field of categories, or of a list's items."""

    def __init__(self, layout: Layout, number: int) -> None:
        field = layout.fields[number]
        assert isinstance(field.known, Strings)
        text, ends = field.known.text.tobytes(), field.known.offsets.tolist()
        levels = {folded(text[ends[i] : ends[i + 1]]): i + 1 for i in range(field.n_known)}
        if len(levels) < field.n_known:  # the spelling matters in this column
            levels = {}
        self.spellings = {key: text[ends[at - 1] : ends[at]] for key, at in levels.items()}
        meant = [[word for word in words if word in levels] for words in _FLAGS]
        is_flag = sum(map(len, meant)) == len(levels) and max(map(len, meant)) == 1
        if is_flag and not field.gives_bags:
            for words, known in zip(_FLAGS, meant, strict=True):
                levels |= {word: levels[known[0]] for word in words if known}
        self.by_value, self.name_of = levels, namer_of(layout.columns[field.column])
        offsets = np.cumsum([0, *map(len, levels)], dtype=np.int32)
        values = Strings(offsets, np.frombuffer(b"".join(levels) + b"\0", np.uint8))
        own = field._replace(column=0, reading="categories", known=values, buckets=1, scales=None)
        self.layout = replace(
            layout, columns=(layout.columns[field.column],), fields=(own,), terms=()
        )
        self.levels = np.array([0, *levels.values(), 0], np.int32)  # 0 where nothing matches

    def match_one(self, cell: str) -> int:
        value = folded(self.name_of(cell).strip())
        if value in (b"true", b"false") or b"." in value:  # the kernel has rules for these
            return int(self._read(value, 1)[0])
        return self.by_value.get(value, 0)

    def respelt(self, item: Any) -> bytes:
        name = self.name_of(item)
        return self.spellings.get(folded(name.strip()), name)

    def match_all(self, cells: Strings, rows: np.ndarray) -> np.ndarray:
        if len(rows) <= FEW_CELLS:
            return np.array([self.match_one(cells.string(row)) for row in rows.tolist()], np.int32)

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
        matched = [
            (number, field.column, field.n_known)
            for number, field in enumerate(layout.fields)
            if 0 < field.n_known <= MOST_MATCHED and not layout.columns[field.column].opaque
        ]
        self.fields, self.lists = (
            [each for each in matched if layout.fields[each[0]].reading == reading]
            for reading in ("categories", "items")
        )
        self.lists = [each for each in self.lists if not layout.columns[each[1]].vector]
        self.matchers: dict[int, Matcher] = {}  # made when first needed

    @cached_property
    def converters(self) -> list[tuple[str, Converter | None]]:
        """The layout's, but a list's items get their known spelling."""
        converters = list(self.layout.converters)
        for number, place, _ in self.lists:
            column = self.layout.columns[place]
            converters[place] = column.name, partial(as_list, column, self._matcher(number).respelt)
        return converters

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

    def respell_items(self, levels: encoding.Levels, cells: list[Any]) -> bool:
        """Whether any cell has changed. It must be read again, as a level has its own scale."""
        changed = False
        for number, column, size in self.lists:
            own, known = cells[column], self.layout.fields[number].known
            new = np.flatnonzero(levels.bag(number)[0] > size)
            if not len(new) or not (found := self._matcher(number).match_all(own, new)).any():
                continue
            assert isinstance(known, Strings)
            head = known.text[: known.offsets[-1]]
            offsets = np.append(known.offsets[:-1], own.offsets - own.offsets[0] + len(head))
            both = Strings(offsets, np.append(head, own.text[own.offsets[0] :]))
            places = size + np.arange(own.size)
            places[new[found > 0]] = found[found > 0] - 1
            cells[column] = both.take(places)._replace(lists=own.lists, amounts=own.amounts)
            changed = True
        return changed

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
