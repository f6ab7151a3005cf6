import io
import json
import os
import pickle
import subprocess
import sys
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from adabatch_mp import load_model, load_svmlight, train

FIXTURES = Path(__file__).parents[1] / "fixtures"
QUICK = {"epochs": 2, "batch_size": 4, "step_size": 0.1, "workers": 1}
X = np.random.default_rng(0).standard_normal((30, 5))
CODES = np.arange(30) % 3
TASKS = {
    "binary": (CODES > 0, {"class_weight": {True: 2}}),
    "strings": (np.array(["ham", "spam", "œuf"])[CODES], {"class_weight": {"œuf": 2}}),
    "bytes": (np.array([b"a", b"\xff", b"c"])[CODES], {"class_weight": {b"\xff": 2}}),
    "large labels": (2**62 + CODES, {"loss": "hinge", "class_weight": "balanced"}),
    "multilabel": (X[:, :2] > 0, {}),
    "regression": (X[:, 0], {"loss": "huber", "seed": 2**64 - 1}),
    "several targets": (X[:, :3], {"loss": "squared"}),
}


@pytest.fixture
def model():
    return train(X, CODES, **QUICK)


@pytest.fixture
def path(model, tmp_path):
    model.save(tmp_path / "model")
    return tmp_path / "model"


def assert_same(model, other):
    for name, value in vars(model).items():
        if isinstance(value, np.ndarray):
            assert_array_equal(getattr(other, name), value, strict=True)
        elif name == "_optimiser_state":
            np.testing.assert_equal(other._optimiser_state, value)
        else:
            assert getattr(other, name) == value


def rewrite(path, header=(), **arrays):
    with np.load(path) as saved:
        parts = dict(saved)
    text = json.dumps(json.loads(parts["header"].tobytes()) | dict(header))
    parts |= {"header": np.frombuffer(text.encode(), np.uint8), **arrays}
    with open(path, "wb") as file:
        np.savez(file, **{name: part for name, part in parts.items() if part is not None})


