from collections.abc import Sequence
from typing import Any

from numpy import ndarray

LARGEST_AMOUNT: int
LARGEST_TERM: int
UNREADABLE_DATE: float

class DateReader:
    def __init__(
        self, pattern: str, per_second: float, day_first: bool, dots_day_first: bool
    ) -> None: ...
    def read_one(self, cell: float | bytes) -> tuple[float, float, int, bool]: ...
    def read(self, column: Any, rows: int) -> tuple[ndarray, ndarray | None, ndarray]: ...

class Levels:
    rows: int
    single: ndarray
    @property
    def unreadable(self) -> list[tuple[int, int, int]]: ...
    def bag(self, field: int) -> tuple[ndarray, ndarray]: ...

class LevelReader:
    def __init__(self, fields: Sequence[Any], columns: Sequence[Any]) -> None: ...
    def read(
        self, columns: list[Any], european: ndarray, rows: int, lenient: bool = False
    ) -> Levels | tuple[int, int]: ...

class RowWriter:
    def __init__(
        self, terms: Sequence[Any], fields: Sequence[Any], singles: bool = True
    ) -> None: ...
    def measure(self, levels: Levels) -> tuple[int, tuple[int, int, int]]: ...
    def score(
        self, levels: Levels, weights: ndarray, room: int, smalls: ndarray
    ) -> ndarray | None: ...
    def write(
        self,
        levels: Levels,
        at: int,
        indices: ndarray,
        values: ndarray,
        spans: ndarray,
        squared_norms: ndarray,
    ) -> None: ...

def find_missing(column: Any, rows: int) -> ndarray: ...
def has_padded_code(column: Any, rows: int) -> bool: ...
def parse_strings(strings: Any, rows: int, column: Any) -> tuple[ndarray, ndarray]: ...
def count_words(
    column: Any, strings: int, reading: str, opaque: bool = False
) -> tuple[ndarray, ndarray, ndarray]: ...
def hash_cells(cells: ndarray, buckets: int) -> ndarray: ...
def judge_cross(
    first: Any,
    second: Any,
    by_row: ndarray,
    first_variance: float,
    second_variance: float,
    prior: float,
    growth: float,
    zeros: ndarray,
    cell_sums: ndarray | None,
) -> tuple[float, float, float]: ...
def sums_of_rows(slopes: ndarray, curvatures: ndarray, by_row: ndarray) -> None: ...

TREE_BINS: int
TREE_DEPTH: int

class Booster:
    def __init__(
        self,
        bins: ndarray,
        size: int,
        most_lines: int,
        rate: float,
        longest_step: float,
        prior_rows: float,
    ) -> None: ...
    def grow(
        self,
        slopes: ndarray,
        curvatures: ndarray,
        firsts: ndarray,
        depths: ndarray,
        candidates: ndarray,
        mixtures: ndarray,
    ) -> tuple[ndarray, ndarray]: ...
