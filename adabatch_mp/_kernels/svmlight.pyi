import numpy as np

PADDING: bytes

class Parser:
    lines: int
    blank_lines: int
    unlabelled: int
    ignored: int
    columns: int
    lowest_index: int | None
    fault: tuple[str, int] | None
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
