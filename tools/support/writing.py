"""Write svmlight and Vowpal Wabbit text with array operations: gigabytes in seconds."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from scipy.sparse import csr_matrix

from adabatch_mp._parallel.topology import usable_cpu_count

BLOCK_ENTRIES = 2**16
SIGNIFICANT_DIGITS = 5  # of a typical value
SVMLIGHT, VOWPAL_WABBIT = b"%d%b\n", b"%d |%b\n"


def write_text(
    files: dict[Path, bytes], X: csr_matrix, y: np.ndarray, shuffle: bool = False
) -> None:
    """Write the same rows to each file, in its line format. Indices start at 1."""
    typical = np.median(np.abs(X.data[:BLOCK_ENTRIES])) or 1
    decimals = max(1, SIGNIFICANT_DIGITS - 1 - int(np.floor(np.log10(typical))))
    order = np.random.default_rng(0).permutation(len(y)) if shuffle else np.arange(len(y))
    blocks = np.array_split(order, min(1 + X.nnz // BLOCK_ENTRIES, len(y)))

    def format_block(rows: np.ndarray) -> list[tuple[int, bytes]]:
        return list(zip(y[rows].tolist(), format_rows(X[rows], decimals), strict=True))

    for path in files:
        path.write_bytes(b"")
    with ThreadPoolExecutor(usable_cpu_count()) as pool:
        for lines in pool.map(format_block, blocks):
            for path, line_format in files.items():
                with path.open("ab") as file:
                    file.write(b"".join(line_format % line for line in lines))


def format_rows(X: csr_matrix, decimals: int) -> list[bytes]:
    """Each entry becomes a column of characters, of which the zero bytes are then dropped."""
    scaled = np.rint(np.abs(X.data, dtype=np.float64) * 10.0**decimals).astype(np.int64)
    value = digits(scaled, decimals + 1)
    space, colon, point = (np.full(X.nnz, ord(mark), np.uint8) for mark in " :.")
    sign = (X.data < 0) * np.uint8(ord("-"))
    whole, fraction = value[:-decimals], value[-decimals:]
    table = np.array([space, *digits(X.indices + 1, 1), colon, sign, *whole, point, *fraction])
    text, bounds = table.T.tobytes(), (X.indptr * len(table)).tolist()
    return [text[bounds[i] : bounds[i + 1]].replace(b"\0", b"") for i in range(X.shape[0])]


def digits(numbers: np.ndarray, at_least: int) -> list[np.ndarray]:
    """The characters of each place, highest first, with zero bytes for leading zeros."""
    largest, places = int(numbers.max(initial=0)), []
    numbers = numbers.astype(np.uint32 if largest < 2**32 else np.uint64)
    for place in range(max(at_least, len(str(largest)))):
        higher = numbers // 10
        characters = (numbers - higher * 10).astype(np.uint8) + np.uint8(ord("0"))
        places.append(characters if place < at_least else characters * (numbers > 0))
        numbers = higher
    return places[::-1]
