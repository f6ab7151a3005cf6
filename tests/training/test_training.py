"""What surrounds the epochs: history, validation, stopping, progress, divergence and options."""

import inspect

import numpy as np
import pytest

from adabatch_mp import DivergenceError, train, train_stream

from ..support.reference import MODES, mean_loss, small_problem, weights_of

X, y = small_problem(rows=120)
TRAIN, HELD_OUT = (X[:60], y[:60]), (X[60:], y[60:])
SETTINGS = {"epochs": 4, "batch_size": 8, "step_size": 0.5, "schedule": "constant", "workers": 1}


def fit(**options):
    return train(*TRAIN, **SETTINGS | options)


def column(model, key):
    return [record[key] for record in model.history]


def test_history():
    model = fit()
    assert column(model, "epoch") == [1, 2, 3, 4]
    assert column(model, "rows") == [60, 120, 180, 240]
    assert (np.diff([0, *column(model, "seconds")]) > 0).all()
    assert (np.diff(column(model, "loss")) < 0).all()


@pytest.mark.parametrize("mode", ["adabatch", "hogwild", "adabatch_saga"])
def test_options_are_resolved_and_give_the_same_model(mode):
    model = train(*TRAIN, mode=mode, l2=0.01)
    for name in "workers", "epochs", "batch_size", "step_size", "schedule":
        assert model.options[name]
    np.testing.assert_array_equal(weights_of(train(*TRAIN, **model.options)), weights_of(model))


@pytest.mark.parametrize("workers", [1, 2])
def test_validation_scores_each_epoch_and_changes_nothing(workers):
    seen = []
    model = fit(validation=HELD_OUT, callback=seen.append, workers=workers)
    expected = [mean_loss(each, *HELD_OUT) for each in seen]
    assert column(model, "validation_loss") == pytest.approx(expected, abs=1e-12)
    np.testing.assert_array_equal(weights_of(model), weights_of(fit(workers=workers)))


@pytest.mark.parametrize("workers", [1, 2])
def test_patience_stops_and_keeps_the_best_weights(workers):
    model = fit(validation=HELD_OUT, patience=3, epochs=500, step_size=2, workers=workers)
    best = np.argmin(column(model, "validation_loss")) + 1
    assert len(model.history) == best + 3 < 500
    at_best = fit(epochs=best, step_size=2, workers=workers)
    np.testing.assert_array_equal(weights_of(model), weights_of(at_best))


@pytest.mark.parametrize(
    ("validation", "error", "message"),
    [
        (X, TypeError, "must be a pair"),
        ((X[:, :5], y), ValueError, "validation: X has 5 features"),
        ((X, y[:5]), ValueError, "validation: X has 120 rows but y has 5"),
        ((X, y + 1), ValueError, "validation: y has label 2"),
        ((X * np.nan, y), ValueError, "validation: X has NaN in row 0"),
    ],
)
def test_bad_validation(validation, error, message):
    with pytest.raises(error, match=message):
        fit(validation=validation)


def test_init_goes_on_and_is_left_unchanged():
    half = fit(epochs=2, shuffle=False)
    before = weights_of(half)
    whole = fit(epochs=2, shuffle=False, init=half)
    np.testing.assert_array_equal(weights_of(whole), weights_of(fit(shuffle=False)))
    np.testing.assert_array_equal(weights_of(half), before)


def test_init_keeps_its_classes_when_the_rows_have_one():
    assert train(X[y == 1], y[y == 1], init=fit(), **SETTINGS).classes_.tolist() == [0, 1]


def test_an_init_that_does_not_fit_is_refused():
    model = fit()
    with pytest.raises(TypeError, match="init must be a Model"):
        fit(init=model.coef_)
    with pytest.raises(ValueError, match="cannot go on with loss='squared'"):
        fit(init=model, loss="squared")
    with pytest.raises(ValueError, match="X has 5 features but the model has 37"):
        train(X[:, :5], y, init=model)
    with pytest.raises(ValueError, match="label 2"):
        train(X, y + 1, init=model)
    model.coef_[0, 3] = np.nan
    with pytest.raises(ValueError, match="not finite"):
        fit(init=model)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_callback_gets_its_own_models_and_can_stop(workers):
    seen = []

    def spoil_and_stop(model):
        seen.append(weights_of(model))
        model.coef_[:] = model.intercept_[:] = np.nan
        return len(model.history) == 2

    model = fit(callback=spoil_and_stop, workers=workers)
    assert len(model.history) == len(seen) == 2
    np.testing.assert_allclose(seen, [weights_of(fit(epochs=n)) for n in (1, 2)], atol=1e-12)
    np.testing.assert_array_equal(weights_of(model), seen[-1])


