"""The pictures of `--plot`. matplotlib loads only when one is asked for."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .._method.losses import Quantile, loss_of
from .._model.explain import Effect, effects_of_columns, importances
from .._model.metrics import Bin
from .._model.model import Model
from .._readers.labels import label_text
from .messages import printable

MOST_PANELS, MOST_LEVELS, MOST_CLASSES = 24, 14, 6
_LABEL_WIDTH = 28


def check_drawable(path: str) -> None:
    try:
        import matplotlib.figure  # noqa: F401
    except ImportError:
        raise ImportError("--plot needs matplotlib: pip install 'adabatch-mp[plot]'") from None
    if Path(path).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"--plot needs a name that ends in .png, .svg or .pdf; got {path}")


@contextmanager
def _figure(path: str, size: tuple[float, float] | None = None) -> Iterator[Any]:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    # A name such as $x$ is text. A script that the font lacks shows as boxes, which says enough.
    with rc_context({"text.parse_math": False, "text.usetex": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure = Figure(size, layout="constrained")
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
    """A panel for each way in which a column is read, the most important column first."""
    columns = [each.name for each in importances(model) if each.kind not in ("cross", "ignore")]
    panels = [
        (column, effect)
        for column, effects in effects_of_columns(model, columns[:MOST_PANELS]).items()
        for effect in effects
        if effect.weights.any()
    ][:MOST_PANELS]
    if not panels:
        raise ValueError("the model has no column with an effect to draw")
    strength = sum(effect.shares @ effect.weights**2 for _, effect in panels)
    outputs = np.sort(np.argsort(-strength)[:MOST_CLASSES])
    # One scale for all panels, so that a negligible effect looks negligible.
    reach = 1.05 * max(np.abs(effect.weights[:, outputs]).max() for _, effect in panels)
    across = min(len(panels), 3)
    down = -(-len(panels) // across)
    with _figure(path, (4.5 * across, 3 * down + 0.4)) as figure:
        for place, (column, effect) in enumerate(panels, 1):
            axes = figure.add_subplot(down, across, place)
            axes.set_title(printable(effect.name, 40))
            effect = effect._replace(weights=effect.weights[:, outputs])
            is_date = (model.columns or {})[column] == "date"
            if effect.positions is None:
                axes.set_xlim(-reach, reach)
                drawn = _draw_levels(axes, effect, is_date and not effect.name.endswith(".day"))
            else:
                axes.set_ylim(-reach, reach)
                drawn = _draw_curve(axes, effect, effect.positions, is_date)
        figure.suptitle("What each column adds to the margin by itself")
        if len(outputs) > 1 and model.classes_ is not None:
            names = [
                printable(label_text(c), _LABEL_WIDTH) for c in model.classes_[outputs].tolist()
            ]
            figure.legend(drawn, names, loc="outside lower center", ncols=len(names))


def _draw_curve(axes: Any, effect: Effect, positions: np.ndarray, is_date: bool) -> list[Any]:
    known = ~np.isnan(positions)
    across = positions[known]
    if is_date:
        axes.tick_params("x", labelrotation=30)
        across = across.clip(-6e10, 2e11).astype("datetime64[s]")  # matplotlib's years: 1 to 9999
    elif len(across) > 2 and across[0] >= 0 and across[-1] > 30 * np.median(across) > 0:
        axes.set_xscale("symlog", linthresh=across[across > 0][0])
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.get_major_locator().set_params(numticks=6)
    else:
        axes.locator_params("x", nbins=5)
    lines = axes.plot(across, effect.weights[known], marker=".")
    for missing in effect.weights[~known]:
        for line, weight in zip(lines, missing, strict=True):
            axes.axhline(weight, linestyle=":", color=line.get_color())
        axes.set_xlabel("dotted: missing")
    return lines


def _draw_levels(axes: Any, effect: Effect, is_cycle: bool) -> list[Any]:
    """Hours, weekdays and months keep their order. Otherwise the most influential are shown."""
    shown = np.arange(len(effect.labels))
    if not is_cycle:
        influence = np.abs(effect.weights).max(axis=1) * np.sqrt(effect.shares)
        shown = np.argsort(-influence)[:MOST_LEVELS]
        shown = shown[np.argsort(-effect.weights[shown, 0])]
        if len(shown) < len(influence):
            axes.set_xlabel(f"the {len(shown)} most influential of {len(influence):,}")
    height, places = 0.8 / effect.weights.shape[1], np.arange(len(shown))
    bars = [
        axes.barh(places - 0.4 + height * output, weights, height, align="edge")
        for output, weights in enumerate(effect.weights[shown].T)
    ]
    named = places[:: -(-len(places) // MOST_LEVELS)]
    axes.set_yticks(named, [printable(effect.labels[at], _LABEL_WIDTH) for at in shown[named]])
    axes.tick_params("y", labelsize=8)
    axes.invert_yaxis()
    return bars
