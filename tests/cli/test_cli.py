import gzip
import inspect
import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from adabatch_mp import load_model, load_svmlight, train
from adabatch_mp._readers import svmlight
from adabatch_mp._training.svmlight import estimate_rows
from adabatch_mp.datasets import make_sparse_classification

COMMAND = [sys.executable, "-m", "adabatch_mp"]
FIXED = {"epochs": 3, "batch_size": 8, "step_size": 0.5}
FLAGS = "--epochs 3 --batch-size 8 --step-size 0.5"
X, y = make_sparse_classification(1500, 100, 6, dtype=np.float64)
MANY = np.asarray(X[:, :3].argmax(axis=1)).ravel() * 5 - 5


def write(name, rows, labels, base=1):
    with open(name, "w") as file:
        for start, end, label in zip(rows.indptr, rows.indptr[1:], labels, strict=False):
            entries = zip(rows.indices[start:end] + base, rows.data[start:end], strict=True)
            print(label, *(f"{index}:{value}" for index, value in entries), file=file)


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(svmlight, "CHUNK_BYTES", 2**14)
    write("train", X[:1000], y[:1000])
    write("test", X[1000:], y[1000:])


@pytest.fixture
def model(adabatch):
    adabatch(f"train train -o model {FLAGS}")
    return load_model("model")


def test_train_with_defaults(adabatch):
    output = adabatch("train train -o model")
    expected = train(*load_svmlight("train", dtype=np.float32))
    assert_array_equal(load_model("model").coef_, expected.coef_, strict=True)
    assert output.out == ""
    assert "1,000 rows" in output.err
    settings = re.search("settings: (.*)", output.err)[1]
    assert adabatch(f"train train -o again -q {settings}") == ("", "")
    assert_array_equal(load_model("again").coef_, expected.coef_)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (
            "--mode saga --tol 1e-9 --l2 1e-3 --l1 1e-4",
            {"mode": "saga", "tol": 1e-9, "l2": 1e-3, "l1": 1e-4},
        ),
        ("--loss huber --huber-delta 0.5", {"loss": "huber", "huber_delta": 0.5}),
        ("--class-weight -1=3,1=2 --seed 5", {"class_weight": {-1: 3, 1: 2}, "seed": 5}),
        ("--class-weight balanced --pin none", {"class_weight": "balanced", "pin": None}),
        ("--no-shuffle --no-intercept", {"shuffle": False, "fit_intercept": False}),
        ("--workers 2 --barrier multiprocessing", {"workers": 2, "barrier": "multiprocessing"}),
        ("--sample-weight weights", {"sample_weight": np.arange(1000) % 3}),
        ("--validation test --patience 1", {"validation": (X[1000:], y[1000:]), "patience": 1}),
    ],
)
def test_flags_are_the_options_of_train(adabatch, flags, options):
    np.savetxt("weights", np.arange(1000) % 3)
    adabatch(f"train train -o model --float64 {FLAGS} {flags}")
    model, expected = load_model("model"), train(X[:1000], y[:1000], **FIXED, **options)
    assert_array_equal(model.coef_, expected.coef_, strict=True)
    assert model.options == expected.options
    assert model.history[-1].get("validation_loss") == expected.history[-1].get("validation_loss")


def test_every_option_has_a_flag_and_every_flag_is_documented(adabatch):
    flags = set(re.findall(r"--[a-z][\w-]+", adabatch("train --help").out))
    options = set(inspect.signature(train).parameters) - {"X", "y", "callback"}
    renamed = {"fit_intercept": "no_intercept", "shuffle": "no_shuffle"}
    assert {"--" + renamed.get(name, name).replace("_", "-") for name in options} <= flags
    page = (Path(__file__).parents[2] / "docs" / "cli.rst").read_text()
    assert flags <= set(re.findall(r"--[a-z][\w-]+", page))


def test_predict(adabatch, model):
    rows = X[1000:]
    assert adabatch("predict model test").out.split() == [f"{z:.0f}" for z in model.predict(rows)]
    chances = np.array(adabatch("predict model test --probabilities").out.split(), float)
    assert_array_equal(chances, model.predict_proba(rows)[:, 1])
    margins = np.array(adabatch("predict model test --margins").out.split(), np.float32)
    assert_array_equal(margins, model.decision_function(rows))


