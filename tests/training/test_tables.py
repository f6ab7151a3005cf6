"""train_table as users call it: sources, options, streams and what the model then offers."""

import pickle
import subprocess
import sys

import numpy as np
import pytest

from adabatch_mp import load_model, train, train_table
from adabatch_mp._model.model import scorecard_of
from adabatch_mp._model.reports.effects import effects_of, importances

from ..support.tables import log_loss, pd, visits

TRAIN, TEST = visits(6000), visits(3000, seed=1)


@pytest.fixture(scope="module")
def model():
    return train_table(TRAIN, "bought")


def test_learns_what_was_planted(model):
    assert model.columns == {
        "id": "ignore",
        "city": "category",
        "device": "category",
        "age": "number",
        "shop": "number",
        "time": "date",
        "note": "text",
    }
    best = visits(3000, seed=1, with_chances=True).chance
    assert log_loss(model, TEST) < 1.08 * -np.log(np.where(TEST.bought, best, 1 - best)).mean()
    assert log_loss(model, TEST) < 0.95 * log_loss(train_table(TRAIN, "bought", crosses=None), TEST)


def test_reports_name_what_was_planted(model):
    top = dict(model.top_features(30))
    assert len(top) == 30
    assert top["note has great"] > 0
    assert any("city = paris" in name and "device = phone" in name for name in top)
    ranked = [each.name for each in importances(scorecard_of(model))]
    assert "city × device" in ranked[:3]
    assert ranked[-1] == "id"
    (age,) = effects_of(scorecard_of(model), "age")
    assert age.labels[-1] == "is missing"
    assert np.corrcoef(age.positions[:-1], age.weights[:-1, 0])[0, 1] > 0.95


def test_top_features_of_a_matrix():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(500, 3)), columns=["a", "b", "c"])
    fitted = train(frame, frame.a - 3 * frame.c, loss="squared")
    assert fitted.columns is None
    assert fitted.top_features(2) == [("c", fitted.coef_[2]), ("a", fitted.coef_[0])]
    classes = train(frame, np.array(["x", "y", "z"])[frame.to_numpy().argmax(axis=1)])
    assert {name for name, _ in classes.top_features(3)} == {"x: a", "y: b", "z: c"}


def test_every_source_gives_the_same_model_and_margins(model, tmp_path):
    polars, arrow = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    TRAIN.to_csv(tmp_path / "a.csv", index=False)
    TRAIN.to_csv(tmp_path / "b.csv", index=False, sep=";", decimal=",", na_rep="NA")
    TRAIN.to_parquet(tmp_path / "a.parquet")
    TRAIN.to_json(tmp_path / "a.jsonl", orient="records", lines=True, date_format="iso")
    expected = model.decision_function(TRAIN)
    frames = polars.from_pandas(TRAIN), arrow.Table.from_pandas(TRAIN)
    for source in *tmp_path.iterdir(), *frames, TRAIN.astype({"city": "category"}):
        other = train_table(source, "bought")
        assert other.classes_.tolist() == [False, True]
        np.testing.assert_array_equal(other.coef_, model.coef_, str(source))
        np.testing.assert_array_equal(model.decision_function(source), expected)
    records = TRAIN[:200].to_dict("records")
    np.testing.assert_array_equal(model.decision_function(records), expected[:200])
    assert [model.decision_function(row).item() for row in records] == expected[:200].tolist()


def test_the_workers_do_not_change_the_encoding():
    frame = visits(40_000)
    one, two = (train_table(frame, "bought", workers=n, epochs=1) for n in (1, 2))
    assert one._encoder.to_plain()[0] == two._encoder.to_plain()[0]
    np.testing.assert_allclose(one.coef_, two.coef_, atol=1e-3)


