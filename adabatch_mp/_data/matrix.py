"""From whatever the caller passed as X to checked rows, without touching the caller's arrays."""

import re
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._kernels import loops
from .._parallel.threads import map_blocks
from .rows import Rows, spans_of

MAX_FEATURES = 2**31 - 1  # the kernels number features in 32 bits
MAX_ROWS = 2**32 - 1  # and count rows in 32


def as_rows(X: Any, dtype: np.dtype | None = None) -> Rows:
    """View X as rows whose spans are sound. Indices and values are not yet checked."""
    if isinstance(X, Rows):
        return replace(X, values=X.values.astype(dtype)) if dtype and dtype != X.values.dtype else X
    X = keep_sparse(X)
    if not sp.issparse(X):
        _refuse_raw_table(X)
        X = as_numbers(X, "X")
    if X.ndim != 2:
        raise ValueError(f"X must have 2 dimensions, rows and features; got shape {X.shape}")
    if X.shape[0] > MAX_ROWS or X.shape[1] > MAX_FEATURES:
        raise ValueError(
            f"X has shape {X.shape}; the limits are {MAX_ROWS} rows and {MAX_FEATURES} features. "
            "Hash the features, or stream the rows"
        )
    if X.dtype.kind not in "biuf":
        raise ValueError(f"X must hold real numbers; got dtype {X.dtype}")
    if dtype is None:
        dtype = np.dtype(np.float64 if _needs_float64(X) else np.float32)
    with np.errstate(over="ignore"):  # an overflow is reported later, with its row
        X = _as_csr(X, dtype) if sp.issparse(X) else sp.csr_matrix(X.astype(dtype, copy=False))
        values = np.require(X.data, dtype, ["C", "A"])
    index_type = np.int32 if X.indices.dtype == np.int32 else np.int64
    indices = np.require(X.indices, index_type, ["C", "A"])
    return Rows(indices, values, spans_of(X.indptr), int(X.shape[1]))


def _needs_float64(X: Any) -> bool:
    """Large integers, such as timestamps, would lose their last digits in float32."""
    if X.dtype.kind not in "iu" or X.dtype.itemsize < 4:
        return X.dtype.itemsize > 4
    if sp.issparse(X):
        X = _as_csr(X, np.dtype(np.float64)).data if X.format in ("lil", "dok") else X.data
    return bool(X.max(initial=0) > 2**24 or X.min(initial=0) < -(2**24))


def _refuse_raw_table(X: Any) -> None:
    """A frame's strings and dates need an encoding, even those that NumPy could turn to numbers."""
    if hasattr(X, "iloc") and X.ndim == 2:
        kinds = [(name, _kind_in_pandas(column)) for name, column in X.items()]
    elif hasattr(X, "schema") and hasattr(X, "__arrow_c_stream__"):
        schema = X.schema
        kinds = (
            list(schema.items()) if hasattr(schema, "items") else [(f.name, f.type) for f in schema]
        )
    else:
        return
    for name, kind in kinds:
        if re.match(
            r"(large_)?(str|utf8|categor|dictionary|enum|date|time|period)", str(kind).lower()
        ):
            raise ValueError(
                f"the column {name!r} of X has values of type {kind}, and a matrix has only "
                "numbers; train_table takes a table as it is"
            )


def _kind_in_pandas(column: Any) -> Any:
    """Objects and categories may be numbers."""
    values = column.cat.categories if hasattr(column, "cat") else column
    if values.dtype != object:
        return values.dtype
    return next((type(value).__name__ for value in values if isinstance(value, str | date)), "")


def keep_sparse(X: Any) -> Any:
    """A pandas DataFrame with any sparse column as a sparse matrix; anything else as it is."""
    if not (hasattr(X, "iloc") and X.ndim == 2 and any(hasattr(t, "fill_value") for t in X.dtypes)):
        return X
    rows, values = [], []
    for name, column in X.items():
        if getattr(column.dtype, "fill_value", None) == 0:
            rows.append(column.array.sp_index.to_int_index().indices)
            values.append(as_numbers(column.array.sp_values, f"column {name!r}"))
        else:
            dense = as_numbers(column, f"column {name!r}")
            rows.append(np.flatnonzero(dense))
            values.append(dense[rows[-1]])
    indptr = np.cumsum([0, *map(len, rows)])
    return sp.csc_matrix((np.concatenate(values), np.concatenate(rows), indptr), X.shape)


def as_numbers(values: Any, name: str) -> np.ndarray:
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries; fill them first")
    try:
        array = np.asarray(values)
        if array.dtype.kind == "O":
            array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{name} must hold numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers; got dtype {array.dtype}")
    return array


