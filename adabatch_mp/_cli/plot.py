"""The learning curve of `adabatch train --plot`."""

from pathlib import Path

from .._model.model import Model


def check_drawable(path: str) -> None:
    try:
        import matplotlib.figure  # noqa: F401
    except ImportError:
        raise ImportError("--plot needs matplotlib: pip install 'adabatch-mp[plot]'") from None
    if Path(path).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"--plot needs a name that ends in .png, .svg or .pdf; got {path}")


def draw(model: Model, path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    axes = figure.subplots()
    rows = [record["rows"] for record in model.history]
    for key, name in (("loss", "training"), ("validation_loss", "validation")):
        if key in model.history[0]:
            axes.plot(rows, [record[key] for record in model.history], marker=".", label=name)
    axes.set(xlabel="rows seen", ylabel=f"{model.options['loss']} loss")
    axes.legend()
    figure.savefig(path)
