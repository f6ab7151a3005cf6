import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from adabatch_mp import train, train_table
from adabatch_mp._method.modes import MODES
from adabatch_mp.datasets import make_sparse_classification

ROOT = Path(__file__).parents[2]
X, y = make_sparse_classification(300, 200, 8, dtype=np.float64)
FIXED = {"epochs": 4, "batch_size": 16, "step_size": 0.5, "workers": 1}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "checkpoint"


def stop_after(epoch):
    return lambda model: len(model.history) == epoch


def resume(path, after, *data, **options):
    """Go on, and make sure that the epochs already done are not run again."""
    epochs = []
    model = train(
        *data, checkpoint=path, callback=lambda now: epochs.append(len(now.history)), **options
    )
    assert epochs == list(range(after + 1, len(model.history) + 1))
    return model


def assert_same_bits(model, other):
    assert_array_equal(model.coef_, other.coef_, strict=True)
    assert_array_equal(model.intercept_, other.intercept_)
    assert model.options == other.options
    for record, other_record in zip(model.history, other.history, strict=True):
        assert record | {"seconds": 0} == other_record | {"seconds": 0}


def assert_resumes(path, *data, after=2, **options):
    train(*data, checkpoint=path, callback=stop_after(after), **options)
    model = resume(path, after, *data, **options)
    assert len(model.history) > after
    assert_same_bits(model, train(*data, **options))
    return model


@pytest.mark.parametrize("penalty", [{}, {"l2": 1e-3, "l1": 1e-4}])
@pytest.mark.parametrize("mode", MODES)
def test_every_mode_resumes_to_the_same_bits(mode, penalty, path):
    options = FIXED | penalty | {"mode": mode, "step_size": 0.1}
    if MODES[mode].row_at_a_time:
        del options["batch_size"]
    assert_resumes(path, X, y, **options)


@pytest.mark.parametrize("mode", ["adabatch", "adagrad", "adabatch_svrg", "adabatch_saga"])
def test_resumes_on_workers_with_many_classes(mode, path):
    labels = np.array(["a", "b", "c"])[np.arange(300) % 3]
    options = FIXED | {"workers": 2, "mode": mode, "class_weight": {"a": 2}}
    assert_resumes(path, X.astype(np.float32), labels, **options)


def test_resumes_with_automatic_settings(path):
    assert_resumes(path, X, y, after=1, mode="adabatch_saga", l2=1e-3)


def test_resumes_with_init_and_weights(path):
    init = train(X, y, **FIXED)
    assert_resumes(path, X, y, init=init, sample_weight=np.arange(300) % 4, **FIXED)


def test_best_weights_survive(path):
    options = FIXED | {"epochs": 20, "validation": (X, -y), "patience": 3}
    assert len(assert_resumes(path, X, y, **options).history) == 4


@pytest.mark.parametrize("mode", ["adabatch", "adabatch_saga"])
def test_another_worker_count_may_resume(mode, path):
    options = FIXED | {"mode": mode}
    train(X, y, checkpoint=path, callback=stop_after(2), **options | {"workers": 2})
    model = resume(path, 2, X, y, **options)
    assert_allclose(model.coef_, train(X, y, **options).coef_, atol=1e-10)


def test_a_finished_run_is_returned_without_training(path):
    assert_same_bits(train(X, y, checkpoint=path, **FIXED), resume(path, 4, X, y, **FIXED))


def test_a_killed_run_resumes(path):
    script = (
        "import os, sys\n"
        "from tests.training.test_checkpoint import FIXED, X, train, y\n"
        "def die(model):\n"
        "    if len(model.history) == 2: os.kill(os.getpid(), 9)\n"
        "train(X, y, checkpoint=sys.argv[1], callback=die, **FIXED | {'workers': 2})"
    )
    run = subprocess.run([sys.executable, "-c", script, path], cwd=ROOT)
    assert run.returncode == -signal.SIGKILL
    options = FIXED | {"workers": 2}
    assert_same_bits(resume(path, 2, X, y, **options), train(X, y, **options))
    assert os.listdir(path.parent) == ["checkpoint"]


def test_the_same_data_in_another_container_resumes(path):
    train(X, y, checkpoint=path, callback=stop_after(2), **FIXED)
    assert_same_bits(resume(path, 2, X.toarray(), y.tolist(), **FIXED), train(X, y, **FIXED))


def changed(**parts):
    copy = X.copy()
    for name, (at, value) in parts.items():
        getattr(copy, name)[at] = value
    return copy


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"X": changed(data=(777, 0.123))}, "other data"),
        ({"X": changed(indptr=(100, X.indptr[100] - 1))}, "other data"),
        ({"X": X[:, ::-1]}, "other data"),
        ({"X": X[::-1], "y": y[::-1]}, "other data"),
        ({"X": sp.hstack([X, sp.csr_matrix((300, 1))])}, "other data"),
        ({"X": X.astype(np.float32)}, "other data"),
        ({"y": np.append(y[:-1], -y[-1])}, "other data"),
        ({"y": y + 2}, "other data"),
        ({"sample_weight": np.arange(300) + 1}, "other data"),
        ({"validation": (X, y)}, "other validation data"),
        ({"epochs": 5}, "epochs=4, not 5"),
        ({"step_size": None}, "mode='adabatch', not 'auto'"),
        ({"seed": 1}, "seed=0, not 1"),
        ({"l2": 0.1}, "l2=0.0, not 0.1"),
        ({"mode": "saga"}, "mode='adabatch', not 'saga'"),
        ({"class_weight": {1: 2}}, "class_weight=None, not"),
    ],
)
def test_other_data_or_options_are_refused(change, cause, path):
    train(X, y, checkpoint=path, callback=stop_after(2), **FIXED)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"was made with {cause}.*delete it"):
        train(**{"X": X, "y": y, **FIXED, **change}, checkpoint=path)
    assert path.read_bytes() == before


