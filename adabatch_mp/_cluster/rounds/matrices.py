"""Partitions that are matrices. Each comes as (X, y, sample_weight, exposure)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._data.labels import Task, check_sample_weight, check_y, find_task
from ..._data.matrix import as_rows
from ..._data.problem import Problem, check_problem
from ..._errors import blaming
from ..._features.encoder import Encoder
from ..._method.options import Extras, Request
from ..._model.model import check_width, matrix_encoder, task_of
from ..._training.source import check_validation, check_validation_width
from .sources import Encoding, PartitionedData, RawRows


@dataclass
class RawMatrixRows(RawRows):
    X: sp.csr_matrix
    y: np.ndarray
    sample_weight: np.ndarray | None
    exposure: np.ndarray | None
    classifies: bool

    def __len__(self) -> int:
        return len(self.y)

    def take(self, rows: np.ndarray) -> "RawMatrixRows":
        parts = self.X, self.y, self.sample_weight, self.exposure
        X, y, weight, exposure = (None if part is None else part[rows] for part in parts)
        return RawMatrixRows(X, y, weight, exposure, self.classifies)  # type: ignore[arg-type]

    def first_rows(self) -> dict[Any, int]:
        if not self.classifies or self.y.ndim > 1:
            return {}
        labels, rows = np.unique(self.y, return_index=True)
        return dict(zip(labels.tolist(), rows.tolist(), strict=True))


def _open(request: Request, width: int, task: Task | None, partition: Any, number: int) -> RawRows:
    """The task is that of the model that is continued."""
    X, y, sample_weight, exposure = partition
    classifies = request.loss_traits.classifies
    if not sp.issparse(X) and hasattr(X, "tocsr"):  # an array of the package `sparse`
        X = X.tocsr()
    if not X.shape[0] and not len(y):
        return RawMatrixRows(sp.csr_matrix((0, width)), np.empty(0), None, None, classifies)
    with blaming(f"partition {number}"):
        if X.shape[1:] != (width,):
            raise ValueError(f"X has shape {X.shape}, but should have {width} columns")
        # All of it is checked now, while an error can still give a row's own number.
        plain = replace(request, class_weight=None)
        dtype = check_problem(X, y, sample_weight, plain, task, exposure=exposure).dtype
    n = X.shape[0]
    exposure = None if exposure is None else np.broadcast_to(np.asarray(exposure, float), n)
    y, sample_weight = check_y(y, n, classifies), check_sample_weight(sample_weight, n)
    return RawMatrixRows(sp.csr_matrix(X, dtype=dtype), y, sample_weight, exposure, classifies)


@dataclass(frozen=True)
class MatrixEncoding(Encoding):
    encoder: Encoder
    task: Task
    dtype: np.dtype

    def problem(self, pieces: Sequence[Any], request: Request) -> tuple[Problem, None]:
        X = pieces[0].X if len(pieces) == 1 else sp.vstack([piece.X for piece in pieces], "csr")
        if not X.shape[0]:
            rows = as_rows(X, self.dtype)
            return Problem(rows, np.empty((0, 1)), None, np.empty(0), self.task), None
        y, weights, exposure = (_joined(pieces, n) for n in ("y", "sample_weight", "exposure"))
        return check_problem(X, y, weights, request, self.task, self.dtype, exposure), None


class Matrices(PartitionedData):
    def __init__(self, width: int, request: Request, extras: Extras) -> None:
        self.request, self.extras, init = request, extras, extras.init
        self.encoder, self.task = matrix_encoder(init), init and task_of(init)
        if init:
            check_width(init, width)
        self.opener = partial(_open, request, width, self.task)

    def plan(self, sample: Sequence[Any], rows: int) -> MatrixEncoding:
        if len({(piece.y.dtype.kind in "US", piece.y.shape[1:]) for piece in sample}) > 1:
            raise ValueError("the partitions of y differ in their type or their number of columns")
        task = self.task or find_task(_joined(sample, "y"), self.request.loss_traits.classifies)
        return MatrixEncoding(self.encoder, task, np.result_type(*{p.X.dtype for p in sample}))

    def validation(self, encoding: MatrixEncoding, problem: Problem) -> Problem | None:
        held_out = check_validation(self.extras.validation, problem, self.request, self.encoder)
        check_validation_width(held_out, problem)
        return held_out


def _joined(pieces: Sequence[RawMatrixRows], name: str) -> Any:
    arrays = [getattr(piece, name) for piece in pieces]
    return None if arrays[0] is None else np.concatenate(arrays)