@pytest.mark.parametrize("workers", [1, 2])
def test_progress(workers, capsys):
    fit(progress=True, workers=workers)
    shown = capsys.readouterr()
    assert "240/240" in shown.err
    assert not shown.out
    for progress in False, None:
        fit(progress=progress, workers=workers)
        assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("loss", ["logistic", "squared"])
def test_a_step_far_too_large_diverges(mode, loss):
    for dtype, step, workers in (np.float64, 1e9, 1), (np.float32, 1e300, 2):
        options = {"mode": mode, "loss": loss, "step_size": step, "workers": workers}
        with pytest.raises(DivergenceError, match=r"epoch \d.*step_size"):
            train(X.astype(dtype), y, epochs=3, **options)


@pytest.mark.parametrize("watch", [{}, {"callback": pytest.fail}, {"validation": (X, y)}], ids=list)
def test_overflow_in_the_last_batch_gives_no_model(watch):
    with pytest.raises(DivergenceError, match="epoch 1"):
        train(X.astype(np.float32), y, epochs=1, batch_size=len(y), step_size=1e300, **watch)


@pytest.mark.parametrize(
    ("name", "wrong_values", "wrong_types"),
    [
        ("mode", ["adam", None, ["sgd"]], []),
        ("loss", ["log", 0], []),
        ("schedule", ["cosine"], []),
        ("penalty_weighting", ["none", None], []),
        ("barrier", ["spin"], []),
        ("start_method", ["fiber"], []),
        ("pin", ["socket", True], []),
        ("workers", [0, -2, 10**6], [1.5, "2", True]),
        ("epochs", [0, -1, 2**63], [2.0, True]),
        ("batch_size", [0], ["auto"]),
        ("patience", [0, 2], [0.5]),
        ("seed", [-1, 2**64], [None, 0.5]),
        ("step_size", [0, -1, np.nan, np.inf, 10**400], ["auto", 1j]),
        ("l2", [-1, np.nan], [None]),
        ("l1", [-1e-9, np.inf], [[1]]),
        ("tol", [-1, 1e-3], ["low"]),
        ("huber_delta", [0], [None]),
        ("class_weight", ["even", [1, 2], {0: -1}, {5: 1}], [{0: "1"}]),
        ("fit_intercept", [], [1, None]),
        ("shuffle", [], ["no"]),
        ("progress", [], ["yes"]),
        ("callback", [], [3]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_option_is_named(name, wrong_values, wrong_types):
    for error, values in (ValueError, wrong_values), (TypeError, wrong_types):
        for value in values:
            with pytest.raises(error, match=name):
                fit(**{name: value})


def test_options_are_keyword_only_and_may_be_numpy_scalars():
    parameters = list(inspect.signature(train).parameters.values())[2:]
    assert {parameter.kind for parameter in parameters} == {inspect.Parameter.KEYWORD_ONLY}
    options = fit(epochs=np.int8(4), step_size=np.float32(0.5), shuffle=np.True_).options
    assert [type(options[name]) for name in ("epochs", "step_size", "shuffle")] == [
        int,
        float,
        bool,
    ]


@pytest.mark.parametrize("streams", [False, True])
def test_settings_of_init_that_are_left_out_are_named(streams):
    X, y = small_problem()
    objective = {"loss": "hinge", "l2": 0.1, "l1": 0.01, "class_weight": {1: 3.0}}
    init = train(X, y, **objective)

    def go_on(**options):
        return train_stream([(X, y)], **options) if streams else train(X, y, **options)

    with pytest.warns(
        UserWarning, match=r"loss='hinge', l2=0.1, l1=0.01, class_weight=\{1: 3.0\},"
    ):
        go_on(init=init)
    go_on(init=init, **objective | {"l2": 0.0})  # a change that was asked for draws no warning


@pytest.mark.parametrize(
    ("name", "remedy"),
    [("alpha", "l2=alpha"), ("C", r"l2=1/\(C"), ("max_iter", "epochs="), ("epoch", "mean epochs")],
)
def test_a_foreign_or_misspelt_option_says_what_to_write(name, remedy):
    X, y = small_problem()
    with pytest.raises(TypeError, match=remedy):
        train(X, y, **{name: 1})
    with pytest.raises(TypeError, match=remedy):
        train_stream([(X, y)], **{name: 1})


@pytest.mark.parametrize(
    ("theirs", "ours"), [("log_loss", "logistic"), ("squared_error", "squared")]
)
def test_scikit_learns_names_of_losses_work(theirs, ours):
    X, y = small_problem()
    assert train(X, y, loss=theirs).options == train(X, y, loss=ours).options


def test_patience_keeps_the_best_weights_of_the_default_mode():
    model = train(*TRAIN, validation=HELD_OUT, patience=2)
    losses = column(model, "validation_loss")
    assert mean_loss(model, *HELD_OUT) == pytest.approx(min(losses), rel=1e-9)
    assert min(losses) < losses[-1]
