"""The Poisson and quantile losses, against scikit-learn's exact solvers and known truths."""

import numpy as np
import pytest

from adabatch_mp import load_model, train, train_stream

rng = np.random.default_rng(0)
X = (rng.random((4000, 6)) < 0.4) * 1.0
EXPOSURE = rng.uniform(0.05, 2, len(X))
COUNTS = rng.poisson(EXPOSURE * np.exp(X @ np.linspace(-1, 1, 6) - 0.5))
POISSON = {"loss": "poisson", "exposure": EXPOSURE}


@pytest.fixture(scope="module")
def exact():
    peer = pytest.importorskip("sklearn.linear_model").PoissonRegressor(alpha=0, tol=1e-9)
    return peer.fit(X, COUNTS / EXPOSURE, sample_weight=EXPOSURE)


def test_poisson_reaches_the_exact_rates(exact, tmp_path):
    train(X, COUNTS, mode="saga", tol=1e-8, **POISSON).save(tmp_path / "model")
    np.testing.assert_allclose(load_model(tmp_path / "model").predict(X), exact.predict(X), 1e-3)
    np.testing.assert_allclose(train(X, COUNTS, **POISSON).coef_, exact.coef_, atol=0.15)


def test_validation_and_streams_use_the_exposure(exact):
    from sklearn.metrics import mean_poisson_deviance

    chunks = [(X[k::4], COUNTS[k::4], EXPOSURE[k::4]) for k in range(4)]
    model = train_stream(chunks, loss="poisson", epochs=4, validation=(X, COUNTS, EXPOSURE))
    deviance = mean_poisson_deviance(COUNTS, model.predict(X) * EXPOSURE)
    assert 2 * model.history[-1]["validation_loss"] == pytest.approx(deviance)
    assert deviance < 1.02 * mean_poisson_deviance(COUNTS, exact.predict(X) * EXPOSURE)


def test_checkpoint_knows_its_exposure(tmp_path):
    train(X, COUNTS, epochs=1, checkpoint=tmp_path / "state", **POISSON)
    with pytest.raises(ValueError, match="other data"):
        train(X, COUNTS, epochs=1, checkpoint=tmp_path / "state", loss="poisson")


def test_counts_of_zero_only():
    assert train(X, 0 * COUNTS, loss="poisson").predict(X).max() < 1e-3


@pytest.mark.parametrize("level", [0.1, 0.5, 0.9])
def test_quantile_has_its_share_below_it(level):
    y = 100 + X @ np.arange(6) + (1 + 3 * X[:, 0]) * np.random.default_rng(1).normal(size=len(X))
    below = y < train(X, y, loss="quantile", quantile=level, epochs=50).predict(X)
    for group in (X[:, 0] == 0, X[:, 0] == 1):
        assert below[group].mean() == pytest.approx(level, abs=0.03)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (COUNTS - 1, POISSON, "y has -1 in row .*0 or more"),
        (COUNTS, POISSON | {"loss": "squared"}, "exposure needs loss='poisson'"),
        (COUNTS, POISSON | {"exposure": EXPOSURE * (np.arange(len(X)) != 7)}, "0 in row 7"),
        (COUNTS, POISSON | {"exposure": -EXPOSURE}, "exposure is negative in row 0"),
        (COUNTS, POISSON | {"validation": (X, COUNTS)}, "validation: .*these lack one"),
        (COUNTS, {"loss": "quantile", "quantile": 1}, "quantile must be above 0 and below 1"),
    ],
)
def test_bad_input(y, options, message):
    with pytest.raises(ValueError, match=message):
        train(X, y, **options)


def test_quantile_without_its_loss_warns():
    with pytest.warns(UserWarning, match="no effect without loss='quantile'"):
        train(X, COUNTS, loss="squared", quantile=0.9, epochs=1)
