"""`adabatch demo`: what the count rule gains over the mean as batches grow."""

from argparse import Namespace
from typing import Any

from .._errors import DivergenceError
from .._model.metrics import ranking, row_scores
from .._model.model import Model
from .._training.fit import train
from ..datasets import make_sparse_classification

TRAINING_ROWS, HELD_OUT_ROWS, FEATURES = 60_000, 10_000, 100_000
EPOCHS = 2
BATCH_SIZES = (1, 100, 1000)
STEPS = [2.0**power for power in range(-1, 9)]

Data = tuple[Any, Any]


def run(_: Namespace) -> None:
    end = TRAINING_ROWS + HELD_OUT_ROWS
    X, y = make_sparse_classification(
        end + HELD_OUT_ROWS, FEATURES, 20, dense_columns=3, positive_share=0.25
    )
    parts = slice(TRAINING_ROWS), slice(TRAINING_ROWS, end), slice(end, None)
    training, validation, test = ((X[part], y[part]) for part in parts)
    print(f"Generated click data: {TRAINING_ROWS:,} training rows, {FEATURES:,} features.")
    print(f"Test log loss after {EPOCHS} epochs, each with its best step; lower is better.\n")
    print(f"{'batch size':>10}{'plain mean':>14}{'AdaBatch':>12}")
    for batch_size in BATCH_SIZES:
        mean, count = (
            _log_loss(_tuned(training, validation, mode, batch_size), test)
            for mode in ("minibatch", "adabatch")
        )
        print(f"{batch_size:>10}{mean:>14.4f}{count:>12.4f}", flush=True)

    model = train(*training)
    auc, _precision = ranking(model.decision_function(test[0]), test[1] > 0, test[1] * 0 + 1)
    print(
        "\nAdaBatch divides a feature's gradient by the rows that hold it, not by the batch size,"
        "\nso rare features keep learning in the large batches that parallel workers need.\n"
        f"\nWith no settings at all: log loss {_log_loss(model, test):.4f}, AUC {auc:.4f}, "
        f"in {model.history[-1]['seconds']:.2f} s."
        "\nOn your own data: adabatch train FILE -o model.npz"
    )


def _tuned(training: Data, validation: Data, mode: str, batch_size: int) -> Model:
    """The model of least validation loss, doubling the step until that has clearly passed."""
    tried: list[tuple[float, Model]] = []
    for step in STEPS:
        try:
            model = train(
                *training, mode=mode, epochs=EPOCHS, batch_size=batch_size, step_size=step
            )
        except DivergenceError:
            break
        tried.append((_log_loss(model, validation), model))
        if tried[-1][0] > 1.1 * min(loss for loss, _ in tried):
            break
    return min(tried, key=lambda trial: trial[0])[1]


def _log_loss(model: Model, data: Data) -> float:
    scores = row_scores(model, model.decision_function(data[0]), data[1] > 0)
    return float(scores["log_loss"].mean())