def test_saved_model_scores_a_dict_without_arrow(model, tmp_path):
    model.save(tmp_path / "model")
    for copy in load_model(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        np.testing.assert_array_equal(copy.decision_function(TEST), model.decision_function(TEST))
        assert copy.top_features() == model.top_features()
    row = {"city": "oslo", "device": "tv", "age": 30, "shop": 7, "time": "2024-01-05", "note": "hi"}
    program = (
        "import sys, adabatch_mp; "
        f"print(adabatch_mp.load_model(sys.argv[1]).predict_proba({row})[0, 1]); "
        "assert 'pyarrow' not in sys.modules"
    )
    printed = subprocess.check_output([sys.executable, "-c", program, tmp_path / "model"])
    assert float(printed) == model.predict_proba(pd.DataFrame([row]))[0, 1]


def test_init_keeps_the_encoding(model):
    more = train_table(visits(6000, seed=2), init=model)
    assert more._encoder.to_plain()[0] == model._encoder.to_plain()[0]
    assert log_loss(more, TEST) < 1.01 * log_loss(model, TEST)
    with pytest.raises(ValueError, match="init keeps its encoding, which columns would change"):
        train_table(TRAIN, init=model, columns={"shop": "category"})
    with pytest.raises(ValueError, match="trained on a table"):
        train(np.eye(2), [0, 1], init=model)
    with pytest.raises(ValueError, match="trained on a matrix"):
        train_table(TRAIN, "bought", init=train(np.eye(2), [0, 1]))


def test_validation_and_checkpoint(tmp_path):
    options = {"validation": TEST, "epochs": 3}
    whole = train_table(TRAIN, "bought", **options)
    assert whole.history[-1]["validation_loss"] == pytest.approx(log_loss(whole, TEST), 1e-5)
    options["checkpoint"] = tmp_path / "state"
    assert len(train_table(TRAIN, "bought", callback=lambda _: True, **options).history) == 1
    np.testing.assert_array_equal(train_table(TRAIN, "bought", **options).coef_, whole.coef_)


def test_labels_and_weights_as_columns_or_as_values(model):
    np.testing.assert_array_equal(train_table(TRAIN, TRAIN.bought).coef_, model.coef_)
    weights = np.where(TRAIN.bought, 5.0, 1.0)
    by_name = train_table(TRAIN.assign(w=weights), "bought", weight="w")
    np.testing.assert_array_equal(train_table(TRAIN, "bought", weight=weights).coef_, by_name.coef_)
    assert by_name.predict_proba(TEST)[:, 1].mean() > model.predict_proba(TEST)[:, 1].mean() + 0.1


@pytest.mark.parametrize("stream", [False, True])
def test_labels_that_float32_would_blur(stream):
    frame = TRAIN[["shop"]].assign(y=1.8e9 + 10 * TRAIN.shop)
    fitted = train_table(frame, "y", loss="squared", stream=stream)
    assert np.abs(fitted.predict(frame) - frame.y).mean() < 5


def test_exposure_scales_the_expected_count():
    rng = np.random.default_rng(0)
    cars = pd.DataFrame({"make": rng.choice(["a", "b"], 8000), "years": rng.uniform(0.1, 3, 8000)})
    cars["claims"] = rng.poisson(cars.years * np.where(cars.make == "a", 0.5, 2))
    fitted = train_table(cars, "claims", loss="poisson", exposure="years")
    np.testing.assert_allclose(fitted.predict({"make": ["a", "b"]}), [0.5, 2], rtol=0.1)
    for row in {"make": "b", "years": 3}, {"make": ["b"], "years": [3]}, {"make": "b", "Years": 3}:
        assert fitted.predict(row) == pytest.approx(3 * fitted.predict({"make": "b"}))
    with pytest.raises(ValueError, match=r"row 0: the column 'years' has 0\.0, but an exposure"):
        train_table(cars.assign(years=0.0), "claims", loss="poisson", exposure="years")


def test_stream_learns_values_that_its_first_rows_lack(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("adabatch_mp._training.tables.stream.HEAD_ROWS", 3000)
    monkeypatch.setattr("adabatch_mp._training.tables.stream.BATCH_ROWS", 3000)
    paths = [tmp_path / f"{day}.csv" for day in range(4)]
    for day, path in enumerate(paths):
        frame = visits(3000, seed=day + 5)
        frame.loc[frame.index[: 300 * bool(day)], ["city", "bought"]] = "lima", True
        frame.sample(frac=1, random_state=0).to_csv(path, index=False)
    streamed = train_table(paths, "bought", stream=True, validation=TEST, progress=True)
    assert [record["rows"] for record in streamed.history] == [3000, 6000, 9000, 12_000]
    assert "training" in capsys.readouterr().err
    assert log_loss(streamed, TEST) < 1.1 * log_loss(train_table(paths, "bought"), TEST)
    with pytest.warns(UserWarning, match="'city' is new"):
        assert streamed.predict_proba(TEST.assign(city="lima"))[:, 1].mean() > 0.75


def test_what_would_not_fit_is_streamed(monkeypatch, tmp_path):
    monkeypatch.setattr("adabatch_mp._training.tables.train.SURELY_FITS", 0)
    monkeypatch.setattr("adabatch_mp._training.tables.train.available_memory", lambda: 10**5)
    assert len(train_table(TRAIN, "bought").history) == 1
    with pytest.raises(ValueError, match="too large for memory: checkpoint needs the whole"):
        train_table(TRAIN, "bought", checkpoint=tmp_path / "state")


def test_vowpal_wabbit_rows(tmp_path):
    rng = np.random.default_rng(0)
    users, ads = rng.integers(4, size=(2, 3000))
    lines = [
        f"{1 if u == a else -1} |user u{u} |ad a{a} cost:0.5"
        for u, a in zip(users, ads, strict=True)
    ]
    (tmp_path / "a.vw").write_text("\n".join([*lines, "|user u1"]))
    (tmp_path / "b.vw").write_text("|user u1 |ad a1\n1 1 2.5 |user u1 |ad a1\n|user u1 |ad a2\n")
    with pytest.warns(UserWarning, match="left out 1 row that has no label"):
        fitted = train_table(tmp_path / "a.vw", crosses=[("user", "ad")])
    plain, based, other = fitted.decision_function(tmp_path / "b.vw")
    assert other < plain == pytest.approx(based - 2.5, abs=1e-5)
    assert fitted.decision_function({"user": ["u1"], "ad": {"a1": 1}}) == plain
    assert "user has u1 × ad has a1" in dict(fitted.top_features(40))


def test_transformer_gives_the_same_encoding(model):
    pytest.importorskip("sklearn")
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import cross_val_score
    from sklearn.pipeline import make_pipeline

    from adabatch_mp.sklearn import TableEncoder

    X = TRAIN.drop(columns="bought")
    encoder = pickle.loads(pickle.dumps(TableEncoder().fit(X, TRAIN.bought)))
    matrix, names = encoder.transform(TEST), encoder.get_feature_names_out()
    margins = matrix @ model.coef_[0] + model.intercept_
    np.testing.assert_allclose(margins, model.decision_function(TEST), atol=1e-4)
    assert matrix.has_canonical_format
    assert f"city = {TEST.city[0]}" in names[matrix[0].indices]
    assert TableEncoder().fit_transform(X).shape[0] == len(X)
    pipeline = make_pipeline(TableEncoder(), LogisticRegression())
    assert cross_val_score(pipeline, X, TRAIN.bought, cv=2).min() > 0.7


@pytest.mark.parametrize("name", ["city", "time"])
def test_train_points_to_train_table(name):
    frame = TRAIN[["shop", name]]
    for X in frame, frame.astype({name: object}), pytest.importorskip("polars").from_pandas(frame):
        with pytest.raises(ValueError, match=f"column '{name}' of X .* train_table"):
            train(X, TRAIN.bought)
