"""A trained linear model."""

import errno
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import expit, softmax

from .._data.labels import Task
from .._data.matrix import as_rows
from .._data.table_rows import TableRows
from .._errors import named
from .._features.encoder import Encoded, Encoder
from .._features.matrix import MatrixEncoder
from .._features.table.encoder import ColumnEncoder
from .._method.checks import check_integer
from .._method.losses import loss_of
from .._readers.columns import column_map_of
from . import model_file
from .archive import FilePath
from .blocks import joined, products
from .reports.reasons import Explainer, Explanation, explain_matrix, explain_table
from .scorecard import Scorecard

_SIGNS = np.array([-1.0, 1.0])  # of the margin, for each of two classes
_NO_SUCH_PATH = (errno.ENOENT, errno.ENOTDIR, errno.ENAMETOOLONG)


@dataclass(eq=False, repr=False, kw_only=True)
class Model:
    """What `train` and `load_model` return.

    coef_, intercept_
        Shapes (1, features) and (1,) for two classes; (classes, features) and (classes,) for more,
        and for several labels or targets; (features,) and (1,) for one regression target.
    factors_
        Shape (features, rank) for a factorisation machine; else None.
    classes_
        The sorted labels; the column numbers for multilabel data; None for regression.
    options
        The options of `train`, each automatic choice resolved.
    history
        A dict for each epoch: "epoch", "rows", "seconds", "loss", and "validation_loss" if any.
    columns
        The kind of each column, if the training data was a table; else None.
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
    factors_: np.ndarray | None = None
    _encoder: Encoder = field(default_factory=MatrixEncoder)
    _optimiser_state: dict[str, np.ndarray] = field(default_factory=dict)
    _curve: list[list[float]] = field(default_factory=list)  # rows and loss, within the epochs

    def __repr__(self) -> str:
        factors = "" if self.factors_ is None else f"{self.factors_.shape[1]} factors, "
        return (
            f"<Model: {self.options['loss']} loss, {self.coef_.shape[-1]} features, "
            f"{len(self.intercept_)} output(s), {factors}{self.coef_.dtype}>"
        )

    @property
    def index_base(self) -> int | None:
        return self._encoder.index_base

    @index_base.setter
    def index_base(self, base: int | None) -> None:
        self._encoder = replace(matrix_encoder(self), index_base=base)

    @property
    def hash_bits(self) -> int | None:
        return self._encoder.hash_bits

    @hash_bits.setter
    def hash_bits(self, bits: int | None) -> None:
        self._encoder = replace(matrix_encoder(self), hash_bits=bits)

    @property
    def columns(self) -> dict[str, str] | None:
        return self._encoder.kinds

    def top_features(self, n: int = 20) -> list[tuple[str, float]]:
        """The names and weights of the most influential features, the first being the most.

        A matrix's features are ranked by the size of their weights. A table's are ranked by that
        times the root of how often they occur. With several outputs, a name starts with its own.
        """
        n, found = check_integer("n", n, lowest=0), []
        outputs = range(len(self.intercept_)) if self.classes_ is None else self.classes_.tolist()
        for effects, spreads, name in self._encoder.candidates(feature_weights(self)):
            influence = (np.abs(effects) * spreads[:, None]).ravel()
            least = np.partition(influence, -n)[-n] if 0 < n < len(influence) else 0
            for place in np.flatnonzero((influence >= least) & (influence > 0)).tolist():
                found.append((influence[place], float(effects.flat[place]), name, place))
        found.sort(key=lambda each: -each[0])
        width = len(self.intercept_)
        return [
            (f"{outputs[place % width]}: " * (width > 1) + name(place // width), weight)
            for _, weight, name, place in found[:n]
        ]

    def explain(self, data: Any) -> Explanation:
        """Each column's share of each row's margin. Print the result for the main reasons.

        A table's shares are measured from a typical row, and a matrix's from a row of zeros.
        """
        if isinstance(encoder := self._encoder, ColumnEncoder):
            explainer = Explainer(scorecard_of(self))
            return explain_table(explainer, encoder, data, contents_of(self).output_names)
        self.decision_function(data)  # which checks it
        weights, factors = feature_weights(self), feature_factors(self)
        values, cells = explain_matrix(
            as_rows(encoder.encode(data).X, weights.dtype), weights, factors
        )
        ((_, _, name),) = encoder.candidates(weights)
        columns, baseline = list(map(name, range(len(weights)))), self.intercept_.astype(float)
        return Explanation.of(
            columns,
            values,
            baseline,
            lambda row, at, _: f"{cells[row, at]:.7g}",
            contents_of(self).output_names,
        )

    def effects(self, column: str, other: str | None = None) -> dict[str, Any]:
        """A column's whole effect on the margin, or that of a pair, ready for a DataFrame.

        The keys are the columns' names, for their ranges or values; "effect"; under a log link
        "relativity"; and "share", of the training rows. A date's cycles are named as in "day.hour".
        """
        from .reports.effects import as_columns

        names = [str(column)] if other is None else [str(column), str(other)]
        return as_columns(
            scorecard_of(self),
            names,
            contents_of(self).output_names,
            loss_of(self.options).has_log_link,
        )

    def plot(self, *columns: str | tuple[str, str]) -> Any:
        """A matplotlib figure of these columns' effects, or else of the most important ones.

        A pair, as in plot(("age", "region")), is drawn as a heat map.
        """
        from .reports.pictures import draw

        return draw(
            scorecard_of(self),
            columns,
            contents_of(self).output_names,
            loss_of(self.options).has_log_link,
        )

    def export(
        self,
        path: FilePath,
        format: str | None = None,
        *,
        dialect: str | None = None,
        table: str | None = None,
        sparse: bool = False,
    ) -> None:
        """Write the model for another program. What cannot be written exactly is refused.

        format
            "onnx", "sql" (a table's model) or "liblinear" (a matrix's). None: by the path's ending.
        dialect, table
            For SQL: "duckdb", "sqlite" or "postgres"; and the name of the table to score.
        sparse
            For a matrix in ONNX: take each row's indices and values, in place of dense rows.
        """
        from .export import write

        write(contents_of(self), path, format, dialect, table, sparse)

    def _repr_html_(self) -> str:
        from .reports.summary import as_html

        card = None if self.columns is None else scorecard_of(self)
        return as_html(repr(self).strip("<>"), card, self.history)

    def decision_function(self, X: Any) -> np.ndarray:
        """X·w + b, in the model's precision: a vector for one output, else a column for each."""
        return self._score(X, lambda _, margins: margins)

    def predict(self, X: Any) -> np.ndarray:
        """Labels as the caller gave them, a 0/1 matrix for multilabel data, or values."""
        return self._score(X, predictions_of)

    def predict_proba(self, X: Any) -> np.ndarray:
        """A column for each of `classes_`. Rows sum to 1, except for multilabel data."""
        check_gives_probabilities(self)
        return self._score(X, probabilities_of)

    def _score(self, X: Any, finish: Callable[["Model", np.ndarray], np.ndarray]) -> np.ndarray:
        margins = self._encoder.quick_margins(X, feature_weights(self), feature_factors(self))
        if margins is not None:
            return finish(self, _with_intercept(self, margins))
        try:
            return joined(
                finish(self, margins)
                for encoded in self._encoder.encode_parts(X)
                for _, margins in margin_blocks(self, encoded, X)
            )
        except OSError as error:
            raise _with_advice_on_text(error, X, self.columns or {}) from None

    def save(self, path: FilePath) -> None:
        """Write one .npz file at exactly this path. A failure leaves what was there."""
        model_file.write(path, contents_of(self))

    def __getstate__(self) -> dict[str, Any]:
        """Plain values only, so that pickles outlive changes to private classes."""
        state = vars(self) | {"_encoder": (self._encoder.kind, *self._encoder.to_plain())}
        state["_experience"] = state.pop("_optimiser_state")  # its name in pickles
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = {"_curve": [], "factors_": None} | state
        state["_optimiser_state"] = state.pop("_experience", {})
        if "_encoder" not in state:  # as the first release pickled it
            values = {name: state.pop(name) for name in ("index_base", "hash_bits")}
            state["_encoder"] = MatrixEncoder.kind, values, {}
        vars(self).update(state, _encoder=model_file.restore_encoder(*state["_encoder"]))


