"""Malformed and extreme input gives a correct model or a clear error, never a stray access."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from adabatch_mp import DivergenceError, train

from ..support import reference
from ..support.reference import LOSSES, MODES, weights_of

quick = settings(max_examples=150, deadline=None, derandomize=True, database=None)
SETTINGS = {"epochs": 2, "step_size": 0.01, "workers": 1}
NAMES_A_CAUSE = r"\b(X|y|sample_weight|class_weight|weight)\b"
EXTREMES = [5e-324, 1e-300, 1e-158, 1e-150, 1e-40, 1e-20, 1e18, 3e38, 1e150, 5e153, 1e308]
STRAY = st.integers(-2, 7) | st.sampled_from([2**31 - 1, -(2**31), 2**32, 2**63 - 1, -(2**63)])
modes = st.sampled_from(list(MODES))


@st.composite
def compressed(draw):
    """A CSR or CSC matrix in any order, perhaps spoilt, and its dense form if it is sound."""
    lines, width = draw(st.integers(2, 5)), draw(st.integers(2, 5))
    rows = [draw(st.lists(st.integers(0, width - 1), max_size=6)) for _ in range(lines)]
    parts = {"indices": [k for row in rows for k in row], "indptr": [0]}
    parts["indptr"] += np.cumsum([len(row) for row in rows]).tolist()
    parts["data"] = [draw(st.integers(-2, 2)) for _ in parts["indices"]]
    for name in draw(st.lists(st.sampled_from(list(parts)), max_size=2)):
        at = draw(st.integers(0, len(parts[name])))
        new = draw(st.lists(st.integers(-2, 2) if name == "data" else STRAY, max_size=1))
        parts[name][at : at + draw(st.integers(0, 1))] = new

    by_rows = draw(st.booleans())
    matrix = sp.csr_matrix((lines, width)) if by_rows else sp.csc_matrix((width, lines))
    for name, values in parts.items():
        dtype = float if name == "data" else draw(st.sampled_from([np.int32, np.int64]))
        setattr(matrix, name, np.array(values, np.int64).astype(dtype))
    dense = densify(matrix.data, matrix.indices.tolist(), matrix.indptr.tolist(), lines, width)
    return matrix, dense if by_rows or dense is None else dense.T


def densify(data, indices, indptr, lines, width):
    if len(indptr) != lines + 1 or indptr[0] or indptr != sorted(indptr):
        return None
    if not indptr[-1] <= len(indices) == len(data):
        return None
    dense = np.zeros((lines, width))
    for line in range(lines):
        for at in range(indptr[line], indptr[line + 1]):
            if not 0 <= indices[at] < width:
                return None
            dense[line, indices[at]] += data[at]
    return dense


@settings(quick, max_examples=300)
@given(compressed(), modes)
def test_any_structure_is_read_correctly_or_refused(case, mode):
    matrix, dense = case
    y = np.arange(matrix.shape[0]) % 2
    other = train(np.eye(*matrix.shape) + 1, y, **SETTINGS)
    if dense is None:
        with pytest.raises(ValueError, match=r"^X "):
            train(matrix, y, mode=mode, **SETTINGS)
        with pytest.raises(ValueError, match=r"^X "):
            other.predict(matrix)
        return
    model = train(matrix, y, mode=mode, **SETTINGS)
    # Adagrad turns a gradient that cancels to a rounding error into a step of 1e-6·γ.
    expected = reference.fit(dense, y, model.options).weights
    np.testing.assert_allclose(
        weights_of(model), expected, atol=1e-6 if mode == "adagrad" else 1e-9
    )
    margins = dense @ other.coef_[0] + other.intercept_
    np.testing.assert_allclose(other.decision_function(matrix), margins, atol=1e-12)


def finite_or_refused(X, y, **options):
    """Return the model, which is finite, or None after an error that names a cause."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # advice; NumPy's warnings stay errors
        try:
            model = train(X, y, workers=1, **options)
        except DivergenceError:
            if options.get("step_size") is None:
                raise
            return None
        except (TypeError, ValueError) as error:
            pytest.ExceptionInfo.from_exception(error).match(NAMES_A_CAUSE)
            return None
    assert np.isfinite(weights_of(model)).all()
    return model


ORDINARY = st.sampled_from([0.0, 1.0, -1.0, 2.5])
NUMBERS = ORDINARY | st.sampled_from(EXTREMES)


@quick
@given(
    arrays(float, (4, 2), elements=NUMBERS)
    | st.builds(np.multiply, arrays(float, (4, 2), elements=st.floats(-1, 1)), NUMBERS),
    arrays(float, 4, elements=NUMBERS),
    st.none() | arrays(float, 4, elements=NUMBERS.map(abs)),
    st.sampled_from([np.float32, np.float64]),
    modes,
    st.sampled_from(LOSSES),
    st.sampled_from([None, 0.1]),
)
def test_extreme_values(X, values, weights, dtype, mode, loss, step_size):
    with np.errstate(over="ignore"):
        X = X.astype(dtype)
    y = values if loss in reference.REGRESSION else [0, 1, 0, 1]
    options = {"mode": mode, "loss": loss, "step_size": step_size, "epochs": 2}
    finite_or_refused(X, y, sample_weight=weights, **options)


LABELS = st.sampled_from(
    [0, 1, -1, 2, True, 1.0, 0.5, np.nan, np.inf, 2**63, 2**63 + 1, 2**70, 1j, None, "a", "", b"a"]
)


@settings(quick, max_examples=300)
@given(st.lists(LABELS | st.lists(LABELS, max_size=2), min_size=3, max_size=3), st.booleans())
def test_any_labels_are_kept_apart_or_refused(labels, boxed):
    y = np.fromiter(labels, object) if boxed else labels
    model = finite_or_refused(np.eye(3), y, epochs=50, step_size=1.0)
    if model is not None:
        expected = [label[0] if np.shape(label) == (1,) else label for label in labels]
        assert model.predict(np.eye(3)).tolist() == expected


@quick
@given(
    st.fixed_dictionaries(
        {"mode": modes, "loss": st.sampled_from(LOSSES), "epochs": st.integers(1, 3)},
        optional={
            "batch_size": st.sampled_from([1, 2, 2**31, 2**63 - 1]),
            "seed": st.sampled_from([2**32, 2**64 - 1]),
            "fit_intercept": st.booleans(),
            "penalty_weighting": st.just("frequency"),
            **dict.fromkeys(["step_size", "l2", "l1", "huber_delta"], st.sampled_from(EXTREMES)),
        },
    ),
    st.sampled_from([np.float32, np.float64]),
)
def test_extreme_options(options, dtype):
    X, y = reference.small_problem(rows=9, features=5)
    y += options["loss"] == "gamma"  # which refuses 0
    if options["mode"] in ("sgd", "hogwild"):
        options.pop("batch_size", None)
    assert finite_or_refused(X.astype(dtype), y, **options) or "step_size" in options