def test_evaluate_two_classes(adabatch, model):
    metrics = pytest.importorskip("sklearn.metrics")
    rows, labels = X[1000:].multiply(np.arange(500)[:, None] % 3 > 0).tocsr(), y[1000:]  # ties
    write("test", rows, labels)
    expected = {
        "rows": 500,
        "log_loss": metrics.log_loss(labels, model.predict_proba(rows)),
        "accuracy": metrics.accuracy_score(labels, model.predict(rows)),
        "auc": metrics.roc_auc_score(labels, model.decision_function(rows)),
    }
    results = json.loads(adabatch("evaluate model test --json").out)
    assert {name: results[name] for name in expected} == pytest.approx(expected)
    table = dict(line.split() for line in adabatch("evaluate model test").out.splitlines())
    assert {name: float(value) for name, value in table.items()} == pytest.approx(results, 1e-5)
    Path("test").write_text("1 1:1")
    assert json.loads(adabatch("evaluate model test --json").out)["auc"] is None


def test_many_classes(adabatch):
    write("many", X, MANY)
    adabatch(f"train many -o model {FLAGS}")
    chances = np.loadtxt(adabatch("predict model many --probabilities").out.splitlines())
    predicted = np.array(adabatch("predict model many").out.split(), int)
    assert_array_equal(predicted, chances.argmax(axis=1) * 5 - 5)
    loss = -np.log(chances[np.arange(1500), MANY // 5 + 1]).mean()
    results = json.loads(adabatch("evaluate model many --json").out)
    assert results["log_loss"] == pytest.approx(loss)
    assert results["accuracy"] == pytest.approx((predicted == MANY).mean())


def test_regression_and_hinge(adabatch):
    adabatch(f"train train -o model --loss squared {FLAGS}")
    error = np.array(adabatch("predict model test").out.split(), float) - y[1000:]
    results = json.loads(adabatch("evaluate model test --json").out)
    assert results["mean_squared_error"] == pytest.approx((error**2).mean())
    adabatch(f"train train -o model --loss hinge {FLAGS}")
    results = json.loads(adabatch("evaluate model test --json").out)
    assert list(results) == ["rows", "accuracy", "auc", "average_precision", "constant_accuracy"]
    assert "no calibration" in adabatch("evaluate model test --calibration", 1).err
    assert "need --loss logistic" in adabatch("predict model test --probabilities", 1).err


@pytest.mark.parametrize("flags", ["", "--stream --classes 7,900000"])
def test_multilabel(adabatch, flags):
    Path("tags").write_text("7 1:1\n900000 2:1\n7,900000 1:1 2:1\n3:1\n" * 50)
    adabatch(f"train tags -o model --multilabel --validation tags {FLAGS} {flags}")
    assert adabatch("predict model tags").out == "7\n900000\n7,900000\n\n" * 50
    assert json.loads(adabatch("evaluate model tags --json").out)["accuracy"] == 1
    Path("one").write_text("900000 2:1\n")
    adabatch(f"train one -o model --init model {FLAGS}")
    assert adabatch("predict model one").out == "900000\n"


def test_the_model_keeps_its_index_base_and_ignores_new_indices(adabatch):
    Path("zero").write_text("1 0:1 2:1\n-1 1:1\n" * 20)
    Path("other").write_text("1 2:1\n1 1:1 3:1 99999999999:1\n")
    adabatch(f"train zero -o model {FLAGS}")
    output = adabatch("predict model other")
    assert output.out == "1\n-1\n"
    assert output.err.startswith("adabatch: warning: other: ignored 2 entries")
    assert "start at 0, not at 1" in adabatch("predict model other --one-based", 1).err


def test_a_model_from_arrays(adabatch):
    train(np.eye(2), ["ham", "spam"], **FIXED).save("model")
    Path("rows").write_text("0 1:9\n")
    assert adabatch("predict model rows --zero-based") == ("spam\n", "")
    assert adabatch("predict model rows --one-based") == ("ham\n", "")
    assert "taking --one-based" in adabatch("predict model rows").err
    assert "labels are strings" in adabatch("evaluate model rows --one-based", 1).err


@pytest.mark.parametrize("flags", ["", "--stream"])
def test_hashing(adabatch, flags):
    Path("ids").write_text("1 18446744073709551615:1\n2 4294967297:1\n" * 20)
    assert "pass --hash-bits" in adabatch(f"train ids -o model {flags}", 1).err
    adabatch(f"train ids -o model --hash-bits 12 --validation ids {FLAGS} {flags}")
    assert adabatch("predict model ids") == ("1\n2\n" * 20, "")


@pytest.mark.parametrize("first", ["1 0:1 2:1\n", "1 1:1\n", "1\n", ""])
def test_several_files_are_their_concatenation(adabatch, first):
    Path("first").write_text(first)
    Path("last.gz").write_bytes(gzip.compress(b"-1 200:1\n"))
    Path("all").write_text(first + Path("train").read_text() + "-1 200:1\n")
    adabatch(f"train first train last.gz -o parts {FLAGS}")
    adabatch(f"train all -o whole {FLAGS}")
    assert_array_equal(load_model("parts").coef_, load_model("whole").coef_, strict=True)
    assert load_model("parts").index_base == load_model("whole").index_base


@pytest.mark.parametrize("flags", ["", "--stream"])
@pytest.mark.parametrize("index", [1, 150])
def test_init_keeps_weights_and_loss_at_any_width(adabatch, index, flags):
    adabatch(f"train train -o model --loss squared_hinge {FLAGS}")
    before = load_model("model")
    Path("more").write_text(f"1 {index}:0.01\n")
    adabatch(f"train more -o model --init model {FLAGS} {flags}")
    after = load_model("model")
    assert (after.options["loss"], after.index_base) == ("squared_hinge", 1)
    assert after.coef_.shape == (1, max(100, index))
    assert_array_equal(after.coef_[0, 1:100], before.coef_[0, 1:])
    assert after.coef_[0, index - 1] > (before.coef_[0, 0] if index == 1 else 0)


def test_checkpoint(adabatch):
    adabatch(f"train train -o first --checkpoint state {FLAGS}")
    adabatch(f"train train -o second --checkpoint state {FLAGS}")
    assert load_model("second").history == load_model("first").history  # even the seconds
    assert "other data" in adabatch(f"train test -o third --checkpoint state {FLAGS}", 1).err


def test_stream(adabatch, model):
    adabatch(f"train train -o streamed --stream --validation test {FLAGS}")
    history = load_model("streamed").history
    assert (history[-1]["epoch"], history[-1]["rows"]) == (3, 3000)
    assert len(history) > 9
    streamed, whole = (
        json.loads(adabatch(f"evaluate {name} test --json").out)["log_loss"]
        for name in ("streamed", "model")
    )
    assert_allclose(streamed, whole, rtol=0.05)
    assert_allclose(history[-1]["validation_loss"], streamed, rtol=1e-4)


def test_rows_are_estimated_throughout_the_file():
    Path("uneven").write_text("1 1:1\n" * 300_000 + ("1" + " 1:1" * 100 + "\n") * 5000)
    assert estimate_rows(["uneven", "train"]) == pytest.approx(306_000, rel=0.1)
    Path("packed").write_bytes(gzip.compress(b"1 1:1\n"))
    assert estimate_rows(["train", "packed"]) is None


def test_plot(adabatch):
    pytest.importorskip("matplotlib")
    assert "ends in .png" in adabatch("train train -o model --plot curve", 1).err
    adabatch(f"train train -o model --validation test --plot curve.svg {FLAGS}")
    assert {"training", "validation", "training, within epochs"} <= set(
        re.findall("<!-- (.*) -->", Path("curve.svg").read_text())
    )


def test_calibration_is_listed_and_drawn(adabatch, model):
    pytest.importorskip("matplotlib")
    output = adabatch("evaluate model test --json --calibration --plot bins.svg")
    bins = json.loads(output.out)["calibration"]
    assert sum(each["share"] * each["observed"] for each in bins) == pytest.approx(
        np.mean(y[1000:] > 0)
    )
    assert "<!-- mean prediction -->" in Path("bins.svg").read_text()
    assert adabatch("evaluate model test --calibration").out.count("%") == len(bins) == 10


def test_plot_without_matplotlib(adabatch, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert "adabatch-mp[plot]" in adabatch("train train -o model --plot curve.png", 1).err
    assert not Path("model").exists()


# The file "bad" cannot be read, so any other cause was found before reading.
@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("", 2, "required: COMMAND"),
        ("train bad", 2, "required: -o"),
        ("train bad -o model --epoch 2", 2, "unrecognized arguments"),
        ("train bad -o model --epochs x", 2, "invalid int"),
        ("train bad -o model --class-weight 3", 2, "such as 1=5"),
        ("train bad -o model", 1, "bad, line 2: "),
        ("train bad -o model --stream", 1, "bad, line 2: "),
        ("train bad -o model --mode fast", 1, "mode must be one of"),
        ("train bad -o model --step-size -1", 1, "--step-size must be"),
        ("train bad -o model --patience 2", 1, "needs --validation"),
        ("train bad -o model --classes -1,1", 1, "needs --stream"),
        ("train bad -o model --stream --checkpoint c", 1, "does not go with --stream"),
        ("train bad -o model --stream --mode saga", 1, "leave out --stream"),
        ("train bad -o model --stream --multilabel", 1, "needs --classes"),
        ("train bad -o model --validation absent", 1, "absent: No such file"),
        ("train bad -o model --init model --hash-bits 9", 1, "differs from the hashing"),
        ("train bad -o absent/model", 1, "absent/model: No such file"),
        ("train bad -o .", 1, "is a directory"),
        ("train bad -o -", 1, "standard output"),
        ("train bad -o ./bad", 1, "would be overwritten"),
        ("train bad -o model --checkpoint model", 1, "would be overwritten"),
        ("train - -o model --validation -", 1, "only once"),
        ("train - -o model --stream --epochs 2", 1, "cannot read - again"),
        ("train . -o model", 1, "is an svmlight file, not a table"),
        ("train empty -o model", 1, "no rows"),
        ("train empty -o model --stream", 1, "no rows"),
        ("train stars -o model -q", 1, "pass --loss squared"),
        ("train tags -o model", 1, "pass --multilabel"),
        ("train train -o model -q --sample-weight train", 1, "one weight a line"),
        ("train train -o model -q --loss squared --step-size 1e9", 1, "a --step-size well below"),
        ("predict train model", 1, "train is not an adabatch-mp model"),
        ("predict model bad", 1, "bad, line 2: "),
        ("evaluate model stars", 1, "the label 2.5 is not among the model's: -1, 1"),
        ("evaluate model empty", 1, "no rows"),
    ],
)
def test_mistakes_get_one_line_and_change_nothing(adabatch, model, line, status, cause):
    files = {"bad": "1 1:1\n1 2:x\n", "empty": "", "stars": "2.5 1:1\n1 2:1", "tags": "1,2 1:1"}
    for name, text in files.items():
        Path(name).write_text(text)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    output = adabatch(line, status)
    assert re.fullmatch(f"adabatch: error: .*{re.escape(cause)}.*\n", output.err)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_help_has_examples_and_loads_no_numpy():
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], "train", "--help"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "examples:\n  adabatch train" in run.stdout
    assert "adabatch_mp._cli" in run.stderr
    assert not re.search("numpy|scipy", run.stderr)


