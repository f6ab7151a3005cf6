"""A table's encoding as a scikit-learn transformer. `adabatch_mp.sklearn` makes it public."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import check_array
from sklearn.utils.multiclass import type_of_target
from sklearn.utils.validation import check_is_fitted

from ._errors import warn
from ._features.table.encoder import ColumnEncoder
from ._features.table.naming import feature_name
from ._method.options import check_arguments

MOST_NUMBERED_CLASSES = 30  # more distinct numbers than this are taken for amounts


class TakesTables(BaseEstimator):
    """An estimator whose X is a table, or an array whose columns are taken by position."""

    _encoder: ColumnEncoder

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.string = tags.input_tags.categorical = tags.input_tags.allow_nan = True
        return tags

    def _as_table(self, X: Any) -> Any:
        array = self._as_array(X)
        return X if array is None else dict(zip(_numbered(array.shape[1]), array.T, strict=True))

    def _learn_columns(self, X: Any, encoder: ColumnEncoder) -> None:
        array, names = self._as_array(X), _frame_names(X)
        self._encoder, self.columns_ = encoder, encoder.kinds
        names = names or (list(self.columns_) if array is None else _numbered(array.shape[1]))
        self.n_features_in_ = len(names)
        self.__dict__.pop("feature_names_in_", None)
        if array is None and all(isinstance(name, str) for name in names):
            self.feature_names_in_ = np.array(names, object)

    def _has_names(self) -> bool:
        """An earlier release's pickle has x0, x1... as the names of an array's columns."""
        names = list(getattr(self, "feature_names_in_", ()))
        return names != _numbered(len(names))

    def _as_array(self, X: Any) -> np.ndarray | None:
        """None for a table whose columns have names. A Series is refused, as a vector is."""
        if isinstance(X, list | tuple) and X and isinstance(X[0], list | tuple | np.ndarray):
            X = np.array(X, object)  # each cell keeps its own type
        is_table = _frame_names(X) is not None or getattr(getattr(X, "dtype", None), "names", None)
        if is_table or not (hasattr(X, "__array__") or sp.issparse(X)):
            return None
        if not sp.issparse(X) and (X := np.asanyarray(X)).ndim == 1:
            raise ValueError(
                f"{type(self).__name__} takes a table, and X has 1 dimension. Reshape your data: "
                "select a column as frame[['name']], or use array.reshape(-1, 1)"
            )
        if isinstance(X, np.ma.MaskedArray) and X.ndim == 2:
            return X  # `check_array` would drop the mask
        checks = {"dtype": None, "ensure_all_finite": False, "ensure_min_samples": 0}
        return check_array(X, estimator=self, input_name="X", **checks)

    def _as_fitted(self, X: Any) -> Any:
        """X, with the names that its columns had in `fit`."""
        array, names, own = self._as_array(X), _frame_names(X), type(self).__name__
        inputs = set(self._encoder.layout.inputs)
        if array is not None:
            columns = list(array.T)
        elif names is None or self._has_names() or inputs <= {*map(str, names)}:
            return X
        elif hasattr(X, "iloc"):
            columns = [X.iloc[:, place] for place in range(len(names))]
        else:
            columns = [X[name] for name in names]
        if len(columns) != self.n_features_in_:
            raise ValueError(
                f"X has {len(columns)} features, but {own} is expecting {self.n_features_in_} "
                "features as input"
            )
        if self._has_names():
            warn(f"X does not have valid feature names, but {own} was fitted with feature names")
        elif names and all(isinstance(name, str) for name in names):
            warn(f"X has feature names, but {own} was fitted without feature names")
        # A column of structs has become several.
        is_flat = len(self.columns_) == self.n_features_in_
        fitted = self.columns_ if is_flat else getattr(self, "feature_names_in_", self.columns_)
        return dict(zip(fitted, columns, strict=False))


class TableEncoder(TransformerMixin, TakesTables):
    """The encoding of `adabatch_mp.train_table`, from a raw table to a sparse matrix.

    columns, crosses
        As for `train_table`. Crosses ("auto" or "pairs") are searched for only if `fit` is given y.
    loss
        That of the model to follow. None: "logistic" if y looks like classes, else "squared".

    Fitting sets `columns_`, the kind of each column, `n_features_in_`, and `feature_names_in_` if X
    has column names. An array's columns are called x0, x1 and so on. Columns are matched by name
    if both `fit` and `transform` are given names, and otherwise by position.
    """

    __module__ = "adabatch_mp.sklearn"

    def __init__(self, columns: Any = None, crosses: Any = "auto", loss: str | None = None) -> None:
        self.columns, self.crosses, self.loss = columns, crosses, loss

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = []
        return tags

    def fit(self, X: Any, y: Any = None) -> Any:
        """Fix the encoding. Return self."""
        from ._training.tables.reader import plan_features
        from ._training.tables.spec import TableSpec

        request, _ = check_arguments({"loss": self.loss or _usual_loss(y)})
        spec = TableSpec(y, columns=self.columns, crosses=self.crosses)
        self._learn_columns(X, plan_features(self._as_table(X), spec, request))
        return self

    def transform(self, X: Any) -> Any:
        """A CSR matrix of float32."""
        check_is_fitted(self)
        rows = self._encoder.encode(self._as_fitted(X)).X.copy()
        parts = rows.values, rows.indices, np.append(0, rows.spans[:, 1])
        return sp.csr_matrix(parts, shape=(len(rows), rows.n_features))

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """A name for each column of the matrix. `input_features` names the columns of an array."""
        check_is_fitted(self)
        layout = self._encoder.layout
        if input_features is not None:
            given = list(map(str, input_features))
            if self._has_names() and given != list(self.feature_names_in_):
                raise ValueError("input_features is not equal to feature_names_in_")
            if len(given) != self.n_features_in_:
                raise ValueError(
                    "input_features should have length equal to number of features "
                    f"({self.n_features_in_}), got {len(given)}"
                )
            new = {} if self._has_names() else dict(zip(self.columns_, given, strict=False))
            columns = (each._replace(name=new.get(each.name, each.name)) for each in layout.columns)
            layout = replace(layout, columns=tuple(columns))
        return np.array([feature_name(layout, each) for each in range(layout.starts[-1])], object)


def _frame_names(X: Any) -> list[Any] | None:
    """Of a frame of pandas, polars or Arrow."""
    if len(getattr(X, "shape", ())) != 2 or not hasattr(type(X), "columns"):
        return None
    return list(X.column_names if hasattr(type(X), "column_names") else X.columns)


def _numbered(width: int) -> list[str]:
    """The names that scikit-learn gives an array's columns."""
    return [f"x{number}" for number in range(width)]


def _usual_loss(y: Any) -> str:
    if y is None:
        return "squared"
    if (y := np.asarray(y)).dtype.kind in "iuf" and len(np.unique(y)) > MOST_NUMBERED_CLASSES:
        return "squared"
    return "squared" if type_of_target(y).startswith("continuous") else "logistic"