def load_model(path: FilePath) -> Model:
    """Read what `Model.save` wrote, in this release or an earlier one. No code in it is run."""
    return build_model(*model_file.read(path))


def build_model(
    weights: np.ndarray,
    intercept: np.ndarray,
    task: Task,
    options: dict[str, Any],
    history: list[dict[str, Any]],
    encoder: Encoder,
    optimiser_state: dict[str, np.ndarray] | None = None,
    curve: Sequence[list[float]] = (),
    factors: np.ndarray | None = None,
) -> Model:
    """Wrap weights of shape (features, outputs). `coef_` is a view of them, transposed."""
    return Model(
        coef_=weights[:, 0] if task.classes is None and task.outputs == 1 else weights.T,
        intercept_=intercept.copy(),
        classes_=task.classes,
        options=options,
        history=[dict(record) for record in history],
        multilabel=task.multilabel,
        factors_=factors,
        _encoder=encoder,
        _optimiser_state=optimiser_state or {},
        _curve=list(curve),
    )


def margin_blocks(
    model: Model, encoded: Encoded, X: Any = None
) -> Iterator[tuple[slice, np.ndarray]]:
    """`decision_function` of some rows, in blocks of bounded size, with the place of each."""
    weights = feature_weights(model)
    if isinstance(rows := encoded.X, TableRows):
        rows = rows.with_sparse(as_rows(rows.sparse, weights.dtype))
    else:
        rows = as_rows(rows, weights.dtype)
    check_width(model, rows.n_features, X)
    for place, margins in products(rows, weights, feature_factors(model)):
        if encoded.offsets is not None:
            margins += encoded.offsets[place, None]
        yield place, _with_intercept(model, margins)


