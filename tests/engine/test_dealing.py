"""Many owners of short rows deal out a batch's entries, and must get one worker's model."""

import numpy as np
import pytest

from adabatch_mp import train, train_stream
from adabatch_mp._engine import engine
from adabatch_mp.datasets import make_sparse_classification


@pytest.fixture
def dealt(monkeypatch):
    """Whether each set of rows was dealt."""
    record, make_hands = [], engine.make_hands

    def spy(*arguments):
        hands = make_hands(*arguments)
        record.append(hands is not None)
        return hands

    monkeypatch.setattr(engine, "make_hands", spy)
    return record


@pytest.mark.parametrize(
    ("features", "workers", "options"),
    [
        (300, 4, {"start_method": "thread"}),
        (300_000, 5, {"start_method": "fork"}),
        (9, 12, {"start_method": "thread", "loss": "squared"}),
        (300, 4, {"start_method": "thread", "l1": 1e-3, "barrier": "multiprocessing"}),
        (300, 4, {"start_method": "thread", "step_size": 1.0}),
        (300, 5, {"start_method": "fork", "step_size": 1.0, "mode": "preconditioned"}),
        (300, 4, {"start_method": "thread", "step_size": 1.0, "mode": "minibatch"}),
    ],
)
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-3)])
def test_the_model_is_that_of_one_worker(dealt, features, workers, options, dtype, tolerance):
    X, y = make_sparse_classification(1301, features, 6, dtype=dtype)
    options = options | {"epochs": 2, "batch_size": 32}
    many = train(X, y, workers=workers, **options)
    assert dealt[-1]
    one = train(X, y, workers=1, **options)
    np.testing.assert_allclose(many.coef_, one.coef_, atol=tolerance)
    np.testing.assert_allclose(many.intercept_, one.intercept_, atol=tolerance)


@pytest.mark.parametrize("options", [{}, {"step_size": 1.0}], ids=str)
def test_an_owner_may_have_any_number_of_a_rows_entries(dealt, instruction_set, options):
    rng = np.random.default_rng(0)
    starts, lengths = rng.integers(0, 70, (2, 400, 1))
    X = ((np.arange(140) >= starts) & (np.arange(140) < starts + lengths // 2)) * 0.2
    y, options = rng.integers(0, 2, 400), options | {"epochs": 2, "batch_size": 16}
    many = train(X, y, workers=4, start_method="thread", **options)
    assert dealt[-1]
    np.testing.assert_allclose(many.coef_, train(X, y, workers=1, **options).coef_, atol=1e-10)


def test_a_stream_deals_only_its_chunks_of_short_rows(dealt):
    shapes = [(200, 500, 5), (200, 90_000, 5), (200, 90_000, 90)]
    chunks = [make_sparse_classification(*shape, dtype=np.float64) for shape in shapes]
    many = train_stream(chunks, workers=4, start_method="thread")
    assert dealt == [True, True, False]
    np.testing.assert_allclose(many.coef_, train_stream(chunks, workers=1).coef_, atol=1e-10)
