"""A model in the formats of other programs."""

import os

from ..._errors import named
from ..._features.table.encoder import ColumnEncoder
from ..._method.checks import check_choice
from ..._method.losses import loss_of
from ..archive import FilePath, replacing
from ..model_file import Contents
from ..scorecard import Scorecard
from .program import check_exportable

FORMATS = "onnx", "sql", "liblinear"


def format_of(path: FilePath, given: str | None) -> str:
    if given is not None:
        return check_choice("format", given, FORMATS)
    ending = os.path.splitext(os.fsdecode(path))[1][1:].lower()
    return ending if ending in FORMATS else "liblinear"


def write(
    model: Contents,
    path: FilePath,
    format: str | None,
    dialect: str | None,
    table: str | None,
    sparse: bool,
) -> None:
    """A failure leaves what was at the path."""
    format, encoder, card = format_of(path, format), model.encoder, None
    if format != "sql" and (dialect, table) != (None, None):
        raise ValueError(f"{named('dialect')} and {named('table')} are for SQL")
    if isinstance(encoder, ColumnEncoder):
        if format == "liblinear" or sparse:
            raise ValueError(
                "the model was trained on a table, so it goes to .sql or .onnx, with an input for "
                f"each column; LIBLINEAR and {named('sparse')} are for a matrix's model"
            )
        check_exportable(
            card := Scorecard(encoder.layout, model.weights, model.intercept, model.factors)
        )
    if format == "onnx":
        from .onnx import to_onnx

        pieces = [to_onnx(model, card, sparse=sparse)]
    elif format == "sql":
        pieces = [_sql(model, card, dialect, table).encode(errors="replace")]
    else:
        from .liblinear import to_liblinear

        if sparse:
            raise ValueError(f"{named('sparse')} is for ONNX; LIBLINEAR's input is always sparse")
        pieces = to_liblinear(model)  # type: ignore[assignment]
    with replacing(path) as file:
        file.writelines(pieces)


def _sql(model: Contents, card: Scorecard | None, dialect: str | None, table: str | None) -> str:
    from .sql import DIALECTS, to_sql

    if card is None or not isinstance(model.encoder, ColumnEncoder):
        raise ValueError("the model was trained on a matrix, which has no columns for SQL to read")
    if model.task.multilabel:
        raise ValueError("a model of several labels for each row cannot be exported to SQL")
    if dialect is None or not (isinstance(table, str) and table):
        raise ValueError(
            f"SQL needs {named('table')}, the one to score, and {named('dialect')}: "
            + ", ".join(DIALECTS)
        )
    check_choice("dialect", dialect, DIALECTS)
    loss, classes = loss_of(model.options), model.task.classes
    return to_sql(card, model.encoder.target, loss, classes, model.output_names, dialect, table)
