"""`train_table` as scikit-learn estimators. `adabatch_mp.sklearn` makes them public."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d

from ._errors import speaking
from ._method.losses import loss_named
from ._sklearn_encoder import TakesTables
from ._sklearn_options import ESTIMATOR, check_loss, gives_probabilities, workers_and_seed


class _TableEstimator(TakesTables):
    loss: str

    @speaking(ESTIMATOR)
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        """Return self."""
        from ._features.table.encoder import ColumnEncoder
        from ._training.tables.train import train_table

        if y is None:
            name = type(self).__name__
            raise ValueError(f"{name} requires y to be passed, but the target y is None")
        classifies, options = isinstance(self, ClassifierMixin), self.get_params(deep=False)
        check_loss(self.loss, classifies)
        options |= workers_and_seed(options.pop("n_jobs"), options.pop("random_state"))
        if sample_weight is not None and not hasattr(sample_weight, "name"):
            sample_weight = np.asarray(sample_weight)
        if (array := self._as_array(X)) is not None and not len(array):
            raise ValueError(f"X has no rows: its shape is {array.shape}")
        if not (hasattr(y, "name") and y.ndim == 1):  # a Series tells which column to leave out
            y = column_or_1d(y, warn=True)
        if classifies:
            check_classification_targets(np.asarray(y))
        self.model_ = train_table(
            self._as_table(X), y, weight=sample_weight, progress=False, **options
        )
        assert isinstance(self.model_._encoder, ColumnEncoder)
        self._learn_columns(X, self.model_._encoder)
        if classifies:
            self.classes_ = self.model_.classes_
        return self

    def _scored(self, X: Any, method: str) -> Any:
        check_is_fitted(self)
        score: Callable[[Any], Any] = getattr(self.model_, method)
        return score(self._as_fitted(X))

    def predict(self, X: Any) -> np.ndarray:
        """The predicted labels or values."""
        return self._scored(X, "predict")


class TableClassifier(ClassifierMixin, _TableEstimator):
    """`adabatch_mp.train_table` as a classifier. X is a table, or an array with columns x0, x1...

    The parameters are those of `train_table`, with `n_jobs` for `workers` and `random_state` for
    `seed`. `time` and `groups` name columns of X. Fitting sets `model_`, `classes_`, `columns_`,
    `n_features_in_`, and `feature_names_in_` if X has column names.
    """

    __module__ = "adabatch_mp.sklearn"

    def __init__(
        self,
        loss: str = "logistic",
        *,
        columns: Any = None,
        crosses: Any = "auto",
        factors: int | str | None = "auto",
        monotone: Any = None,
        time: str | None = None,
        groups: str | None = None,
        class_weight: Any = None,
        epochs: int | None = None,
        n_jobs: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.loss, self.columns, self.crosses, self.factors = loss, columns, crosses, factors
        self.monotone, self.time, self.groups, self.class_weight = (
            monotone,
            time,
            groups,
            class_weight,
        )
        self.epochs, self.n_jobs, self.random_state = epochs, n_jobs, random_state

    def decision_function(self, X: Any) -> np.ndarray:
        """The margins: a vector for two classes, else a column for each."""
        return self._scored(X, "decision_function")

    @available_if(gives_probabilities)
    def predict_proba(self, X: Any) -> np.ndarray:
        """A column for each of `classes_`. Only for the logistic loss."""
        return self._scored(X, "predict_proba")


class TableRegressor(RegressorMixin, _TableEstimator):
    """`train_table` as a regressor: see `TableClassifier`. `exposure` names a column."""

    __module__ = "adabatch_mp.sklearn"

    def __init__(
        self,
        loss: str = "squared",
        *,
        columns: Any = None,
        crosses: Any = "auto",
        factors: int | str | None = "auto",
        monotone: Any = None,
        time: str | None = None,
        groups: str | None = None,
        exposure: str | None = None,
        huber_delta: float = 1.0,
        quantile: float = 0.5,
        tweedie_power: float = 1.5,
        epochs: int | None = None,
        n_jobs: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.loss, self.columns, self.crosses, self.factors = loss, columns, crosses, factors
        self.monotone, self.time, self.groups, self.exposure = monotone, time, groups, exposure
        self.huber_delta, self.quantile, self.tweedie_power = huber_delta, quantile, tweedie_power
        self.epochs, self.n_jobs, self.random_state = epochs, n_jobs, random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = getattr(loss_named(self.loss), "has_log_link", False)
        return tags
