"""A trained linear model."""

import os
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import expit, softmax

from .._data.labels import Task
from .._data.matrix import as_rows, check_finite_rows
from .._readers.columns import ColumnMap, column_map_of


@dataclass(eq=False, repr=False, kw_only=True)
class Model:
    """What `train` and `load_model` return.

    coef_, intercept_
        Shapes (1, features) and (1,) for two classes; (classes, features) and (classes,) for more,
        and for several labels or targets; (features,) and (1,) for one regression target.
    classes_
        The sorted labels; the column numbers for multilabel data; None for regression.
    options
        The options of `train`, each automatic choice resolved.
    history
        A dict for each epoch: "epoch", "rows", "seconds", "loss", and "validation_loss" if any.
    index_base, hash_bits
        How a file's indices map to columns, if the training data came from a file; else None.
    """

    __module__ = "adabatch_mp"

    coef_: np.ndarray
    intercept_: np.ndarray
    classes_: np.ndarray | None
    options: dict[str, Any]
    history: list[dict[str, Any]] = field(default_factory=list)
    multilabel: bool = False
    index_base: int | None = None
    hash_bits: int | None = None

    def __repr__(self) -> str:
        return (
            f"<Model: {self.options['loss']} loss, {self.coef_.shape[-1]} features, "
            f"{len(self.intercept_)} output(s), {self.coef_.dtype}>"
        )

    def decision_function(self, X: Any) -> np.ndarray:
        """X·w + b, in the model's precision: a vector for one output, else a column for each."""
        weights = feature_weights(self)
        rows = as_rows(X, weights.dtype)
        check_columns(self, rows.n_features, column_map_of(X))
        margins = rows.margins(weights)
        check_finite_rows(rows, margins)
        margins += self.intercept_
        return margins[:, 0] if margins.shape[1] == 1 else margins

    def predict(self, X: Any) -> np.ndarray:
        """Labels as the caller gave them, a 0/1 matrix for multilabel data, or values."""
        margins = self.decision_function(X)
        if self.classes_ is None:
            return margins
        if self.multilabel:
            return (margins > 0).astype(int)
        return self.classes_[(margins > 0).astype(int) if margins.ndim == 1 else margins.argmax(1)]

    def predict_proba(self, X: Any) -> np.ndarray:
        """A column for each of `classes_`. Rows sum to 1, except for multilabel data."""
        if self.options["loss"] != "logistic":
            raise ValueError(
                f"probabilities need loss='logistic'; this model has loss={self.options['loss']!r}"
            )
        margins = self.decision_function(X).astype(np.float64)
        if margins.ndim == 1:
            return expit(np.stack([-margins, margins], axis=1))
        return expit(margins) if self.multilabel else softmax(margins, axis=1)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one .npz file at exactly this path. A failure leaves what was there."""
        from .model_file import save_model

        save_model(self, path)


def build_model(
    weights: np.ndarray,
    intercept: np.ndarray,
    task: Task,
    options: dict[str, Any],
    history: list[dict[str, Any]],
    column_map: ColumnMap | None,
) -> Model:
    """Wrap weights of shape (features, outputs). `coef_` is a view of them, transposed."""
    return Model(
        coef_=weights[:, 0] if task.classes is None and task.outputs == 1 else weights.T,
        intercept_=intercept.copy(),
        classes_=task.classes,
        options=options,
        history=[dict(record) for record in history],
        multilabel=task.multilabel,
        index_base=column_map.index_base if column_map else None,
        hash_bits=column_map.hash_bits if column_map else None,
    )


def widened(model: Model, width: int) -> Model:
    """New data may bring new features, whose weights start at 0."""
    padding = [(0, 0)] * (model.coef_.ndim - 1) + [(0, width - model.coef_.shape[-1])]
    return replace(model, coef_=np.pad(model.coef_, padding))


def feature_weights(model: Model) -> np.ndarray:
    """The weights as the kernels take them; a copy only if the caller replaced `coef_`."""
    return np.ascontiguousarray(np.atleast_2d(model.coef_).T)


def task_of(model: Model) -> Task:
    return Task(model.classes_, len(model.intercept_), model.multilabel)


def column_map_kept(model: Model | None) -> ColumnMap | None:
    if model is None or model.index_base is None:
        return None
    return ColumnMap(model.index_base, model.hash_bits)


def check_columns(model: Model, n_features: int, column_map: ColumnMap | None) -> None:
    advice = "; read the file with load_svmlight(path, like=model)" if column_map else ""
    if n_features != model.coef_.shape[-1]:
        raise ValueError(
            f"X has {n_features} features but the model has {model.coef_.shape[-1]}{advice}"
        )
    if column_map and (column_map_kept(model) or column_map) != column_map:
        raise ValueError(f"X was read with {column_map}, unlike the model's data{advice}")
