"""TableClassifier and TableRegressor."""

import numpy as np
import pytest

from adabatch_mp import train_table

from .support.tables import visits

pytest.importorskip("sklearn")

from sklearn.model_selection import cross_val_score
from sklearn.utils.estimator_checks import parametrize_with_checks

from adabatch_mp.sklearn import TableClassifier, TableRegressor

REASON = "held-out rows are drawn by row, so a weight of 2 is not two rows"


@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks(
    [TableClassifier(n_jobs=1), TableRegressor(n_jobs=1)],
    expected_failed_checks=lambda _: {"check_sample_weight_equivalence_on_dense_data": REASON},
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_cross_validation_of_a_raw_table():
    frame = visits(3000)
    X, y = frame.drop(columns="bought"), frame.bought
    assert cross_val_score(TableClassifier(), X, y, cv=3, scoring="roc_auc").min() > 0.8
    fitted = TableRegressor(monotone={"age": 1}, time="time").fit(X, y * 1.0)
    expected = train_table(X, y * 1.0, loss="squared", monotone={"age": 1}, time="time")
    np.testing.assert_array_equal(fitted.predict(X), expected.predict(X))
    assert list(fitted.feature_names_in_) == list(X)
