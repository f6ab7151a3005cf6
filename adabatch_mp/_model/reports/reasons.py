"""Each column's share of a row's margin: its Shapley value, if columns were unrelated.

Each term is small, so its Shapley values are found exactly, and those of a sum are their sum.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..._data.rows import Rows
from ..._errors import printable
from ..._features.table.encoder import ColumnEncoder
from ..._features.table.layout import Part
from ..._features.table.parts import Strings
from ..scorecard import Cross, Scorecard

SHOWN_ROWS, SHOWN_REASONS, SHOWN_WORDS, CELL_WIDTH = 20, 3, 3, 40
MOST_CELLS = 2**27  # of a matrix's explanation


class Reason(NamedTuple):
    column: str
    cell: str  # as it was given; or of a text or a list, the words that weigh most
    share: float

    def __str__(self) -> str:
        said = f"{self.column} = {self.cell}" if self.cell else f"{self.column} is missing"
        return f"{printable(said)} ({self.share:+.3g})"


@dataclass(eq=False, repr=False)
class Explanation:
    """What `Model.explain` returns. Printed, it gives the first rows' main reasons.

    columns
        The names of the columns that the model reads.
    values
        Shape (rows, columns), or (rows, columns, outputs) for several: each column's share.
    baseline
        The margin of a typical row. With a row's values it adds up to the margin, before exposure.
    """

    columns: list[str]
    values: np.ndarray
    baseline: Any
    _describe: Callable[[int, int, int], str]  # a cell, by its row, its column and the output
    _outputs: Sequence[str] = field(default=())  # their names, if there are several

    def _reasons(self, row: int, top: int) -> tuple[float, str, list[Reason]]:
        """The margin, and the largest shares of it. Of several outputs, the largest is named."""
        shares = self.values[row].reshape(len(self.columns), -1)
        margins = shares.sum(axis=0) + self.baseline
        output = int(margins.argmax())
        order = np.argsort(-np.abs(shares[:, output]), kind="stable")[:top].tolist()
        reasons = [
            Reason(self.columns[at], self._describe(row, at, output), float(shares[at, output]))
            for at in order
            if shares[at, output]
        ]
        return float(margins[output]), self._outputs[output] if self._outputs else "", reasons

    def _line(self, row: int, top: int) -> str:
        margin, name, reasons = self._reasons(row, top)
        return f"margin {margin:+.3g}{f' for {printable(name)}' * bool(name)}: " + ", ".join(
            map(str, reasons)
        )

    def __repr__(self) -> str:
        n = len(self.values)
        lines = [
            f"row {row}, {self._line(row, SHOWN_REASONS)}" for row in range(min(n, SHOWN_ROWS))
        ]
        return (
            "\n".join(lines + [f"and {n - SHOWN_ROWS:,} more rows"] * (n > SHOWN_ROWS)) or "no rows"
        )

    @classmethod
    def of(
        cls,
        columns: list[str],
        values: np.ndarray,
        baseline: np.ndarray,
        describe: Callable[[int, int, int], str],
        outputs: Sequence[str],
    ) -> "Explanation":
        if len(baseline) == 1:
            return cls(columns, values[..., 0], float(baseline[0]), describe)
        return cls(columns, values, baseline, describe, outputs)


@cache
def _shapley_weights(players: int) -> np.ndarray:
    """For each player, what multiplies the worth of each coalition, whose bits are its members."""
    members = np.arange(2**players) >> np.arange(players)[:, None] & 1
    others = members.sum(axis=0) - members
    counts = np.array([players * math.comb(players - 1, size) for size in range(players)])
    return (2 * members - 1) / counts[others]


class Explainer:
    """Of a table's model. Any thread may use it."""

    def __init__(self, card: Scorecard) -> None:
        self.card, layout = card, card.layout
        self.columns = layout.inputs
        numbers = {name: number for number, name in enumerate(self.columns)}
        self.places = [numbers[layout.columns[each.column].name] for each in layout.fields]
        self.means = {number: card.shares[number] @ own for number, own in card.singles.items()}
        self.baseline = card.intercept + sum(self.means.values())
        if means := list(card.mean_factors.values()):
            self.baseline += (np.sum(sum(means) ** 2) - np.sum(np.square(means))) / 2
        # For each cross: its shares by cell; or where views have values, its averages by cell.
        self.tables = [None if cross.term.hashed else self._table(cross) for cross in card.crosses]

    def _table(self, cross: Cross) -> np.ndarray:
        averages = self.card.all_averages(cross)
        self.baseline += averages[0, 0]
        if any(view.values is not None for view in cross.term.views):
            return averages
        return np.tensordot(_shapley_weights(len(cross.term.views)), averages, 1)

    def explained(self, part: Part, cells: dict[str, Any]) -> "Explained":
        card, levels = self.card, part.levels.single
        shares = np.zeros((len(self.columns), part.levels.rows, len(self.baseline)))
        for number, scores in card.singles.items():
            shares[self.places[number]] += (scores - self.means[number]).take(levels[number], 0)
        for cross, table in zip(card.crosses, self.tables, strict=True):
            for view, own in zip(
                cross.term.views, self._of_cross(cross, table, levels), strict=True
            ):
                shares[self.places[view.field]] += own
        # Of a product a·b, the share of a is (a − ā)·(b + b̄) / 2.
        vectors = {number: own[levels[number]] for number, own in card.factors.items()}
        total = sum(vectors.values()) + sum(card.mean_factors.values())
        for number, own in vectors.items():
            mean = card.mean_factors[number]
            shares[self.places[number], :, 0] += ((own - mean) * (total - own - mean)).sum(
                axis=1
            ) / 2
        entries = card.layout.pack([part])[0].sparse.copy() if card.bag_terms else None
        if entries is not None:
            self._add_bags(entries, shares)
        if not np.isfinite(shares).all():
            row = int(np.argwhere(~np.isfinite(shares))[0, 1])
            raise ValueError(f"{part.where(row)}: a list has an amount that is too large")
        return Explained(shares.transpose(1, 0, 2), entries, cells)

    def _of_cross(
        self, cross: Cross, table: np.ndarray | None, levels: np.ndarray
    ) -> Iterator[np.ndarray]:
        views = cross.term.views
        places = cross.places([view.group_of(levels[view.field]) for view in views])
        values = [
            None if view.values is None else view.values[levels[view.field], None] for view in views
        ]
        if table is None:  # its columns share alike
            whole = math.prod(
                (each for each in values if each is not None), start=cross.scores[places]
            )
            yield from [whole / len(views)] * len(views)
        elif all(each is None for each in values):
            yield from (own.take(places, 0) for own in table)
        else:
            worths = table.take(places, 1)
            for place, own in enumerate(values):
                if own is not None:
                    worths[np.arange(len(worths)) >> place & 1 == 1] *= own
            yield from np.tensordot(_shapley_weights(len(views)), worths, 1)

    def _add_bags(self, entries: Rows, shares: np.ndarray) -> None:
        """A text or a list is measured from an empty one."""
        layout, n = self.card.layout, len(entries)
        rows = np.repeat(np.arange(n), entries.spans[:, 1] - entries.spans[:, 0])
        for place in self.card.bag_terms:
            own = (entries.indices >= layout.starts[place]) & (
                entries.indices < layout.starts[place + 1]
            )
            views, features, values = (
                layout.terms[place].views,
                entries.indices[own],
                entries.values[own],
            )
            for output, weights in enumerate(self.card.weights.T):
                total = np.bincount(rows[own], weights[features] * values, n)
                for view in views:
                    shares[self.places[view.field], :, output] += total / len(views)

    def words(self, entries: Rows, row: int, column: int, output: int, sign: float) -> list[str]:
        """The known words or items of a cell that push the margin furthest, in the given way."""
        layout, span, found = self.card.layout, slice(*entries.spans[row]), []
        for place in self.card.bag_terms:
            view, *others = layout.terms[place].views
            own = layout.fields[view.field]
            if not others and self.places[view.field] == column and own.reading != "letters":
                assert isinstance(own.known, Strings)
                features = entries.indices[span]
                pushes = sign * self.card.weights[features, output] * entries.values[span]
                for level, push in zip(
                    (features - layout.starts[place]).tolist(), pushes.tolist(), strict=True
                ):
                    if 1 <= level <= own.n_known and push > 0:
                        found.append((-push, own.known.string(level - 1)))
        return [word for _, word in sorted(found)[:SHOWN_WORDS]]


