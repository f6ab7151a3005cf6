import itertools
import os
import sqlite3
import threading
from contextlib import closing

import numpy as np
import psutil
import pytest
import scipy.sparse as sp

from adabatch_mp import DivergenceError, train, train_stream
from adabatch_mp._training import stream as _stream
from adabatch_mp.datasets import make_sparse_classification

X, y = make_sparse_classification(6000, 2000, 12, dtype=np.float64, seed=1)
FIXED = {"step_size": 2.0, "batch_size": 20, "shuffle": False, "fit_intercept": False}


def pieces(X=X, y=y, size=1000):
    return [(X[at : at + size], y[at : at + size]) for at in range(0, len(y), size)]


def log_loss(model, X, y):
    return np.logaddexp(0, -y * model.decision_function(X)).mean()


@pytest.mark.parametrize("mode", ["adabatch", "minibatch", "adagrad", "sgd"])
@pytest.mark.parametrize("workers", [1, 2])
def test_equals_train_on_the_chunks_laid_end_to_end(mode, workers):
    options = {"mode": mode, "epochs": 2, "schedule": "constant", **FIXED}
    model = train_stream(pieces(), workers=workers, **options)
    np.testing.assert_allclose(model.coef_, train(X, y, **options).coef_, atol=1e-10)
    assert [record["rows"] for record in model.history] == list(range(1000, 12001, 1000))


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize(
    "options",
    [{"mode": "adagrad"}, {"l2": 0.01}, {"l1": 0.001}, {"mode": "preconditioned"}],
    ids=str,
)
def test_later_chunks_may_be_wider_or_narrower(workers, options):
    widths = [100, 120, 700, 300, 2000, 1500]
    ragged = [
        (part[:, :width], labels) for (part, labels), width in zip(pieces(), widths, strict=True)
    ]
    padded = [(sp.csr_matrix((p.data, p.indices, p.indptr), (1000, 2000)), t) for p, t in ragged]
    options = options | {"workers": workers, **FIXED}
    expected = train_stream(padded, **options).coef_
    np.testing.assert_allclose(train_stream(ragged, **options).coef_, expected, atol=1e-10)


def test_reports_the_loss_of_rows_not_yet_trained_on():
    models, options = [], {**FIXED, "batch_size": 1000}
    final = train_stream(pieces(), callback=models.append, **options)
    for model, (part, labels), record in zip(models, pieces()[1:], final.history[1:], strict=False):
        assert record["loss"] == pytest.approx(log_loss(model, part, labels))


def test_an_endless_stream_keeps_its_workers_and_a_bounded_history(monkeypatch):
    monkeypatch.setattr(_stream, "HISTORY_LIMIT", 8)
    teams = set()

    def callback(model):
        teams.add(frozenset(child.pid for child in psutil.Process(os.getpid()).children()))
        return model.history[-1]["rows"] == 30_000

    model = train_stream(itertools.cycle(pieces()), workers=2, callback=callback, **FIXED)
    assert len(teams) == 1
    assert len(teams.pop()) >= 2
    assert len(model.history) <= 8
    assert model.history[-1]["rows"] == 30_000


def test_the_next_chunk_is_read_meanwhile_and_may_reuse_its_buffers(monkeypatch):
    """Each chunk's training waits here until the next chunk has been read."""
    read, train_chunk = [threading.Event() for _ in range(7)], _stream.Streamed._train_chunk

    def source():
        buffer = np.empty((1000, 2000))
        for number, (part, labels) in enumerate(pieces()):
            buffer[:] = part.toarray()
            read[number].set()
            yield buffer, labels
        read[6].set()

    def after_reading(stream, *given):
        assert read[stream.chunks_seen + 1].wait(20)
        return train_chunk(stream, *given)

    monkeypatch.setattr(_stream.Streamed, "_train_chunk", after_reading)
    model = train_stream(source, **FIXED)
    np.testing.assert_array_equal(model.coef_, train_stream(pieces(), **FIXED).coef_)


@pytest.mark.parametrize("direction", [1, -1])
def test_a_sorted_stream_warns_and_trains_as_with_named_classes(direction):
    order = np.argsort(direction * y)
    chunks = pieces(X[order], y[order])
    with pytest.warns(UserWarning, match="sorted by label"):
        model = train_stream(chunks, **FIXED)
    with pytest.warns(UserWarning, match="sorted by label"):
        named = train_stream(chunks, classes=[-1, 1], **FIXED)
    assert model.classes_.tolist() == [-1, 1]
    np.testing.assert_allclose(model.coef_, named.coef_, atol=1e-12)


