"""A table's model as one SELECT.

The margin is a subquery of each row, so the table's own columns pass through whatever they are. In
it, each stage works out the values that later ones use more than once.
"""

import json
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ..._features.table.parts import Target
from ..._method.losses import Loss
from ..scorecard import Scorecard
from .program import Language, Program, Value

ROW = "scored_row"


class Expression(NamedTuple):
    text: str
    stage: int = 0  # the last whose results it uses


def quoted(name: str) -> str:
    return '"' + _without_nul(name).replace('"', '""') + '"'


def _without_nul(text: str) -> str:
    if "\0" in text:
        raise ValueError(f"SQL cannot hold the character NUL, which is in {text!r}")
    return text


class Sql(Language):
    """What the dialects share."""

    folds_case, double, whole = True, "DOUBLE", "BIGINT"
    fence = ""  # keeps the planner from copying a subquery's expressions to all their uses

    def __init__(self) -> None:
        self.stages = defaultdict[int, list[str]](list)
        self.tables: list[str] = []  # that names are looked up in
        self.count = 0

    def string(self, text: str) -> str:
        return "'" + _without_nul(text).replace("'", "''") + "'"

    def text_of(self, value: Value) -> str:
        if isinstance(value, Expression):
            return value.text
        return str(value) if isinstance(value, int) else self.real(value)

    def real(self, number: float) -> str:
        return f"CAST('{number!r}' AS {self.double})"

    def made(self, pattern: str, *operands: Value) -> Expression:
        """Only our own patterns come here, as a user's text may hold braces."""
        stage = max((each.stage for each in operands if isinstance(each, Expression)), default=0)
        return Expression(pattern.format(*map(self.text_of, operands)), stage)

    def kept(self, value: Expression) -> Expression:
        self.count += 1
        self.stages[value.stage + 1].append(f"{value.text} AS adabatch_{self.count}")
        return Expression(f"adabatch_{self.count}", value.stage + 1)

    def cell(self, name: str) -> Expression:
        return Expression(f"{ROW}.{quoted(name)}")

    def number(self, name: str) -> Expression:
        return self.made(
            f"NULLIF(CAST({{}} AS {self.double}), {self.real(np.nan)})", self.cell(name)
        )

    def amount(self, name: str) -> Expression:
        return self.kept(self.number(name))

    def seconds(self, name: str, is_instant: bool) -> Expression:
        kind = "TIMESTAMPTZ" if is_instant else "TIMESTAMP"
        return self.made(
            f"CAST(EXTRACT(EPOCH FROM CAST({{}} AS {kind})) AS {self.double})", self.cell(name)
        )

    def category(self, name: str, levels: dict[str, int], other: int, folds: bool) -> Expression:
        blanks = self.string(" \t\n\r")
        text = self.kept(self.made(f"TRIM(CAST({{}} AS TEXT), {blanks})", self.cell(name)))
        keys = [text.text, f"LOWER({text.text})"][: 1 + folds]
        found = ", ".join(self.found(keys, levels))
        return text._replace(
            text=f"CASE WHEN {text.text} IS NULL THEN 0 ELSE COALESCE({found}, {other}) END"
        )

    def code(self, x: Expression, codes: np.ndarray) -> Expression:
        key = f"CAST(CAST({x.text} AS {self.whole}) AS TEXT)"
        levels = {str(int(code)): level for level, code in enumerate(codes.tolist(), 1)}
        (found,), other = self.found([key], levels), len(codes) + 1
        is_whole = f"{x.text} = FLOOR({x.text}) AND ABS({x.text}) < {2**53}"
        cases = f"WHEN {x.text} IS NULL THEN 0 WHEN {is_whole} THEN COALESCE({found}, {other})"
        return x._replace(text=f"CASE {cases} ELSE {other} END")

    def found(self, keys: list[str], levels: dict[str, int]) -> list[str]:
        """For each key: its level, or NULL."""
        pairs = ", ".join(f"({self.string(word)}, {level})" for word, level in levels.items())
        name = f"adabatch_names_{len(self.tables)}"
        self.tables.append(f"{name}(name, level) AS MATERIALIZED (VALUES {pairs or '(NULL, 0)'})")
        return [f"(SELECT MIN(level) FROM {name} WHERE name = {key})" for key in keys]

    def bin(self, x: Expression, edges: np.ndarray) -> Expression:
        def search(low: int, high: int) -> str:
            if low == high:
                return str(1 + low)
            middle = (low + high) // 2
            below, above = search(low, middle), search(middle + 1, high)
            edge = self.real(float(edges[middle]))
            return f"CASE WHEN {x.text} < {edge} THEN {below} ELSE {above} END"

        return x._replace(
            text=f"CASE WHEN {x.text} IS NULL THEN 0 ELSE {search(0, len(edges))} END"
        )

    def take(self, table: np.ndarray, place: Expression) -> Expression:
        is_whole = table.dtype.kind == "i"
        numbers = [str(n) if is_whole else f"{n:.9g}" for n in table.tolist()]
        return place._replace(
            text=self.element(numbers, place.text, self.whole if is_whole else self.double)
        )

    def element(self, numbers: list[str], place: str, kind: str) -> str:
        raise NotImplementedError

    def apply(self, operator: str, *operands: Value) -> Expression:
        patterns = {"floor": "FLOOR({})", "log": "LN({})", "//": "({} / {})"}
        patterns["^"] = "(({0} | {1}) - ({0} & {1}))"
        return self.made(patterns.get(operator, f"({{}} {operator} {{}})"), *operands)

    def with_margins(self, margins: dict[str, str], source: str) -> str:
        """The source's rows, and these expressions under their titles, from shared stages."""
        if len(margins) == 1:
            return self.with_each_margin(margins, source)
        listed = ",\n  ".join(f"{text} AS {title}" for title, text in margins.items())
        joined = f"{source} AS {ROW}, LATERAL {self.subquery(listed)} AS of_row"
        return f"SELECT {ROW}.*, of_row.* FROM {joined}{self.fence}"

    def with_each_margin(self, margins: dict[str, str], source: str) -> str:
        own = ",\n  ".join(f"{self.subquery(text)} AS {title}" for title, text in margins.items())
        return f"SELECT {ROW}.*,\n  {own}\nFROM {source} AS {ROW}{self.fence}"

    def subquery(self, results: str) -> str:
        stages = [
            f"stage_{number} AS (SELECT {'*, ' * (number > 1)}"
            + ",\n    ".join(own)
            + f" FROM stage_{number - 1}" * (number > 1)
            + f"{self.fence})"
            for number, own in sorted(self.stages.items())
        ]
        if not stages:
            return f"(SELECT {results})"
        return "(WITH " + ",\n  ".join(stages) + f"\n  SELECT {results} FROM stage_{len(stages)})"

    def greatest(self, values: list[str]) -> str:
        return f"GREATEST({', '.join(values)})"


