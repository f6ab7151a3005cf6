"""The measures write numbers that can be had again without them."""

from types import SimpleNamespace

import pytest

from adabatch_mp import train, train_stream

pytest.importorskip("sklearn")

from sklearn.linear_model import LogisticRegression, SGDClassifier
from sklearn.metrics import log_loss


def loss_of(task, **options):
    X, y, X_test, y_test = task
    return log_loss(y_test, train(X, y, workers=1, **options).predict_proba(X_test))


@pytest.fixture
def known_durations(monkeypatch):
    """On the tools' clock a training takes 8 seconds on one worker, 5 on two, and the peer's 20."""
    clock = SimpleNamespace(now=0.0, sleep=lambda _: None, perf_counter=lambda: clock.now)
    peer_fit = SGDClassifier.fit

    def ours(*data, workers, **options):
        clock.now += {1: 8, 2: 5}[workers]
        return train(*data, workers=workers, **options)

    def theirs(*arguments):
        clock.now += 20
        return peer_fit(*arguments)

    monkeypatch.setattr("tools.support.timing.time", clock)
    monkeypatch.setattr(SGDClassifier, "fit", theirs)
    for name in "throughput", "speedup":
        monkeypatch.setattr(f"tools.measure.{name}.train", ours)


def test_throughput(task, run_tool, known_durations):
    command = "measure throughput tiny.train.svm --modes adabatch --workers 1 2 --epochs 3 --step 4"
    one, two, peer, *ratios = run_tool(command)["throughput"]
    expected = loss_of(task, epochs=3, step_size=4, batch_size=64)  # the rows have norm 1
    assert [one["test_loss"], two["test_loss"]] == pytest.approx([expected] * 2, rel=1e-4)
    assert [row["rows_per_second"] for row in (one, two, peer)] == [150, 240, 60]  # of 3 × 400
    assert one["nonzeros_per_second"] == pytest.approx(150 * task[0].getnnz(axis=1).mean())
    assert {row["comparison"].split(" W=")[1]: row["ratio"] for row in ratios} == {
        "1 B=64 against SGDClassifier": 2.5,
        "2 B=64 against SGDClassifier": 4,
        "2 B=64 against adabatch": 1.6,
    }


def test_speedup(task, run_tool, known_durations, tmp_path, monkeypatch):
    monkeypatch.setattr("tools.measure.speedup.map_threads", lambda f, items, _: [*map(f, items)])
    command = "measure speedup tiny.train.svm --modes default --counts 2"
    one, two, *rest = run_tool(command)["speedup"]
    assert (one["speed_up"], two["speed_up"]) == (1, 1.6)
    assert two["test_loss"] == pytest.approx(loss_of(task), rel=1e-3)
    ratios = {row["comparison"].removeprefix("default, "): row["ratio"] for row in rest}
    assert ratios["all"] == ratios["first call"] == 1.6
    assert {ratios["near"], ratios["far"]} == {1.6, None}  # the one call is near or far
    assert ratios["side by side"] == 1  # here the fits ran one after the other
    assert not 0 <= two["trip_ns"] < 1
    assert (tmp_path / "results" / "speedup.png").read_bytes().startswith(b"\x89PNG")


def test_stream(task, run_tool):
    X, y, X_test, y_test = task
    (row,) = run_tool("measure stream tiny.train.svm --chunk-rows 200")["stream"]
    model = train_stream([(X[:200], y[:200]), (X[200:], y[200:])])
    expected = log_loss(y_test, model.predict_proba(X_test)) / loss_of(task)
    assert row["ratio"] == pytest.approx(expected, rel=1e-3)


def test_small(task, run_tool):
    X, y, X_test, y_test = task
    fit, _ = run_tool("measure small tiny.train.svm --rows 400")["small"]
    theirs = log_loss(y_test, LogisticRegression().fit(X, y).predict_proba(X_test))
    assert fit["test_loss"] == pytest.approx({"ours": loss_of(task), "theirs": theirs}, rel=1e-3)


def test_breakdown_still_finds_the_phases_that_it_wraps(task, run_tool):
    whole, parts, _ = run_tool("measure breakdown tiny.train.svm --workers 2")["breakdown"]
    assert min(parts["milliseconds"].values()) > 0
    assert sum(parts["milliseconds"].values()) == pytest.approx(1e3 * whole["seconds"])


def test_an_unknown_measure_lists_the_known_ones(run_tool, capsys):
    with pytest.raises(SystemExit, match="no measure 'sped'"):
        run_tool("measure sped")
    assert "speedup       The speed-up" in capsys.readouterr().out
