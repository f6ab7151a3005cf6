"""Pictures of effects. matplotlib loads only when one is asked for."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..._errors import printable
from ..scorecard import Scorecard
from .effects import Effect, effect_named, effects_of, importances, pair_named

MOST_PANELS, MOST_LEVELS, MOST_CLASSES, MOST_IN_MAP = 24, 14, 6, 24
LABEL_WIDTH = 28


@contextmanager
def drawing(size: tuple[float, float] | None = None) -> Iterator[Any]:
    """A new figure, in which a name such as $x$ is text."""
    try:
        from matplotlib import rc_context
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("plots need matplotlib: pip install 'adabatch-mp[plot]'") from None

    class Picture(Figure):
        def _repr_png_(self) -> bytes:
            """A notebook shows a plain figure only once pyplot has been used."""
            self.savefig(image := io.BytesIO(), format="png")
            return image.getvalue()

    # A script that the font lacks shows as boxes, which says enough.
    with rc_context({"text.parse_math": False, "text.usetex": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        yield Picture(size, layout="constrained")


def draw(
    card: Scorecard, columns: Sequence[Any], outputs: Sequence[str], has_log_link: bool
) -> Any:
    """A panel for each column or cycle, and a heat map for each pair."""
    kinds = {column.name: column.kind for column in card.layout.columns}
    ranked = columns or [
        each.name for each in importances(card) if each.kind not in ("cross", "ignore")
    ]
    pairs = [pair_named(card, own, MOST_IN_MAP) for own in ranked if isinstance(own, tuple | list)]
    names = [str(own) for own in ranked if not isinstance(own, tuple | list)][
        : None if columns else MOST_PANELS
    ]
    effects = [e for name in names for e in effects_of(card, name) or [effect_named(card, name)]]
    effects = [effect.take(np.flatnonzero(effect.shares)) for effect in effects]
    if not columns:
        effects = [effect for effect in effects if effect.weights.any()][:MOST_PANELS]
    if not (effects or pairs):
        raise ValueError("the model has no column with an effect to draw")
    strength = sum(e.shares @ e.weights**2 for e in effects) + sum(
        (p[2] ** 2).mean((0, 1)) for p in pairs
    )
    shown = np.sort(np.argsort(-strength)[:MOST_CLASSES])
    # One scale for all panels, so that a negligible effect looks negligible.
    reach = (
        1.05 * max((np.abs(e.weights[:, shown]).max(initial=0) for e in effects), default=0) or 1
    )
    across = min(len(effects) + len(pairs), 3)
    down = -(-(len(effects) + len(pairs)) // across)
    with drawing((max(6.5, 4.5 * across), (4.6 if pairs else 3) * down + 0.8)) as figure:
        for place, effect in enumerate(effects, 1):
            axes = figure.add_subplot(down, across, place, title=printable(effect.name, 40))
            effect = effect._replace(weights=effect.weights[:, shown])
            if effect.positions is None:
                axes.set_xlim(-reach, reach)
                drawn = _draw_levels(axes, effect, is_cycle=effect.name not in kinds)
            else:
                axes.set_ylim(-reach, reach)
                drawn = _draw_curve(axes, effect, effect.positions, kinds[effect.name] == "date")
        for place, (a, b, grid) in enumerate(pairs, 1 + len(effects)):
            axes, output = figure.add_subplot(down, across, place), int(np.argmax(strength))
            _draw_map(axes, a, b, grid[..., output])
            axes.set_title(printable(outputs[output], LABEL_WIDTH) if outputs else "")
        unit = "the logarithm of the prediction" if has_log_link else "the margin"
        figure.suptitle(f"Effects on {unit}")
        if outputs and effects:
            labels = [printable(outputs[at], LABEL_WIDTH) for at in shown]
            title = f"the {len(shown)} most affected of {len(outputs)}" * (
                len(shown) < len(outputs)
            )
            figure.legend(
                drawn, labels, loc="outside lower center", ncols=max(2, across), title=title
            )
    return figure


def _draw_map(axes: Any, a: Effect, b: Effect, grid: np.ndarray) -> None:
    """Each part is as wide as any other, so a number's axis goes by its bins."""
    down, across = np.flatnonzero(a.shares), np.flatnonzero(b.shares)
    grid = grid[np.ix_(down, across)]
    reach = np.abs(grid).max() or 1
    image = axes.imshow(
        grid,
        "RdBu_r",
        aspect="auto",
        vmin=-reach,
        vmax=reach,
        origin="lower",
        interpolation="nearest",
    )
    axes.figure.colorbar(image, ax=axes)
    for axis, effect, parts in (axes.yaxis, a, down), (axes.xaxis, b, across):
        count = min(len(parts), MOST_IN_MAP if effect.positions is None else 8)
        ticks = np.linspace(0, len(parts) - 1, count).round().astype(int)
        axis.set_ticks(
            ticks, [printable(effect.labels[at], LABEL_WIDTH) for at in parts[ticks]], fontsize=7
        )
        axis.set_label_text(printable(effect.name, 40))
    axes.tick_params("x", labelrotation=90)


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
    axes.set_yticks(named, [printable(effect.labels[at], LABEL_WIDTH) for at in shown[named]])
    axes.tick_params("y", labelsize=8)
    axes.invert_yaxis()
    return bars
