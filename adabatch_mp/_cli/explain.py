"""`adabatch explain`: each row's main reasons."""

import sys
from argparse import Namespace
from typing import TYPE_CHECKING

from .._errors import printable
from .._model.model import contents_of, load_model, scorecard_of
from .._model.reports.reasons import Explained, Explainer, Explanation, explanation_of
from .csv_output import CsvOutput

if TYPE_CHECKING:
    from .._readers.tables import Chunk


def run(args: Namespace) -> None:
    if args.top < 1:
        raise ValueError(f"--top must be 1 or more; got {args.top}")
    model = load_model(args.model)
    if model.columns is None:
        raise ValueError(
            f"{args.model} was trained on a matrix; explain its rows with Model.explain"
        )
    if sys.stdout is None:
        raise ValueError("standard output is closed")
    from .table_scoring import cells_as_text, open_scoring

    explainer, names = Explainer(scorecard_of(model)), contents_of(model).output_names
    scoring, top = open_scoring(args, model), min(args.top, len(explainer.columns))
    with scoring.source as source:
        carried = [source.find(name) for name in args.id or ()]
        output = CsvOutput(sys.stdout, args.verbatim) if args.csv or carried else None
        if output:
            titles = [f"{part} {n + 1}" for n in range(top) for part in ("column", "cell", "share")]
            header = [*carried, *["class"] * bool(names), "margin", *titles]
            output.add_columns([output.as_text([title]) for title in header])

        def read(chunk: "Chunk") -> tuple[Explained, list[list[str]]]:
            explained = explainer.explained(scoring.read(chunk)[0], chunk.columns)
            return explained, [cells_as_text(chunk, name) for name in carried]

        for explained, ids in scoring.map(read, *carried):
            explanation = explanation_of(explainer, [explained], names)
            rows = range(len(explanation.values))
            if output:
                cells = zip(*(_cells(explanation, row, top) for row in rows), strict=True)
                output.add_columns(list(map(output.as_text, (*ids, *cells))))
            else:
                sys.stdout.writelines(printable(explanation._line(row, top)) + "\n" for row in rows)
            sys.stdout.flush()


def _cells(explanation: Explanation, row: int, top: int) -> list[str]:
    margin, name, reasons = explanation._reasons(row, top)
    cells = [cell for column, said, share in reasons for cell in (column, said, f"{share:.6g}")]
    return (
        [name] * bool(explanation._outputs)
        + [f"{margin:.6g}", *cells]
        + [""] * (3 * top - len(cells))
    )
