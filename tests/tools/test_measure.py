"""The measures write numbers that can be had again without them."""

import pytest

from adabatch_mp import train, train_stream
from tests.tools.conftest import ROWS

pytest.importorskip("sklearn")

from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss


def loss_of(task, **options):
    X, y, X_test, y_test = task
    return log_loss(y_test, train(X, y, workers=1, **options).predict_proba(X_test))


def test_throughput(task, run_tool):
    command = "measure throughput tiny.train.svm --modes adabatch --workers 1 2 --epochs 3 --step 4"
    one, two, peer, *ratios = run_tool(command)["throughput"]
    expected = loss_of(task, epochs=3, step_size=4, batch_size=64)  # the rows have norm 1
    for row in (one, two):
        assert row["test_loss"] == pytest.approx(expected, rel=1e-4)
        assert row["rows_per_second"] * row["seconds"] == pytest.approx(3 * ROWS)
        assert row["nonzeros_per_second"] * row["seconds"] == pytest.approx(3 * task[0].nnz)
    assert {row["comparison"].split(" W=")[1]: row["ratio"] for row in ratios} == {
        "1 B=64 against SGDClassifier": peer["seconds"] / one["seconds"],
        "2 B=64 against SGDClassifier": peer["seconds"] / two["seconds"],
        "2 B=64 against adabatch": one["seconds"] / two["seconds"],
    }


def test_speedup(task, run_tool, tmp_path):
    one, two, *ratios = run_tool("measure speedup tiny.train.svm --modes default --counts 2")[
        "speedup"
    ]
    assert (one["speed_up"], two["speed_up"]) == (1, one["seconds"] / two["seconds"])
    assert two["test_loss"] == pytest.approx(loss_of(task), rel=1e-3)
    assert ratios[1]["calls"] + ratios[2]["calls"] == ratios[0]["calls"]  # each is near or far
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