def test_another_init_is_refused(path):
    init = train(X, y, **FIXED)
    train(X, y, checkpoint=path, init=init, **FIXED)
    init.coef_[0, 7] += 1
    with pytest.raises(ValueError, match="other init"):
        train(X, y, checkpoint=path, init=init, **FIXED)


def test_other_files_are_not_overwritten(path):
    model = train(X, y, checkpoint=path, callback=stop_after(2), **FIXED)
    whole = path.read_bytes()
    at = whole.index(model.coef_.tobytes()[:64])
    model.save(path)
    for content, cause in [
        (path.read_bytes(), "but an adabatch-mp model"),
        (b"1 1:1\n", "not an adabatch-mp checkpoint"),
        (whole[:-30], "damaged"),
        (whole[:at] + b"12345678" + whole[at + 8 :], "damaged"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=cause):
            train(X, y, checkpoint=path, **FIXED)
        assert path.read_bytes() == content


def test_a_bad_path_is_found_before_training(tmp_path):
    diverging = FIXED | {"loss": "squared", "step_size": 1e9}
    with pytest.raises(FileNotFoundError, match="absent"):
        train(X, y, checkpoint=tmp_path / "absent" / "checkpoint", **diverging)


VERSION_1_DATA = (
    [[1.0, 0, 2], [0, 1, 0], [0.5, 0, 0], [0, -1, 1], [2, 1, 0], [0, 0, -1]],
    [1, 0, 1, 1, 0, 0],
)
VERSION_1_OPTIONS = {
    "mode": "adabatch_saga",
    "epochs": 4,
    "batch_size": 2,
    "step_size": 0.25,
    "schedule": "constant",
    "l2": 0.01,
    "fit_intercept": False,
    "shuffle": False,
}


def test_resumes_version_1(path):
    shutil.copy(ROOT / "tests" / "fixtures" / "checkpoint-1.npz", path)
    model = resume(path, 2, *VERSION_1_DATA, **VERSION_1_OPTIONS)
    assert_allclose(model.coef_, train(*VERSION_1_DATA, **VERSION_1_OPTIONS).coef_, rtol=1e-10)


def test_a_checkpoint_that_lacks_a_later_option_resumes(tmp_path):
    path, options = tmp_path / "state.npz", FIXED | {"epochs": 4}
    train(X, y, checkpoint=path, callback=lambda model: len(model.history) == 2, **options)
    with np.load(path) as saved:
        parts = dict(saved)
    header = json.loads(parts["header"].tobytes())
    del header["requested"]["huber_delta"], header["chosen"]["huber_delta"]
    np.savez(path, **parts | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    with pytest.raises(ValueError, match=r"made with huber_delta=1\.0"):
        train(X, y, checkpoint=path, huber_delta=2, **options)
    resumed = train(X, y, checkpoint=path, **options)
    np.testing.assert_array_equal(resumed.coef_, train(X, y, **options).coef_)


def test_a_checkpoint_of_version_2_resumes(tmp_path):
    """It was written after 2 of these 4 epochs, in the default mode, on conditioned columns."""
    path, options = tmp_path / "state.npz", {"epochs": 4, "l1": 1e-3}
    shutil.copy(ROOT / "tests" / "fixtures" / "checkpoint-2.npz", path)
    epochs, data = [], version_2_data()
    model = train(
        *data, checkpoint=path, callback=lambda m: epochs.append(len(m.history)), **options
    )
    assert epochs == [3, 4]
    assert_allclose(model.coef_, train(*data, **options).coef_, rtol=1e-8)


def version_2_data():
    i = np.arange(60)
    return np.column_stack([2000.0 + i % 17, 1e3 * (i % 7), i % 2]), i % 17 + i % 7 > 11


def test_a_tables_checkpoint_that_recorded_its_automatic_batch_size_as_given(tmp_path):
    path, table = tmp_path / "state.npz", {"x": np.arange(300) % 7, "y": y}
    train_table(table, "y", epochs=3, checkpoint=path, callback=stop_after(1))
    with np.load(path) as saved:
        parts = dict(saved)
    header = json.loads(parts["header"].tobytes())
    header["requested"]["batch_size"], header["version"] = header["chosen"]["batch_size"], 2
    np.savez(path, **parts | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    with pytest.raises(ValueError, match="made with batch_size="):
        train_table(table, "y", epochs=3, checkpoint=path, batch_size=99)
    resumed = train_table(table, "y", epochs=3, checkpoint=path)
    assert_same_bits(resumed, train_table(table, "y", epochs=3))