@pytest.mark.parametrize("flags", [[], ["--stream"]])
def test_standard_input(flags):
    command = [*COMMAND, "train", "-", "-o", "model", *flags]
    subprocess.run(command, input=gzip.compress(Path("train").read_bytes()), check=True)
    assert load_model("model").history[0]["rows"] == 1000


def test_a_closed_pipe_is_quiet(model):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*COMMAND, "predict", "model", "-"], **pipes) as process:
        process.stdout.close()
        errors = process.communicate(Path("test").read_bytes())[1]
    assert (process.returncode, errors) == (141, b"")


def test_ctrl_c_is_quiet_and_leaves_the_model(model):
    before = Path("model").read_bytes()
    line = "train train -o model -q --epochs 1000000000 --step-size 0.1 --workers 2 --checkpoint c"
    with subprocess.Popen(
        [*COMMAND, *line.split()],
        stderr=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # `pytest &` ignores it
    ) as process:
        try:
            while not Path("c").exists() and process.poll() is None:
                time.sleep(0.02)
            children = psutil.Process(process.pid).children()
            os.killpg(process.pid, signal.SIGINT)
            errors = process.communicate(timeout=30)[1]
        finally:
            process.kill()
    assert process.returncode == 130
    assert all(b"usable CPU" in line for line in errors.splitlines())
    assert len(children) >= 2
    assert sorted(os.listdir()) == ["c", "model", "test", "train"]
    assert Path("model").read_bytes() == before


