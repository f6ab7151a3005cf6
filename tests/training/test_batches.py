"""The batch size and the search for a step, in the paper's modes on large data."""

import numpy as np
import pytest

from adabatch_mp import train
from adabatch_mp._solvers.paper.search import climb
from adabatch_mp.datasets import make_sparse_classification

from ..support.reference import mean_loss


@pytest.mark.parametrize("best", [-14, -3, -0.4, 0, 1, 2.3, 20])
@pytest.mark.parametrize("enough", [0.5, 4, np.inf])
def test_threads_find_the_step_that_one_thread_finds(best, enough):
    def score(step):
        return np.inf if step > 2 ** (best + 2) else 1 + (np.log2(step) - best) ** 2

    assert len({climb(score, 1.0, enough, threads) for threads in (1, 2, 3, 12)}) == 1


@pytest.mark.parametrize(("signal_in_common_features", "widens"), [(True, False), (False, True)])
def test_batches_widen_only_where_the_loss_allows(signal_in_common_features, widens):
    X, y = make_sparse_classification(190_000, 20_000, 60, dense_columns=10)
    if not signal_in_common_features:
        y = np.random.default_rng(0).permutation(y)
    rows, held_out = (X[:170_000], y[:170_000]), (X[170_000:], y[170_000:])

    def fit(**options):
        return train(*rows, **{"mode": "wild_adabatch", "workers": 1} | options)

    chosen, team, narrow = fit(), fit(workers=2), fit(batch_size=64)
    assert chosen.options["batch_size"] == team.options["batch_size"] == (128 if widens else 64)
    assert chosen.options["step_size"] == team.options["step_size"] == narrow.options["step_size"]
    assert mean_loss(team, *held_out) < 1.02 * mean_loss(narrow, *held_out)
    for options in {"step_size": 0.1}, {"l2": 1e-6}:
        assert fit(**options).options["batch_size"] == 64


def test_a_rare_class_does_not_make_the_shortest_step_win():
    X, y = make_sparse_classification(80_000, 5000, 40, positive_share=0.002)
    rows, held_out = (X[:40_000], y[:40_000]), (X[40_000:], y[40_000:])
    chosen, *given = (
        mean_loss(train(*rows, mode="adabatch", step_size=step), *held_out)
        for step in (None, 4, 16)
    )
    assert chosen < 1.02 * min(given)
