"""What mode="auto" does only on large data: its order of rows, and its later epochs."""

import numpy as np
import pytest
import scipy.sparse as sp

from adabatch_mp import train
from adabatch_mp._engine import engine
from adabatch_mp._kernels import loops
from adabatch_mp._solvers.adaptive import revision
from adabatch_mp._solvers.adaptive.revision import emphasis_on_hard_rows
from adabatch_mp.datasets import make_sparse_classification

from ..support.reference import mean_loss, weights_of


def striped(n, first=0, size=None, seed=0, epoch=0):
    order = np.empty(n if size is None else size, np.int64)
    loops.fill_striped_order(order, n, first, seed, epoch)
    return order


@pytest.mark.parametrize("n", [256, 257, 2**16, 2**16 + 1, 70_143, 100_000])
def test_the_striped_order_is_one_permutation_however_it_is_shared_out(n):
    order = striped(n)
    np.testing.assert_array_equal(np.sort(order), np.arange(n))
    parts = [striped(n, part[0], len(part)) for part in np.array_split(np.arange(n), 7)]
    np.testing.assert_array_equal(np.concatenate(parts), order)
    assert np.mean(order == striped(n, epoch=1)) < 0.05 > np.mean(order == striped(n, seed=1))


def test_rows_sorted_by_class_train_as_well_as_mixed_ones():
    X, y = make_sparse_classification(90_000, 5000, 15, positive_share=0.3, noise=0.5)
    order = np.argsort(y[:70_000], kind="stable")
    mixed, by_class = (
        mean_loss(train(X[rows], y[rows]), X[70_000:], y[70_000:])
        for rows in (np.arange(70_000), order)
    )
    assert by_class == pytest.approx(mixed, rel=0.01)


@pytest.fixture(scope="module")
def separable():
    """Rows to train on, and rows to test on. None lies near the boundary."""
    X, _ = make_sparse_classification(80_000, 300, 50, dtype=np.float64)
    X.data[:] = 0.125
    margins = X @ np.random.default_rng(0).normal(size=300)
    margins -= np.median(margins)
    clear = np.flatnonzero(np.abs(margins) > 0.6 * margins.std())
    X, y = X[clear], margins[clear] > 0
    return (X[:-4000], y[:-4000]), (X[-4000:], y[-4000:])


def test_later_epochs_on_separable_data_pass_over_most_rows(separable, monkeypatch):
    shares, epoch = [], engine.Engine.epoch

    def spy(self, number, steps, emphasis=None):
        shares.append(1 if emphasis is None else np.mean(emphasis > 0))
        return epoch(self, number, steps, emphasis)

    monkeypatch.setattr(engine.Engine, "epoch", spy)
    (X, y), test = separable
    model = train(X, y)
    assert len(shares) == 4
    assert shares[0] == 1
    assert max(shares[1:]) < 0.7
    monkeypatch.setattr(revision, "emphasis_on_hard_rows", np.ones_like)
    assert mean_loss(model, *test) < 1.2 * mean_loss(train(X, y), *test)


def test_rows_that_init_has_seen_do_not_pass_for_separable(separable):
    assert len(train(*separable[0], init=train(*separable[0])).history) <= 2


@pytest.mark.parametrize("workers", [2, 5])
def test_hard_rows_do_not_depend_on_the_workers(separable, workers):
    one = train(*separable[0], workers=1)
    many = train(*separable[0], workers=workers)
    np.testing.assert_allclose(weights_of(many), weights_of(one), atol=1e-7)


def test_hard_rows_survive_a_checkpoint_and_the_options(separable, tmp_path):
    unbroken, saving = train(*separable[0], workers=1), {"checkpoint": tmp_path / "state"}
    for done in (1, 2, 3, 4):
        model = train(*separable[0], workers=1, callback=lambda _: True, **saving)
        assert len(model.history) == done
    for same in (model, train(*separable[0], **unbroken.options)):
        np.testing.assert_array_equal(weights_of(same), weights_of(unbroken))


def test_the_rows_passed_over_hold_little_of_the_error():
    errors = np.random.default_rng(0).lognormal(-8, 2.5, 10_000)
    emphasis = emphasis_on_hard_rows(errors)
    assert np.mean(emphasis == 0) > 0.5
    assert errors @ (1 - emphasis) < 0.05 * errors.sum()
    for alike in (np.zeros(9), np.ones(9)):
        assert emphasis_on_hard_rows(alike).tolist() == [1] * 9


def test_rows_with_many_features_of_their_own_get_one_epoch_unless_more_are_asked_for():
    """Pairs of rows share 256 features, and their label."""
    words = np.arange(4000 * 256)
    pairs = sp.csr_matrix((np.ones(len(words), np.float32), words, 256 * np.arange(4001)))
    X, y = sp.vstack([pairs, pairs], "csr"), np.arange(8000) % 2
    assert [len(train(X, y, epochs=epochs).history) for epochs in (None, 2)] == [1, 2]
