"""Factorisation machines: against dense NumPy, and through every way of training and saving."""

import itertools
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

from adabatch_mp import Model, load_model, train, train_stream, train_table
from adabatch_mp._cli import main
from adabatch_mp._data.conditioning import Conditioning
from adabatch_mp._solvers import factors
from adabatch_mp._training import conditioning, driver

from ..cluster.test_table_planning import in_a_stream, in_rounds, on_partitions  # noqa: F401
from ..support.reference import loss_and_slope
from ..support.table_scorer import Scorer
from ..support.tables import pd

runtime = pytest.importorskip("onnxruntime")

FIXTURES = Path(__file__).parents[1] / "fixtures"
TEAMS = [{"workers": 3}, {"workers": 2, "start_method": "thread"}]


def pairs_by_enumeration(X, V):
    pairs = itertools.combinations(range(X.shape[1]), 2)
    return sum(V[j] @ V[k] * X[:, j] * X[:, k] for j, k in pairs)


def ratings(rows=24_000, users=300, items=120, seed=0):
    """Tastes explain a variance of 2, and noise one of 1/4. No pair is rated twice."""
    rng = np.random.default_rng(seed)
    user, item = np.divmod(rng.permutation(users * items)[:rows], items)
    tastes = (rng.normal(size=(users, 2))[user] * rng.normal(size=(items, 2))[item]).sum(axis=1)
    y = 3 + tastes + rng.normal(size=items)[item] + rng.normal(size=users)[user]
    y += rng.normal(0, 0.5, rows)
    cells = np.column_stack([user, users + item]).ravel()
    X = sp.csr_matrix((np.ones(2 * rows, "f"), cells, np.arange(0, 2 * rows + 1, 2)))
    return (
        X,
        y,
        pd.DataFrame({"user": np.char.add("u", user.astype(str)), "item": item * 7, "y": y}),
    )


X, Y, FRAME = ratings()
N = 20_000


def error(model, rows=X[N:]):
    return np.sqrt(np.mean((model.predict(rows) - Y[N:]) ** 2))


@pytest.fixture(scope="module")
def model():
    return train(X[:N], Y[:N], loss="squared", factors=5, workers=1)


@pytest.fixture(scope="module")
def table_model():
    return train_table(FRAME[:N], "y", loss="squared")


@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.parametrize("mode", ["auto", "adabatch", "minibatch", "wild_adabatch"])
@pytest.mark.parametrize(("loss", "rank"), [("squared", 3), ("logistic", 16), ("poisson", 9)])
def test_one_step_follows_the_gradient_of_the_enumerated_pairs(
    monkeypatch, loss, rank, mode, workers
):
    """The gradient is taken by central differences, of a loss that sums every pair."""
    if mode == "wild_adabatch" and workers > 1:
        pytest.skip("each worker takes a step of its own")
    monkeypatch.setattr(driver, "choose_penalty", lambda *_: 0.1)
    monkeypatch.setattr(conditioning, "_choose", lambda *_: Conditioning())
    rng, n = np.random.default_rng(0), 4
    dense = rng.uniform(0.5, 1.5, size=(n, 6)) * (rng.random((n, 6)) < 0.7)
    y = np.array([1.0, 0, 0, 1]) * (1 if loss == "logistic" else 3)
    V, w = rng.normal(0, 0.2, (6, rank)), rng.normal(0, 0.2, 6)
    classes = np.array([0.0, 1]) if loss == "logistic" else None
    start = Model(
        coef_=w[None] if loss == "logistic" else w,
        intercept_=np.zeros(1),
        classes_=classes,
        options={"loss": loss},
        factors_=V,
    )
    np.testing.assert_allclose(
        start.decision_function(dense), dense @ w + pairs_by_enumeration(dense, V)
    )

    def total_loss(own):
        margins = dense @ w + pairs_by_enumeration(dense, own)
        targets = 2 * y - 1 if loss == "logistic" else y
        return loss_and_slope(loss, margins[:, None], targets[:, None], 1)[0].sum()

    nudges = 1e-6 * np.eye(V.size).reshape(-1, *V.shape)
    sums = np.reshape([(total_loss(V + h) - total_loss(V - h)) / 2e-6 for h in nudges], V.shape)
    seen = []
    monkeypatch.setattr(
        "adabatch_mp._solvers.solver.factor_steps",
        lambda *given: seen.append(factors.factor_steps(*given)) or seen[-1],
    )
    options = {"mode": mode, "step_size": None if mode == "auto" else 0.01, "workers": workers}
    moved = train(dense, y, loss=loss, init=start, epochs=1, batch_size=n, **options)

    steps, counts = seen[-1], (dense != 0).sum(axis=0)[:, None]
    shares = {"minibatch": 1 / n, "wild_adabatch": (1 - (1 - counts / n) ** n) / counts}
    share = shares.get(mode, 1 / counts)
    rate = (
        steps.first * steps.gain / np.sqrt(1 + ((steps.gain * share * sums) ** 2).sum(1)[:, None])
    )
    expected = (V - rate * share * sums) / (1 + rate * share * counts**0.75 * steps.penalty)
    assert np.abs(expected - V).max() > 0.01
    np.testing.assert_allclose(moved.factors_, expected, atol=1e-7)


