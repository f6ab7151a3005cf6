"""The terms that carry a table's factors: one for each of some columns that have many values."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ..._kernels import encoding
from ..._readers.tables import Chunk
from .cells import cells_of, decoded, parsed, strings_array
from .choice import Choice
from .fields import ColumnSample
from .layout import Layout
from .parts import FACTORED, Field, Strings, Term, View

MANY_VALUES, MOST_COLUMNS = 64, 4
LEAST_SHARE = 0.1  # of the second column's effect, that a further one must have
SCALE = 1 / 16  # so small that the terms' own weights hardly matter
MOST_VALUES = 2**23  # of a column, that have factors
COUNTED_BYTES = 2**30  # of a column


def fields_for_factors(choice: Choice, insisted: bool) -> list[int]:
    """Two or more, of different columns; or none. Values that interact have effects by themselves
    too, so those columns are taken whose values, one by one, add the most."""
    smooth, whole = defaultdict[int, float](float), defaultdict[int, float](float)  # by column
    for ((number, name), *others), verdict in choice.verdicts.items():
        if verdict and not others:
            (whole if name == "levels" else smooth)[choice.fields[number].column] += verdict.gain
    gains: dict[int, tuple[float, int]] = {}  # by column, with its finest field, which comes last
    for number, field in enumerate(choice.fields):
        is_whole = field.reading == "bins" and not (2 * np.asarray(field.known) % 1).any()
        has_values = field.reading in ("categories", "codes") or is_whole
        # A number whose effect is mostly smooth is an amount, and no id.
        is_id = field.n_known >= MANY_VALUES and whole[field.column] >= smooth[field.column]
        if has_values and not field.part and number not in choice.uncrossed and (insisted or is_id):
            gains[field.column] = whole[field.column], number
    many = [own for own in gains.values() if choice.fields[own[1]].n_known >= MANY_VALUES]
    ranked = sorted(many if len(many) > 1 else gains.values(), reverse=True)[:MOST_COLUMNS]
    if len(ranked) < 2:
        return []
    return sorted(number for gain, number in ranked if gain >= LEAST_SHARE * ranked[1][0])


def with_factors(layout: Layout, numbers: Sequence[int]) -> Layout:
    """Every level of these fields has factors, so values that share a hash share those too."""
    views = [View(number, layout.fields[number].n_levels, name=FACTORED) for number in numbers]
    return replace(layout, terms=(*(Term((view,), SCALE) for view in views), *layout.terms))


def with_own_factors(layout: Layout, numbers: Sequence[int], chunks: Sequence[Chunk]) -> Layout:
    """Each value that the chunks repeat has factors of its own, and no other value has any.

    The fields know only the values of a sample, so each of their columns gets one field more.
    """
    fields, terms, places = list[Field](), list[Term](), list[int]()
    columns = {layout.fields[number].column for number in numbers}
    for field, after in zip(layout.fields, (*layout.fields[1:], None), strict=True):
        places.append(len(fields))
        fields.append(field)
        if field.column in columns and (after is None or after.column != field.column):
            own = _all_values(layout, field.column, chunks)
            values = np.append(np.ones(own.n_levels - 1), 0).astype(np.float32)
            terms.append(Term((View(len(fields), own.n_levels, None, values, FACTORED),), SCALE))
            fields.append(own)
    for term in layout.terms:
        views = tuple(view._replace(field=places[view.field]) for view in term.views)
        terms.append(term._replace(views=views))
    return replace(layout, fields=tuple(fields), terms=tuple(terms))


def _all_values(layout: Layout, place: int, chunks: Sequence[Chunk]) -> Field:
    column, arrays, size = layout.columns[place], list[pa.Array](), 0
    for chunk in chunks:
        arrays.append(decoded(chunk.columns[column.name]))
        if (size := size + arrays[-1].nbytes) > COUNTED_BYTES:
            break
    sample = ColumnSample(place, sum(map(len, arrays)), 1)
    values: np.ndarray | Strings
    if column.kind == "number":
        numbers = np.concatenate([parsed(array, column)[0] for array in arrays])
        reading, (values, counts) = (
            "codes",
            np.unique(numbers[np.isfinite(numbers)], return_counts=True),
        )
    else:
        cells = cells_of(pa.concat_arrays(list(map(strings_array, arrays))), column, warns=False)
        assert isinstance(cells, Strings)
        *words, counts = encoding.count_words(cells, cells.size, "categories", column.opaque)
        reading, values = "categories", Strings(*words)
    return sample.known(reading, values, counts, MOST_VALUES)._replace(buckets=1, part=FACTORED)
