"""Monotone effects, the Gamma and Tweedie losses, and totals that match."""

import numpy as np
import pytest

from adabatch_mp import load_model, train, train_table
from adabatch_mp._cli import main

from ..support.tables import pd

glum, metrics = pytest.importorskip("glum"), pytest.importorskip("sklearn.metrics")
pytestmark = pytest.mark.filterwarnings("ignore:these .* rows do not look like")
POWERS = [("gamma", 2, {}), ("tweedie", 1.5, {}), ("tweedie", 1.2, {"tweedie_power": 1.2})]


def amounts(means, power, rng):
    """Gamma amounts, or for a lower power the sum of a Poisson number of them."""
    counts = 2 if power == 2 else rng.poisson(1, len(means))
    return means * rng.gamma(counts, size=len(means)) / (2 if power == 2 else 1)


@pytest.mark.parametrize(("loss", "power", "options"), POWERS)
def test_the_optimum_is_that_of_glum(loss, power, options):
    rng = np.random.default_rng(0)
    X, years, weights = (
        rng.normal(0, 0.5, (2000, 4)),
        rng.uniform(0.5, 2, 2000),
        rng.uniform(1, 3, 2000),
    )
    y = amounts(300 * years * np.exp(X @ [0.5, -0.3, 0, 0.2]), power, rng)
    peer = glum.GeneralizedLinearRegressor(
        family=glum.TweedieDistribution(power), link="log", alpha=0.01, gradient_tol=1e-9
    )
    peer.fit(X, y, sample_weight=weights, offset=np.log(years))
    given = {"loss": loss, "exposure": years, "sample_weight": weights, "l2": 0.01} | options
    exact = train(X, y, mode="saga", **given)
    np.testing.assert_allclose(
        [*exact.coef_, *exact.intercept_], [*peer.coef_, peer.intercept_], atol=1e-4
    )
    np.testing.assert_allclose(train(X, y, **given).coef_, peer.coef_, atol=0.03)
    deviance = metrics.mean_tweedie_deviance(
        y, exact.predict(X) * years, sample_weight=weights, power=power
    )
    assert 2 * exact.history[-1]["loss"] == pytest.approx(deviance, rel=1e-3)


def policies(n, seed=0):
    """The risk rises with `points` but for a dip, and more steeply in one zone."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"points": rng.integers(400, size=n), "zone": rng.choice(list("abc"), n)})
    frame["age"], frame["years"] = rng.uniform(18, 80, n), rng.uniform(0.2, 1, n)
    frame["start"] = pd.to_datetime(1.6e9 + rng.integers(10**8, size=n), unit="s")
    rise = frame.points / 400 * (1 + (frame.zone == "a")) - 0.5 * frame.points.between(150, 200)
    return frame, (
        frame.years * np.exp(rise - frame.age / 50 + (frame.start.dt.hour < 9) / 4)
    ).to_numpy()


@pytest.mark.parametrize("unit", [1e-3, 1e4])
@pytest.mark.parametrize(("loss", "power", "options"), POWERS[:2])
def test_a_tables_predictions_are_near_the_truth_and_add_up(
    loss, power, options, unit, tmp_path, capsys
):
    (frame, means), rng = policies(20_000), np.random.default_rng(1)
    frame["cost"], weights = amounts(unit * means, power, rng), rng.integers(1, 4, len(frame))
    model = train_table(frame, "cost", loss=loss, exposure="years", weight=weights)
    predicted = model.predict(frame).astype(float)
    assert weights @ predicted == pytest.approx(weights @ frame.cost, rel=1e-5)
    assert np.std(np.log(predicted / means)) < 0.17
    model.save(tmp_path / "model"), frame.to_csv(tmp_path / "rows.csv", index=False)
    main(["evaluate", str(tmp_path / "model"), str(tmp_path / "rows.csv")])
    printed = dict(line.split() for line in capsys.readouterr().out.splitlines())
    expected = metrics.mean_tweedie_deviance(frame.cost, predicted, power=power)
    assert float(printed[f"{loss}_deviance"]) == pytest.approx(expected, rel=1e-4)


def assert_monotone(model, frame, name, values, sign):
    probes = (
        frame[:30].loc[frame.index[:30].repeat(len(values))].assign(**{name: np.tile(values, 30)})
    )
    steps = sign * np.diff(model.decision_function(probes).reshape(30, -1))
    assert steps.min() >= 0
    return steps.sum(axis=1).mean()


@pytest.mark.parametrize(
    "options", [{}, {"stream": True}, {"mode": "wild_adabatch", "workers": 2}, {"l1": 1e-4}]
)
def test_monotone_holds_for_every_row(options, tmp_path):
    frame, means = policies(20_000)
    frame["claims"] = np.random.default_rng(1).poisson(3 * means)
    signs = {"points": 1, "age": -1, "start": 1}
    given = {"loss": "poisson", "exposure": "years", "l1": options.get("l1", 0)}
    train_table(frame, "claims", monotone=signs, **given | options).save(tmp_path / "model")
    model = load_model(tmp_path / "model")
    for own in (
        model,
        train_table(frame.assign(points=399 - frame.points)[:500], init=model, **given),
    ):
        rise = assert_monotone(own, frame, "points", np.arange(-5, 420, 0.5), 1)
        assert own is not model or 1 < rise < 2
        assert assert_monotone(own, frame, "age", np.linspace(0, 100, 300), -1) > 0.5
        assert_monotone(own, frame, "start", pd.date_range("2020", "2024", periods=500), 1)


def test_the_command_takes_signs(tmp_path):
    frame, means = policies(2000)
    frame.assign(y=means).to_csv(tmp_path / "rows.csv", index=False)
    flags = [
        "--label",
        "y",
        "--loss",
        "gamma",
        "--monotone",
        "points=-1",
        "-q",
        "-o",
        str(tmp_path / "m"),
    ]
    assert main(["train", str(tmp_path / "rows.csv"), *flags]) == 0
    assert_monotone(load_model(tmp_path / "m"), frame, "points", np.arange(400), -1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"monotone": {"zone": 1}}, "'zone' is read as a category, which has no order"),
        ({"monotone": {"age": 2}}, "monotone needs 1 or -1 for 'age'"),
        ({"monotone": {"y": 1}}, "'y' is no feature"),
        ({"monotone": {"agee": 1}}, "'agee'.*'age'"),
        ({"monotone": {"age": 1}, "crosses": [("age", "zone")]}, "cannot be crossed"),
        ({"monotone": {"age": 1}, "loss": "logistic"}, "needs two classes, or one target"),
        ({"loss": "gamma"}, "needs values above 0"),
        ({"loss": "tweedie", "tweedie_power": 2}, "above 1 and below 2"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        train_table(
            policies(90)[0].assign(y=np.arange(90) % 3), "y", **{"loss": "squared"} | options
        )
