"""scikit-learn estimators, thin over `train`."""

import inspect
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import log_expit, log_softmax

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.model_selection import train_test_split
    from sklearn.utils import check_array, check_consistent_length
    from sklearn.utils.metaestimators import available_if
    from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    raise ImportError(
        "adabatch_mp.sklearn needs scikit-learn 1.6 or later: pip install 'adabatch-mp[sklearn]'"
    ) from error

from ._data.labels import Task, check_classes, check_sample_weight, check_y, find_task
from ._data.matrix import as_rows, keep_sparse
from ._errors import speaking
from ._features.matrix import MatrixEncoder
from ._method.losses import LOSSES, loss_named
from ._method.options import Extras, Request, check_arguments, lists_arguments, refuse_unknown
from ._model.model import Model, build_model, check_width, matrix_encoder
from ._sklearn_encoder import TableEncoder
from ._sklearn_options import (
    ESTIMATOR,
    STAND_INS,
    check_loss,
    gives_probabilities,
    workers_and_seed,
)
from ._sklearn_tables import TableClassifier, TableRegressor
from ._solvers.solver import Pace
from ._training.partial import learn_batch
from ._training.train import train

__all__ = [
    "AdaBatchClassifier",
    "AdaBatchRegressor",
    "TableClassifier",
    "TableEncoder",
    "TableRegressor",
]

# The parameters that stand in for options of `train`, or have none there.
_OWN_PARAMETERS = {
    "early_stopping": False,
    "validation_fraction": 0.1,
    "n_iter_no_change": 5,
    "warm_start": False,
    "random_state": Request.seed,
    "n_jobs": Request.workers,
    "verbose": 0,
}


def _lists_parameters(classifies: bool) -> Any:
    replaced = [*STAND_INS, *vars(Extras())]
    of_other_losses = [loss.option for loss in LOSSES.values() if loss.classifies != classifies]
    return lists_arguments(
        [*replaced, *filter(None, of_other_losses), *["class_weight"] * (not classifies)],
        _OWN_PARAMETERS,
    )