class Explained(NamedTuple):
    """One chunk of a table."""

    values: np.ndarray  # (rows, columns, outputs)
    entries: Rows | None  # of any text and lists
    cells: dict[str, Any]  # Arrow's arrays


def explanation_of(
    explainer: Explainer, chunks: Sequence[Explained], outputs: Sequence[str]
) -> Explanation:
    columns = explainer.columns
    kinds = {column.name: column.kind for column in explainer.card.layout.columns}
    firsts = np.cumsum([0, *(len(chunk.values) for chunk in chunks)])

    def describe(row: int, column: int, output: int) -> str:
        number = int(firsts.searchsorted(row, "right")) - 1
        (values, entries, cells), row = chunks[number], row - firsts[number]
        words = []
        if kinds[columns[column]] in ("text", "list") and entries is not None:
            words = explainer.words(entries, row, column, output, values[row, column, output])
        if words:
            return " + ".join(f'"{word}"' for word in words)
        return _cell_text(cells[columns[column]], row)

    empty = np.zeros((0, len(columns), len(explainer.baseline)))
    values = np.concatenate([empty, *(chunk.values for chunk in chunks)])
    return Explanation.of(columns, values, explainer.baseline, describe, outputs)


def explain_table(
    explainer: Explainer, encoder: ColumnEncoder, data: Any, outputs: Sequence[str]
) -> Explanation:
    from ..._features.table.scoring import Scoring  # which loads Arrow

    scoring = Scoring(encoder, encoder.as_table(data), encoder.layout.csv)
    with scoring.source:
        chunks = list(
            scoring.map(lambda chunk: explainer.explained(scoring.read(chunk)[0], chunk.columns))
        )
    return explanation_of(explainer, chunks, outputs)