class DuckDb(Sql):
    def element(self, numbers: list[str], place: str, kind: str) -> str:
        return f"CAST('[{','.join(numbers)}]' AS {kind}[])[{place} + 1]"

    def apply(self, operator: str, *operands: Value) -> Expression:
        return (
            self.made("({} // {})", *operands)
            if operator == "//"
            else super().apply(operator, *operands)
        )


class Postgres(Sql):
    double, fence = "FLOAT8", " OFFSET 0"

    def string(self, text: str) -> str:
        """In this form a backslash means the same under any setting of the server."""
        return "E" + super().string(text.replace("\\", "\\\\"))

    def found(self, keys: list[str], levels: dict[str, int]) -> list[str]:
        names = self.string(
            json.dumps({_without_nul(k): v for k, v in levels.items()}, ensure_ascii=False)
        )
        return [f"CAST(CAST({names} AS JSONB) ->> {key} AS BIGINT)" for key in keys]

    def bin(self, x: Expression, edges: np.ndarray) -> Expression:
        listed = ",".join(map(repr, edges.tolist()))
        return x._replace(
            text=f"COALESCE(1 + WIDTH_BUCKET({x.text}, CAST('{{{listed}}}' AS FLOAT8[])), 0)"
        )

    def element(self, numbers: list[str], place: str, kind: str) -> str:
        return f"(CAST('{{{','.join(numbers)}}}' AS {kind}[]))[{place} + 1]"


