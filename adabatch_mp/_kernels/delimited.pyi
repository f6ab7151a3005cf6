from collections.abc import Iterable

import numpy as np

def count_lines(text: bytes) -> int: ...

class Quotes:
    size: int
    loose: int
    suspects: list[tuple[int, int, int]]
    def __init__(
        self, text: bytes, separator: int, escapes: bool = False, width: int = 0
    ) -> None: ...

class Names:
    def __init__(self, names: Iterable[bytes], any_figures: bool) -> None: ...
    def lines(self, text: bytes, separator: int) -> list[tuple[int, int]]: ...

class Cells:
    lines: np.ndarray
    widths: np.ndarray
    open_line: int | None
    def __init__(
        self,
        text: bytes,
        separator: int,
        header: bytes = b"",
        escapes: bool = False,
        width: int = 0,
    ) -> None: ...
    def keep(self, rows: np.ndarray) -> None: ...
    def filled_beyond(self, width: int) -> list[int]: ...
    def row(self, row: int) -> tuple[bytes, list[bytes]]: ...
    def columns(self, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...