def _as_csr(X: Any, dtype: np.dtype) -> Any:
    """SciPy's conversions trust the structure, so it is checked first."""
    n_rows, n_columns = X.shape
    if X.format == "csr":
        _check_indptr(X, n_rows)
        return X
    if X.format == "csc":
        _check_indptr(X, n_columns)
        _check_range(X.indices[: X.indptr[-1]], n_rows, "row")
    elif X.format == "bsr":
        block = X.data.shape[1:]
        if len(block) != 2 or 0 in block or n_rows % block[0] or n_columns % block[1]:
            raise ValueError(f"X is broken: blocks of shape {block} do not tile {X.shape}")
        _check_indptr(X, n_rows // block[0], data_dimensions=3)
        _check_range(X.indices[: X.indptr[-1]], n_columns // block[1], "block")
    elif X.format == "coo":
        _check_entries(X.data, 1, row=X.row, col=X.col)
        _check_range(X.row, n_rows, "row")
        _check_range(X.col, n_columns, "column")
        # Convert first: duplicates are summed, which small integers and booleans would spoil.
        X = sp.coo_matrix((X.data.astype(dtype, copy=False), (X.row, X.col)), shape=X.shape)
    elif X.format == "dia":
        _check_entries(X.data, 2, offsets=X.offsets)
        inside = (-n_rows < X.offsets) & (X.offsets < n_columns)
        X = sp.dia_matrix((X.data[inside], X.offsets[inside]), shape=X.shape)
    elif X.format == "lil":
        lengths = list(map(len, X.rows))
        if len(lengths) != n_rows or lengths != list(map(len, X.data)):
            raise ValueError("X is broken: its rows and data differ in length")
        ends = [end(row) for row in X.rows if row for end in (min, max)]
        _check_range(np.array(ends), n_columns, "column")
    return X.tocsr()


def _check_entries(data: np.ndarray, dimensions: int, **places: np.ndarray) -> None:
    for name, place in places.items():
        if place.dtype.kind not in "iu":
            raise ValueError(f"X is broken: its {name} must be integers; got {place.dtype}")
        if data.ndim != dimensions or place.shape != data.shape[:1]:
            raise ValueError(
                f"X is broken: its {name} and data have shapes {place.shape} and {data.shape}"
            )


def _check_indptr(X: Any, lines: int, data_dimensions: int = 1) -> None:
    _check_entries(X.data, data_dimensions, indices=X.indices)
    indptr = X.indptr
    if indptr.dtype.kind not in "iu" or indptr.shape != (lines + 1,) or indptr[0] != 0:
        raise ValueError(f"X is broken: its indptr must be {lines + 1} integers, the first 0")
    falls = indptr[1:] < indptr[:-1]
    if falls.any():
        line = "column" if X.format == "csc" else "row"
        raise ValueError(f"X is broken: its indptr falls at {line} {falls.argmax()}")
    if indptr[-1] > len(X.data):
        raise ValueError(
            f"X is broken: its indptr ends at {indptr[-1]}, and it has {len(X.data)} values"
        )


def _check_range(indices: np.ndarray, size: int, kind: str) -> None:
    if len(indices) and (indices.min() < 0 or indices.max() >= size):
        stray = indices[(indices < 0) | (indices >= size)][0]
        raise ValueError(f"X has {kind} index {stray}, outside its {size} {kind}s")


def check_rows(rows: Rows, threads: int | None) -> tuple[Rows, np.ndarray]:
    """Return canonical rows, a copy only if these are not, and each row's ‖x‖²."""
    squared_norms = np.empty(len(rows))

    def scan(block: slice) -> list[bool]:
        stray, *traits = loops.scan_rows(
            rows.indices, rows.values, rows.spans[block], rows.n_features, squared_norms[block]
        )
        if stray >= 0:
            raise rows.stray_index_error(block.start + stray)
        return traits

    traits = map_blocks(scan, len(rows), len(rows.indices), threads)
    canonical, one_valued = np.all([[True, True], *traits], axis=0).tolist()
    check_finite_rows(rows, squared_norms)
    if canonical:
        return replace(rows, one_valued=one_valued), squared_norms
    return check_rows(_canonical_copy(rows, threads), threads)


def check_finite_rows(rows: Rows, results: np.ndarray) -> None:
    """If a result computed from a row is not finite, name the value to blame."""
    finite = np.isfinite(results)
    if finite.all():
        return
    row = int(np.argwhere(~finite)[0, 0])
    entries = slice(*rows.spans[row])
    at = np.abs(rows.values[entries]).argmax()  # argmax picks a NaN first
    value, column = rows.values[entries][at], rows.indices[entries][at]
    where = f"in row {row}, column {column}"
    if np.isfinite(value):
        raise ValueError(f"X has {value:g} {where}, too large for {value.dtype}; scale it down")
    raise ValueError(f"X has {'NaN' if np.isnan(value) else 'infinity'} {where}")


def _canonical_copy(rows: Rows, threads: int | None) -> Rows:
    """Sort each row, sum its duplicates and drop its zeros, block by block in parallel."""
    indices, values = np.empty_like(rows.indices), np.empty_like(rows.values)
    spans = np.empty(rows.spans.shape, np.int64)

    def tidy(block: slice) -> None:
        indptr = np.append(rows.spans[block, 0], rows.spans[block.stop - 1, 1])
        first, last = indptr[0], indptr[-1]
        part = sp.csr_matrix(
            (rows.values[first:last], rows.indices[first:last], indptr - first),
            shape=(len(indptr) - 1, rows.n_features),
            copy=True,
        )
        part.sum_duplicates()
        part.eliminate_zeros()
        indices[first : first + part.nnz] = part.indices
        values[first : first + part.nnz] = part.data
        spans[block] = spans_of(part.indptr) + first

    map_blocks(tidy, len(rows), 8 * len(rows.indices), threads)
    return Rows(indices, values, spans, rows.n_features)
