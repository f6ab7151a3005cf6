"""The measuring tools write numbers that can be had again without them."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest

from adabatch_mp import datasets, train

pytest.importorskip("sklearn")
pytest.importorskip("matplotlib")

from sklearn.datasets import dump_svmlight_file, load_svmlight_file
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

TOOLS = Path(__file__).parents[1] / "tools"
ROWS = 400


@pytest.fixture
def task(tmp_path):
    X, y = datasets.make_sparse_classification(ROWS + 200, 300, 10)
    for name, rows in (("train", slice(ROWS)), ("test", slice(ROWS, None))):
        dump_svmlight_file(X[rows], y[rows], str(tmp_path / f"tiny.{name}.svm"))
    return X[:ROWS], y[:ROWS], X[ROWS:], y[ROWS:]


@pytest.fixture
def run_tool(tmp_path, monkeypatch):
    def run(command):
        name, *arguments = command.split()
        monkeypatch.setattr("sys.argv", [name, *arguments, "--repeats", "1"])
        runpy.run_path(str(TOOLS / name), run_name="__main__")
        paths = (tmp_path / "results").glob("*.json")
        return {path.stem: json.loads(path.read_text())["results"] for path in paths}

    monkeypatch.syspath_prepend(TOOLS)
    monkeypatch.chdir(tmp_path)
    return run


def loss_of(task, **options):
    X, y, X_test, y_test = task
    return log_loss(y_test, train(X, y, workers=1, **options).predict_proba(X_test))


def test_throughput(task, run_tool):
    command = "throughput.py tiny.train.svm --modes adabatch --workers 1 2 --epochs 3 --step 4"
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


def test_paper(task, run_tool, tmp_path):
    command = "paper.py all tiny.train.svm --workers 1 --epochs 2 --batch-sizes 1 64"
    results = run_tool(command + " --svrg-batch-sizes 16 --l2 0.1")
    assert len(results) == 4
    for name in results:
        assert (tmp_path / "results" / f"{name}.png").read_bytes().startswith(b"\x89PNG")

    assert len(results["paper-batch"]) == 6
    for row in results["paper-batch"] + results["paper-convergence"]:
        options = {"mode": row["mode"], "batch_size": row.get("batch_size"), "epochs": 2}
        shorter, found, longer = (
            loss_of(task, step_size=row["step_size"] * factor, schedule="constant", **options)
            for factor in (0.5, 1, 2)
        )
        assert row["final_loss"] == pytest.approx(found, rel=1e-4)
        assert found <= 1.002 * min(shorter, longer)

    for row in results["paper-workers"]:
        reached = np.array(row["seconds"])[np.array(row["loss"]) <= row["target"]]
        assert row["seconds_to_target"] == min(reached, default=None)

    # With each column over √p_k, the frequency-weighted penalty is the plain one.
    X, y = task[0].toarray().astype(float), task[1]
    X /= np.sqrt((X != 0).mean(axis=0).clip(min=1 / ROWS))
    exact = LogisticRegression(C=1 / (0.1 * ROWS), fit_intercept=False, tol=1e-10).fit(X, y)
    optimum = log_loss(y, exact.predict_proba(X)) + 0.1 / 2 * np.sum(exact.coef_**2)
    assert [row["mode"] for row in results["paper-svrg"]] == ["adabatch_svrg", "svrg"]
    for row in results["paper-svrg"]:
        assert row["optimum"] == pytest.approx(optimum, abs=1e-8)
        assert -1e-9 < row["final_gap"] < row["gap"][0] / 10


def test_written_text_reads_back(task, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(TOOLS)
    from writing import SVMLIGHT, write_text

    X, y = task[:2]
    X.data *= np.random.default_rng(0).choice([-1000, -1, 1, 30], X.nnz)
    write_text({tmp_path / "text": SVMLIGHT}, X, y)
    read, labels = load_svmlight_file(tmp_path / "text", n_features=300, zero_based=False)
    np.testing.assert_array_equal(labels, y)
    np.testing.assert_allclose(read.toarray(), X.toarray(), atol=1e-4)