@pytest.mark.parametrize("empty_columns", [0, 300])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("task", TASKS)
def test_round_trip(task, dtype, empty_columns, tmp_path):
    y, options = TASKS[task]
    rows = np.hstack([np.zeros((30, empty_columns)), X]).astype(dtype)
    model = train(rows, y, validation=(rows, y), **QUICK, **options)
    model.save(tmp_path / "model")
    assert os.listdir(tmp_path) == ["model"]
    for copy in load_model(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        assert_same(model, copy)
        assert_array_equal(copy.predict(rows), model.predict(rows))


def test_numpy_alone_reads_it(model, path):
    with np.load(path, allow_pickle=False) as saved:
        assert json.loads(saved["header"].tobytes())["version"] == 3
        margins = X @ saved["weights"] + saved["intercept"]
        assert_array_equal(saved["classes"][margins.argmax(1)], model.predict(X))


def test_mostly_zero_weights_take_little_room(tmp_path):
    wide = sp.hstack([sp.csr_matrix((30, 10**6)), X], format="csr")
    train(wide, CODES, **QUICK).save(tmp_path / "model")
    assert (tmp_path / "model").stat().st_size < 4000


@pytest.mark.parametrize(("reading", "kept"), [({}, (1, None)), ({"hash_bits": 8}, (0, 8))])
def test_keeps_index_base_and_hashing(reading, kept, tmp_path):
    rows, y = load_svmlight(io.BytesIO(b"1 1:1\n-1 2:1\n1 3:1"), **reading)
    train(rows, y, **QUICK).save(tmp_path / "model")
    model = load_model(tmp_path / "model")
    assert (model.index_base, model.hash_bits) == kept
    assert (load_svmlight(io.BytesIO(b"-1 2:1"), like=model)[0] != rows[1]).nnz == 0


def test_reads_version_1_dense():
    model = load_model(FIXTURES / "model-1-dense.npz")
    assert_array_equal(model.coef_, np.array([[1.0, -2], [3, 4], [-5, 6]]), strict=True)
    assert model.intercept_.tolist() == [0.5, 0, -0.5]
    assert model.predict([[1, -1], [1, 1], [-1, 1]]).tolist() == ["a", "b", "c"]
    assert model.options["class_weight"] == {"a": 2}
    assert [record["epoch"] for record in model.history] == [1, 2]
    assert model.index_base is None


def test_reads_version_1_compact():
    model = load_model(FIXTURES / "model-1-compact.npz")
    expected = np.zeros((1, 1024), np.float32)
    expected[0, [3, 1000]] = 1.5, -2
    assert_array_equal(model.coef_, expected, strict=True)
    assert (model.classes_.tolist(), model.intercept_.tolist()) == ([-1, 1], [0.25])
    assert (model.index_base, model.hash_bits) == (0, 10)


def test_damage_is_reported_or_harmless(model, path):
    whole = path.read_bytes()
    damaged = [whole[:size] for size in range(0, len(whole), 23)]
    for at in range(len(whole)):
        damaged.append(whole[:at] + bytes([whole[at] ^ (1 << at % 8)]) + whole[at + 1 :])
    messages = []
    for content in damaged:
        path.write_bytes(content)
        try:
            assert_same(model, load_model(path))
        except ValueError as error:
            messages.append(str(error).removeprefix(f"{path} is "))
    assert len(messages) > len(damaged) / 2
    assert all(text.startswith(("damaged", "not an adabatch-mp model")) for text in messages)


@pytest.mark.parametrize(
    "change",
    [
        {"weights": None},
        {"weights": np.zeros((4, 3))},
        {"weights": np.zeros((5, 3), int)},
        {"weights": np.full((5, 3), np.nan)},
        {"weights": None, "positions": np.array([15]), "values": np.ones(1)},
        {"weights": None, "positions": np.array([1, 2]), "values": np.ones(1)},
        {"intercept": np.zeros(2)},
        {"intercept": np.array(["a", "b", "c"])},
        {"classes": np.arange(2)},
        {"classes": np.array([1, 2, None])},
        {"header": {"options": []}},
        {"header": {"options": {"loss": "other"}}},
        {"header": {"version": "1"}},
    ],
)
def test_parts_that_do_not_fit(path, change):
    rewrite(path, **change)
    with pytest.raises(ValueError, match="model is damaged"):
        load_model(path)


def test_repacked_with_compression(model, path):
    with np.load(path) as saved:
        np.savez_compressed(path.with_suffix(".npz"), **saved)
    assert_same(model, load_model(path.with_suffix(".npz")))


def test_newer_version(path):
    rewrite(path, {"version": 99})
    with pytest.raises(ValueError, match=r"version 99, newer .* upgrade"):
        load_model(path)


def test_foreign_files(model, tmp_path):
    (tmp_path / "text").write_text("1 1:1\n")
    (tmp_path / "pickle").write_bytes(pickle.dumps(model))
    np.savez(tmp_path / "arrays.npz", weights=X)
    np.savez(tmp_path / "other-header.npz", header=X)
    zipfile.ZipFile(tmp_path / "empty.zip", "w").close()
    train(X, CODES, checkpoint=tmp_path / "checkpoint", **QUICK)
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match=f"{path.name} is (not an adabatch-mp model|damaged)"):
            load_model(path)
    with pytest.raises(ValueError, match="but an adabatch-mp checkpoint"):
        load_model(tmp_path / "checkpoint")
    with pytest.raises(FileNotFoundError):
        load_model(tmp_path / "absent")


def test_a_write_that_fails_midway_leaves_the_old_file(path):
    before = path.read_bytes()
    script = (
        "import resource, sys, adabatch_mp\n"
        "model = adabatch_mp.load_model(sys.argv[1])\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500))\n"
        "model.save(sys.argv[1])"
    )
    run = subprocess.run([sys.executable, "-B", "-c", script, path], capture_output=True, text=True)
    assert f"File too large: '{path}'" in run.stderr
    assert path.read_bytes() == before
    assert os.listdir(path.parent) == ["model"]


@pytest.mark.parametrize("coef", [np.zeros((2, 5)), np.full((3, 5), np.inf), np.ones((3, 5), int)])
def test_what_could_not_be_loaded_is_not_saved(model, path, coef):
    with pytest.raises(ValueError, match="weights"):
        replace(model, coef_=coef).save(path)
    assert_same(model, load_model(path))


def test_saving_keeps_links_and_permissions(model, path):
    path.chmod(0o600)
    link = path.with_name("link")
    link.symlink_to(path)
    replace(model, coef_=-model.coef_).save(link)
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o600
    assert_array_equal(load_model(path).coef_, -model.coef_)


def test_bad_destinations(model, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for name, cause in [("", "a directory"), ("pipe", "not a regular"), ("no/model", "No such")]:
        with pytest.raises(OSError, match=cause):
            model.save(tmp_path / name)
    with pytest.raises(OSError, match="a directory"):
        model.save(f"{tmp_path}/new/")
    assert os.listdir(tmp_path) == ["pipe"]