class _Estimator(BaseEstimator):
    # Fitting replaces these. They serve as they are if the caller has set `coef_` by hand.
    _model: Any = None
    _pace: tuple[Any, ...] = ()

    @property
    def _classifies(self) -> bool:
        return isinstance(self, ClassifierMixin)

    @speaking(ESTIMATOR)
    def _keep(self, init: Any, given: dict[str, Any]) -> None:
        parameters = dict(list(inspect.signature(init).parameters.items())[1:])
        refuse_unknown(given, parameters)
        for name, parameter in parameters.items():
            setattr(self, name, given.get(name, parameter.default))

    @speaking(ESTIMATOR)
    def set_params(self, **parameters: Any) -> Any:
        """Set parameters, or say what to write for one of another estimator. Return self."""
        try:
            own = [name.partition("__")[0] for name in parameters]  # a subclass may nest others
            refuse_unknown(own, self._get_param_names())
        except TypeError as error:
            raise ValueError(f"Invalid parameter for {type(self).__name__}: {error}") from None
        return super().set_params(**parameters)

    @property
    def penalty(self) -> str | None:
        """`l1` and `l2` in scikit-learn's terms. By "l1", SelectFromModel keeps all non-zeros."""
        if self.l1:
            return "elasticnet" if self.l2 else "l1"
        return "l2" if self.l2 else None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A parameter that was added after the pickle was made takes its default."""
        ours = AdaBatchClassifier if self._classifies else AdaBatchRegressor
        super().__setstate__(ours().get_params() | state)
        if self._model and np.array_equal(self._model.coef_, state.get("coef_", ())):
            self._model.coef_ = self.coef_  # joblib loads one array as two

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        if tags.classifier_tags:
            tags.classifier_tags.multi_label = True
        else:
            tags.target_tags.multi_output = True
            tags.target_tags.positive_only = getattr(loss_named(self.loss), "has_log_link", False)
        return tags

    @property
    def model_(self) -> Model:
        """The fitted `Model`, with its `options`, `history` and `save`. It shares `coef_`."""
        check_is_fitted(self, ["coef_", "intercept_"])
        coef = sp.csr_matrix(self.coef_).toarray() if sp.issparse(self.coef_) else self.coef_
        coef = np.asarray(coef)
        coef = coef.astype(np.float32 if coef.dtype == np.float32 else np.float64, copy=False)
        outputs, intercept = len(np.atleast_2d(coef)), np.ravel(self.intercept_).astype(coef.dtype)
        if coef.ndim not in (1, 2) or len(intercept) not in (1, outputs):
            raise ValueError(f"coef_ has shape {coef.shape}, but intercept_ {intercept.shape}")
        classes = None
        if self._classifies:
            classes = np.array(list(getattr(self, "classes_", range(max(2, outputs)))))
            if classes.shape != (max(2, outputs),):
                raise ValueError(f"coef_ has shape {coef.shape}, but classes_ {classes.shape}")
        intercept = np.resize(intercept, outputs)
        parts: dict[str, Any] = {"coef_": coef, "intercept_": intercept, "classes_": classes}
        if self._model is None:
            return Model(**parts, options=dict(vars(check_arguments(self._options())[0])))
        if self.coef_ is not self._model.coef_:  # what training learnt was about other weights
            parts["_optimiser_state"] = {}
        return replace(self._model, **parts)

    @speaking(ESTIMATOR)
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        """Train from zero, or with `warm_start` from the present weights. Return self."""
        options = self._options()
        init = self.model_ if self.warm_start and hasattr(self, "coef_") else None
        rows, y = self._check_data(X, y, first=init is None)
        if self.early_stopping:
            check_consistent_length(rows, y)
            weights = check_sample_weight(sample_weight, len(y))
            kept, held = train_test_split(
                np.arange(len(y)),
                test_size=self.validation_fraction,
                random_state=options["seed"] % 2**32,
                stratify=y if self._classifies and y.ndim == 1 else None,
            )
            kept.sort()
            rows = rows.tocsr() if sp.issparse(rows) else rows
            options |= {"validation": (rows[held], y[held]), "patience": self.n_iter_no_change}
            rows, y, sample_weight = rows[kept], y[kept], None if weights is None else weights[kept]
        model = train(rows, y, sample_weight=sample_weight, init=init, **options)
        return self._adopt(X, model, Pace())

    def predict(self, X: Any) -> np.ndarray:
        """The predicted labels or values."""
        check_is_fitted(self, ["coef_", "classes_"] if self._classifies else ["coef_"])
        return self.model_.predict(self._check_X(X))

    @speaking(ESTIMATOR)
    def _learn_batch(self, X: Any, y: Any, sample_weight: Any, classes: Any = None) -> Any:
        options, first = self._options(), not hasattr(self, "coef_")
        if self.early_stopping:
            raise ValueError("early_stopping does not go with partial_fit")
        rows, y = self._check_data(X, y, first)
        if first:
            model, pace = _zero_model(rows, y, classes) if self._classifies else None, Pace()
        else:
            model, pace = self.model_, Pace(*self._pace)
            if classes is not None and not np.array_equal(
                np.unique(classes), np.sort(self.classes_)
            ):
                raise ValueError(f"classes={classes!r} differs from the earlier {self.classes_!r}")
            learnt = model.history or model.coef_.any() or model.intercept_.any()
            if not (learnt or self._classifies):
                model = None  # no row has had any weight, so the intercept has yet to be found
        return self._adopt(X, *learn_batch(model, pace, rows, y, sample_weight, options))

    def _adopt(self, X: Any, model: Model, pace: Pace) -> Any:
        """Store a result. Nothing is stored earlier, so a failed call changes nothing."""
        if not self._is_like_before(X):
            validate_data(self, X, skip_check_array=True)
        model = replace(model, _encoder=matrix_encoder(model).learn(X))  # `train` saw a bare array
        self._model, self._pace = model, tuple(vars(pace).values())
        self.coef_: np.ndarray = model.coef_
        self.intercept_: np.ndarray = model.intercept_
        self.n_iter_ = len(model.history)
        if model.classes_ is not None:
            self.classes_ = model.classes_
        return self

    def _options(self) -> dict[str, Any]:
        kind: type = type(self)
        options = {name: getattr(self, name) for name in _parameter_names(kind)}
        for name in ("warm_start", "early_stopping", "validation_fraction", "n_iter_no_change"):
            del options[name]
        check_loss(self.loss, self._classifies)
        options |= workers_and_seed(options.pop("n_jobs"), options.pop("random_state"))
        progress = bool(options.pop("verbose"))
        return options | {"progress": progress}

    def _check_X(self, X: Any) -> Any:
        rows = _as_array(X)
        if not self._is_like_before(X):
            validate_data(self, X, reset=False, skip_check_array=True)
        return rows

    def _is_like_before(self, X: Any) -> bool:
        """`validate_data` then has nothing to do, and takes long to find that out."""
        same_width = _is_plain(X) and X.shape[1] == getattr(self, "n_features_in_", None)
        return same_width and not hasattr(self, "feature_names_in_")

    def _check_data(self, X: Any, y: Any, first: bool) -> tuple[Any, np.ndarray]:
        if y is None:
            name = type(self).__name__
            raise ValueError(f"{name} requires y to be passed, but the target y is None")
        rows = _as_array(X) if first else self._check_X(X)
        if not first:
            model = self.model_
            model._encoder.encode(X)  # refuses a file that was read in another way
            check_width(model, rows.shape[1], X)
        y = y.toarray() if sp.issparse(y) else y
        if self._classifies and np.asarray(y).shape[1:] == (1,):
            y = column_or_1d(y, warn=True)
        return rows, check_y(y, rows.shape[0], self._classifies)


@cache
def _parameter_names(estimator: Any) -> list[str]:
    return estimator._get_param_names()


def _is_plain(X: Any) -> bool:
    """A matrix that `check_array` would return as it is."""
    plain = type(X) in (np.ndarray, sp.csr_matrix, sp.csr_array)
    return plain and X.ndim == 2 and X.dtype.kind == "f" and 0 not in X.shape


def _as_array(X: Any) -> Any:
    if _is_plain(X):
        return X
    # `train` checks the values itself. That is faster, and names the row at fault.
    return check_array(keep_sparse(X), input_name="X", accept_sparse=True, ensure_all_finite=False)


def _zero_model(X: Any, y: np.ndarray, classes: Any) -> Model:
    if classes is None:
        raise ValueError("classes must be passed on the first call to partial_fit")
    classes = check_classes(classes)
    task = find_task(y, classifies=True) if y.ndim == 2 else Task.of_classes(classes)
    weights = np.zeros((X.shape[1], task.outputs), as_rows(X).values.dtype)
    return build_model(weights, weights[0], task, {}, [], MatrixEncoder())


class AdaBatchClassifier(ClassifierMixin, _Estimator):
    """A linear classifier for two classes, many classes, or a 0/1 matrix of labels.

    The parameters are the options of `adabatch_mp.train`, and:

    n_jobs
        `workers`. None: as many as pay off. -1: all CPUs; -2: all but one.
    random_state
        `seed`; also a RandomState, or None for NumPy's global one.
    warm_start
        `fit` goes on from the present weights.
    early_stopping, validation_fraction, n_iter_no_change
        Hold out this share of the rows, and stop after so many epochs without a gain on them.
    verbose
        Show a progress bar.

    Fitting sets `coef_`, `intercept_`, `classes_`, `n_iter_` (epochs run), `n_features_in_`,
    `feature_names_in_` if X has column names, and `model_`.
    """

    @_lists_parameters(classifies=True)
    def __init__(self, loss: str = Request.loss, **parameters: Any) -> None:
        self._keep(AdaBatchClassifier.__init__, parameters | {"loss": loss})

    def partial_fit(self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None) -> Any:
        """Make one pass over a batch. The first call needs all the `classes`. Return self."""
        return self._learn_batch(X, y, sample_weight, classes)

    def decision_function(self, X: Any) -> np.ndarray:
        """X·w + b: a vector for two classes, else a column for each."""
        return self.model_.decision_function(self._check_X(X))

    @available_if(gives_probabilities)
    def predict_proba(self, X: Any) -> np.ndarray:
        """A column for each of `classes_`. Only for the logistic loss."""
        return self.model_.predict_proba(self._check_X(X))

    @available_if(gives_probabilities)
    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of `predict_proba`, finite even where that rounds to 0."""
        margins = self.decision_function(X).astype(np.float64)
        if margins.ndim == 1:
            return log_expit(np.stack([-margins, margins], axis=1))
        return log_expit(margins) if self.model_.multilabel else log_softmax(margins, axis=1)


class AdaBatchRegressor(RegressorMixin, _Estimator):
    """A linear regressor for one target or several, with any of the regression losses.

    For counts with an exposure, fit `y / exposure` with `sample_weight=exposure`.

    The parameters and attributes are those of `AdaBatchClassifier`, without the classes.
    """

    @_lists_parameters(classifies=False)
    def __init__(self, loss: str = "squared", **parameters: Any) -> None:
        self._keep(AdaBatchRegressor.__init__, parameters | {"loss": loss})

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        """Make one pass over a batch. Return self."""
        return self._learn_batch(X, y, sample_weight)