def test_it_learns_what_a_linear_model_cannot(model):
    assert error(model) < 0.62 < 1.3 < error(train(X[:N], Y[:N], loss="squared"))
    assert (model.factors_.shape, model.options["factors"]) == ((420, 5), 5)


@pytest.mark.parametrize("team", TEAMS, ids=["processes", "threads"])
def test_the_workers_do_not_change_the_model(model, team):
    other = train(X[:N], Y[:N], loss="squared", factors=5, **team)
    np.testing.assert_allclose(other.factors_, model.factors_, atol=2e-3)


@pytest.mark.parametrize("mode", ["adabatch", "wild_adabatch"])
def test_the_papers_modes(mode):
    assert error(train(X[:N], Y[:N], loss="squared", factors=5, mode=mode, workers=2)) < 0.65


@pytest.mark.parametrize(
    "loss", ["logistic", "hinge", "squared_hinge", "huber", "quantile", "poisson"]
)
def test_every_loss(loss):
    classifies = "hinge" in loss or loss == "logistic"
    y = Y > 3 if classifies else np.exp(Y / 3).round() if loss == "poisson" else Y
    fits = (
        train(X[:N], y[:N], loss=loss, factors=rank).decision_function(X[N:]) for rank in (4, None)
    )
    own, linear = (np.corrcoef(margins, Y[N:])[0, 1] for margins in fits)
    assert own > 0.85 > 0.8 > linear


def test_the_units_of_x_and_y_do_not_matter(model):
    units = sp.diags(np.where(np.arange(420) < 300, 1000, 1).astype("f"))
    other = train(X[:N] @ units, 1e4 * Y[:N], loss="squared", factors=5)
    assert np.std(other.predict(X[N:] @ units) / 1e4 - Y[N:]) < 1.05 * error(model)


def test_weights_decide_which_rows_count():
    twice, y = sp.vstack([X[:N], X[:N]]), np.append(Y[:N], -Y[:N])
    fitted = train(twice, y, loss="squared", factors=5, sample_weight=np.repeat([1, 1e-4], N))
    assert error(fitted) < 0.7


def test_a_feature_that_no_row_holds_has_no_factors():
    wide = sp.hstack([X[:2000], sp.csr_matrix((2000, 3))])
    assert not train(wide, Y[:2000], loss="squared", factors=2).factors_[-3:].any()


def test_checkpoint_init_and_patience(model, tmp_path):
    options = {"loss": "squared", "factors": 5, "workers": 1, "checkpoint": tmp_path / "state"}
    early = train(X[:N], Y[:N], callback=lambda m: len(m.history) == 2, **options)
    np.testing.assert_array_equal(train(X[:N], Y[:N], **options).factors_, model.factors_)
    more = train(X[:N], Y[:N], loss="squared", init=early)
    assert error(more) < min(0.65, error(early))
    best = train(X[:N], Y[:N], loss="squared", factors=5, validation=(X[N:], Y[N:]), patience=2)
    least = min(record["validation_loss"] for record in best.history)
    assert error(best) ** 2 / 2 == pytest.approx(least, rel=1e-4)


