"""What people who come from scikit-learn or LIBLINEAR try, against those libraries."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

pytest.importorskip("sklearn")

import joblib
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import Lasso, SGDClassifier, SGDRegressor
from sklearn.svm import LinearSVC

from adabatch_mp import load_model, train, train_table
from adabatch_mp.sklearn import AdaBatchClassifier, AdaBatchRegressor

rng = np.random.default_rng(0)
X = rng.normal(size=(400, 8))
VALUES = X[:, :4] @ [20, 1, 1, 1] + rng.normal(size=400) / 10
THREE = (X[:, :3] + rng.normal(size=(400, 3))).argmax(axis=1)
WEIGHTS = rng.uniform(1, 9, 400)
EXACT = {"mode": "saga", "tol": 1e-7, "epochs": 2000, "fit_intercept": False}


def with_attributes(estimator, **attributes):
    vars(estimator).update(copy.deepcopy(attributes))
    return estimator


@pytest.mark.parametrize(
    "attributes",
    [
        {"coef_": X[:1], "intercept_": np.array([0.5]), "classes_": np.array(["no", "yes"])},
        {"coef_": np.arange(8)[None] - 4, "intercept_": 0.5, "classes_": np.array([7, 3])},
        {"coef_": X[:3], "intercept_": X[3, :3], "classes_": np.array(["c", "a", "b"])},
    ],
)
def test_a_classifier_set_by_hand(attributes, tmp_path):
    ours, theirs = (with_attributes(k(), **attributes) for k in (AdaBatchClassifier, SGDClassifier))
    labels = theirs.predict(X)
    assert_array_equal(ours.predict(X), labels)
    assert_allclose(ours.decision_function(X), theirs.decision_function(X))
    assert_allclose(np.exp(ours.predict_log_proba(X)), ours.predict_proba(X))
    ours.model_.save(tmp_path / "model.npz")
    assert_array_equal(load_model(tmp_path / "model.npz").predict(X), labels)
    ours.set_params(step_size=1e-6, warm_start=True)
    assert ours.partial_fit(X, labels, classes=theirs.classes_).score(X, labels) > 0.99
    assert ours.fit(X, labels).score(X, labels) > 0.99


def test_a_regressor_set_by_hand():
    ours = with_attributes(AdaBatchRegressor(), coef_=list(range(8)), intercept_=2)
    assert_allclose(ours.predict(X), X @ np.arange(8) + 2)


def test_replaced_classes_are_used_and_must_fit():
    fitted = AdaBatchClassifier().fit(X, THREE)
    numbers, fitted.classes_ = fitted.predict(X), np.array(["z", "y", "x"])
    assert_array_equal(fitted.predict(X), fitted.classes_[numbers])
    fitted.classes_ = ["a", "b"]
    with pytest.raises(ValueError, match=r"coef_ has shape \(3, 8\), but classes_ \(2,\)"):
        fitted.predict(X)
    with pytest.raises(AttributeError):
        with_attributes(AdaBatchClassifier(), coef_=X[:1], intercept_=0).predict(X)


def test_what_training_learnt_goes_with_its_weights_but_survives_joblib(tmp_path):
    fitted = AdaBatchClassifier().fit(X, THREE)
    joblib.dump(fitted, tmp_path / "fitted")
    loaded, replaced = joblib.load(tmp_path / "fitted"), copy.deepcopy(fitted)
    replaced.coef_ = fitted.coef_ / 2
    parts = {name: getattr(replaced, name) for name in ("coef_", "intercept_", "classes_")}
    by_hand = with_attributes(AdaBatchClassifier(shuffle=False), **parts)
    for each in (fitted, loaded, replaced, by_hand):
        each.set_params(shuffle=False).partial_fit(X, THREE)
    assert_array_equal(loaded.coef_, fitted.coef_)
    assert_allclose(replaced.coef_, by_hand.coef_)


def test_select_from_model_keeps_what_lasso_keeps():
    ours = SelectFromModel(AdaBatchRegressor(l1=0.05)).fit(X, VALUES).get_support()
    assert_array_equal(ours, SelectFromModel(Lasso(0.05)).fit(X, VALUES).get_support())
    assert ours.sum() == 4


@pytest.mark.parametrize("kind", [AdaBatchClassifier, AdaBatchRegressor])
@pytest.mark.parametrize(
    ("name", "remedy"),
    [
        ("alpha", "l2=alpha"),
        ("C", r"l2=1/\(C \* rows\)"),
        ("max_iter", "pass epochs="),
        ("penalty", "pass l2= or l1="),
        ("workers", "pass n_jobs="),
        ("seed", "pass random_state="),
        ("epoch", "did you mean epochs"),
    ],
)
def test_a_foreign_parameter_says_what_to_write(kind, name, remedy):
    with pytest.raises(TypeError, match=remedy):
        kind(**{name: 1})
    with pytest.raises(ValueError, match=remedy):
        kind().set_params(**{name: 1})


def test_scikit_learns_loss_names():
    ours = AdaBatchClassifier("log_loss").fit(X, THREE)
    assert_array_equal(ours.predict_proba(X), AdaBatchClassifier().fit(X, THREE).predict_proba(X))
    assert AdaBatchRegressor("squared_error").fit(X, VALUES).score(X, VALUES) > 0.99
    with pytest.raises(ValueError, match="the nearest is loss='squared_hinge'"):
        AdaBatchClassifier("modified_huber").fit(X, THREE)


@pytest.mark.parametrize(
    ("parameters", "labels", "words"),
    [
        ({"tol": 1e-3}, THREE, "pass early_stopping and n_iter_no_change"),
        ({"early_stopping": True, "n_iter_no_change": 0}, THREE, "^n_iter_no_change must be"),
        ({}, VALUES, "continuous.*use AdaBatchRegressor"),
    ],
)
def test_messages_name_the_estimators_parameters(parameters, labels, words):
    with pytest.raises(ValueError, match=words):
        AdaBatchClassifier(**parameters).fit(X, labels)
    with pytest.raises(ValueError, match="pass validation and patience"):
        train(X, THREE, tol=1e-3)


@pytest.mark.parametrize("kind", [AdaBatchClassifier, AdaBatchRegressor])
def test_a_batch_that_weighs_nothing_changes_nothing(kind):
    def learn(*weights):
        estimator, classes = kind(), {"classes": [0, 1, 2]} if kind is AdaBatchClassifier else {}
        for weight in weights:
            estimator.partial_fit(X, THREE, sample_weight=np.full(400, weight), **classes)
        return np.column_stack([np.atleast_2d(estimator.coef_), estimator.intercept_])

    assert not learn(0).any()
    assert_array_equal(learn(1, 0), learn(1))
    assert_array_equal(learn(1, 0, 1), learn(1, 1))
    assert_array_equal(learn(0, 1), learn(1))


def test_the_guides_step_with_weights():
    same = {"shuffle": False, "fit_intercept": False}
    theirs = SGDRegressor(penalty=None, learning_rate="constant", eta0=1e-4, max_iter=2, tol=None)
    theirs.set_params(**same).fit(X, VALUES, sample_weight=WEIGHTS)
    ours = AdaBatchRegressor(mode="sgd", schedule="constant", step_size=1e-4 * WEIGHTS.mean())
    ours.set_params(epochs=2, **same).fit(X, VALUES, sample_weight=WEIGHTS)
    assert_allclose(ours.coef_, theirs.coef_, rtol=1e-6)


def test_the_guides_penalty_with_weights():
    alpha, r, m = 2.0, 0.2, WEIGHTS.mean()
    theirs = SGDRegressor(penalty="elasticnet", alpha=alpha, l1_ratio=r, max_iter=500, tol=None)
    theirs.set_params(eta0=1e-3, power_t=0.4, fit_intercept=False, random_state=0)
    ours = AdaBatchRegressor(l2=alpha * (1 - r) / m, l1=alpha * r / m, **EXACT)
    fits = [each.fit(X, VALUES, sample_weight=WEIGHTS).coef_ for each in (ours, theirs)]
    assert_allclose(*fits, atol=0.03)


def test_the_guides_recipe_for_liblinears_class_weights():
    C, weights = 0.01, {0: 1, 1: 1, 2: 10}
    theirs = LinearSVC(C=C, class_weight=weights, fit_intercept=False, tol=1e-10).fit(X, THREE)

    def ours(labels, by_class):
        n = sum(by_class.get(label, 1) for label in labels.tolist())
        options = {"loss": "squared_hinge", "l2": 1 / (C * n), "class_weight": by_class}
        return train(X, labels, **options, **EXACT).coef_

    each = np.vstack([ours(k == THREE, {True: weight}) for k, weight in weights.items()])
    assert_allclose(each, theirs.coef_, atol=1e-4)
    assert np.abs(ours(THREE, weights) - theirs.coef_).max() > 0.05


def test_the_guides_namespaces_are_crossed_only_on_request(tmp_path):
    users, ads = np.random.default_rng(0).integers(0, 2, (2, 1000))
    lines = (f"{u ^ a} |user u{u} |ad a{a}\n" for u, a in zip(users, ads, strict=True))
    (path := tmp_path / "rows.vw").write_text("".join(lines))
    assert (train_table(path).predict(path) == users ^ ads).mean() < 0.8
    assert (train_table(path, crosses=[("user", "ad")]).predict(path) == users ^ ads).all()