class Sqlite(Sql):
    """It has no types of column, and would read any text as some number, or as no date. So a cell
    that cannot be read is given to JSON(), whose error stops the query."""

    double, whole, fence = "REAL", "INTEGER", " LIMIT -1 OFFSET 0"
    MISSING = "LOWER(TRIM({0})) IN ('', 'na', 'n/a', 'nan', 'null', 'none', 'nat')"

    with_margins = Sql.with_each_margin  # it has no LATERAL

    def real(self, number: float) -> str:
        """Its parser may round a decimal to the wrong double, which would move a bin's edge."""
        top, bottom = number.as_integer_ratio()
        if abs(top) >= 2**63 or bottom >= 2**124:
            return f"({number!r})"
        return (
            f"(1.0 * {top} / {min(bottom, 2**62)}" + f" / {bottom >> 62}" * (bottom > 2**62) + ")"
        )

    def number(self, name: str) -> Expression:
        is_plain = "TYPEOF({0}) != 'text' OR CAST({0} AS NUMERIC) = TRIM({0})"
        cases = f"WHEN {self.MISSING} THEN NULL WHEN {is_plain} THEN CAST({{0}} AS REAL)"
        return self.made(f"CASE {cases} ELSE JSON('no number') END", self.cell(name))

    def seconds(self, name: str, is_instant: bool) -> Expression:
        text = "{0}" if is_instant else "SUBSTR({0}, 1, 19)"
        fraction = (
            "CASE WHEN SUBSTR({0}, 20, 1) = '.' THEN CAST(SUBSTR({0}, 20) AS REAL) ELSE 0.0 END"
        )
        is_iso = "{0} GLOB '[0-9][0-9][0-9][0-9]-*'"
        whole = f"COALESCE(CASE WHEN {is_iso} THEN STRFTIME('%s', {text}) END, JSON('no date'))"
        cases = f"WHEN {{0}} IS NULL OR {self.MISSING} THEN NULL"
        return self.made(f"CASE {cases} ELSE {whole} + {fraction} END", self.cell(name))

    def element(self, numbers: list[str], place: str, kind: str) -> str:
        width = max(map(len, numbers))
        cells = "".join(number.rjust(width) for number in numbers)
        return f"CAST(SUBSTR(CAST('{cells}' AS BLOB), {place} * {width} + 1, {width}) AS {kind})"

    def greatest(self, values: list[str]) -> str:
        """MAX takes at most 127 arguments."""
        if len(values) > 100:
            values = [self.greatest(values[::2]), self.greatest(values[1::2])]
        return f"MAX({', '.join(values)})"


DIALECTS: dict[str, type[Sql]] = {"duckdb": DuckDb, "sqlite": Sqlite, "postgres": Postgres}


def to_sql(
    card: Scorecard,
    target: Target,
    loss: Loss,
    classes: np.ndarray | None,
    names: list[str],
    dialect: str,
    table: str,
) -> str:
    """`names` are those of the outputs, if there are several."""
    sql = DIALECTS[dialect]()
    titles = [f"margin {name}" for name in names] or ["margin"]
    program = Program(card, target, sql)
    margins = {quoted(title): sql.text_of(program.margin(at)) for at, title in enumerate(titles)}
    inner = sql.with_margins(margins, ".".join(map(quoted, table.split("."))))
    results = _results(sql, loss, classes, names, list(margins))
    tables = "WITH " + ",\n".join(sql.tables) + "\n" if sql.tables else ""
    return f"{tables}SELECT *,\n  " + ",\n  ".join(results) + f"\nFROM ({inner}) AS margins\n"


def _results(
    sql: Sql, loss: Loss, classes: np.ndarray | None, names: list[str], margins: list[str]
) -> list[str]:
    def exp(value: str) -> str:  # PostgreSQL takes an underflow for an error
        return (
            f"EXP(CASE WHEN {value} < -700 THEN -700 WHEN {value} > 700 THEN 700 ELSE {value} END)"
        )

    def titled(kind: str, values: list[str]) -> list[str]:
        titles = [f"{kind} {name}" for name in names] or [kind]
        return [f"{value} AS {quoted(title)}" for value, title in zip(values, titles, strict=True)]

    if classes is None:
        return titled("prediction", [exp(own) if loss.has_log_link else own for own in margins])
    labels = [
        sql.string(label) if isinstance(label, str) else str(label).upper()
        for label in (classes.astype(str) if classes.dtype.kind == "S" else classes).tolist()
    ]
    if len(margins) == 1:
        chosen = f"CASE WHEN {margins[0]} > 0 THEN {labels[1]} ELSE {labels[0]} END"
        chances = [f"1 / (1 + {exp(f'-{margins[0]}')})"]
    else:
        top = sql.greatest(margins)
        cases = " ".join(
            f"WHEN {own} THEN {label}" for own, label in zip(margins, labels, strict=True)
        )
        chosen = f"CASE {top} {cases} END"
        chances = [
            "1 / " + sql.total([Expression(exp(f"({other} - {own})")) for other in margins]).text
            for own in margins
        ]
    return [f"{chosen} AS prediction", *titled("probability", chances)][
        : None if loss.gives_probabilities else 1
    ]
