"""Generated sparse classification data, for examples, tests and benchmarks."""

from numbers import Integral

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy.sparse import csr_matrix

from ._parallel.threads import map_threads, thread_count

__all__ = ["make_paper_shape", "make_sparse_classification"]

# Rows, features, non-zeros per row, dense columns.
_PAPER_SHAPES = {
    "spam": (92_189, 823_470, 155, 0),
    "news20": (19_996, 1_355_191, 455, 0),
    "url": (2_396_130, 3_231_961, 115, 10),
}
_BLOCK_NONZEROS = 1 << 16  # few enough that a block's temporaries stay in cache


def make_sparse_classification(
    n_rows: int,
    n_features: int,
    nonzeros_per_row: int,
    *,
    dense_columns: int = 0,
    positive_share: float = 0.5,
    noise: float = 0.1,
    dtype: DTypeLike = np.float32,
    seed: int = 0,
) -> tuple[csr_matrix, NDArray[np.int64]]:
    """Generate ``(X, y)`` that resembles text or click data.

    X is a canonical CSR matrix of ``dtype`` (float32 or float64), with int32 indices where they
    fit. Its rows have positive values, norm 1, and log-normal lengths whose mean is
    ``nonzeros_per_row``. The first ``dense_columns`` columns are in every row and count towards
    that mean. The others, in random order, follow the Zipf–Mandelbrot law: the r-th most common
    has a frequency proportional to 1/(r + c), where c is a fifth of their non-zeros per row.

    y holds -1 and 1, drawn from a hidden logistic model:

        P(y = 1 | x) = 1 / (1 + exp(−(x·w − b) / noise))

    w is scaled so that x·w has variance 1, and b is set so that ``positive_share`` of the rows
    are positive. ``noise=0`` makes the classes separable. Common and rare features have weights
    of the same size, up to about the ``n_rows / 10`` most common; the weights of the rest fade,
    as there are too few rows to learn them from.

    The same arguments give the same data. Other arguments give another hidden model, so to get
    a test set, split the rows of one call; they are in random order.
    """
    n_rows = _integer("n_rows", n_rows, 1)
    n_features = _integer("n_features", n_features, 1)
    nonzeros_per_row = _integer("nonzeros_per_row", nonzeros_per_row, 1, n_features)
    dense_columns = _integer("dense_columns", dense_columns, 0, nonzeros_per_row)
    seed = _integer("seed", seed, 0)
    if not 0 < positive_share < 1:
        raise ValueError(f"positive_share must lie in (0, 1), got {positive_share!r}")
    if not 0 <= noise < np.inf:
        raise ValueError(f"noise must be finite and >= 0, got {noise!r}")
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, got {np.dtype(dtype)}")

    rng = np.random.default_rng(seed)
    indptr = _row_starts(rng, n_rows, nonzeros_per_row, max(dense_columns, 1), n_features)
    index_type: type[np.signedinteger] = (
        np.int32 if max(indptr[-1], n_features) < 2**31 else np.int64
    )
    indptr = indptr.astype(index_type)
    column_of_rank = np.arange(n_features, dtype=index_type)
    rng.shuffle(column_of_rank[dense_columns:])
    weights = np.empty(n_features, np.int8)  # one byte each, so that more stay in cache
    fade = np.hypot(1, np.arange(n_features) / (n_rows / 10))
    weights[column_of_rank] = np.clip(30 * rng.standard_normal(n_features) / fade, -127, 127)

    indices, data = np.empty(indptr[-1], index_type), np.empty(indptr[-1], dtype)
    margins = np.empty(n_rows)
    offset = max(nonzeros_per_row - dense_columns, 1) / 5
    block_rows = max(_BLOCK_NONZEROS // nonzeros_per_row, 1)
    block_rows = min(block_rows, np.iinfo(index_type).max // n_features)  # row_key must fit

    def fill_block(first: int) -> None:
        # A stream for each block makes the data the same for any number of threads.
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[first]))
        bounds = indptr[first : first + block_rows + 1]
        starts, lengths = bounds[:-1] - bounds[0], np.diff(bounds)
        columns, values = indices[bounds[0] : bounds[-1]], data[bounds[0] : bounds[-1]]
        # Adding each row's key lets one sort of the whole block sort every row by itself.
        row_key = np.repeat(np.arange(lengths.size, dtype=index_type) * n_features, lengths)
        ranks = _draw_ranks(rng, starts, lengths, row_key, n_features, dense_columns, offset)
        columns[:] = np.sort(row_key + column_of_rank.take(ranks)) - row_key
        values[:] = rng.random(values.size, np.float32) + 0.5
        values /= np.repeat(np.sqrt(np.add.reduceat(values**2, starts)), lengths)
        terms = values * weights.take(columns)
        margins[first : first + block_rows] = np.add.reduceat(terms, starts)

    map_threads(fill_block, range(0, n_rows, block_rows), thread_count(100 * len(data), 4))

    # Thresholding a margin plus logistic noise is the same as drawing from the logistic model.
    scores = margins / (margins.std() or 1) + rng.logistic(scale=noise, size=n_rows)
    y = np.where(scores > np.quantile(scores, 1 - positive_share), 1, -1)
    return csr_matrix((data, indices, indptr), (n_rows, n_features)), y


