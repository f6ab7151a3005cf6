"""The fields of a column, from a sample of its cells: its bins, and the values that it repeats."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..._kernels import encoding
from ..._readers.tables import Chunk
from .cells import cells_of, decoded, parsed, strings_array
from .layout import Layout
from .parts import DAY, HOUR, YEAR, Column, Field, Strings
from .scales import scaled

FINE_BINS = 255
LEAST_BUCKETS, MOST_BUCKETS = 2**4, 2**20
MOST_KNOWN = 2**18
SHORT_TEXT = 256  # bytes, on average; a longer text has enough words to outweigh a misspelt one
FEWEST_PHRASES = 32  # values of a category that have several words


class ColumnSample(NamedTuple):
    """The sampled rows of one column."""

    column: int
    rows: int
    growth: float  # the rows of the whole table for each of these
    as_version_2: bool = False  # without the fields and bins that later versions add

    def bins(self, values: np.ndarray, counts: np.ndarray) -> Field:
        """Each edge lies midway between two values, so that rounding cannot carry one across."""
        values = values.clip(-np.finfo(float).max / 2, np.finfo(float).max / 2)
        if len(values) == 1:  # rows outside the sample may have others
            edges = values + (abs(values) or 1) * np.array([-1e-6, 1e-6])
        else:
            after = np.flatnonzero(np.diff(even_groups(counts, FINE_BINS, finer_at_ends=True)))
            edges = values[after] / 2 + values[after + 1] / 2
        return self._binned(edges, values, counts)

    def cycle(
        self, part: str, period: float, steps: int, seconds: np.ndarray, counts: np.ndarray
    ) -> Field:
        edges = period * np.arange(1, steps) / steps
        return self._binned(edges, seconds % period, counts)._replace(part=part, period=period)

    def _binned(self, edges: np.ndarray, values: np.ndarray, counts: np.ndarray) -> Field:
        by_bin = np.bincount(np.searchsorted(edges, values, "right"), counts, len(edges) + 1)
        return Field(self.column, "bins", edges, self._shares(by_bin[:-1], by_bin[-1]))

    def known(self, reading: str, values: np.ndarray | Strings, counts: np.ndarray) -> Field:
        """A value seen twice or more gets a level of its own, the commonest first.

        The others get about a bucket each. Their number grows more slowly than that of the rows.
        """
        repeated = np.flatnonzero(counts > 1)
        repeated = repeated[np.argsort(-counts[repeated], kind="stable")][:MOST_KNOWN]
        others = (len(counts) - len(repeated) + 1) * self.growth**0.75
        buckets = int(np.clip(2 ** np.ceil(np.log2(others)), LEAST_BUCKETS, MOST_BUCKETS))
        shares = self._shares(counts[repeated], counts.sum() - counts[repeated].sum())
        return Field(self.column, reading, values.take(repeated), shares, buckets)

    def _shares(self, counts: np.ndarray, last: float) -> np.ndarray:
        missing = max(0, self.rows - counts.sum() - last)
        return (np.concatenate([[missing], counts, [last]]) / self.rows).astype(np.float32)


def fields_of(sample: ColumnSample, column: Column, array: pa.Array) -> list[Field]:
    if column.kind == "ignore":
        return []
    if column.kind in ("number", "date"):
        values = parsed(array, column)[0]
        values, counts = np.unique(values[~np.isnan(values)], return_counts=True)
        more = _of_dates if column.kind == "date" else _of_codes
        finite, bins = np.isfinite(values), sample.bins(values, counts)
        if column.kind == "date" and not sample.as_version_2 and finite.all() and len(values) > 2:
            # Later dates get a bin of their own, and so do not inherit the last one's accidents.
            edges = np.append(np.asarray(bins.known), values[-1] + np.diff(values).mean() / 2)
            bins = bins._replace(known=edges, shares=np.append(bins.shares, np.float32(0)))
        return [bins, *more(sample, values[finite], counts[finite])]
    cells = cells_of(array, column)
    assert isinstance(cells, Strings)
    reading = {"category": "categories", "text": "tokens", "list": "items"}[column.kind]
    offsets, text, counts = encoding.count_words(cells, cells.size, reading, column.opaque)
    field = sample.known(reading, Strings(offsets, text), counts)
    if reading == "items":
        return [scaled(field, column, cells)]
    if sample.as_version_2 or not (field.is_text or _are_phrases(Strings(offsets, text))):
        return [field]
    return [field, *_of_letters(sample, cells)]


def all_values(layout: Layout, field: Field, chunks: Sequence[Chunk]) -> Field:
    """A field of categories or codes, counted anew on all these chunks."""
    column = layout.columns[field.column]
    arrays = [decoded(chunk.columns[column.name]) for chunk in chunks]
    values: np.ndarray | Strings
    if field.reading == "codes":
        numbers = np.concatenate([parsed(array, column)[0] for array in arrays])
        numbers = np.floor(numbers / field.unit) if field.unit else numbers
        values, counts = np.unique(numbers[np.isfinite(numbers)], return_counts=True)
    else:
        # Each chunk's distinct values are counted first, as all its strings might exceed 2 GB.
        counted = [strings_array(array).value_counts() for array in arrays]
        cells = pa.concat_arrays([each.field("values") for each in counted])
        times = np.concatenate([each.field("counts").to_numpy() for each in counted])
        words = cells_of(cells, column, warns=False)
        assert isinstance(words, Strings)
        *found, _ = encoding.count_words(words, words.size, "categories", column.opaque)
        values = Strings(*found)
        alone = Layout((column,), (field._replace(column=0, known=values, buckets=1),))
        levels = alone.reader.read([words], alone.european, len(cells))
        assert isinstance(levels, encoding.Levels)
        counts = np.bincount(levels.single[0], times, values.size + 2)[1:-1]
    own = ColumnSample(field.column, sum(map(len, arrays)), 1).known(field.reading, values, counts)
    return own._replace(part=field.part, unit=field.unit)


def _are_phrases(values: Strings) -> bool:
    """Whether a category has many values of several words, such as job titles."""
    spaces = np.flatnonzero(values.text[: values.offsets[-1]] == ord(" "))
    phrases = len(np.unique(values.offsets.searchsorted(spaces, "right")))
    return phrases >= max(FEWEST_PHRASES, values.size / 2)


def _of_letters(sample: ColumnSample, cells: Strings) -> list[Field]:
    """A script whose tokens are characters has no runs, or only those of a few foreign words."""
    sizes = np.diff(cells.offsets)
    if sizes.sum() > SHORT_TEXT * np.count_nonzero(sizes):
        return []
    offsets, text, counts = encoding.count_words(cells, cells.size, "letters")
    if counts[counts > 1].sum() <= sizes.sum() / 4:
        return []
    return [sample.known("letters", Strings(offsets, text), counts)._replace(part="letters")]


def _of_codes(sample: ColumnSample, values: np.ndarray, counts: np.ndarray) -> list[Field]:
    """Whole numbers may be amounts or codes. Where bins would merge the codes, they get both."""
    merged = len(values) > FINE_BINS and counts[counts > 1].sum() > counts.sum() / 4
    return [sample.known("codes", values, counts)] if merged and not (values % 1).any() else []


def _of_dates(sample: ColumnSample, seconds: np.ndarray, counts: np.ndarray) -> list[Field]:
    fields = []
    if (seconds % DAY).any():
        fields.append(sample.cycle("hour", DAY, round(DAY / HOUR), seconds, counts))
    fields.append(sample.cycle("weekday", 7 * DAY, 7, seconds, counts))
    days, firsts = np.unique(np.floor(seconds / DAY), return_index=True)
    by_day = np.add.reduceat(counts, firsts) if len(days) else counts
    fields.append(sample.known("codes", days, by_day)._replace(part="day", unit=DAY))
    if len(days) and seconds[-1] - seconds[0] > 1.5 * YEAR:
        fields.append(sample.cycle("week", YEAR, 52, seconds, counts))
    return fields


def even_groups(counts: np.ndarray, most: int, finer_at_ends: bool = False) -> np.ndarray:
    """Number about `most` runs of equal weight. A value as common as a run is a run by itself."""
    if len(counts) <= most:
        return np.arange(len(counts), dtype=np.int32)
    heaviest = np.sort(counts)[::-1][: most - 1]
    rest = (counts.sum() - np.append(0, heaviest.cumsum())) / np.arange(most, 0, -1)
    weight = max(rest.min(), counts.sum() * 1e-9, 1e-30)
    capped = np.minimum(counts, weight)
    shares = (capped.cumsum() - capped / 2) / (capped.sum() or 1)
    if finer_at_ends:  # tails are long, and hold the extreme effects
        shares = np.arccos(1 - 2 * shares) / np.pi
    alone = counts >= weight
    starts = (np.diff(np.floor(shares * most)) > 0) | alone[1:] | alone[:-1]
    return np.append(0, starts.cumsum()).astype(np.int32)
