import json
import runpy
from pathlib import Path

import pytest

from adabatch_mp import datasets

ROWS = 400


@pytest.fixture
def task(tmp_path):
    dump_svmlight_file = pytest.importorskip("sklearn.datasets").dump_svmlight_file
    X, y = datasets.make_sparse_classification(ROWS + 200, 300, 10)
    for name, rows in (("train", slice(ROWS)), ("test", slice(ROWS, None))):
        dump_svmlight_file(X[rows], y[rows], str(tmp_path / f"tiny.{name}.svm"))
    return X[:ROWS], y[:ROWS], X[ROWS:], y[ROWS:]


@pytest.fixture
def run_tool(tmp_path, monkeypatch):
    """Run `python -m tools.COMMAND`, and return its results by file name."""
    pytest.importorskip("matplotlib")

    def run(command):
        name, *arguments = command.split()
        monkeypatch.setattr("sys.argv", [name, *arguments, "--repeats", "1"])
        runpy.run_module(f"tools.{name}", run_name="__main__")
        paths = (tmp_path / "results").glob("*.json")
        return {path.stem: json.loads(path.read_text())["results"] for path in paths}

    monkeypatch.syspath_prepend(Path(__file__).parents[2])
    monkeypatch.chdir(tmp_path)
    return run
