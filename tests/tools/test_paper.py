"""The paper's experiments give numbers that can be had again without the tool."""

import numpy as np
import pytest

from tests.tools.conftest import ROWS

pytest.importorskip("sklearn")

from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from tests.tools.test_measure import loss_of


def test_paper(task, run_tool, tmp_path):
    command = "paper all tiny.train.svm --workers 1 --epochs 2 --batch-sizes 1 64"
    results = run_tool(command + " --svrg-batch-sizes 16 --l2 0.1")
    assert len(results) == 4
    for name in results:
        assert (tmp_path / "results" / f"{name}.png").read_bytes().startswith(b"\x89PNG")

    assert len(results["paper-batch"]) == 6
    for row in results["paper-batch"] + results["paper-convergence"]:
        options = {"mode": row["mode"], "batch_size": row.get("batch_size"), "epochs": 2}
        shorter, found, longer = (
            loss_of(task, step_size=row["step_size"] * factor, schedule="constant", **options)
            for factor in (0.5, 1, 2)
        )
        assert row["final_loss"] == pytest.approx(found, rel=1e-4)
        assert found <= 1.002 * min(shorter, longer)

    for row in results["paper-workers"]:
        reached = np.array(row["seconds"])[np.array(row["loss"]) <= row["target"]]
        assert row["seconds_to_target"] == min(reached, default=None)

    # With each column over √p_k, the frequency-weighted penalty is the plain one.
    X, y = task[0].toarray().astype(float), task[1]
    X /= np.sqrt((X != 0).mean(axis=0).clip(min=1 / ROWS))
    exact = LogisticRegression(C=1 / (0.1 * ROWS), fit_intercept=False, tol=1e-10).fit(X, y)
    optimum = log_loss(y, exact.predict_proba(X)) + 0.1 / 2 * np.sum(exact.coef_**2)
    assert [row["mode"] for row in results["paper-svrg"]] == ["adabatch_svrg", "svrg"]
    for row in results["paper-svrg"]:
        assert row["optimum"] == pytest.approx(optimum, abs=1e-8)
        assert -1e-9 < row["final_gap"] < row["gap"][0] / 10
