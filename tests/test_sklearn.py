import copy
import io
import pickle
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

pytest.importorskip("sklearn")

from sklearn.feature_extraction import FeatureHasher
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression, Ridge, SGDClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

from adabatch_mp import DivergenceError, load_model, load_svmlight, train
from adabatch_mp._parallel.topology import usable_cpu_count
from adabatch_mp.datasets import make_sparse_classification
from adabatch_mp.sklearn import AdaBatchClassifier, AdaBatchRegressor

X, y = make_sparse_classification(3000, 500, 10, dtype=np.float64)
FIXED = {"epochs": 3, "batch_size": 16, "step_size": 0.5}
STOCHASTIC = {
    f"check_sample_weight_equivalence_on_{kind}_data": "a weighted row is one step, not several"
    for kind in ("dense", "sparse")
}


@parametrize_with_checks(
    [AdaBatchClassifier(), AdaBatchRegressor()], expected_failed_checks=lambda _: STOCHASTIC
)
@pytest.mark.filterwarnings("ignore::UserWarning")  # as in scikit-learn's own runs of these
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("kind", [AdaBatchClassifier, AdaBatchRegressor])
def test_feature_names(kind):
    pytest.importorskip("pandas")
    check_dataframe_column_names_consistency(kind.__name__, kind(step_size=1e-5, epochs=1))


@pytest.mark.parametrize(
    ("kind", "loss"), [(AdaBatchClassifier, "hinge"), (AdaBatchRegressor, "huber")]
)
def test_fit_is_train(kind, loss):
    weights = np.arange(len(y)) % 3
    fitted = kind(loss, l2=1e-4, random_state=7, n_jobs=2, **FIXED).fit(X, y, weights)
    model = train(X, y, loss=loss, l2=1e-4, seed=7, workers=2, sample_weight=weights, **FIXED)
    assert_array_equal(fitted.coef_, model.coef_, strict=True)
    assert_array_equal(fitted.predict(X), model.predict(X))
    assert (fitted.n_iter_, fitted.model_.options) == (3, model.options)


def test_defaults_are_those_of_train():
    assert AdaBatchClassifier(epochs=2).fit(X, y).model_.options == train(X, y, epochs=2).options


def test_conventions_of_n_jobs_and_random_state():
    def options(**parameters):
        return AdaBatchClassifier(**FIXED, **parameters).fit(X, y).model_.options

    assert options(n_jobs=-2)["workers"] == max(1, usable_cpu_count() - 1)
    assert options(random_state=None)["seed"] != options(random_state=None)["seed"]
    assert len({options(random_state=np.random.RandomState(1))["seed"] for _ in range(2)}) == 1


def test_the_penalties_convert_as_the_docs_say():
    exact = {"mode": "saga", "tol": 1e-7}
    ours = AdaBatchClassifier(l2=1 / (0.5 * len(y)), **exact).fit(X, y)
    assert_allclose(ours.coef_, LogisticRegression(C=0.5, tol=1e-10).fit(X, y).coef_, atol=1e-3)
    ours = AdaBatchRegressor(l2=5 / len(y), **exact).fit(X, y)
    assert_allclose(ours.coef_, Ridge(alpha=5).fit(X.toarray(), y).coef_, atol=1e-3)


def texts(count):
    rng = np.random.default_rng(0)
    labels = rng.choice(["food", "sport", "travel"], count)
    words = [
        [f"{label}{rng.integers(9)}", *map("w{}".format, rng.choice(50, 4))] for label in labels
    ]
    return words, labels


@pytest.mark.parametrize(
    "vectorizer", [TfidfVectorizer(analyzer=list), FeatureHasher(2**18, input_type="string")]
)
def test_pipeline_and_pickle(vectorizer):
    words, labels = texts(1200)
    pipeline = make_pipeline(vectorizer, AdaBatchClassifier()).fit(words[:900], labels[:900])
    assert pipeline.score(words[900:], labels[900:]) > 0.95
    restored = pickle.loads(pickle.dumps(pipeline))
    assert_array_equal(restored.predict_proba(words), pipeline.predict_proba(words))


def test_a_pickle_holds_the_weights_once():
    fitted = AdaBatchClassifier(**FIXED).fit(sp.hstack([X, sp.csr_matrix((3000, 10**5))]), y)
    assert len(pickle.dumps(fitted)) < 1.1 * fitted.coef_.nbytes