def _with_intercept(model: Model, margins: np.ndarray) -> np.ndarray:
    margins += model.intercept_
    return margins[:, 0] if margins.shape[1] == 1 else margins


def predictions_of(model: Model, margins: np.ndarray) -> np.ndarray:
    if model.classes_ is None:
        return loss_of(model.options).predict(margins)
    if model.multilabel:
        return (margins > 0).astype(int)
    return model.classes_[(margins > 0).astype(int) if margins.ndim == 1 else margins.argmax(1)]


def probabilities_of(model: Model, margins: np.ndarray) -> np.ndarray:
    margins = margins.astype(np.float64)
    if margins.ndim == 1:
        return expit(margins[:, None] * _SIGNS)
    return expit(margins) if model.multilabel else softmax(margins, axis=1)


def check_gives_probabilities(model: Model) -> None:
    if not loss_of(model.options).gives_probabilities:
        needed, used = named("loss", "logistic"), named("loss", model.options["loss"])
        raise ValueError(f"probabilities need {needed}; this model has {used}")


def _with_advice_on_text(error: OSError, X: Any, kinds: dict[str, str]) -> OSError:
    """A string that names no file may have been meant as the text to score."""
    strings = X if isinstance(X, list | tuple) else [X]
    used = sorted((n for n in kinds if kinds[n] != "ignore"), key=lambda n: kinds[n] != "text")
    is_given = any(isinstance(each, str) and each == error.filename for each in strings)
    if not (used and is_given and error.errno in _NO_SUCH_PATH):
        return error
    row = "{" + f"{used[0]!r}: ..." + ", ..." * (len(used) > 1) + "}"
    advice = f"a string is taken as a path, so pass a row as {row}, and several as a list of those"
    return type(error)(error.errno, f"{error.strerror} ({advice})", error.filename)


def widened(model: Model, width: int) -> Model:
    """New data may bring new features, whose weights start at 0."""
    padding = [(0, 0)] * (model.coef_.ndim - 1) + [(0, width - model.coef_.shape[-1])]
    factors = None if model.factors_ is None else np.pad(model.factors_, [padding[-1], (0, 0)])
    return replace(model, coef_=np.pad(model.coef_, padding), factors_=factors)


def feature_weights(model: Model) -> np.ndarray:
    """The weights as the kernels take them; a copy only if the caller replaced `coef_`."""
    return np.ascontiguousarray(np.atleast_2d(model.coef_).T)


def feature_factors(model: Model) -> np.ndarray | None:
    """Likewise. The caller may have replaced them, and the kernels trust their shape."""
    if model.factors_ is None:
        return None
    factors = np.ascontiguousarray(model.factors_, model.coef_.dtype)
    if factors.ndim != 2 or (len(factors), 1) != (model.coef_.shape[-1], len(model.intercept_)):
        raise ValueError(f"coef_ has shape {model.coef_.shape}, but factors_ {factors.shape}")
    return factors


def scorecard_of(model: Model) -> Scorecard:
    if not isinstance(model._encoder, ColumnEncoder):
        raise ValueError("the model was trained on a matrix, whose effects are its coef_")
    parts = feature_weights(model), model.intercept_, feature_factors(model)
    return Scorecard(model._encoder.layout, *parts)


def contents_of(model: Model) -> model_file.Contents:
    parts = feature_weights(model), model.intercept_, task_of(model), model.options, model.history
    private = model._encoder, model._optimiser_state, model._curve
    return model_file.Contents(*parts, *private, feature_factors(model))


def task_of(model: Model) -> Task:
    return Task(model.classes_, len(model.intercept_), model.multilabel)


def matrix_encoder(model: Model | None) -> MatrixEncoder:
    encoder = MatrixEncoder() if model is None else model._encoder
    if not isinstance(encoder, MatrixEncoder):
        raise ValueError("the model was trained on a table, and goes on only with train_table")
    return encoder


def check_width(model: Model, n_features: int, X: Any = None) -> None:
    if n_features != model.coef_.shape[-1]:
        remedy = "; read the file with load_svmlight(path, like=model)" * bool(column_map_of(X))
        raise ValueError(
            f"X has {n_features} features but the model has {model.coef_.shape[-1]}{remedy}"
        )
