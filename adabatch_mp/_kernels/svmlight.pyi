import numpy as np

PADDING: bytes

class Parser:
    def __init__(
        self,
        *,
        base: int,
        width: int,
        hash_bits: int,
        lenient: bool,
        multilabel: bool,
        needs_labels: bool,
        overflow: float,
    ) -> None: ...
    def parse(self, text: bytes) -> tuple[np.ndarray, ...]: ...
    @property
    def lines(self) -> int: ...
    @property
    def blank_lines(self) -> int: ...
    @property
    def unlabelled(self) -> int: ...
    @property
    def ignored(self) -> int: ...
    @property
    def columns(self) -> int: ...
    @property
    def lowest_index(self) -> int | None: ...
    @property
    def fault(self) -> tuple[str, int] | None: ...

def drop_column(
    indptr: np.ndarray, columns: np.ndarray, values: np.ndarray, column: int
) -> int: ...
