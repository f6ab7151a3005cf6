"""A task with its test rows, and scores that are computed without the trainers."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix
from scipy.special import log_softmax


@dataclass
class Data:
    """A task in float32. Two classes are -1 and 1; more are 0, 1, 2…; amounts are floats."""

    name: str
    X: csr_matrix
    y: np.ndarray
    X_test: csr_matrix
    y_test: np.ndarray

    def __str__(self) -> str:
        rows, features = self.X.shape
        return f"{self.name}: {rows:,} rows × {features:,} features, {self.X.nnz:,} non-zeros"

    @cached_property
    def scale(self) -> float:
        """The mean squared norm of a row. Steps are multiples of its inverse."""
        sample = self.X[:: max(1, len(self.y) // 2000)]
        return float(np.square(sample.data, dtype=np.float64).sum() / sample.shape[0])

    @property
    def is_regression(self) -> bool:
        return self.y.dtype.kind == "f"

    def with_two_classes(self) -> "Data":
        if self.is_regression or self.y.min() != -1:
            raise SystemExit(f"this measure needs two classes, which {self.name} does not have")
        return self

    def head(self, rows: int) -> "Data":
        return Data(self.name, row_view(self.X, 0, rows), self.y[:rows], self.X_test, self.y_test)

    def test_loss(self, model: Any) -> float:
        return log_loss(margins_of(model, self.X_test), self.y_test)


def row_view(
    X: csr_matrix, first: int = 0, last: int | None = None, width: int | None = None
) -> csr_matrix:
    """X[first:last] on X's own memory. SciPy's slicing and its constructor would copy."""
    indptr = X.indptr[first : None if last is None else last + 1]
    view = csr_matrix((len(indptr) - 1, width or X.shape[1]), dtype=X.dtype)
    entries = slice(indptr[0], indptr[-1])
    view.data, view.indices, view.indptr = X.data[entries], X.indices[entries], indptr - indptr[0]
    return view


def margins_of(model: Any, X: csr_matrix) -> np.ndarray:
    """Computed by SciPy, so that no trainer marks its own work."""
    return np.squeeze(X @ np.atleast_2d(model.coef_).T + model.intercept_)


def log_loss(margins: np.ndarray, y: np.ndarray) -> float:
    margins = margins.astype(np.float64)
    if not np.isfinite(margins).all():
        return np.inf
    if margins.ndim == 1:
        return float(np.logaddexp(0, -y * margins).mean())
    return float(-log_softmax(margins, axis=1)[np.arange(len(y)), y].mean())
