"""`adabatch demo`: from a CSV file to named features, then AdaBatch against the plain mean."""

import tempfile
import time
from argparse import Namespace
from importlib import import_module
from pathlib import Path
from typing import Any

from .._errors import DivergenceError
from .._model.metrics import row_scores
from .._model.model import Model
from .._training.train import train
from ..datasets import make_sparse_classification
from .arguments import make_parser
from .click_log import ClickLog, write_csv

LOG_ROWS = 200_000
COMMANDS = (
    "train clicks.csv --label click -o model.npz --quiet",
    "evaluate model.npz test.csv",
    "inspect model.npz --top 10",
)
TRAINING_ROWS, HELD_OUT_ROWS, FEATURES = 60_000, 10_000, 100_000
EPOCHS = 2
BATCH_SIZES = (1, 100, 1000)
STEPS = [2.0**power for power in range(-1, 9)]

Data = tuple[Any, Any]


def run(_: Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        _show_a_table(Path(folder))
    _compare_rules()
    print("\nOn your own data: adabatch train FILE --label COLUMN -o model.npz")


def _show_a_table(folder: Path) -> None:
    log, training, test = ClickLog(LOG_ROWS), folder / "clicks.csv", folder / "test.csv"
    write_csv(training, log.draw(LOG_ROWS, seed=0))
    write_csv(test, log.draw(LOG_ROWS // 5, seed=1))
    print(f"1. A raw table: {LOG_ROWS:,} generated rows of a click log.\n")
    print("$ head -3 clicks.csv", *training.read_text().split("\n", 3)[:3], sep="\n")
    for line in COMMANDS:
        print(f"\n$ adabatch {line}", flush=True)
        words = [str(folder / word) if "." in word else word for word in line.split()]
        args, began = make_parser().parse_args(words), time.perf_counter()
        import_module(f".{args.command}", __package__).run(args)
        if args.command == "train":
            print(f"({time.perf_counter() - began:.1f} s)")


def _compare_rules() -> None:
    end = TRAINING_ROWS + HELD_OUT_ROWS
    X, y = make_sparse_classification(
        end + HELD_OUT_ROWS, FEATURES, 20, dense_columns=3, positive_share=0.25
    )
    parts = slice(TRAINING_ROWS), slice(TRAINING_ROWS, end), slice(end, None)
    training, validation, test = ((X[part], y[part]) for part in parts)
    print(f"\n2. AdaBatch: a generated matrix of {TRAINING_ROWS:,} rows by {FEATURES:,} features.")
    print(f"Test log loss after {EPOCHS} epochs, each with its best step; lower is better.\n")
    print(f"{'batch size':>10}{'plain mean':>14}{'AdaBatch':>12}")
    for batch_size in BATCH_SIZES:
        mean, count = (
            _log_loss(_tuned(training, validation, mode, batch_size), test)
            for mode in ("minibatch", "adabatch")
        )
        print(f"{batch_size:>10}{mean:>14.4f}{count:>12.4f}", flush=True)

    print(
        "\nAdaBatch divides a feature's gradient by the rows that hold it, not by the batch size,"
        "\nso rare features keep learning in the large batches that parallel workers need."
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