def test_streams_and_partial_fit():
    chunks = [(X[at : at + 2000], Y[at : at + 2000]) for at in range(0, N, 2000)]
    assert error(train_stream(chunks, loss="squared", factors=5, epochs=8, rows=N)) < 0.7
    regressor = pytest.importorskip("adabatch_mp.sklearn").AdaBatchRegressor(factors=5)
    for chunk in chunks * 8:
        regressor.partial_fit(*chunk)
    assert error(pickle.loads(pickle.dumps(regressor))) < 0.75


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mode": "saga"}, "mode='saga' cannot train factors; these can: 'auto', 'adabatch'"),
        ({"loss": "logistic"}, "factors needs one output.* have 3"),
        ({"factors": 0}, "factors must be"),
        ({"factors": "auto"}, "factors must be"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        train(X[:99], np.arange(99) % 3, **{"loss": "squared", "factors": 2} | options)


def test_a_model_keeps_its_rank(model):
    with pytest.raises(ValueError, match="init has 5 factors, and cannot go on with factors=6"):
        train(X, Y, loss="squared", init=model, factors=6)


@pytest.mark.parametrize("sparse", [False, True])
def test_files_and_onnx(model, tmp_path, sparse):
    model.save(path := tmp_path / "model.npz")
    np.testing.assert_array_equal(load_model(path).predict(X), model.predict(X))
    main(["export", str(path), "-o", str(tmp_path / "m.onnx"), *["--sparse"] * sparse])
    rows = X[:50] * 1.5
    inputs = {
        "indices": rows.indices.reshape(50, 2).astype(int),
        "values": rows.data.reshape(50, 2),
    }
    session = runtime.InferenceSession(tmp_path / "m.onnx")
    (found,) = session.run(None, inputs if sparse else {"X": rows.toarray()})
    np.testing.assert_allclose(found[:, 0], model.predict(rows), atol=1e-4)


def test_a_saved_model_and_checkpoint_of_version_3(tmp_path):
    saved = load_model(FIXTURES / "model-3-factors.npz")
    dense = np.random.default_rng(0).normal(size=(5, 12))
    expected = dense @ saved.coef_ + saved.intercept_ + pairs_by_enumeration(dense, saved.factors_)
    assert np.abs(saved.factors_).max() > 0.05
    np.testing.assert_allclose(saved.predict(dense), expected, atol=1e-4)
    rows, y, _ = ratings(30, 6, 6)
    path = shutil.copy(FIXTURES / "checkpoint-3-factors.npz", tmp_path)
    assert len(train(rows, y, loss="squared", factors=2, epochs=3, checkpoint=path).history) == 3


def test_a_table_gets_factors_by_itself(table_model, tmp_path):
    assert table_model.options["factors"] == 16
    assert error(table_model, FRAME[N:]) < 0.62
    table_model.save(tmp_path / "model")
    again = load_model(tmp_path / "model")
    alone = [again.predict(row)[0] for row in FRAME[N : N + 20].to_dict("records")]
    np.testing.assert_array_equal(alone, table_model.predict(FRAME[N : N + 20]))
    by_the_docs = map(Scorer(tmp_path / "model").margins, FRAME[N : N + 20].to_dict("records"))
    np.testing.assert_allclose(np.concatenate(list(by_the_docs)), alone, atol=1e-4)
    assert error(train_table(FRAME[:N], loss="squared", init=again), FRAME[N:]) < 0.65


def test_an_unseen_value_falls_back_to_the_linear_terms(table_model):
    linear = pickle.loads(pickle.dumps(table_model))
    linear.factors_ = None
    for number in range(200):
        row = {"user": f"new {number}", "item": 7}
        assert table_model.predict(row) == linear.predict(row)
    assert table_model.predict(row | {"user": "u1"}) != linear.predict(row | {"user": "u1"})


@pytest.mark.parametrize("options", [{"factors": None}, {"crosses": None}, {"mode": "hogwild"}])
def test_a_table_can_go_without(options):
    assert train_table(FRAME[:N], "y", loss="squared", **options).factors_ is None


def test_noise_gets_no_factors_unless_they_are_asked_for():
    frame = FRAME.assign(y=np.random.default_rng(0).normal(size=len(Y)) + FRAME.item % 5)
    assert train_table(frame, "y", loss="squared").factors_ is None
    assert train_table(frame, "y", loss="squared", factors=3).factors_.shape[1] == 3
    with pytest.raises(ValueError, match="factors=3 needs two columns of categories or codes"):
        train_table(frame[["user", "y"]], "y", loss="squared", factors=3)


@pytest.mark.parametrize("fit", [in_a_stream, on_partitions])
def test_a_table_in_a_stream_or_on_partitions(fit, in_rounds):  # noqa: F811
    fitted = fit(FRAME[:N], "y", loss="squared", factors=5, epochs=8)
    assert error(fitted, FRAME[N:]) < 0.75
    assert not fitted.factors_[fitted._encoder.layout.factored.features :].any()


def test_a_tables_checkpoint(table_model, tmp_path):
    options = {"loss": "squared", "checkpoint": tmp_path / "state"}
    train_table(FRAME[:N], "y", callback=lambda _: True, **options)
    resumed = train_table(FRAME[:N], "y", **options)
    np.testing.assert_array_equal(resumed.factors_, table_model.factors_)


def test_the_command(tmp_path):
    FRAME[:N].to_csv(path := tmp_path / "ratings.csv", index=False)
    flags = [
        "train",
        str(path),
        "--label",
        "y",
        "--loss",
        "squared",
        "-q",
        "-o",
        str(tmp_path / "m"),
    ]
    for more, rank in ([], 16), (["--factors", "4"], 4), (["--factors", "none"], None):
        main([*flags, *more])
        assert load_model(tmp_path / "m").options["factors"] == rank