def test_demo_names_features_and_shows_the_gain_at_large_batches(adabatch):
    output = adabatch("demo").out
    assert re.search(r"^country × topic +cross", output, re.M)
    table = np.array(re.findall(r"^ +(\d+) +(\S+) +(\S+)$", output, re.M), float)
    assert table[0, 1] == pytest.approx(table[0, 2], abs=1e-3)  # at one row the rules agree
    assert table[-1, 2] < 0.9 * table[-1, 1]


def test_the_shown_settings_repeat_a_run_that_stopped_at_its_tolerance(adabatch):
    output = adabatch("train train -o model --mode adabatch_saga --l2 0.01")
    adabatch("train train -o again " + re.search("settings: (.*)", output.err)[1])
    assert len(load_model("again").history) == len(load_model("model").history) < 100


def test_init_keeps_its_precision(adabatch):
    adabatch(f"train train -o model --float64 {FLAGS}")
    adabatch(f"train train -o again --init model {FLAGS}")
    assert load_model("again").coef_.dtype == np.float64


def test_a_hashed_model_is_scored_with_the_flags_that_trained_it(adabatch):
    adabatch(f"train train -o model --hash-bits 8 --one-based {FLAGS}")
    assert adabatch("predict model test --one-based") == adabatch("predict model test")
