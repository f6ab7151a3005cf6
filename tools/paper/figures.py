"""The paper's figures, each drawn from the report of the experiment of its name."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tools.support import plots
from tools.support.report import Report

STYLES = {
    "adabatch": {"label": "AdaBatch", "color": "C0", "marker": "o"},
    "wild_adabatch": {"label": "Wild AdaBatch", "color": "C1", "marker": "s"},
    "hogwild": {"label": "Hogwild!", "color": "C2", "marker": "^"},
    "wild_minibatch": {"label": "wild mini-batch", "color": "C3", "marker": "v"},
    "minibatch": {"label": "mini-batch", "color": "C3", "marker": "v"},
    "sgd": {"label": "sequential SGD", "color": "black", "marker": "x", "linestyle": ":"},
    "adagrad": {"label": "Adagrad", "color": "C4", "marker": "D"},
}
SMALLEST_GAP = 1e-11  # the precision of the optimum


def columns(report: Report, labels: list[str]) -> Iterator[tuple[Any, list[dict[str, Any]]]]:
    """Each set's panels, one for each label, and its results. The figure is saved at the end."""
    sets = list(dict.fromkeys(row["set"] for row in report.rows))
    figure, axes = plots.grid(sets, len(labels))
    for panel, label in zip(axes[:, 0], labels, strict=True):
        panel.set_ylabel(label)
    for panels, name in zip(axes.T, sets, strict=True):
        yield panels, report.select(set=name)
    plots.save(figure, f"{report.stem}.png")


def lines_by_mode(panel: Any, rows: list[dict[str, Any]], x: str, y: str) -> None:
    for mode in dict.fromkeys(row["mode"] for row in rows):
        points = np.array([(row[x], row[y]) for row in rows if row["mode"] == mode], float)
        panel.plot(*points.T, markersize=4, **STYLES[mode])


def convergence(report: Report) -> None:
    for (by_time, by_rows), rows in columns(report, ["test log loss"] * 2):
        for row in rows:
            style = STYLES[row["mode"]] | {"markersize": 4}
            by_time.plot(row["seconds"], row["loss"], **style)
            by_rows.plot(np.array(row["rows"]) / 1e3, row["loss"], **style)
        for panel, label in ((by_time, "seconds"), (by_rows, "thousand rows")):
            panel.set(xlabel=label, xlim=(0, None))
            plots.log_scale(panel, "y")


def workers(report: Report) -> None:
    for panels, rows in columns(report, ["seconds to the target loss", "rows per second"]):
        for panel, y in zip(panels, ("seconds_to_target", "rows_per_second"), strict=True):
            lines_by_mode(panel, rows, "workers", y)
            counts = sorted({row["workers"] for row in rows})
            panel.set(xlabel="workers", xticks=counts, ylim=(0, None))
        panels[0].set_title(f"{rows[0]['set']}, target {rows[0]['target']:.3g}")
        panels[1].yaxis.set_major_formatter(lambda rate, _: f"{rate / 1e3:g}k")


def batch(report: Report) -> None:
    for (panel,), rows in columns(report, ["final test log loss"]):
        lines_by_mode(panel, rows, "batch_size", "final_loss")
        panel.set_xlabel("batch size")
        plots.log_scale(panel, "x")
        plots.log_scale(panel, "y")


def svrg(report: Report) -> None:
    for (panel,), rows in columns(report, ["objective − optimum"]):
        sizes = sorted({row["batch_size"] for row in rows})
        for row in rows:
            name, line = ("mini-batch", "--") if row["mode"] == "svrg" else ("AdaBatch", "-")
            panel.semilogy(
                1 + np.arange(len(row["gap"])),
                np.maximum(row["gap"], SMALLEST_GAP),
                line,
                color=f"C{sizes.index(row['batch_size'])}",
                label=f"{name}, B = {row['batch_size']}",
            )
        panel.set_xlabel("epochs")
        panel.locator_params("x", integer=True)
