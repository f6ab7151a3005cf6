"""Real ranks on this machine, against `train` on one. A launch runs many cases of mpi_cases.py."""

import gzip
import json
import os
import pickle
import re
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import adabatch_mp
from adabatch_mp import DivergenceError, load_model, load_svmlight, train
from adabatch_mp._cli import main

from ..support import mpi_cases
from ..support.mpi_cases import FAULTS, FITS, RESUMED, arguments, make_data

# Importing mpi4py.MPI would make pytest itself a rank, so it is only looked for.
MPIEXEC = shutil.which("mpiexec", path=os.pathsep.join([f"{sys.prefix}/bin", *os.get_exec_path()]))
needs_mpi = pytest.mark.skipif(not (find_spec("mpi4py") and MPIEXEC), reason="needs the mpi extra")

SHARED_FAULTS = {
    "lock_free": (ValueError, "^mode='wild_adabatch' is lock-free.*shared memory"),
    "diverging": (DivergenceError, "^training diverged in epoch 1"),
    "no_rows": (ValueError, "^X has no rows"),
    "unwritable_checkpoint": (FileNotFoundError, "^rank 0: .*absent"),
    "checkpoint_folder_lost": (FileNotFoundError, "^rank 0: .*lost"),
}
OTHERS = ["mixed_inputs", "single_precision", "pending_receive", "stopped_by_callback", "subgroups"]
# Three ranks may have to share two cores, where each collective costs a time slice.
CASES = {
    2: [*SHARED_FAULTS, *FAULTS, *FITS, *OTHERS, "small_messages", "automatic_large", "who_speaks"],
    3: ["nan", "seed", "diverging", "adabatch-none", "adabatch_svrg-elastic", "weights"],
}
CASES[3] += ["one_feature", "one_feature_packed", "init", "mixed_inputs", "subgroups"]


def cases(names):
    return [(ranks, name) for ranks, run in CASES.items() for name in names if name in run]


def mpiexec(ranks, *command, stdin=""):
    root = str(Path(adabatch_mp.__file__).parents[1])
    path = os.pathsep.join(filter(None, [root, os.environ.get("PYTHONPATH")]))
    return subprocess.run(
        [MPIEXEC, "-n", str(ranks), sys.executable, *map(str, command)],
        env=os.environ
        | {"PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1", "MPIEXEC_TIMEOUT": "100"},
        input=stdin,
        capture_output=True,
        text=True,
    )


def launch(ranks, folder, *names):
    """Each case's outcomes, by rank."""
    job = mpiexec(ranks, "-W", "error", mpi_cases.__file__, folder, *names)
    assert (job.returncode, job.stderr) == (0, "")
    by_rank = [pickle.loads((folder / f"{rank}.pickle").read_bytes()) for rank in range(ranks)]
    return {name: [outcomes[name] for outcomes in by_rank] for name in names}


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    launches = {}

    def of(ranks, name):
        if ranks not in launches:
            launches[ranks] = {}  # a launch that fails is not tried again for each test
            launches[ranks] = launch(ranks, tmp_path_factory.mktemp("ranks"), *CASES[ranks])
        return launches[ranks][name]

    return of


def assert_same(models, expected, tolerance=1e-9):
    for model in models:
        if isinstance(model, Exception):
            raise model
        close = {"rtol": tolerance, "atol": tolerance}
        assert (model.coef_.dtype, model.coef_.shape) == (
            expected.coef_.dtype,
            expected.coef_.shape,
        )
        np.testing.assert_allclose(model.coef_, expected.coef_, **close)
        np.testing.assert_allclose(model.intercept_, expected.intercept_, **close)
        np.testing.assert_array_equal(model.classes_, expected.classes_)
        step = expected.options["step_size"]
        assert model.options["step_size"] == (step and pytest.approx(step, tolerance))
        assert model.options | {"step_size": 0} == expected.options | {"step_size": 0}
        assert (model.index_base, model.hash_bits) == (expected.index_base, expected.hash_bits)
        for ours, theirs in zip(model.history, expected.history, strict=True):
            assert ours | {"seconds": 0} == pytest.approx(theirs | {"seconds": 0}, rel=tolerance)


@needs_mpi
@pytest.mark.parametrize(("ranks", "name"), cases(FITS))
def test_every_rank_gets_the_model_of_one_machine(outcomes, ranks, name):
    expected = train(**FITS[name], workers=1)
    assert_same(outcomes(ranks, name), expected)
    if name in ("tol", "patience"):
        assert len(expected.history) < FITS[name]["epochs"]


@needs_mpi
@pytest.mark.parametrize(("ranks", "name"), cases([*FAULTS, *SHARED_FAULTS]))
def test_bad_input_raises_the_same_error_on_all_ranks(outcomes, ranks, name):
    kind, pattern = FAULTS[name][1:] if name in FAULTS else SHARED_FAULTS[name]
    errors = outcomes(ranks, name)
    assert [(type(error), str(error)) for error in errors] == [(kind, str(errors[0]))] * ranks
    assert re.search(pattern.format(last=ranks - 1), str(errors[0]))


