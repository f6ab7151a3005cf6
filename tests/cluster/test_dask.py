"""A real cluster: a scheduler and two worker processes, on the loopback address.

It and its clients are processes of their own, so that none of Dask's threads stays in pytest.
"""

import json
import os
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

import adabatch_mp
from adabatch_mp import load_model

if not (find_spec("distributed") and find_spec("sklearn")):
    pytest.skip("needs the dask and sklearn extras", allow_module_level=True)

from sklearn.metrics import log_loss

from ..support import dask_cases
from ..support.partitions import make_clicks, train_here, train_table_here

pytestmark = pytest.mark.timeout(600)  # the first test waits for all the cases


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Where one launch has left each case's model, or its error."""
    folder = tmp_path_factory.mktemp("dask")
    roots = [str(Path(adabatch_mp.__file__).parents[1]), str(Path(__file__).parents[2])]
    job = subprocess.run(
        [sys.executable, "-m", dask_cases.__name__],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(roots)},
        capture_output=True,
        text=True,
    )
    assert job.returncode == 0, job.stderr
    return folder


def outcome(folder, name):
    return json.loads((folder / "outcomes.json").read_text())[name]


def assert_same_bits(model, expected):
    np.testing.assert_array_equal(model.coef_, expected.coef_)
    np.testing.assert_array_equal(model.intercept_, expected.intercept_)


def test_an_array_gives_the_model_of_its_chunks_without_dask(folder):
    X, y = dask_cases.matrix()
    assert_same_bits(load_model(folder / "array"), train_here(X, y, dask_cases.CUTS))


def test_the_partitions_are_spread_over_the_workers(folder):
    assert outcome(folder, "workers that trained") == 2


def test_a_frame_is_fitted_as_well_as_on_one_machine(folder):
    test, _ = make_clicks(20_000, seed=1)
    alone = adabatch_mp.train_table(dask_cases.clicks(), "click")
    ours, theirs = (
        log_loss(test.click, model.predict_proba(test))
        for model in (load_model(folder / "frame"), alone)
    )
    assert ours < 1.01 * theirs
    expected = train_table_here(dask_cases.clicks(), dask_cases.CUTS, "click")
    assert_same_bits(load_model(folder / "frame"), expected)


@pytest.mark.parametrize("name", ["files", "worker killed", "client killed"])
def test_the_same_partitions_give_the_same_bits(folder, name):
    assert_same_bits(load_model(folder / name), load_model(folder / "frame"))


def test_the_kills_came_in_mid_training(folder):
    assert outcome(folder, "tasks that killed their worker") == 1
    assert outcome(folder, "epochs after resuming") == 1


def test_predicting_over_partitions(folder):
    expected = load_model(folder / "frame").predict_proba(dask_cases.clicks())[:, 1]
    np.testing.assert_array_equal(np.load(folder / "scores.npy"), expected)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("no client", "there is no Dask client"),
        ("bad row", r"partition 2, row 17\b.*needs 0 or more"),
        ("no such label", "'clik'.*'click'"),
        ("short y", "X has 20000 rows but y has 5"),
        ("not dask", "must be a Dask DataFrame or paths"),
    ],
)
def test_errors(folder, name, message):
    assert re.search(message, outcome(folder, name))