def test_parallel_grid_search():
    from joblib.externals.loky import get_reusable_executor

    grid = {"l2": [10.0, 1e-5], "n_jobs": [None, 2]}
    search = GridSearchCV(AdaBatchClassifier(**FIXED), grid, cv=2, error_score="raise")
    alone = search.fit(X, y).cv_results_["mean_test_score"]
    try:
        search.set_params(n_jobs=2).fit(X, y)
    finally:
        get_reusable_executor(reuse=True).shutdown()
    assert search.best_params_["l2"] == 1e-5
    assert_array_equal(search.cv_results_["mean_test_score"], alone)


def test_probabilities_only_for_the_logistic_loss():
    assert not hasattr(AdaBatchClassifier("hinge"), "predict_proba")
    assert not hasattr(AdaBatchClassifier("hinge"), "predict_log_proba")
    assert np.isfinite(AdaBatchClassifier(**FIXED).fit(X, y).predict_log_proba(X * 1e5)).all()


@pytest.mark.parametrize("estimator", [AdaBatchClassifier("squared"), AdaBatchRegressor("hinge")])
def test_a_loss_of_the_other_kind(estimator):
    with pytest.raises(ValueError, match="loss must be one of"):
        estimator.fit(X, y)


def test_warm_start():
    first = train(X, y, **FIXED)
    estimator = AdaBatchClassifier(warm_start=True, **FIXED).fit(X, y).fit(X, y)
    assert_array_equal(estimator.coef_, train(X, y, init=first, **FIXED).coef_)
    assert_array_equal(estimator.set_params(warm_start=False).fit(X, y).coef_, first.coef_)


def test_early_stopping():
    noise = np.random.default_rng(0).permutation(y)
    estimator = AdaBatchClassifier(early_stopping=True, n_iter_no_change=2, **FIXED)
    estimator.set_params(epochs=50).fit(X.tocoo(), noise, sample_weight=[2] * len(y))
    losses = [record["validation_loss"] for record in estimator.model_.history]
    assert estimator.n_iter_ == np.argmin(losses) + 3 < 50
    assert estimator.model_.history[0]["rows"] == 2700


def test_a_failed_fit_changes_nothing():
    estimator = AdaBatchRegressor(**FIXED).fit(X, y)
    before = estimator.predict(X)
    with pytest.raises(DivergenceError):
        estimator.set_params(step_size=1e9).fit(X[:, :100], y)
    assert_array_equal(estimator.predict(X), before)


@pytest.mark.parametrize(
    ("method", "early_stopping"), [("fit", False), ("fit", True), ("partial_fit", False)]
)
def test_the_model_keeps_its_index_base(method, early_stopping, tmp_path):
    rows, values = load_svmlight(io.BytesIO(b"1 1:1\n2 2:1"))
    estimator = AdaBatchRegressor(early_stopping=early_stopping, warm_start=True, **FIXED)
    getattr(estimator, method)(rows, values)
    with pytest.raises(ValueError, match="unlike the model's data"):
        getattr(estimator, method)(*load_svmlight(io.BytesIO(b"1 0:1\n2 1:1")))
    estimator.set_params(early_stopping=False)
    estimator.partial_fit(rows.toarray(), values).model_.save(tmp_path / "model")
    model = load_model(tmp_path / "model")
    assert model.index_base == 1
    assert_array_equal(model.predict(rows), estimator.predict(rows))


@pytest.mark.parametrize("labels", [y, np.arange(3000) % 3, X[:, :3].toarray() > 0])
def test_partial_fit_is_an_epoch_at_full_width(labels):
    estimator = AdaBatchClassifier(shuffle=False, l2=1e-3, **FIXED).fit(X, labels)
    options = FIXED | {"epochs": 1, "schedule": "constant", "shuffle": False, "l2": 1e-3}
    expected = train(X[:40], labels[:40], init=estimator.model_, **options)
    estimator.partial_fit(X[:40], labels[:40])
    assert_allclose(estimator.coef_, expected.coef_, atol=1e-12)
    assert_allclose(estimator.intercept_, expected.intercept_, atol=1e-12)


@pytest.mark.parametrize("size", [5, 300])
def test_partial_fit_learns_as_well_as_sgd(size):
    scores = []
    for estimator in AdaBatchClassifier(), SGDClassifier("log_loss", random_state=0):
        for start in range(0, 1500, size):
            estimator.partial_fit(X[start : start + size], y[start : start + size], [-1, 1])
        scores.append(estimator.score(X[1500:], y[1500:]))
    assert scores[0] > scores[1] - 0.03