def _cell_text(array: Any, row: int) -> str:
    try:
        cell = array[row].as_py()
    except UnicodeDecodeError:
        cell = array[row].as_buffer().to_pybytes().decode(errors="replace")
    text = (
        ""
        if cell is None or cell != cell
        else f"{cell:.7g}"
        if isinstance(cell, float)
        else str(cell)
    )
    return text if len(text) <= CELL_WIDTH else text[: CELL_WIDTH - 3] + "..."


def explain_matrix(
    rows: Rows, weights: np.ndarray, factors: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The shares, measured from a row of zeros; and the rows as a dense array."""
    if len(rows) * weights.size > MOST_CELLS:
        raise ValueError(
            f"the shares of {len(weights):,} features in {len(rows):,} rows are too many to hold; "
            "explain fewer rows at a time"
        )
    rows, dense = rows.copy(), np.zeros((len(rows), len(weights)))
    numbers = np.repeat(np.arange(len(rows)), rows.spans[:, 1] - rows.spans[:, 0])
    np.add.at(dense, (numbers, rows.indices), rows.values)
    shares = dense[:, :, None] * weights
    if factors is not None:
        others = dense @ factors @ factors.T - dense * (factors.astype(float) ** 2).sum(axis=1)
        shares[..., 0] += dense * others / 2
    return shares, dense