@needs_mpi
@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_may_differ_in_format_and_precision(outcomes, ranks):
    X = make_data()[0]
    X = sp.vstack([X[:30].astype(np.float32), X[30:]])
    assert_same(outcomes(ranks, "mixed_inputs"), train(**arguments(X=X), workers=1))


@needs_mpi
def test_large_data_gets_the_same_automatic_settings(outcomes):
    assert_same(outcomes(2, "automatic_large"), train(**mpi_cases.large(), workers=1))


@needs_mpi
def test_single_precision_is_kept(outcomes):
    expected = train(**arguments(X=make_data()[0].astype(np.float32)), workers=1)
    assert_same(outcomes(2, "single_precision"), expected, 1e-5)


@needs_mpi
def test_long_messages_are_split(outcomes):
    models, longest = zip(*outcomes(2, "small_messages"), strict=True)
    assert_same(models, train(**FITS["softmax"], workers=1))
    assert longest == (200, 200)


@needs_mpi
def test_only_the_root_warns_and_shows_progress(outcomes):
    assert outcomes(2, "who_speaks") == [(1, True), (0, False)]


@needs_mpi
def test_the_callers_messages_are_left_alone(outcomes):
    assert outcomes(2, "pending_receive") == ["the caller's"] * 2


@needs_mpi
@pytest.mark.parametrize("ranks", [2, 3])
def test_each_communicator_trains_on_its_own(outcomes, ranks):
    assert_same(outcomes(ranks, "subgroups"), train(**arguments(), workers=1))


@needs_mpi
def test_one_ranks_callback_stops_all(outcomes):
    expected = train(**arguments(epochs=9), workers=1, callback=lambda m: len(m.history) == 2)
    assert_same(outcomes(2, "stopped_by_callback"), expected)


@needs_mpi
def test_a_killed_rank_ends_the_job_and_any_number_resume(tmp_path):
    job = mpiexec(3, mpi_cases.__file__, tmp_path, "killed")
    assert job.returncode != 0
    assert "TIMED OUT" not in job.stdout + job.stderr
    shutil.copy(tmp_path / "run.npz", tmp_path / "copy.npz")
    expected = train(**RESUMED, workers=1)

    models, epochs = zip(*launch(2, tmp_path, "resumed")["resumed"], strict=True)
    assert epochs == ([3, 4], [3, 4])
    assert_same([*models, train(**RESUMED, workers=1, checkpoint=tmp_path / "copy.npz")], expected)


@needs_mpi
def test_a_rank_that_fails_alone_ends_the_job(tmp_path):
    job = mpiexec(2, mpi_cases.__file__, tmp_path, "failing_alone")
    assert job.returncode != 0
    assert "MemoryError: in the middle of an epoch" in job.stderr
    assert "rank 1 failed alone" in job.stderr
    assert "TIMED OUT" not in job.stdout + job.stderr


SETTINGS = "--float64 --epochs 2 --batch-size 32 --step-size 0.05"
COMMANDS = {
    "byte_ranges": "all.svm --validation wide.svm",
    "several_files": "0.svm empty.svm all.svm 1.svm.gz 2.svm",
    "compressed": "1.svm.gz",
    "one_has_index_0": "all.svm zero.svm",
    "hashed": "all.svm --hash-bits 4",
    "multilabel": "labels.svm --multilabel --validation labels.svm",
    "widened": "wide.svm --init earlier.npz",
    "narrower": "0.svm --init earlier.npz",
    "own_files": "{rank}.svm",
}
BAD_COMMANDS = {
    "bad_line": ("bad.svm", "rank 2: bad.svm, line 91: the value"),
    "absent": ("all.svm absent.svm", "rank 0: .*absent.svm"),
    "no_rows": ("empty.svm", "no rows"),
    "lock_free": ("all.svm --mode hogwild", "lock-free"),
    "nowhere/model": ("all.svm", "rank 0: .*nowhere/model.npz"),
    "init_on_one_rank": ("all.svm --init earlier{rank}.npz", "rank 1: .*earlier1.npz"),
}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, (X, y) = tmp_path_factory.mktemp("files"), make_data()
    entries = [" ".join(map("{}:{!r}".format, row.indices + 1, row.data.tolist())) for row in X]
    lines = [f"{label} {text}\n" for label, text in zip(y, entries, strict=True)]
    texts = {f"{part}.svm": lines[30 * part :][:30] for part in range(3)} | {
        "all.svm": lines,
        "empty.svm": [],
        "zero.svm": ["1 0:1\n"],
        "wide.svm": [*lines, "1 50:1\n"],
        "bad.svm": [*lines, "1 2:x\n"],
        "labels.svm": [f"{i // 30},{5 + i % 2} {text}\n" for i, text in enumerate(entries)],
    }
    for name, text in texts.items():
        (folder / name).write_text("".join(text))
    (folder / "1.svm.gz").write_bytes(gzip.compress((folder / "1.svm").read_bytes()))
    shutil.copy(on_one_machine(folder, "all.svm"), folder / "earlier.npz")
    shutil.copy(folder / "earlier.npz", folder / "earlier0.npz")
    return folder


