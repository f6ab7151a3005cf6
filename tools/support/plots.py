"""Small figures with a column for each data set and one legend."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter


def grid(sets: list[str], rows: int = 1) -> tuple[Figure, np.ndarray]:
    figure = Figure((max(3.2 * len(sets), 5.5), 2.6 * rows + 0.7), layout="constrained")
    axes = figure.subplots(rows, len(sets), squeeze=False)
    for panel, name in zip(axes[0], sets, strict=True):
        panel.set_title(name)
    for panel in axes.flat:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def log_scale(panel: Any, axis_name: str) -> None:
    """With plain numbers for labels, and enough of them over a narrow range."""
    panel.set(**{f"{axis_name}scale": "log"})
    axis = getattr(panel, f"{axis_name}axis")
    low, high = axis.get_view_interval()
    if high / low < 3:
        panel.set(**{f"{axis_name}scale": "linear"})
        return
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < 50 else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def save(figure: Figure, path: str | Path) -> None:
    entries = {
        label: handle
        for panel in figure.axes
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        entries.values(),
        entries,
        loc="outside lower center",
        ncols=int(figure.get_figwidth() / 1.8),
        frameon=False,
        fontsize="small",
    )
    figure.savefig(path, dpi=90)
    print(f"wrote {path}", flush=True)
