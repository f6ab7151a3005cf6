"""A table over MPI gives the model of one machine."""

import numpy as np

from adabatch_mp import load_model, train_table

from ..support.tables import visits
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
