"""A table over MPI gives the model of one machine."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from adabatch_mp import load_model, train_table
from adabatch_mp._training.tables import selection

from ..support.tables import visits
from .table_cases import assert_alike, assert_finds_the_box, fixture_table, planted, with_copies
from .test_mpi import mpiexec, needs_mpi

PROGRAM = """
import pandas, sys
from adabatch_mp.mpi import MPI, train_table
folder, rank = sys.argv[1], MPI.COMM_WORLD.rank
frame = pandas.read_csv(folder + "/train.csv")
own = frame[:500] if rank == 0 else frame[500:]
options = {"loss": "poisson", "exposure": "days", "weight": "shop", "epochs": 2}
for name, data in ("file", folder + "/train.csv"), ("frames", own):
    model = train_table(data, "bought", validation=folder + "/test.csv", **options)
    model.save(f"{folder}/{name}{rank}")
"""


@needs_mpi
def test_parts_of_a_file_or_frames_of_their_own(tmp_path):
    for seed, name in enumerate(["train", "test"]):
        frame = visits(1500, seed).assign(days=np.arange(1500) % 7 + 1)
        frame.to_csv(tmp_path / f"{name}.csv", index=False)
    job = mpiexec(2, "-c", PROGRAM, str(tmp_path))
    assert job.returncode == 0, job.stderr
    options = {"loss": "poisson", "exposure": "days", "weight": "shop", "epochs": 2}
    alone = train_table(tmp_path / "train.csv", "bought", validation=frame, **options)
    for name in "file0", "file1", "frames0":
        model = load_model(tmp_path / name)
        np.testing.assert_allclose(model.predict(frame), alone.predict(frame), rtol=1e-3)
        losses = [each.history[-1]["validation_loss"] for each in (model, alone)]
        np.testing.assert_allclose(*losses, rtol=1e-4)


UNEVEN = """
import sys
from adabatch_mp.mpi import MPI, train_table
folder, rank = sys.argv[1], MPI.COMM_WORLD.rank
options = {"csv": {"separator": "~"}, "columns": {"day": "date:%d/%m/%Y"}, "epochs": 2}
model = train_table(folder + "/parts", "y", validation=folder + "/parts/2", **options)
model.save(f"{folder}/files{rank}")
rows = [{"user": {"plan": n % 2} if rank else None, "y": n % 2} for n in range(200)]
train_table(rows, "y", columns={"user.plan": "category"}).save(f"{folder}/structs{rank}")
"""


@needs_mpi
def test_csv_options_and_columns_that_a_rank_lacks(tmp_path):
    y = np.random.default_rng(0).integers(0, 2, 300)
    days = [f"0{1 + row % 7}/02/2024~{label}" for row, label in enumerate(y)]
    kinds = [
        f"{day}~{'uv'[label] if day[1] > '1' else 'w'}" for day, label in zip(days, y, strict=True)
    ]
    (parts := tmp_path / "parts").mkdir()
    for name, lines in ("1", ["day~y", *days]), ("2", ["day~y~kind", *kinds]), ("10", kinds):
        (parts / name).write_text("\n".join(lines))
    job = mpiexec(2, "-c", UNEVEN, str(tmp_path))
    assert job.returncode == 0, job.stderr
    options = {"csv": {"separator": "~"}, "columns": {"day": "date:%d/%m/%Y"}, "epochs": 2}
    model, alone = load_model(tmp_path / "files0"), train_table(parts, "y", **options)
    np.testing.assert_allclose(model.predict_proba(parts), alone.predict_proba(parts), atol=1e-3)
    structs = load_model(tmp_path / "structs0")
    assert structs.columns == {"user.plan": "category"}
    assert [structs.predict({"user": {"plan": plan}})[0] for plan in (0, 1)] == [0, 1]


PLANNED = """
import sys
from adabatch_mp.mpi import train_table
from adabatch_mp._training.tables import reader, selection
folder, options = sys.argv[1], {"time": "day", "groups": "who"}
train_table(folder + "/planted.csv", "y", **options).save(folder + "/planted")
train_table(folder + "/fixture.csv", "y", epochs=4, checkpoint=folder + "/2").save(folder + "/old")
selection.PLANNED_ROWS = 700
train_table(folder + "/copies.csv", "y", **options).save(folder + "/sampled")
options["checkpoint"] = folder + "/state"
train_table(folder + "/copies.csv", "y", callback=lambda _: True, **options)
del reader.select
train_table(folder + "/copies.csv", "y", **options).save(folder + "/resumed")
train_table(folder + "/fixture.csv", "y", epochs=4, checkpoint=folder + "/3").save(folder + "/new")
"""


@needs_mpi
def test_planning_copies_and_checkpoints_are_those_of_one_machine(tmp_path, monkeypatch):
    root, options = Path(__file__).parents[2], {"time": "day", "groups": "who"}
    copies = with_copies(900)
    copies["y"] = np.where(np.arange(len(copies)) % 20, np.array(["no", "yes"])[copies.y], "null")
    for name, frame in ("planted", planted(6000)), ("copies", copies), ("fixture", fixture_table()):
        frame.to_csv(tmp_path / f"{name}.csv", index=False)
    for version in "23":
        shutil.copy(root / f"tests/fixtures/checkpoint-{version}-table.npz", tmp_path / version)
    job = mpiexec(2, "-c", PLANNED, str(tmp_path))
    assert job.returncode == 0, job.stderr
    assert "csv={'missing': []}" in job.stderr

    assert_finds_the_box(model := load_model(tmp_path / "planted"))
    assert_alike(model, train_table(tmp_path / "planted.csv", "y", **options))
    monkeypatch.setattr(selection, "PLANNED_ROWS", 700)
    with pytest.warns(UserWarning, match="no label"):
        alone = train_table(tmp_path / "copies.csv", "y", **options)
    assert alone.history[0]["rows"] <= 900
    for name in "sampled", "resumed":
        assert_alike(load_model(tmp_path / name), alone)
    rows = [load_model(tmp_path / name).history[-1]["rows"] for name in ("old", "new")]
    assert rows == [1200, 800]
