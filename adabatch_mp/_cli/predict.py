"""`adabatch predict`: a line for each row."""

import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._errors import printable
from .._features.encoder import Encoded
from .._features.table.matching import warn_of_misspelt_exposure
from .._model.model import (
    Model,
    check_gives_probabilities,
    load_model,
    margin_blocks,
    predictions_of,
    probabilities_of,
)
from .._readers.labels import label_text
from .csv_output import CsvOutput
from .reading import read_for_model

if TYPE_CHECKING:
    from .._readers.tables import Chunk


class Predicted(NamedTuple):
    """Some rows' results, and the cells that are carried through from the input."""

    values: np.ndarray
    carried: dict[str, list[str]]


def run(args: Namespace) -> None:
    model = load_model(args.model)
    if sys.stdout is None:
        raise ValueError("standard output is closed")
    if args.verbatim and not (args.csv or args.id):
        raise ValueError("--verbatim needs --csv or --id")
    if args.top is not None and args.top < 1:
        raise ValueError(f"--top must be 1 or more; got {args.top}")
    if args.probabilities or args.top:
        check_gives_probabilities(model)
    write = _csv_writer(model, args) if args.csv or args.id else _line_writer(model, args)
    write = _top_writer(model, args) if args.top else write
    is_matrix = model.columns is None
    for predicted in (_from_svmlight if is_matrix else _from_table)(model, args):
        write(predicted)
        sys.stdout.flush()


def _from_svmlight(model: Model, args: Namespace) -> Iterator[Predicted]:
    if args.id:
        raise ValueError("--id names a table's columns, and svmlight files have none")
    for parsed in read_for_model(args, model, needs_labels=False):
        for _, margins in margin_blocks(model, model._encoder.encode(parsed.X)):
            yield Predicted(_results(model, margins, args), {})


def _from_table(model: Model, args: Namespace) -> Iterator[Predicted]:
    from .table_scoring import cells_as_text, encoded_rows, open_scoring

    scoring = open_scoring(args, model)
    with scoring.source as source:
        tag = source.roles.tag
        carried = [source.find(name) for name in args.id or ()] or ([tag] if tag else [])
        if scoring.lacks_exposure:
            warn_of_misspelt_exposure(scoring.layout, scoring.target, source.columns)

        def read(chunk: "Chunk") -> tuple[Encoded, dict[str, list[str]]]:
            return encoded_rows(scoring, chunk), {n: cells_as_text(chunk, n) for n in carried}

        for encoded, cells in scoring.map(read, *carried):
            for place, margins in margin_blocks(model, encoded):
                own = {name: column[place] for name, column in cells.items()}
                yield Predicted(_results(model, margins, args), own)


def _results(model: Model, margins: np.ndarray, args: Namespace) -> np.ndarray:
    if args.top:
        return probabilities_of(model, margins)
    if args.probabilities:
        chances = probabilities_of(model, margins)
        return chances[:, 1] if len(model.intercept_) == 1 else chances
    return margins if args.margins else predictions_of(model, margins)


def _gives_labels(model: Model, args: Namespace) -> bool:
    return model.classes_ is not None and not (args.probabilities or args.margins)


def _class_names(model: Model) -> dict[Any, str]:
    classes = [] if model.classes_ is None else model.classes_.tolist()
    return {label: label_text(label) for label in classes}


def _labels(model: Model, values: np.ndarray, names: dict[Any, str]) -> Iterable[str]:
    if model.multilabel:
        listed = np.array(list(names.values()))
        return (",".join(listed[row > 0]) for row in values)
    return map(names.__getitem__, values.tolist())


def _number_columns(values: np.ndarray) -> list[Iterable[str]]:
    """With the fewest digits that give each number back."""
    return [map(str, column) for column in values.reshape(len(values), -1).T]


def _top_writer(model: Model, args: Namespace) -> Callable[[Predicted], None]:
    names, output = (
        np.array(list(_class_names(model).values())),
        CsvOutput(sys.stdout, args.verbatim),
    )
    top, as_csv = min(args.top, len(names)), args.csv or args.id
    titles = [f"{kind} {n + 1}" for n in range(top) for kind in ("label", "probability")]

    def write(predicted: Predicted) -> None:
        order = np.argsort(-predicted.values, axis=1, kind="stable")[:, :top]
        chances = _number_columns(np.take_along_axis(predicted.values, order, 1))
        columns = [
            each for pair in zip(names[order].T.tolist(), chances, strict=True) for each in pair
        ]
        if not as_csv:
            rows = zip(*columns, *predicted.carried.values(), strict=True)
            sys.stdout.writelines(printable(" ".join(row).rstrip()) + "\n" for row in rows)
            return
        if titles:
            output.add_columns([output.as_text([name]) for name in (*predicted.carried, *titles)])
            titles.clear()
        output.add_columns(list(map(output.as_text, (*predicted.carried.values(), *columns))))

    return write


def _line_writer(model: Model, args: Namespace) -> Callable[[Predicted], None]:
    names = {label: printable(name) for label, name in _class_names(model).items()}

    def write(predicted: Predicted) -> None:
        if _gives_labels(model, args):
            lines = _labels(model, predicted.values, names)
        else:
            lines = map(" ".join, zip(*_number_columns(predicted.values), strict=True))
        for tags in predicted.carried.values():
            pairs = zip(lines, tags, strict=True)
            lines = (f"{line} {printable(tag)}" if tag else line for line, tag in pairs)
        sys.stdout.writelines(f"{line}\n" for line in lines)

    return write


def _csv_writer(model: Model, args: Namespace) -> Callable[[Predicted], None]:
    output, names = CsvOutput(sys.stdout, args.verbatim), _class_names(model)
    kind = "probability" if args.probabilities else "margin" if args.margins else "prediction"
    titles = [kind]
    if len(model.intercept_) > 1 and not _gives_labels(model, args):
        titles = [f"{kind} {name}" for name in names.values() or range(len(model.intercept_))]

    def write(predicted: Predicted) -> None:
        if titles:
            output.add_columns([output.as_text([name]) for name in (*predicted.carried, *titles)])
            titles.clear()
        if _gives_labels(model, args):
            results = [output.as_text(_labels(model, predicted.values, names))]
        else:
            results = _number_columns(predicted.values)
        output.add_columns([*map(output.as_text, predicted.carried.values()), *results])

    return write
