"""Programs and files of a release keep working. tests/support/release.py made the fixtures."""

import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from adabatch_mp import load_model, train

from .support import release
from .support.release import CALLS, NUMBERS, VALUES, WORDS, X

ROOT = Path(__file__).parents[1]
FOLDER = ROOT / "tests" / "fixtures" / "release-1"
GIVEN_STEP = [name for name, (_, options) in CALLS.items() if "step_size" in options]

pytestmark = [
    pytest.mark.filterwarnings("ignore:Trying to unpickle estimator"),
    pytest.mark.filterwarnings("ignore:numpy.core"),
]


def assert_as_released(margins, name):
    with np.load(FOLDER / "margins.npz") as released:
        np.testing.assert_allclose(margins, released[name], rtol=0, atol=1e-10)


@pytest.fixture
def objects():
    pytest.importorskip("sklearn")
    pytest.importorskip("numpy", minversion="1.26.1")  # the first that reads NumPy 2's pickles
    return pickle.loads((FOLDER / "objects.pickle").read_bytes())


def test_every_released_name_parameter_and_flag_remains():
    pytest.importorskip("mpi4py")
    pytest.importorskip("sklearn")
    # In a process of its own, because importing mpi4py starts MPI for good.
    program = "from tests.support.release import *; print(json.dumps(public_names()))"
    now = json.loads(subprocess.check_output([sys.executable, "-c", program], cwd=ROOT))
    for name, words in json.loads((FOLDER / "names.json").read_text()).items():
        assert [word for word in now[name] if word in words] == words, name


@pytest.mark.parametrize("name", CALLS)
def test_saved_model_opens(name):
    assert_as_released(load_model(FOLDER / f"{name}.model.npz").decision_function(X), name)


@pytest.mark.parametrize("name", CALLS)
def test_checkpoint_resumes(name, tmp_path):
    path = shutil.copyfile(FOLDER / f"{name}.checkpoint.npz", tmp_path / "state")
    epochs = []
    model = release.call(name, checkpoint=path, callback=lambda now: epochs.append(now))
    assert len(epochs) == 2
    assert_as_released(model.decision_function(X), name)


@pytest.mark.parametrize("name", GIVEN_STEP)
def test_call_with_a_step_keeps_its_result(name):
    assert_as_released(release.call(name).decision_function(X), name)


def test_saved_options_repeat_the_training():
    options = load_model(FOLDER / "chosen.model.npz").options
    assert_as_released(train(X, WORDS, **options).decision_function(X), "chosen")


def test_pickled_models_and_matrix(objects):
    assert_as_released(objects["model"].decision_function(X), "no-mode")
    assert (objects["hashed model"].index_base, objects["hashed model"].hash_bits) == (0, 5)
    assert train(*objects["matrix"]).hash_bits == 5


@pytest.mark.parametrize(("name", "y"), [("classifier", WORDS), ("online classifier", NUMBERS)])
def test_pickled_classifier_predicts_and_goes_on(objects, name, y):
    assert_as_released(objects[name].decision_function(X), name)
    assert objects[name].partial_fit(X, y).score(X, y) > 0.7
    assert objects[name].fit(X, y).score(X, y) > 0.8


@pytest.mark.parametrize("name", ["regressor", "online regressor"])
def test_pickled_regressor_predicts_and_goes_on(objects, name):
    assert_as_released(objects[name].predict(X), name)
    assert objects[name].partial_fit(X, VALUES[:, 0]).score(X, VALUES[:, 0]) > 0.6
    assert objects[name].fit(X, VALUES[:, 0]).score(X, VALUES[:, 0]) > 0.99