@pytest.mark.parametrize("options", [{}, {"mode": "wild_adabatch", "workers": 2, "l2": 1e-6}])
def test_defaults_come_near_train(options):
    model = train_stream(
        pieces(X[:5000], y[:5000]), epochs=4, rows=5000, validation=(X[5000:], y[5000:]), **options
    )
    loss = log_loss(model, X[5000:], y[5000:])
    assert model.history[-1]["validation_loss"] == pytest.approx(loss)
    assert loss < 1.1 * log_loss(train(X[:5000], y[:5000]), X[5000:], y[5000:])


def test_goes_on_from_a_model():
    options = {"schedule": "constant", **FIXED}
    model = train_stream(pieces()[3:], init=train_stream(pieces()[:3], **options), **options)
    np.testing.assert_allclose(model.coef_, train_stream(pieces(), **options).coef_, atol=1e-12)


def test_an_automatic_step_survives_larger_rows_and_a_given_one_diverges():
    chunks = [(part * 10.0**number, labels) for number, (part, labels) in enumerate(pieces())]
    assert np.isfinite(train_stream(chunks, loss="squared").coef_).all()
    with pytest.raises(DivergenceError, match="chunk 2"):
        train_stream(chunks, loss="squared", step_size=0.5)


@pytest.mark.parametrize(
    ("chunks", "options", "message"),
    [
        (pieces(), {"mode": "saga"}, "needs the whole data set"),
        (pieces(), {"class_weight": "balanced"}, "needs the whole data set"),
        (iter(pieces()), {"epochs": 2}, "read again"),
        ([], {}, "no rows"),
        ([(X[:9], np.ones(9))], {}, "only one class"),
        ([pieces()[0], (X[:2], [1, 7])], {}, "chunk 2: y has label 7.*name them all with classes"),
        ([pieces()[0], (X[:2] * np.nan, y[:2])], {}, "chunk 2: X has NaN in row 0"),
        ((X, y), {}, "chunk 1: each chunk must be a pair"),
    ],
)
def test_bad_streams_are_refused(chunks, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        train_stream(chunks, **options)


@pytest.mark.parametrize("options", [{}, {"mode": "adabatch"}])
def test_class_weights_hold_across_chunks(options):
    labels = (np.random.default_rng(0).random(40_000) < 0.01).astype(int)
    ones, weights = np.ones((len(labels), 1)), {0: 1, 1: 99}
    model = train_stream(pieces(ones, labels, 50), class_weight=weights, rows=40_000, **options)
    expected = 99 * labels.sum() / (99 * labels.sum() + (labels == 0).sum())
    assert model.predict_proba(ones[:1])[0, 1] == pytest.approx(expected, abs=0.06)


@pytest.mark.parametrize("weights", [{1: 5}, {-1: 0, 1: 1}])
def test_a_class_weight_may_name_a_class_that_has_not_come_yet(weights):
    chunks = [(X[y < 0][:20], y[y < 0][:20]), *pieces()]
    model = train_stream(chunks, class_weight=weights, **FIXED)
    named = train_stream(chunks, class_weight=weights, classes=[-1, 1], **FIXED)
    np.testing.assert_allclose(model.coef_, named.coef_, atol=1e-12)
    with pytest.raises(ValueError, match="class_weight names 7"):
        train_stream(chunks, class_weight={7: 5}, **FIXED)


@pytest.mark.parametrize("workers", [1, 2])
def test_the_source_and_the_callback_stay_in_the_callers_thread(workers):
    def chunks(database):
        with closing(sqlite3.connect(":memory:")) as own:
            for chunk in pieces():
                assert own.execute("select 1").fetchone() == database.execute("select 1").fetchone()
                yield chunk

    expected = train_stream(pieces(), **FIXED).coef_
    with closing(sqlite3.connect(":memory:")) as database:
        for callback in None, lambda _: database.execute("select 0").fetchone()[0]:
            model = train_stream(chunks(database), workers=workers, callback=callback, **FIXED)
            np.testing.assert_allclose(model.coef_, expected, atol=1e-10)


@pytest.mark.parametrize("said", [1000, 60_000])
def test_the_first_epoch_corrects_a_wrong_length(said):
    options = FIXED | {"epochs": 4, "schedule": "linear"}
    wrong, unsaid = (train_stream(pieces, rows=rows, **options) for rows in (said, None))
    assert wrong.history[-1]["loss"] == pytest.approx(unsaid.history[-1]["loss"], rel=0.3)
