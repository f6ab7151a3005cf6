"""What all the estimators share: scikit-learn's names for the options of `train`."""

from numbers import Integral
from typing import Any

from sklearn.utils import check_random_state

from ._errors import PYTHON, Dialect
from ._method.checks import check_integer
from ._method.losses import LOSSES, loss_named
from ._parallel.topology import usable_cpu_count

STAND_INS = {
    "workers": "n_jobs",
    "seed": "random_state",
    "progress": "verbose",
    "init": "warm_start",
    "validation": "early_stopping",
    "patience": "n_iter_no_change",
}
ESTIMATOR = Dialect(
    "estimator", lambda option, value: PYTHON.spell(STAND_INS.get(option, option), value)
)


def check_loss(given: Any, classifies: bool) -> None:
    losses = [name for name, loss in LOSSES.items() if loss.classifies == classifies]
    if (loss := loss_named(given)) and loss.name not in losses:
        raise ValueError(f"loss must be one of {str(losses)[1:-1]}; got {given!r}")


def workers_and_seed(jobs: Any, seed: Any) -> dict[str, Any]:
    if jobs is not None and check_integer("n_jobs", jobs, -1024, 1024) < -1:
        jobs = max(1, usable_cpu_count() + 1 + jobs)
    if not isinstance(seed, Integral):
        seed = check_random_state(seed).randint(2**31 - 1)
    return {"workers": jobs, "seed": check_integer("random_state", seed, 0, 2**64 - 1)}


def gives_probabilities(classifier: Any) -> bool:
    if not getattr(loss_named(classifier.loss), "gives_probabilities", False):
        raise AttributeError(f"probabilities need loss='logistic'; got {classifier.loss!r}")
    return True
