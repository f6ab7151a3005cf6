"""Labels as files write them, and sets of labels as a matrix."""

from collections.abc import Collection
from typing import Any


def label_text(label: object) -> str:
    """A label as a file has it: 1, not 1.0 or True."""
    if isinstance(label, bytes):
        return label.decode(errors="backslashreplace")
    if isinstance(label, bool) or (isinstance(label, float) and label.is_integer()):
        return str(int(label))
    return str(label)


def indicators(label_sets: Collection[Any], classes: Any) -> Any:
    """A 0/1 column for each of the classes."""
    import numpy as np  # the command's help imports this module, and must not wait for NumPy

    columns = {label: column for column, label in enumerate(classes.tolist())}
    matrix = np.zeros((len(label_sets), len(columns)), np.int8)
    try:
        for row, labels in enumerate(label_sets):
            for label in labels:
                matrix[row, columns[label]] = 1
    except KeyError as error:
        raise unknown_label(error.args[0], classes) from None
    return matrix


def unknown_label(label: float, classes: Any) -> ValueError:
    listed = listed_labels(classes)
    return ValueError(f"the label {label_text(label)} is not among the model's: {listed}")


def listed_labels(classes: Any) -> str:
    return ", ".join(map(label_text, classes[:20].tolist())) + ", ..." * (len(classes) > 20)
