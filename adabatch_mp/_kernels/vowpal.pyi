import numpy as np

MAX_NAMESPACES: int

class Examples:
    rows: np.ndarray
    namespaces: list[bytes]
    fault: tuple[int, str, int] | None
    def __init__(self, text: bytes) -> None: ...
    def features(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]: ...
