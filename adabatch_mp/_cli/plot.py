"""The pictures of `--plot`. matplotlib loads only when one is asked for."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .._method.losses import Quantile, loss_of
from .._model.metrics import Bin
from .._model.model import Model
from .._model.reports.pictures import drawing


def check_drawable(path: str) -> None:
    try:
        import matplotlib.figure  # noqa: F401
    except ImportError:
        raise ImportError("--plot needs matplotlib: pip install 'adabatch-mp[plot]'") from None
    if Path(path).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"--plot needs a name that ends in .png, .svg or .pdf; got {path}")


@contextmanager
def _figure(path: str) -> Iterator[Any]:
    with drawing() as figure:
        yield figure
        figure.savefig(path)


def draw_learning_curve(model: Model, path: str) -> None:
    with _figure(path) as figure:
        axes = figure.subplots()
        rows = [record["rows"] for record in model.history]
        for key, name in (("loss", "training"), ("validation_loss", "validation")):
            if key in model.history[0]:
                axes.plot(rows, [record[key] for record in model.history], marker=".", label=name)
        if model._curve:
            within = zip(*model._curve, strict=True)
            axes.plot(*within, color="grey", zorder=1, label="training, within epochs")
        axes.set(xlabel="rows seen", ylabel=f"{model.options['loss']} loss")
        axes.legend()


def draw_calibration(model: Model, bins: list[Bin], path: str) -> None:
    _, predicted, observed = zip(*bins, strict=True)
    with _figure(path) as figure:
        axes = figure.subplots()
        if isinstance(loss_of(model.options), Quantile):
            across: Sequence[float] = range(1, len(bins) + 1)
            axes.set(xlabel="bin, by rising prediction", ylabel="share of labels at or below it")
        else:
            across = predicted
            axes.set(xlabel="mean prediction", ylabel="observed")
        axes.plot(across, predicted, linestyle="--", color="grey", label="calibrated")
        axes.plot(across, observed, marker="o", label="model")
        axes.legend()


def draw_effects(model: Model, path: str) -> None:
    with drawing():  # the axes' numbers are laid out only now
        model.plot().savefig(path)