def test_partial_fit_keeps_its_state_on_errors():
    estimator = AdaBatchClassifier().partial_fit([[1, 0, 0], [2, 0, 0]], [0, 0], classes=[0, 1, 2])
    estimator.partial_fit([[0, 1, 0], [0, 0, 1]], [1, 2])
    before = copy.deepcopy(estimator)
    for arguments, cause in [
        (([[1, 1, 1]], [3]), "label 3"),
        (([[0, 0, np.nan]], [1]), "NaN in row 0, column 2"),
        (([[1, 1]], [1]), "2 features"),
        (([[1, 1, 1]], [1], [0, 1]), "differs"),
        ((sp.csr_matrix(([1.0], [-1], [0, 1]), (1, 3)), [1]), "index"),
    ]:
        with pytest.raises(ValueError, match=cause):
            estimator.partial_fit(*arguments)
    for each in estimator, before:
        each.partial_fit(np.eye(3), [0, 1, 2])
    assert_array_equal(estimator.coef_, before.coef_)
    assert_array_equal(estimator.intercept_, before.intercept_)


@pytest.mark.parametrize(
    ("parameters", "classes", "cause"),
    [
        ({}, None, "classes must be passed"),
        ({}, [1], "at least 2"),
        ({"mode": "saga"}, [-1, 1], "whole data set"),
        ({"class_weight": "balanced"}, [-1, 1], "whole data set"),
        ({"early_stopping": True}, [-1, 1], "early_stopping"),
    ],
)
def test_partial_fit_refusals(parameters, classes, cause):
    estimator = AdaBatchClassifier(**parameters)
    with pytest.raises(ValueError, match=cause):
        estimator.partial_fit(X, y, classes)
    assert not hasattr(estimator, "n_features_in_")


@pytest.mark.parametrize("size", [1, 50])
@pytest.mark.parametrize("first_scale", [0, 1e-3, 1])
def test_partial_fit_survives_later_rows_that_are_much_larger(first_scale, size):
    rows, truth = np.random.default_rng(0).standard_normal((200 + size, 3)), [1, -2, 3]
    rows[:size] *= first_scale
    rows[size:] *= 1000
    estimator = AdaBatchRegressor(fit_intercept=False)
    for start in [*range(0, len(rows), size)] * (1 if size == 1 else 20):
        estimator.partial_fit(rows[start : start + size], rows[start : start + size] @ truth)
    assert_allclose(estimator.coef_, truth, atol=0.05)


@pytest.mark.parametrize("options", [{}, {"step_size": 0.2}, {"mode": "sgd"}], ids=str)
def test_weights_count_between_batches_of_one_row(options):
    estimator = AdaBatchClassifier(class_weight={1: 4}, fit_intercept=False, **options)
    for label in [1, 0] * 100:
        estimator.partial_fit([[1.0]], [label], classes=[0, 1])
    assert estimator.predict_proba([[1.0]])[0, 1] == pytest.approx(0.8, abs=0.03)


def test_a_step_that_partial_fit_chose_follows_larger_batches_and_longer_rows():
    estimator = AdaBatchClassifier(mode="adabatch").partial_fit(X[:16], y[:16], [-1, 1])
    fresh = AdaBatchClassifier(mode="adabatch").partial_fit(X[:2000], y[:2000], [-1, 1])
    estimator.partial_fit(X[:2000], y[:2000])
    assert estimator.score(X[2000:], y[2000:]) > fresh.score(X[2000:], y[2000:]) - 0.02
    chosen = estimator.model_.options["step_size"]
    assert chosen == pytest.approx(fresh.model_.options["step_size"], rel=0.3)
    longer = estimator.partial_fit(1.5 * X[:2000], y[:2000]).model_.options["step_size"]
    assert longer == pytest.approx(chosen / 2.25, rel=0.01)


def test_rows_of_weight_zero_have_no_say_in_the_step():
    weights = np.arange(60) % 2
    weighted, kept = (AdaBatchRegressor(mode="inverse_frequency") for _ in range(2))
    weighted.partial_fit(X[:60], y[:60], weights)
    assert_allclose(weighted.coef_, kept.partial_fit(X[1:60:2], y[1:60:2]).coef_)


def test_a_small_partial_fit_does_not_handle_all_weights():
    batch = sp.csr_matrix(X[:20], shape=(20, 500))
    batch.resize(20, 2**22)
    estimator = AdaBatchClassifier().partial_fit(batch, y[:20], classes=[-1, 1])
    tracemalloc.start()
    try:
        estimator.partial_fit(batch, y[:20]).predict(batch)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2**20 < estimator.coef_.nbytes


def test_partial_fit_on_read_only_weights():
    estimator = AdaBatchClassifier(**FIXED).fit(X, y)
    frozen = estimator.coef_
    frozen.flags.writeable = False
    assert (estimator.partial_fit(X, y).coef_ != frozen).any()


def test_without_scikit_learn():
    script = "import sys; sys.modules['sklearn'] = None; import adabatch_mp.sklearn"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "pip install 'adabatch-mp[sklearn]'" in run.stderr