def make_paper_shape(
    name: str, *, scale: float = 1.0, seed: int = 0
) -> tuple[csr_matrix, NDArray[np.int64]]:
    """Generate float32 ``(X, y)`` with the shape of a data set in the AdaBatch paper.

    These are generated data, from `make_sparse_classification`, not the paper's files: losses on
    them cannot be compared with the paper's. ``scale`` multiplies the number of rows only.

    ============ ========= ========= ===================== ======
    name         rows      features  non-zeros per row     memory
    ============ ========= ========= ===================== ======
    ``"spam"``   92,189    823,470   155                   115 MB
    ``"news20"`` 19,996    1,355,191 455                   73 MB
    ``"url"``    2,396,130 3,231,961 115, 10 of them dense 2.2 GB
    ============ ========= ========= ===================== ======
    """
    if name not in _PAPER_SHAPES:
        raise ValueError(f"name must be one of {list(_PAPER_SHAPES)}, got {name!r}")
    if not 0 < scale < np.inf:
        raise ValueError(f"scale must be positive and finite, got {scale!r}")
    n_rows, n_features, nonzeros_per_row, dense_columns = _PAPER_SHAPES[name]
    n_rows = max(round(n_rows * scale), 1)
    return make_sparse_classification(
        n_rows, n_features, nonzeros_per_row, dense_columns=dense_columns, seed=seed
    )


def _row_starts(
    rng: np.random.Generator, n_rows: int, mean: int, shortest: int, longest: int
) -> NDArray[np.int64]:
    """Return the ``indptr`` of rows whose lengths vary about ``mean``, within the limits."""
    deviation = rng.lognormal(sigma=0.5, size=n_rows)
    deviation = deviation / deviation.mean() - 1
    # Narrow the spread to fit the limits, as clipping would move the mean.
    spread = min(mean - shortest, (longest - mean) / max(deviation.max(), 1))
    # Rounding the running total, and not each length, also keeps the mean.
    extra = np.cumsum(mean - shortest + spread * deviation).round().astype(np.int64)
    lengths = np.minimum(shortest + np.diff(extra, prepend=0), longest)
    return np.concatenate([[0], np.cumsum(lengths)])


def _draw_ranks(
    rng: np.random.Generator,
    starts: NDArray[np.integer],
    lengths: NDArray[np.integer],
    row_key: NDArray[np.integer],
    n_features: int,
    dense_columns: int,
    offset: float,
) -> NDArray[np.integer]:
    """Return each row's features in turn, as distinct ranks of popularity, dense ones first."""
    place = np.arange(row_key.size, dtype=row_key.dtype) - np.repeat(starts, lengths)
    length = np.repeat(lengths, lengths)
    # Cut the distribution into a slice for each entry, and draw from each: the ranks are sorted.
    slice_index = place - dense_columns
    quantile = (slice_index + rng.random(place.size)) / np.maximum(length - dense_columns, 1)
    rank = offset * np.expm1(quantile * np.log1p((n_features - dense_columns) / offset))
    # Ranks are distinct if the number skipped never falls along the row. A duplicate thus moves
    # to the next free rank instead of being dropped, and the row keeps its length.
    skipped = np.clip(rank.astype(place.dtype) - slice_index, 0, n_features - length)
    skipped[slice_index < 0] = 0
    return place + np.maximum.accumulate(row_key + skipped) - row_key


def _integer(name: str, value: int, low: int, high: float = np.inf) -> int:
    if not isinstance(value, Integral) or not low <= value <= high:
        raise ValueError(f"{name} must be an integer in [{low}, {high}], got {value!r}")
    return int(value)  # a narrow NumPy integer would overflow
