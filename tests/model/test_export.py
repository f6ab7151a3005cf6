"""Exported models, scored by ONNX Runtime and by LIBLINEAR."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from adabatch_mp import train
from adabatch_mp._cli import main
from adabatch_mp.datasets import make_sparse_classification

X, y = make_sparse_classification(300, 20, 4, dtype=np.float64)
THREE = np.asarray(X[:, :3].argmax(axis=1)).ravel()
TARGETS = {
    "two classes": (np.where(y > 0, 7.0, -2.0), "logistic"),
    "booleans": (y > 0, "logistic"),
    "three classes": (THREE * 5 - 5, "logistic"),
    "hinge": (y, "hinge"),
    "hinge, three classes": (THREE, "squared_hinge"),
    "regression": (THREE + 0.5, "squared"),
    "strings": (np.array(["a", "é", "c c"])[THREE], "logistic"),
    "multilabel": (np.stack([y > 0, THREE > 0], axis=1), "logistic"),
    "two targets": (np.stack([y, THREE + 0.5], axis=1), "huber"),
    "counts": (THREE, "poisson"),
}
NOT_FOR_LIBLINEAR = {
    "strings": "labels are 32-bit integers",
    "multilabel": "one label or value",
    "two targets": "one label or value",
    "counts": "logarithm of the count",
}


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ORT_DISABLE_TELEMETRY", "1")  # ONNX Runtime would keep a log for Microsoft


def saved(task, dtype=np.float64):
    labels, loss = TARGETS[task]
    model = train(X.astype(dtype), labels, loss=loss, epochs=3, step_size=0.3, batch_size=8)
    model.save("model")
    return model


def padded(rows):
    indices = np.zeros((rows.shape[0], np.diff(rows.indptr).max() + 1), np.int64)
    values = np.zeros(indices.shape, rows.dtype)
    for at, row in enumerate(rows):
        indices[at, : row.nnz], values[at, : row.nnz] = row.indices, row.data
    return {"indices": indices, "values": values}


@pytest.mark.parametrize(("dtype", "flags"), [(np.float32, []), (np.float64, ["--sparse"])])
@pytest.mark.parametrize("task", TARGETS)
def test_onnx_runtime_predicts_as_the_model_does(task, dtype, flags):
    onnx, runtime = pytest.importorskip("onnx"), pytest.importorskip("onnxruntime")
    model, rows = saved(task, dtype), X.astype(dtype)
    assert main(["export", "model", "-o", "model.onnx", *flags]) == 0
    onnx.checker.check_model("model.onnx", full_check=True)
    session = runtime.InferenceSession("model.onnx")
    results = session.run(None, padded(rows) if flags else {"X": rows.toarray()})
    found = dict(zip((output.name for output in session.get_outputs()), results, strict=True))
    close = {"atol": 100 * np.finfo(dtype).eps, "rtol": 0}
    if model.classes_ is None:
        assert_allclose(found["prediction"].squeeze(), model.predict(rows), **close)
        return
    assert_array_equal(found["label"], model.predict(rows))
    assert json.loads(session.get_modelmeta().custom_metadata_map["classes"]) == [*model.classes_]
    if "hinge" in task:
        assert_allclose(found["margins"].squeeze(), model.decision_function(rows), **close)
    else:
        assert_allclose(found["probabilities"], model.predict_proba(rows), **close)


@pytest.mark.parametrize("task", [task for task in TARGETS if task not in NOT_FOR_LIBLINEAR])
def test_liblinear_predicts_as_the_model_does(task, capsys):
    liblinear = pytest.importorskip("liblinear.liblinearutil")
    model = saved(task)
    assert main(["export", "model", "-o", "model.txt"]) == 0
    assert ("no softmax" in capsys.readouterr().err) == (task == "three classes")
    theirs = liblinear.load_model("model.txt")
    labels, _, margins = liblinear.predict([], X, theirs, "-q")
    assert_allclose(labels, model.predict(X).astype(float))
    assert_allclose(np.squeeze(margins), model.decision_function(X))
    assert theirs.is_probability_model() == (task in ("two classes", "booleans"))
    if theirs.is_probability_model():
        chances = liblinear.predict([], X, theirs, "-q -b 1")[2]
        assert_allclose(chances, model.predict_proba(X)[:, ::-1])


@pytest.mark.parametrize("flags", [[], ["--stream"]])
def test_liblinear_scores_the_training_file_as_it_is(flags, capsys):
    liblinear = pytest.importorskip("liblinear.liblinearutil")
    Path("rows").write_text("1 1:1 3:0.5\n-1 2:1 3:0.5\n1 1:2\n-1 2:2 4:1\n")
    assert main(["train", "rows", "-o", "model", *flags]) == 0
    assert main(["export", "model", "-o", "out", "--format", "liblinear"]) == 0
    assert main(["predict", "model", "rows", "--margins"]) == 0
    ours = np.array(capsys.readouterr().out.split(), float)
    theirs = liblinear.predict(*liblinear.svm_read_problem("rows"), liblinear.load_model("out"))
    assert_allclose(np.squeeze(theirs[2]), ours, rtol=1e-5)


@pytest.mark.parametrize("task", NOT_FOR_LIBLINEAR)
def test_what_liblinear_would_get_wrong_is_refused(task, capsys):
    saved(task)
    assert main(["export", "model", "-o", "model.txt"]) == 1
    assert NOT_FOR_LIBLINEAR[task] in capsys.readouterr().err
    assert [path.name for path in Path().iterdir()] == ["model"]


@pytest.mark.parametrize(
    ("base", "bits", "output", "status", "message"),
    [
        (0, None, "out", 0, "add 1 to each index"),
        (0, 5, "out", 1, "hashes its indices"),
        (1, None, "model", 1, "would be overwritten"),
    ],
)
def test_traps_are_named(base, bits, output, status, message, capsys):
    model = saved("two classes")
    model.index_base, model.hash_bits = base, bits
    model.save("model")
    assert main(["export", "model", "-o", output]) == status
    assert message in capsys.readouterr().err