def on_one_machine(folder, line):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        line = line.replace("{rank}.svm", "0.svm 1.svm 2.svm")
        assert main(f"train {line} {SETTINGS} --workers 1 -o expected.npz".split()) == 0
    return folder / "expected.npz"


@pytest.fixture(scope="module")
def commands(files):
    lines = COMMANDS | {name: line for name, (line, _) in BAD_COMMANDS.items()}
    lines = {name: f"{line} {SETTINGS}" for name, line in lines.items()}
    (files / "commands.json").write_text(json.dumps(lines))
    return launch(3, files, "commands")["commands"]


@needs_mpi
@pytest.mark.parametrize("name", COMMANDS)
def test_the_command_writes_the_model_of_one_machine(files, commands, name):
    (status, said), *others = (results[name] for results in commands)
    assert (status, others) == (0, [(0, "")] * 2), said
    assert ("ignored 1 entry" in said) == (name == "byte_ranges")
    expected = load_model(on_one_machine(files, COMMANDS[name]))
    assert_same([load_model(files / f"{name}.npz")], expected)


@needs_mpi
@pytest.mark.parametrize("name", BAD_COMMANDS)
def test_the_command_reports_an_error_once(files, commands, name):
    (status, said), *others = (results[name] for results in commands)
    assert (status, [said for _, said in others]) == (1, ["", ""])
    assert re.fullmatch(f"adabatch: error: .*{BAD_COMMANDS[name][1]}.*\n", said)
    assert not (files / f"{name}.npz").exists()


@needs_mpi
def test_standard_input_is_refused_under_mpichs_launcher(files):
    if "HYDRA" not in subprocess.run([MPIEXEC, "--version"], capture_output=True, text=True).stdout:
        pytest.skip("needs MPICH")
    command = ["-m", "adabatch_mp", "train", "--mpi", "-", "-o", files / "refused.npz"]
    job = mpiexec(2, *command, stdin="1 1:1\n-1 2:1\n")
    assert job.returncode == 1
    assert job.stderr.count("pass a file, which may be compressed, or a named pipe") == 1


@needs_mpi
def test_mpiexec_runs_the_command_on_a_pipe_and_a_file(files):
    command = ["-m", "adabatch_mp", "train", "--mpi", "--progress", *SETTINGS.split()]
    os.mkfifo(pipe := files / "pipe")
    with subprocess.Popen(["cp", files / "0.svm", pipe]) as writer:
        job = mpiexec(3, *command, pipe, files / "all.svm", "-o", files / "piped.npz")
        writer.kill()
    assert "on 3 MPI ranks" in job.stderr
    labels = np.concatenate([load_svmlight(files / name)[1] for name in ("0.svm", "all.svm")])
    assert job.stderr.count(f"({np.sum(labels == labels.max()):,})") == 1
    assert job.returncode == 0, job.stderr
    assert job.stderr.count("saved") == 1
    assert "training: 100%" in job.stderr
    expected = load_model(on_one_machine(files, "0.svm all.svm"))
    assert_same([load_model(files / "piped.npz")], expected)


@needs_mpi
def test_a_launcher_that_mpi_does_not_see_is_refused(files):
    script = """
import os
from adabatch_mp import mpi
from adabatch_mp._cli import main
for name, value in [("SLURM_STEP_NUM_TASKS", "2"), ("PMI_SIZE", "2"), ("PMIX_RANK", "1"),
                    ("OMPI_COMM_WORLD_SIZE", "4"), ("PMI_SIZE", "1"), ("SLURM_NTASKS", "8")]:
    os.environ[name] = value
    print(main("train --mpi all.svm -q -o alone.npz".split()), os.path.exists("alone.npz"), end=" ")
    mpi.train([[1], [-1]], [1, 0], mpi.MPI.COMM_SELF)
    try:
        mpi.train([[1], [-1]], [1, 0], mpi.MPI.COMM_WORLD)
        print("trained")
    except ValueError as error:
        print(f"{name}={value}" in str(error))
    del os.environ[name]
"""
    job = subprocess.run([sys.executable, "-c", script], cwd=files, capture_output=True, text=True)
    assert job.stdout.splitlines() == ["1 False True"] * 4 + ["0 True trained"] * 2, job.stderr
    assert job.stderr.count("MPI sees only one rank") == 4


def test_without_mpi4py_the_rest_works_and_this_says_what_to_install():
    script = (
        "import sys; sys.modules['mpi4py'] = None; import adabatch_mp;"
        "print(adabatch_mp.train([[1], [-1]], [1, 0]).predict([[2]])); import adabatch_mp.mpi"
    )
    job = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert job.stdout == "[1]\n"
    assert re.search(r"\nImportError: .*pip install 'adabatch-mp\[mpi\]'", job.stderr)
